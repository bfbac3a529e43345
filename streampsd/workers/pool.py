"""What local and Dask workers have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from threading import Event
from typing import Any, TypeVar

from streampsd.core.errors import StreampsdError
from streampsd.workers.worker import Reply, Task, without_memory

T = TypeVar("T")

ATTEMPTS = 3
"""One lost worker may be bad luck. This many in a row mean that the task is at fault."""
BUSY_FACTOR = 10
"""A worker that is using the CPU may be compiling, so its time limit is this much longer."""


@dataclass(frozen=True)
class TimeLimit:
    """How long a worker may take over one call. Time spent waiting for a worker does not count."""

    seconds: float
    monitor: str
    """The name under which the log reports a call that hangs."""


class WorkerLost(StreampsdError):
    """A worker died or hung during a call. All that it held in memory is gone."""

    def __init__(self, message: str, hung: bool = False) -> None:
        super().__init__(message)
        self.hung = hung

    def repeated(self) -> "WorkerLost":
        """The error to report once the same task has lost `ATTEMPTS` workers."""
        if self.hung:
            return WorkerLost(f"a step hung {ATTEMPTS} workers; if it is only slow, set step_limit")
        return WorkerLost(f"a step killed {ATTEMPTS} workers: {self}")

    def next_limit(self, limit: TimeLimit) -> TimeLimit:
        """Doubling the limit after a hang lets a step that is merely slow finish in the end."""
        return replace(limit, seconds=2 * limit.seconds) if self.hung else limit


class Worker(ABC):
    """A process that runs calls in order, and has a memory that lasts from one to the next.

    If the process is lost, the next call gets a new one with an empty memory.
    """

    def __init__(self) -> None:
        self.thread = ThreadPoolExecutor(1, "worker")
        """It waits for the process, and is the only caller of `run` and `end`."""
        self._futures: list[Future[Any]] = []

    @property
    def unfinished(self) -> int:
        return sum(not future.done() for future in self._futures)

    def queue(self, function: Callable[..., T], *args: Any) -> Future[T]:
        """Runs the function on the worker's thread, after those that were queued before."""
        future = self.thread.submit(function, *args)
        self._futures = [*(each for each in self._futures if not each.done()), future]
        return future

    @abstractmethod
    def run(self, tasks: Sequence[Task], limit: TimeLimit | None) -> list[Reply]:
        """Sends the tasks in one call, and waits for their replies. Raises WorkerLost."""

    @abstractmethod
    def end(self) -> None:
        """Gives up the process and its memory."""


class WorkerPool(Executor, ABC):
    """A set of workers, each started by its first call. Use it from one thread."""

    def __init__(self, most: int, slots: int) -> None:
        self.size = self._most = most
        """How many workers can compute at once. On a cluster, this changes as they come and go."""
        self.slots = slots
        """How many calls of `submit` in flight keep every worker busy."""
        self.restarts = 0
        """How many workers were found dead or hung."""
        self.error: str | None = None
        """Why no worker can be reached, if so."""
        self.closed = Event()
        self._workers: dict[int, Worker] = {}

    def worker(self, number: int) -> Worker:
        """Gives the same worker for the same number. Those in `range(size)` are the usual ones."""
        if self.closed.is_set():
            raise CancelledError
        if number not in self._workers:
            self._workers[number] = self._new_worker()
        return self._workers[number]

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        """Runs a pure, importable function on the least busy worker, and again if that dies."""
        return self.submit_within(None, partial(fn, *args, **kwargs))

    def submit_within(
        self, limit: TimeLimit | None, fn: Callable[..., T], /, *args: Any
    ) -> Future[T]:
        """Like `submit`, but the function also runs again if its worker hangs."""
        worker = min(map(self.worker, range(self._most)), key=lambda each: each.unfinished)
        task = partial(without_memory, partial(fn, *args))
        return worker.queue(_with_retries, worker, task, limit)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Abandons unfinished calls. They write nothing, so nothing is left half done."""
        self.closed.set()
        for worker in self._workers.values():
            worker.thread.shutdown(wait=False, cancel_futures=True)
        self._interrupt()
        for worker in self._workers.values():
            worker.thread.shutdown()
            worker.end()

    @abstractmethod
    def _new_worker(self) -> Worker: ...

    @abstractmethod
    def _interrupt(self) -> None:
        """Makes every call that is under way raise."""


def _with_retries(worker: Worker, task: Task, limit: TimeLimit | None) -> Any:
    for _ in range(ATTEMPTS):
        try:
            ((value, error),) = worker.run([task], limit)
        except WorkerLost as lost:
            limit, failure = limit and lost.next_limit(limit), lost.repeated()
            continue
        if error is not None:
            raise error
        return value
    raise failure
