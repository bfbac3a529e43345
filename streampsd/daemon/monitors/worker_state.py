"""The state of a monitor or a budget, which lives in a worker, and how it is rebuilt if lost.

The daemon keeps the state as it was last saved, and a list of the segments analysed since. A new
worker gets that state, and analyses those segments again from the journal. Their results are
thrown away, so nothing is stored or published twice.
"""

import logging
from collections import deque
from collections.abc import Awaitable, Callable, Iterator, Sequence
from functools import partial
from itertools import groupby, islice
from typing import Any, Generic, NamedTuple, TypeVar

from streampsd.core.samples import Segment
from streampsd.daemon.context import DaemonContext
from streampsd.daemon.dispatch import Placement
from streampsd.store.operator_input import OperatorInput
from streampsd.workers import held
from streampsd.workers.pool import ATTEMPTS, TimeLimit, WorkerLost
from streampsd.workers.stepper import Outcome, Stepper
from streampsd.workers.worker import Task

log = logging.getLogger(__name__)

T = TypeVar("T", bound=Outcome)
V = TypeVar("V")

LEAST_LIMIT_SECONDS = 30.0
_LIMIT_STEPS = 100
"""A step may take this many times as long as the previous one. Load alone cannot explain more."""
_SECONDS_PER_BYTE = 1e-8
"""About what it costs to send a state to a worker and decode it."""
_REPEATED_AT_ONCE = 8


class _Analysed(NamedTuple):
    gps_start: float
    operator: OperatorInput


class WorkerState(Generic[T]):
    def __init__(
        self,
        context: DaemonContext,
        name: str,
        new_stepper: Callable[[OperatorInput], Stepper[T]],
        saved: bytes | None,
        segments_since_saved: Callable[[], Iterator[Segment]],
    ) -> None:
        """`saved` is the state on disk. `segments_since_saved` reads the journal from there."""
        self.placement = Placement(context.dispatcher)
        self.saved = saved
        """The encoded state as of the last call of `save`."""
        self._context, self._name, self._new_stepper = context, name, new_stepper
        self._segments_since_saved = segments_since_saved
        self._is_from_disk = True
        self._analysed: list[_Analysed] = []
        self._sent_operator: OperatorInput | None = None
        self._step_seconds = 0.0
        self._limit = TimeLimit(LEAST_LIMIT_SECONDS, name)
        self._workers_lost = 0
        """How many workers were lost under its calls since it last analysed a new segment."""

    async def advance(self, segments: Sequence[Segment], operator: OperatorInput) -> T:
        """Analyses one or more of the segments. Call it within a turn of `placement`."""
        outcome = await self._with_state(partial(self._run, segments, operator))
        self._analysed += [_Analysed(s.gps_start, operator) for s in segments[: outcome.segments]]
        self.placement.rebuild_seconds += outcome.cpu_seconds
        self._workers_lost = 0
        return outcome

    async def save(self) -> bytes | None:
        """Fetches the encoded state, from which any later rebuilding starts."""
        if self._analysed:
            async with self.placement.turn():
                self.saved = await self._with_state(self._fetch)
            self._analysed, self._is_from_disk = [], False
            self.placement.rebuild_seconds = _SECONDS_PER_BYTE * len(self.saved or b"")
            if not self._workers_lost:
                self.placement.end_isolation()
        return self.saved

    async def _with_state(self, action: Callable[[], Awaitable[V]]) -> V:
        """Rebuilds the state if the worker lacks it, and tries again if a worker is lost."""
        placement, attempts = self.placement, 0
        usual = max(LEAST_LIMIT_SECONDS, _LIMIT_STEPS * self._step_seconds)
        self._limit = TimeLimit(self._context.config.executor.step_limit or usual, self._name)
        while True:
            try:
                if self._analysed and not placement.version.batches:
                    await self._rebuild()
                return await action()
            except Exception as error:
                placement.version = placement.version._replace(batches=0)
                if isinstance(error, held.StateLost):
                    continue
                if not isinstance(error, WorkerLost):
                    raise
                attempts, self._workers_lost = attempts + 1, self._workers_lost + 1
                # The first loss may have been the fault of another monitor in the same call.
                if self._workers_lost > 1:
                    placement.isolate()
                if attempts == ATTEMPTS:
                    raise error.repeated() from None
                self._limit = error.next_limit(self._limit)

    async def _rebuild(self) -> None:
        source, found = self._analysed_segments(), 0
        while batch := await self._context.on_disk(lambda: list(islice(source, _REPEATED_AT_ONCE))):
            found += len(batch)
            while batch:
                _, alike = next(groupby(batch, key=lambda each: id(each[1])))
                outcome = await self._run([segment for segment, _ in alike], batch[0][1])
                del batch[: outcome.segments]
        fields = {"monitor": self._name, "segments": found, "missing": len(self._analysed) - found}
        level = logging.WARNING if fields["missing"] else logging.DEBUG
        log.log(level, "the state was rebuilt from the journal", extra=fields)

    def _analysed_segments(self) -> Iterator[tuple[Segment, OperatorInput]]:
        """The journal may also hold segments that were shed, and may lack some through damage."""
        wanted = deque(self._analysed)
        for segment in self._segments_since_saved():
            if any(each.gps_start == segment.gps_start for each in wanted):
                while (each := wanted.popleft()).gps_start != segment.gps_start:
                    pass
                yield segment, each.operator
            if not wanted:
                return

    async def _run(self, segments: Sequence[Segment], operator: OperatorInput) -> T:
        placement, version = self.placement, self.placement.version
        if version.batches:
            news = None if operator is self._sent_operator else operator
            task = partial(held.advance, version, news, segments)
        else:
            stepper = self._new_stepper(operator).starting_from(self.saved, self._is_from_disk)
            task = partial(held.start, version.key, stepper, segments)
        if self._step_seconds:
            placement.batch_seconds = self._step_seconds * len(segments)
        outcome: T = await self._call(task)
        placement.version = version._replace(batches=version.batches + 1)
        placement.batch_seconds, self._sent_operator = outcome.cpu_seconds, operator
        self._step_seconds = outcome.cpu_seconds / outcome.segments
        return outcome

    async def _fetch(self) -> bytes | None:
        if not self.placement.version.batches:
            # The journal has lost every segment since the last save.
            return self.saved
        saved: bytes | None = await self._call(partial(held.saved, self.placement.version))
        return saved

    def _call(self, task: Task) -> Awaitable[Any]:
        return self.placement.call(task, self._limit, alone=self._workers_lost > 0)
