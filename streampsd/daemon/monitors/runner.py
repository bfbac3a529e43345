"""The loop that reads a journal, calls the workers, passes the results on and saves the state."""

import asyncio
import logging
import math
import random
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from typing import Generic, TypeVar

from streampsd.assembly.assembler import Assembler
from streampsd.core.backoff import Backoff
from streampsd.core.errors import InputError, StreampsdError
from streampsd.core.samples import Segment
from streampsd.daemon.context import DaemonContext
from streampsd.daemon.faults import error_text
from streampsd.daemon.monitors.journal_cursor import JournalCursor
from streampsd.daemon.monitors.recovery import Files, log_cold_start
from streampsd.daemon.monitors.result_writer import ResultWriter
from streampsd.daemon.monitors.worker_state import WorkerState
from streampsd.settings.analysis import Analysis
from streampsd.store.operator_input import OperatorInput
from streampsd.store.state.checkpoint import Checkpoint
from streampsd.store.state.journal import FILE_BYTES, Journal
from streampsd.web.status import MonitorStatus
from streampsd.workers.stepper import Outcome, Stepper

log = logging.getLogger(__name__)

_MOST_SEGMENTS = 16
"""One batch of a monitor has at most this many segments."""
_MOST_UNSAVED_BYTES = 32 << 20
"""State is saved after this much journal, which matters when data come faster than real time."""
_LARGE_STATE_BYTES = 16 << 20
"""A larger state, such as that of a budget with many witnesses, is saved only after as many bytes
of journal, so that saving it never writes more than the samples do."""
_SAVE_SHARE = 0.95
"""The state is saved after this fraction of its interval. Saving also flushes the rows, so with an
equal flush interval the flush timer never fires and causes no extra append."""
_FEW_BYTES = 160 << 10
"""Reads up to this size run on the event loop, which costs less than a hand-over to a thread."""
_FIRST_PAUSE, _LONGEST_PAUSE = 2.0, 600.0
LONGEST_UNREAD_SECONDS = 5.0
"""Messages that complete no segment are read after this long, since they may reveal a fault."""


def next_in_phase(planned: float, period: float, now: float) -> float:
    """Returns the first time from `now` on that is a whole number of periods from `planned`.

    Each monitor keeps its own phase, so that they do not all save at once after a feed pauses.
    """
    return now + ((planned - now) % period if period else 0.0)


T = TypeVar("T", bound=Outcome)


class Runner(ABC, Generic[T]):
    """Analyses one journal. It is replaced when the settings or the store change."""

    def __init__(
        self,
        context: DaemonContext,
        status: MonitorStatus,
        settings: Analysis,
        files: Files,
        saved: Checkpoint,
        cursor: JournalCursor,
        result_writer: ResultWriter,
    ) -> None:
        daemon = context.config.daemon
        self.status = status
        self.settings = settings
        self.files = files
        self.result_writer = result_writer
        self.failing = False
        """Whether the latest step failed, so that the journal only grows."""
        self._context = context
        self._cursor = cursor
        self._must_save = False
        self._read_at = math.inf
        self._saved = saved
        self._state = WorkerState(
            context, status.name, self._new_stepper, saved.monitor, self._segments_since_saved
        )
        self._batch = 1
        self._saved_position = self._cursor.position
        # Monitors that start together should not all save together, nor all append together.
        share = random.uniform(0 if context.batching else 0.5, _SAVE_SHARE)
        self._save_at = time.monotonic() + daemon.checkpoint_interval * share
        self._finishing = self._finished = False
        self._wake = asyncio.Event()
        self._stopped = asyncio.Event()

    @abstractmethod
    def _new_stepper(self, operator: OperatorInput) -> Stepper[T]:
        """Makes the stepper that will analyse segments in a worker. It has no saved state yet."""

    @abstractmethod
    def _new_assembler(self, saved: Checkpoint) -> Assembler:
        """Makes an assembler that cuts the journal from the saved position on."""

    @abstractmethod
    def _operator_input(self) -> OperatorInput:
        """The acceptances and the baseline that hold for the next segments."""

    @abstractmethod
    def _pass_on(self, outcome: T | None) -> None:
        """Tells the cursor what is done, and gives the results to the writer and the status."""

    async def _between_batches(self) -> None:
        """Runs whenever no segment is on its way, which is also when the state can be saved."""

    def _checkpoint(self, state: bytes | None) -> Checkpoint:
        return self._cursor.checkpoint(state)

    def _fewest_segments(self) -> int:
        """How many segments should collect before a worker is called."""
        return 1

    @property
    def behind(self) -> bool:
        return self._cursor.behind

    def received(self) -> None:
        """Tells the runner that the journal has grown."""
        if self._context.batching and self._cursor.short_of_a_segment:
            # A segment's messages cost half as much when they are read together.
            self._read_at = min(self._read_at, time.monotonic() + LONGEST_UNREAD_SECONDS)
            return
        self.status.backlog_seconds = self._cursor.backlog_seconds
        self._wake.set()

    def move_to(self, journal: Journal) -> None:
        """Continues in a journal that replaces a lost one, and saves the state there at once."""
        self.files.journal = self._cursor.journal = journal
        self.save_soon()

    def save_soon(self) -> None:
        self._must_save = True
        self._wake.set()

    def tick(self) -> None:
        if self._save_due() or time.monotonic() >= self._read_at:
            self._read_at = math.inf
            self._wake.set()

    def finish(self) -> None:
        """Makes `run` end once the whole journal is analysed."""
        self._finishing = True
        self._wake.set()

    def stop(self) -> None:
        """Makes `run` end at the next point where the state can be saved."""
        self._stopped.set()
        self._wake.set()

    async def run(self) -> None:
        """Analyses until it is stopped. After an error it retries from the journal."""
        try:
            await self._follow_with_retries()
        finally:
            self._state.placement.leave()

    async def _follow_with_retries(self) -> None:
        backoff = Backoff(_FIRST_PAUSE, _LONGEST_PAUSE)
        while True:
            position = self._cursor.position
            try:
                await self._follow()
                return
            except Exception as error:
                if position != self._cursor.position:
                    backoff.reset()
                pause = backoff.next_pause()
                self._failed(error, pause)
            with suppress(TimeoutError):
                await asyncio.wait_for(self._stopped.wait(), pause)
                return

    async def _follow(self) -> None:
        cursor = self._cursor
        while cursor.holding or not self._stopped.is_set():
            self._wake.clear()
            if not cursor.holding:
                await self._between_batches()
                if self._save_due():
                    await self._save()
            hurried = self._stopped.is_set() or self._finishing or self._save_due()
            cursor.fewest = 1 if hurried else self._fewest_segments()
            if cursor.behind:
                await self.result_writer.room()
                await self._advance()
            elif self._finished:
                break
            elif self._finishing:
                await self._context.on_disk(cursor.finish)
                self._finished = True
            else:
                await self._wake.wait()
        if self._finished or self._must_save or cursor.position > self._saved_position:
            await self._save()

    async def _advance(self) -> None:
        cursor, status = self._cursor, self.status
        async with self._state.placement.turn():
            if self._stopped.is_set() and not cursor.holding:
                return
            segments = await self._take()
            outcome = await self._step(segments) if segments else None
        self._pass_on(outcome)
        status.backlog_seconds = cursor.backlog_seconds
        status.error, self.failing = self.result_writer.error or cursor.unfit, False

    async def _take(self) -> list[Segment]:
        cursor, self._read_at = self._cursor, math.inf
        if self.files.journal.end - cursor.position <= _FEW_BYTES:
            segments = cursor.take(self._batch)
        else:
            segments = await self._context.on_disk(cursor.take, self._batch)
        while cursor.skipped:
            self._report_skipped(*cursor.skipped.pop(0))
        return segments

    def _report_skipped(self, reason: str, cause: str, count: int) -> None:
        self._context.faults.reject(reason, cause, self.status.channel, "", [self.status], count)

    async def _step(self, segments: list[Segment]) -> T:
        outcome = await self._state.advance(segments, self._operator_input())
        if outcome.cold_cause:
            log_cold_start(self.status.name, outcome.cold_cause)
        self.status.step_seconds += outcome.cpu_seconds
        done = outcome.segments
        self._batch = done if done < len(segments) else min(2 * self._batch, _MOST_SEGMENTS)
        return outcome

    def _segments_since_saved(self) -> Iterator[Segment]:
        """Cuts again what the cursor has read since the last save. It runs in a thread."""
        assembler = self._new_assembler(self._saved)
        for record in self.files.journal.read(self._saved.position):
            if record.start >= self._cursor.position:
                break
            # The cursor has reported and skipped such a message already.
            with suppress(InputError):
                yield from (s for s in assembler.push(record.chunk) if isinstance(s, Segment))
        if self._finished:
            yield from (s for s in assembler.finish() if isinstance(s, Segment))

    def _save_due(self) -> bool:
        unsaved = self._cursor.position - self._saved_position
        size = len(self._state.saved or b"")
        least = size if size > _LARGE_STATE_BYTES else 0
        most = max(_MOST_UNSAVED_BYTES, least)
        # On a full disk, trimming the journal may be what makes room.
        most = most if self._context.status.store_error is None else FILE_BYTES
        late = unsaved > least and time.monotonic() >= self._save_at
        return self._must_save or late or unsaved > most

    async def _save(self) -> None:
        self._saved = self._checkpoint(await self._state.save())
        self.result_writer.save(self._saved)
        self._saved_position, self._must_save = self._cursor.position, False
        period = _SAVE_SHARE * self._context.config.daemon.checkpoint_interval
        self._save_at = next_in_phase(self._save_at, period, time.monotonic())

    def _failed(self, error: Exception, pause: float) -> None:
        expected = isinstance(error, StreampsdError | OSError)
        self.status.error, self.failing = error_text(error), True
        # Retry one segment at a time, so that those before the faulty one still get their rows.
        self._batch = 1
        log.error(
            "the monitor failed, and will be tried again",
            extra={"monitor": self.status.name, "error": self.status.error, "in_seconds": pause},
            exc_info=None if expected else error,
        )
