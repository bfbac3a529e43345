"""Runs one monitor: what its workers are asked, and what becomes of their results."""

import logging
import time
from collections import deque
from dataclasses import replace

import numpy as np

from streampsd.assembly.assembler import Assembler
from streampsd.conditioning.plan import Plan, plan_for, unreached_fmin, unused_band
from streampsd.conditioning.response import response_note
from streampsd.conditioning.snapshots import PERIOD_ROWS, snapshot_period
from streampsd.core.rows import Result
from streampsd.daemon.context import DaemonContext
from streampsd.daemon.monitors.journal_cursor import JournalCursor
from streampsd.daemon.monitors.operator_watch import OperatorWatch
from streampsd.daemon.monitors.recovery import Files
from streampsd.daemon.monitors.result_writer import ResultWriter
from streampsd.daemon.monitors.runner import Runner
from streampsd.instruments.stations import RESPONSE_WARNING
from streampsd.settings.analysis import Analysis
from streampsd.store.operator_input import OperatorInput
from streampsd.store.reader import open_monitor
from streampsd.store.state.checkpoint import Checkpoint
from streampsd.web.status import MonitorStatus
from streampsd.workers.steps import MonitorStepper, Stepped

log = logging.getLogger(__name__)


class MonitorRunner(Runner[Stepped]):
    def __init__(
        self,
        context: DaemonContext,
        feed: str,
        status: MonitorStatus,
        settings: Analysis,
        files: Files,
        saved: Checkpoint,
    ) -> None:
        """Reads the journal, so call it in a thread."""
        shed_after = context.config.daemon.shed_after
        cursor = JournalCursor(
            status.name, settings, files.journal, saved, shed_after, files.held.end_gps
        )
        writer = ResultWriter(context, feed, status, files)
        super().__init__(context, status, settings, files, saved, cursor, writer)
        self._feed = feed
        stored = open_monitor(context.config.store.path, status.name)
        # A replay must see the baseline that was in force the first time, not one pinned since.
        in_force = OperatorInput(baseline=saved.baseline).with_events(stored.alarm_events())
        self._operator = OperatorWatch(stored.store, status.name, in_force)
        self._replay_end = files.journal.end
        self._has_requests = False
        self._end_gps = files.held.end_gps
        self._starts = deque[float](maxlen=PERIOD_ROWS)
        if settings.snapshots and stored.rows:
            newest = stored.parts[-1]
            self._starts += newest.values("gps_start", range(newest.rows)[-PERIOD_ROWS:]).tolist()
            status.snapshot_seconds = snapshot_period(np.array(self._starts), newest.duration)
        if settings.learn_states:
            status.machine_state = files.machine_state

    @property
    def accepted(self) -> tuple[tuple[float, str], ...]:
        return self._operator.in_force.accepted

    def tick(self) -> None:
        if self._operator.has_requests:
            self._has_requests = True
            self._wake.set()
        super().tick()

    async def _between_batches(self) -> None:
        # What the operator says now must not change the rows and events that a replay repeats.
        if self._cursor.position < self._replay_end:
            return
        context, operator = self._context, self._operator
        if self._has_requests and self._end_gps is not None:
            self._has_requests = False
            if events := await context.on_disk(operator.take_requests, self._end_gps):
                self.result_writer.add([], events)
        if operator.baseline_changed:
            await context.on_disk(operator.take_baseline)
            self._must_save = True

    def _checkpoint(self, state: bytes | None) -> Checkpoint:
        return replace(super()._checkpoint(state), baseline=self._operator.in_force.baseline)

    def _new_stepper(self, operator: OperatorInput) -> MonitorStepper:
        return MonitorStepper(self.status.name, self.settings, operator)

    def _new_assembler(self, saved: Checkpoint) -> Assembler:
        return Assembler(self.status.name, self.settings, saved.assembler)

    def _operator_input(self) -> OperatorInput:
        return self._operator.in_force

    def _pass_on(self, outcome: Stepped | None) -> None:
        results, gaps = self._cursor.done(outcome.results if outcome else [])
        self._context.faults.note_health(self.status, self._cursor.health)
        for whitened in filter(None, (result.whitened for result in results)):
            self._context.outbox.send_whitened(self._feed, self.status.name, whitened)
        if results or gaps:
            self.result_writer.add(results, gaps)
        if outcome:
            latest, flags = outcome.latest, results[-1].row.flags
            if flags != latest.row.flags:
                latest = replace(latest, row=replace(latest.row, flags=flags))
            self._show(latest)
            duration = plan_for(self.settings, latest.sample_rate).duration
            self._end_gps = latest.row.gps_start + duration
            if self.settings.snapshots:
                self._starts += [each.row.gps_start for each in results]
                self.status.snapshot_seconds = snapshot_period(np.array(self._starts), duration)

    def _show(self, latest: Result) -> None:
        status = self.status
        plan = plan_for(self.settings, latest.sample_rate)
        if status.latest is None or plan != status.plan:
            self._log_plan(plan)
        if status.rejection and status.rejection.last_unix < (status.finished_unix or 0):
            status.rejection = None
        status.plan, status.latest, status.finished_unix = plan, latest, time.time()
        self._context.outbox.send(self._feed, status.name, (), latest)

    def _log_plan(self, plan: Plan) -> None:
        settings, name = self.settings, self.status.name
        fields = {"monitor": name, "channel": self.status.channel, "engine": settings.engine}
        notes = {"response": response_note(settings), "note": unused_band(settings, plan)}
        fields |= {"plan": plan.describe()} | {key: text for key, text in notes.items() if text}
        log.info("analysing", extra=fields)
        if cause := notes["response"].partition(RESPONSE_WARNING)[2].strip():
            log.warning("the response may be wrong", extra={"monitor": name, "cause": cause})
        if cause := unreached_fmin(settings, plan):
            log.warning("the band is cut short", extra={"monitor": name, "cause": cause})
