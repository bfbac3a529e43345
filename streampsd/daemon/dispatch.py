"""Gives each monitor a worker, and sends the tasks of several monitors in one call.

A monitor stays with the worker that holds its state, and waits there for its turn. An idle worker
takes over a waiting monitor if rebuilding the state costs less than the wait would (work stealing).
That balances the load, and moves monitors away from a slow or a hung one.
"""

import asyncio
import itertools
import time
from collections import deque
from collections.abc import AsyncIterator
from concurrent.futures import Future
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from streampsd.workers import held
from streampsd.workers.pool import TimeLimit, WorkerPool
from streampsd.workers.worker import Reply, Task

_CALL_TASKS, _CALL_SECONDS = 16, 0.05
"""A call takes at most so many tasks, and so much expected work unless it has only one."""
_CALLS_IN_FLIGHT = 2
"""A second call waits behind the first, so that a worker never waits for the event loop."""
_LEAST_GAIN_SECONDS = 0.25
"""A monitor moves only to save this much, or monitors would move at the end of every burst."""
_LOOK_SECONDS = 0.1
_SPARE = -1
"""The number of the extra worker, for monitors whose steps keep killing or hanging theirs."""

_keys = itertools.count()


@dataclass
class _Request:
    task: Task
    limit: TimeLimit
    seconds: float
    monitor: "Placement"
    reply: asyncio.Future[Any] | None


class _WorkerQueue:
    """The monitors of one worker, and their requests."""

    def __init__(self, pool: WorkerPool, number: int) -> None:
        self.worker = pool.worker(number)
        self.monitors: set[Placement] = set()
        self.waiting: dict[Placement, asyncio.Future[None]] = {}
        """Those that want a turn, oldest first. They have loaded no samples, and may still move."""
        self.admitted: dict[Placement, float] = {}
        """Those that have a turn, with the seconds of work that each is expected to bring."""
        self._closed = pool.closed
        self._loop = asyncio.get_running_loop()
        self._unsent: deque[_Request] = deque()
        self._in_flight = 0
        self._call_began = 0.0

    @property
    def idle(self) -> bool:
        return not (self.waiting or self.admitted or self._in_flight)

    @property
    def busy_seconds(self) -> float:
        """The work ahead of the first waiting monitor. A long call is taken to be half done."""
        running = time.monotonic() - self._call_began if self._in_flight else 0.0
        return max(sum(self.admitted.values()), running)

    def admit(self) -> None:
        while self.waiting and len(self.admitted) < _CALLS_IN_FLIGHT * _CALL_TASKS:
            if self.admitted and self.busy_seconds >= _CALLS_IN_FLIGHT * _CALL_SECONDS:
                return
            monitor = next(iter(self.waiting))
            self.admitted[monitor] = monitor.batch_seconds
            if not (turn := self.waiting.pop(monitor)).done():
                turn.set_result(None)

    def add(self, request: _Request) -> None:
        """Requests that are added in one pass of the event loop are sent together."""
        if not self._unsent:
            self._loop.call_soon(self._send)
        self._unsent.append(request)

    def _send(self) -> None:
        while self._unsent and self._in_flight < _CALLS_IN_FLIGHT and not self._closed.is_set():
            batch = [self._unsent.popleft()]
            seconds = batch[0].seconds
            while self._unsent and len(batch) < _CALL_TASKS:
                seconds += self._unsent[0].seconds
                if seconds > _CALL_SECONDS:
                    break
                batch.append(self._unsent.popleft())
            names = ", ".join(each.limit.monitor for each in batch)
            limit = TimeLimit(max(each.limit.seconds for each in batch), names)
            call = self.worker.queue(self.worker.run, [each.task for each in batch], limit)
            call.add_done_callback(partial(self._answer_on_loop, batch))
            if not self._in_flight:
                self._call_began = time.monotonic()
            self._in_flight += 1

    def _answer_on_loop(self, batch: list[_Request], call: Future[list[Reply]]) -> None:
        # A daemon does not wait for its last calls, so its loop may be closed by now.
        with suppress(RuntimeError):
            self._loop.call_soon_threadsafe(self._answer, batch, call)

    def _answer(self, batch: list[_Request], call: Future[list[Reply]]) -> None:
        self._in_flight, self._call_began = self._in_flight - 1, time.monotonic()
        if call.cancelled():
            return
        failure = call.exception()
        replies = [(None, failure)] * len(batch) if failure else call.result()
        for request, (value, error) in zip(batch, replies, strict=True):
            if request.monitor in self.admitted:
                self.admitted[request.monitor] = 0.0
            if request.reply is None or request.reply.done():
                continue
            if error is None:
                request.reply.set_result(value)
            else:
                request.reply.set_exception(error)
        self._send()
        self.admit()


class Dispatcher:
    """The queues of all workers. Use it from the event loop only."""

    def __init__(self, pool: WorkerPool) -> None:
        self._pool = pool
        self._queues: list[_WorkerQueue] = []
        self._timer: asyncio.TimerHandle | None = None
        self.spare = _WorkerQueue(pool, _SPARE)

    @property
    def queues(self) -> list[_WorkerQueue]:
        while len(self._queues) < self._pool.size:
            self._queues.append(_WorkerQueue(self._pool, len(self._queues)))
        return self._queues

    def balance(self) -> None:
        """Gives each idle worker one waiting monitor, where that gains time."""
        if self._timer:
            self._timer.cancel()
            self._timer = None
        for idle in (queue for queue in self.queues if queue.idle):
            gains = {each: gain for queue in self._queues for each, gain in _best_to_move(queue)}
            monitor = max(gains, key=gains.__getitem__, default=None)
            if monitor is None or gains[monitor] < _LEAST_GAIN_SECONDS:
                break
            monitor.move_to(idle)
        self.balance_soon()

    def balance_soon(self) -> None:
        if self._timer is None and any(queue.waiting for queue in self._queues):
            self._timer = asyncio.get_running_loop().call_later(_LOOK_SECONDS, self.balance)


def _best_to_move(queue: _WorkerQueue) -> list[tuple["Placement", float]]:
    """The waiting monitor that is cheapest to move, if any, and the seconds that this gains."""
    if not queue.waiting:
        return []
    backlog = queue.busy_seconds + sum(each.batch_seconds for each in queue.waiting)
    best = min(queue.waiting, key=lambda each: each.rebuild_seconds + each.batch_seconds)
    return [(best, backlog - best.rebuild_seconds - best.batch_seconds)]


class Placement:
    """The place of one monitor or budget among the workers."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self.version = held.Version(next(_keys), 0)
        """The state that its worker should hold. With no batches, the worker holds none."""
        self.batch_seconds = _CALL_SECONDS
        """The time that its next task is expected to take. The first fills a call."""
        self.rebuild_seconds = 0.0
        """The time that another worker would take to rebuild its state."""
        self._dispatcher = dispatcher
        self._queue: _WorkerQueue | None = None
        self._limit: TimeLimit | None = None
        """The limit of its last call, or None if it has made none to this worker."""

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        """Waits until its worker has room. Load samples and `call` only within a turn."""
        dispatcher, turn = self._dispatcher, asyncio.get_running_loop().create_future()
        queue = self._queue or self.move_to(min(dispatcher.queues, key=lambda q: len(q.monitors)))
        queue.waiting[self] = turn
        try:
            queue.admit()
            if not turn.done():
                dispatcher.balance_soon()
            await turn
            yield
        finally:
            assert self._queue
            self._queue.waiting.pop(self, None)
            self._queue.admitted.pop(self, None)
            self._queue.admit()
            if self._queue.idle:
                dispatcher.balance()

    def call(self, task: Task, limit: TimeLimit, alone: bool) -> asyncio.Future[Any]:
        """Runs the task on its worker. `alone` gives it a call of its own. Raises WorkerLost."""
        assert self._queue
        reply = asyncio.get_running_loop().create_future()
        self._queue.admitted[self], self._limit = self.batch_seconds, limit
        seconds = 2 * _CALL_SECONDS if alone else self.batch_seconds
        self._queue.add(_Request(task, limit, seconds, self, reply))
        return reply

    def isolate(self) -> None:
        """Moves to the spare worker, where a fatal step costs no other monitor its state."""
        spare = self._dispatcher.spare
        if self._queue and self._queue is not spare and len(self._queue.monitors) > 1:
            self.move_to(spare)

    def end_isolation(self) -> None:
        if self._queue is self._dispatcher.spare:
            self.leave()

    def move_to(self, queue: _WorkerQueue) -> _WorkerQueue:
        """Takes along its turn, or its wait for one."""
        if old := self._queue:
            if self in old.waiting:
                queue.waiting[self] = old.waiting.pop(self)
            if self in old.admitted:
                queue.admitted[self] = old.admitted.pop(self)
            self.leave()
            old.admit()
        self._queue = queue
        queue.monitors.add(self)
        queue.admit()
        return queue

    def leave(self) -> None:
        """Frees the worker's memory of this monitor. Its next turn chooses a worker again."""
        queue, self._queue = self._queue, None
        if queue is None:
            return
        queue.monitors.remove(self)
        if queue is self._dispatcher.spare and not queue.monitors:
            queue.worker.queue(queue.worker.end)
        elif self._limit:
            forget = partial(held.forget, self.version.key)
            queue.add(_Request(forget, self._limit, 0.0, self, None))
        self.version, self._limit = self.version._replace(batches=0), None
