"""One monitor in the daemon: from its journal, through the workers, to its result_writer."""

import asyncio
import logging
import random
import time
from contextlib import suppress
from dataclasses import replace

from streampsd.conditioning.plan import plan_for
from streampsd.core.errors import InputError, StreampsdError
from streampsd.core.rows import Result
from streampsd.core.samples import Segment
from streampsd.daemon.context import DaemonContext
from streampsd.daemon.journal_cursor import JournalCursor
from streampsd.daemon.recovery import Files
from streampsd.daemon.result_writer import ResultWriter
from streampsd.store.checkpoint import Checkpoint
from streampsd.store.journal import FILE_BYTES
from streampsd.web.status import MonitorStatus
from streampsd.workers import steps

log = logging.getLogger(__name__)

_MOST_SEGMENTS = 16
"""In one call to a worker."""
_MOST_UNSAVED_BYTES = 32 << 20
"""Of the journal behind the cursor. It matters when data come faster than real time."""
_FEW_BYTES = 160 << 10
"""Copying this much, fresh from the page cache, costs the loop less than handing it to a thread."""
_FIRST_PAUSE, _LONGEST_PAUSE = 2.0, 600.0


class MonitorRunner:
    def __init__(
        self,
        context: DaemonContext,
        feed: str,
        status: MonitorStatus,
        files: Files,
        saved: Checkpoint,
    ) -> None:
        """Reads the journal, so it belongs in a thread."""
        daemon = context.config.daemon
        self.status = status
        self.files = files
        self.result_writer = ResultWriter(context, feed, status, files)
        self._context = context
        self._feed = feed
        self._cursor = JournalCursor(
            status.name, status.settings, files.journal, saved, daemon.shed_after
        )
        self._state = saved.monitor
        self._batch = 1
        self._saved_position = self._cursor.position
        # Monitors that start together should not all save together.
        self._save_at = time.monotonic() + daemon.checkpoint_interval * random.uniform(0.5, 1)
        self._finishing = self._finished = False
        self._wake = asyncio.Event()
        self._stopped = asyncio.Event()

    @property
    def resume_gps(self) -> float | None:
        end = self.files.journal.end_gps
        return self.files.writer.end_gps if end is None else end

    def received(self, rate: float) -> None:
        """The journal has grown by samples at this rate."""
        self.status.received_unix = time.time()
        self.status.backlog_seconds = self._cursor.backlog_seconds
        if self.status.plan is None:
            with suppress(InputError):
                self.status.plan = plan_for(self.status.settings, rate)
        self._wake.set()

    def tick(self) -> None:
        if self._save_due():
            self._wake.set()

    def finish(self) -> None:
        """`run` ends once the whole journal is analysed."""
        self._finishing = True
        self._wake.set()

    def stop(self) -> None:
        """`run` ends at the next point where the state can be saved."""
        self._stopped.set()
        self._wake.set()

    async def run(self) -> None:
        """No failure gets out. The journal keeps the samples, and the work is tried again."""
        pause = _FIRST_PAUSE
        while True:
            position = self._cursor.position
            try:
                await self._follow()
                return
            except Exception as error:
                pause = pause if position == self._cursor.position else _FIRST_PAUSE
                self._failed(error, pause)
            with suppress(TimeoutError):
                await asyncio.wait_for(self._stopped.wait(), pause)
                return
            pause = min(2 * pause, _LONGEST_PAUSE)

    async def _follow(self) -> None:
        cursor = self._cursor
        while cursor.holding or not self._stopped.is_set():
            if cursor.behind:
                await self.result_writer.room()
                await self._advance()
            elif self._finished:
                break
            elif self._finishing:
                await self._context.on_disk(cursor.finish)
                self._finished = True
            else:
                self._wake.clear()
                await self._wake.wait()
            if not cursor.holding and self._save_due():
                self._save()
        if self._finished or cursor.position > self._saved_position:
            self._save()

    async def _advance(self) -> None:
        context, cursor, status = self._context, self._cursor, self.status
        async with context.slots:
            if self._stopped.is_set() and not cursor.holding:
                return
            segments = await self._take()
            stepped = await self._step(segments) if segments else None
        results, gaps = cursor.done(stepped.results if stepped else [])
        status.backlog_seconds = cursor.backlog_seconds
        status.error = cursor.unfit
        if results or gaps:
            self.result_writer.add(results, gaps)
        if stepped:
            row = replace(stepped.latest.row, flags=results[-1].row.flags)
            self._show(replace(stepped.latest, row=row))

    async def _take(self) -> list[Segment]:
        cursor = self._cursor
        if self.files.journal.end - cursor.position <= _FEW_BYTES:
            segments = cursor.take(self._batch)
        else:
            segments = await self._context.on_disk(cursor.take, self._batch)
        while cursor.skipped:
            reason, cause, count = cursor.skipped.pop(0)
            self._context.faults.reject(reason, f"{self.status.name}: {cause}", count)
        return segments

    async def _step(self, segments: list[Segment]) -> steps.Stepped:
        status = self.status
        call = self._context.pool.submit(
            steps.advance, status.name, status.settings, self._state, segments
        )
        stepped = await asyncio.wrap_future(call)
        self._state = stepped.state
        status.step_seconds += stepped.cpu_seconds
        done = len(stepped.results)
        self._batch = done if done < len(segments) else min(2 * self._batch, _MOST_SEGMENTS)
        return stepped

    def _show(self, latest: Result) -> None:
        status = self.status
        plan = plan_for(status.settings, latest.sample_rate)
        if status.latest is None or plan != status.plan:
            fields = {"channel": status.channel, "engine": status.settings.engine}
            log.info("analysing", extra={"monitor": status.name, **fields, "plan": plan.describe()})
        status.plan, status.latest, status.finished_unix = plan, latest, time.time()
        self._context.outbox.send(self._feed, status.name, (), latest)

    def _save_due(self) -> bool:
        unsaved = self._cursor.position - self._saved_position
        # On a full disk, trimming the journal may be what makes room.
        most = _MOST_UNSAVED_BYTES if self._context.status.store_error is None else FILE_BYTES
        return unsaved > most or (unsaved > 0 and time.monotonic() >= self._save_at)

    def _save(self) -> None:
        self.result_writer.save(self._cursor.checkpoint(self._state))
        self._saved_position = self._cursor.position
        self._save_at = time.monotonic() + self._context.config.daemon.checkpoint_interval

    def _failed(self, error: Exception, pause: float) -> None:
        expected = isinstance(error, StreampsdError | OSError)
        self.status.error = str(error) if expected else f"{type(error).__name__}: {error}"
        # So that the segments before the one at fault get their rows.
        self._batch = 1
        log.error(
            "the monitor failed, and will be tried again",
            extra={"monitor": self.status.name, "error": self.status.error, "in_seconds": pause},
            exc_info=None if expected else error,
        )
