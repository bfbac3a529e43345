"""Keeps one monitor or noise budget running through new settings and losses of its files."""

import asyncio
import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import Any

from streampsd.conditioning.plan import plan_for
from streampsd.conditioning.snapshots import awaits_first_snapshot, fitted_to_snapshot
from streampsd.core.backoff import Backoff
from streampsd.core.errors import InputError, StreampsdError
from streampsd.core.events import Event
from streampsd.core.samples import Chunk
from streampsd.daemon.context import DaemonContext
from streampsd.daemon.faults import error_text, is_disk_full
from streampsd.daemon.monitors import recovery
from streampsd.daemon.monitors.monitor_runner import MonitorRunner
from streampsd.daemon.monitors.runner import Runner
from streampsd.feeds import stamps
from streampsd.settings.analysis import Analysis
from streampsd.store.files.damage import Damaged
from streampsd.store.files.disk import Replaced, writing
from streampsd.store.state.checkpoint import Checkpoint
from streampsd.store.state.journal import Journal
from streampsd.store.writer import MonitorWriter
from streampsd.web.status import MonitorStatus

log = logging.getLogger(__name__)

_GRACE_SECONDS = 5.0
"""How long a running step may delay a stop. A step that takes longer is repeated later."""
_FIRST_PAUSE, LONGEST_PAUSE = 1.0, 30.0
_OVERDUE_PERIODS = 2
"""A snapshot is overdue once so many usual periods have passed since the last."""
_UNKNOWN_PERIOD_SECONDS = 1800.0
"""The period that is assumed for snapshots until two have come."""


class Supervisor(ABC):
    """Owns a journal, which always accepts samples, and its replaceable runner."""

    OF_BUDGET = False
    """Whether the files are those of a monitor's noise budget."""
    journal: Journal

    def __init__(self, context: DaemonContext, feed: str, status: MonitorStatus) -> None:
        self.feed = feed
        self.status = status
        self._context = context
        self._settings = status.settings
        self._runner: Runner[Any] | None = None
        self._held: recovery.StoredExtent | None = None
        self._stopping = self._finishing = self._retiring = False
        self._unopenable = False
        self._searched_end = 0
        """How far the journal has been searched for a first snapshot."""
        self._interrupt = asyncio.Event()

    @abstractmethod
    def takes(self, channel: str) -> bool:
        """Whether the channel's samples belong in this journal."""

    @abstractmethod
    def resume_gps(self, channel: str) -> float | None:
        """The end of the channel's samples that are safely kept, if there are any."""

    @abstractmethod
    def _runner_for(
        self, settings: Analysis, files: recovery.Files, saved: Checkpoint
    ) -> Runner[Any]:
        """Makes the runner. It reads the disk, so it is called in a thread."""

    @property
    def stuck(self) -> bool:
        """Whether the monitor has failed, for a reason other than a full disk."""
        runner = self._runner
        if runner is None:
            return self._unopenable
        return runner.failing or runner.result_writer.failing

    async def open(self) -> None:
        """Opens the store and the journal.

        Raises InputError for a second writer or a newer format, and OSError if the journal cannot
        be written. Any other fault marks the monitor as failed, and its samples are still kept.
        """
        context = self._context
        try:
            self._began(await context.on_disk(self._new_runner))
        except Exception as error:
            if isinstance(error, InputError) and not isinstance(error, Damaged):
                raise
            if not hasattr(self, "journal"):
                await context.on_disk(self._open_journal)
            self._cannot_open(error)

    async def run(self) -> None:
        backoff = Backoff(_FIRST_PAUSE, LONGEST_PAUSE)
        while True:
            if self._runner is not None:
                serve = self._await_snapshot if self._awaits_snapshot else self._serve
                if await serve(self._runner):
                    return
                backoff.reset()
            else:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._interrupt.wait(), backoff.next_pause())
            if self._stopping:
                self._context.faults.can_write(self)
                return
            self._interrupt.clear()
            await self._reopen()

    def restart(self, feed: str, settings: Analysis) -> None:
        """Saves the state, and continues from it with new settings."""
        self.feed, self._settings = feed, settings
        self._interrupt.set()

    def retire(self) -> None:
        """Makes `run` end once the backlog is analysed, or at once if the monitor has failed."""
        self._retiring = True
        self.tick()

    def finish(self) -> None:
        """Makes `run` end once the whole journal is analysed, since no more samples will come."""
        self._finishing = True
        if self._awaits_snapshot:
            self._interrupt.set()
        elif self._runner:
            self._runner.finish()

    def stop(self) -> None:
        """Makes `run` end soon, leaving any backlog in the journal."""
        self._stopping = True
        self._interrupt.set()

    def close(self) -> None:
        """Releases the store's lock. No write may be in progress."""
        if self._runner:
            self._runner.files.writer.close()
            self._held, self._runner = self._runner.files.held, None

    def tick(self) -> None:
        if self._runner:
            self._runner.tick()
        if self._retiring and (self.stuck or not (self._runner and self._runner.behind)):
            self.stop()

    def received(self, chunk: Chunk) -> None:
        """Called when the journal has grown. `chunk` is the newest."""
        if self._awaits_snapshot:
            if self.journal.seconds:
                self._interrupt.set()
        elif self._runner:
            self._runner.received()

    async def renew_journal(self, cause: Replaced) -> None:
        """Replaces a lost journal. Only its unanalysed samples are lost. Raises OSError."""
        context = self._context
        with writing(self.journal.folder):
            await context.on_journal_thread(context.identity.restore)
            self.journal = await context.on_journal_thread(recovery.renewed, self.journal)
        fields = {"monitor": self.status.name, "cause": str(cause)}
        log.warning("the journal was lost, so a new one is started", extra=fields)
        if self._runner:
            self._runner.move_to(self.journal)

    @property
    def _awaits_snapshot(self) -> bool:
        return self._runner is not None and awaits_first_snapshot(self._runner.settings)

    async def _await_snapshot(self, runner: Runner[Any]) -> bool:
        """Waits for the first snapshot, whose length sets the segment. Returns as `_serve` does."""

        def has_come() -> bool:
            return self.journal.end > self._searched_end and self.journal.seconds > 0

        if not (has_come() or self._finishing):
            await self._interrupt.wait()
        finished = self._finishing and not has_come()
        self.close()
        return finished

    async def _serve(self, runner: Runner[Any]) -> bool:
        """Runs the runner until it must end. Returns whether it has finished all its work."""
        writer = runner.result_writer
        async with asyncio.TaskGroup() as tasks:
            analysing, storing = tasks.create_task(runner.run()), tasks.create_task(writer.run())
            interrupted = tasks.create_task(self._interrupt.wait())
            await asyncio.wait([analysing, storing, interrupted], return_when="FIRST_COMPLETED")
            finished = analysing.done()
            runner.stop()
            await asyncio.wait(
                [analysing, storing], timeout=_GRACE_SECONDS, return_when="FIRST_COMPLETED"
            )
            analysing.cancel()
            interrupted.cancel()
            writer.close()
        self.close()
        if writer.replaced:
            fields = {"monitor": self.status.name, "cause": str(writer.replaced)}
            log.warning("the store was replaced or deleted, so it is reopened", extra=fields)
            # Whoever is deleting or copying it gets a moment to finish.
            await asyncio.sleep(_FIRST_PAUSE)
        return finished and not writer.replaced

    async def _reopen(self) -> None:
        try:
            runner = await self._context.on_disk(self._new_runner)
        except Exception as error:
            self._cannot_open(error)
            return
        self._began(runner)
        # The journal may have been renewed meanwhile, and the saved state describes another store.
        runner.move_to(self.journal)
        self._context.faults.can_write(self)

    def _new_runner(self) -> Runner[Any]:
        config, status = self._context.config, self.status
        name, channel = status.name, status.channel
        settings = recovery.channel_settings(config, name, channel, self._settings)

        def open_writer(settings: Analysis) -> MonitorWriter:
            return recovery.open_writer(config, name, channel, settings, self.OF_BUDGET)

        with ExitStack() as opened:
            writer = opened.enter_context(open_writer(settings))
            if not hasattr(self, "journal"):
                self._open_journal()
            if (fitted := self._fitted_to_journal(settings)) != settings:
                writer.close()
                settings = fitted
                writer = opened.enter_context(open_writer(settings))
            files, saved = recovery.recover(
                config, name, settings, writer, self.journal, self._held
            )
            runner = self._runner_for(settings, files, saved)
            opened.pop_all()
        return runner

    def _fitted_to_journal(self, settings: Analysis) -> Analysis:
        """Sets the segment to the length of the oldest snapshot, which a replay finds too."""
        if awaits_first_snapshot(settings):
            self._searched_end = self.journal.end
            for record in self.journal.read(self.journal.start):
                if (chunk := record.chunk).channel == self.status.channel:
                    return fitted_to_snapshot(settings, len(chunk.samples), chunk.sample_rate)
        return settings

    def _open_journal(self) -> None:
        config, status = self._context.config, self.status
        with writing(recovery.journal_folder(config)):
            self.journal = recovery.open_journal(
                config, status.name, status.channel, self.OF_BUDGET
            )

    def _began(self, runner: Runner[Any]) -> None:
        self._runner, self._unopenable, self.status.error = runner, False, None
        if self._finishing:
            runner.finish()

    def _cannot_open(self, error: Exception) -> None:
        self._unopenable = not is_disk_full(error)
        if not self._unopenable:
            self._context.faults.cannot_write(self, error)
        elif error_text(error) != self.status.error:
            log.error(
                "the monitor cannot be opened, and will be tried again",
                extra={"monitor": self.status.name, "error": error_text(error)},
                exc_info=None if isinstance(error, StreampsdError | OSError) else error,
            )
        self.status.error = error_text(error)


class MonitorSupervisor(Supervisor):
    _chunk_seconds = 0.0
    _accepted: tuple[tuple[float, str], ...] = ()

    def takes(self, channel: str) -> bool:
        return channel == self.status.channel

    def resume_gps(self, channel: str) -> float | None:
        held = self._runner.files.held if self._runner else self._held
        end = self.journal.end_gps
        return held.end_gps if end is None and held else end

    @property
    def accepted(self) -> tuple[tuple[float, str], ...]:
        """The GPS time and the id of each alarm that an operator has accepted."""
        if isinstance(self._runner, MonitorRunner):
            self._accepted = self._runner.accepted
        return self._accepted

    async def store_events(self, events: Sequence[Event]) -> bool:
        """Stores and publishes events of the monitor's budget. Returns False if it cannot now."""
        return self._runner is not None and await self._runner.result_writer.store(events)

    def tick(self) -> None:
        pace = self._context.pace_seconds.get(self.feed, 0.0)
        if self._settings.snapshots:
            period = self.status.snapshot_seconds or _UNKNOWN_PERIOD_SECONDS
            pace = max(pace, _OVERDUE_PERIODS * period)
        self.status.batch_seconds = max(pace, self._chunk_seconds)
        super().tick()

    def received(self, chunk: Chunk) -> None:
        status = self.status
        status.received_unix = time.time()
        self._chunk_seconds = len(chunk.samples) / chunk.sample_rate
        ahead = stamps.ahead(chunk, status.received_unix)
        cause = "; ".join(ahead) if ahead else None
        self._context.faults.warn(status, "time stamps lie in the future", cause)
        if status.plan is None and not self._awaits_snapshot:
            self._show_plan(chunk.sample_rate)
        super().received(chunk)

    def _runner_for(
        self, settings: Analysis, files: recovery.Files, saved: Checkpoint
    ) -> Runner[Any]:
        return MonitorRunner(self._context, self.feed, self.status, settings, files, saved)

    def _began(self, runner: Runner[Any]) -> None:
        super()._began(runner)
        status = self.status
        status.alarms = runner.files.alarms
        if status.settings != runner.settings:
            rate = status.plan.sample_rate if status.plan else None
            status.settings, status.plan, status.latest = runner.settings, None, None
            if rate:
                self._show_plan(rate)

    def _show_plan(self, rate: float) -> None:
        with suppress(InputError):
            self.status.plan = plan_for(self.status.settings, rate)
