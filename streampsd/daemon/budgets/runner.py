"""Runs one noise budget: what its workers are asked, and what becomes of their results."""

import asyncio
from dataclasses import replace

from streampsd.assembly.joining.joiner import Joiner
from streampsd.config import MonitorSettings
from streampsd.core.budget_shares import BudgetSummary
from streampsd.core.errors import StreampsdError
from streampsd.core.events import Event
from streampsd.daemon.context import DaemonContext
from streampsd.daemon.monitors.journal_cursor import JournalCursor
from streampsd.daemon.monitors.recovery import Files
from streampsd.daemon.monitors.result_writer import ResultWriter
from streampsd.daemon.monitors.runner import Runner
from streampsd.daemon.monitors.supervisor import MonitorSupervisor
from streampsd.products.text.budget import fault_text
from streampsd.products.text.quantities import printable
from streampsd.settings.analysis import Analysis
from streampsd.store.operator_input import OperatorInput
from streampsd.store.rows.packed import Packed
from streampsd.store.state.checkpoint import Checkpoint
from streampsd.web.status import MonitorStatus
from streampsd.workers.budget_steps import BudgetStepped, BudgetStepper

# More segments than this, of many witnesses, would take too much memory while they collect.
_MOST_COLLECTED = 8
# A monitor that restarts with new settings takes no events for a moment.
_EVENT_ATTEMPTS, _ATTEMPT_SECONDS = 10, 0.2


class BudgetRunner(Runner[BudgetStepped]):
    """A worker is called for each row and not for each segment, which is cheaper."""

    def __init__(
        self,
        context: DaemonContext,
        target: MonitorSupervisor,
        entry: MonitorSettings,
        status: MonitorStatus,
        settings: Analysis,
        files: Files,
        saved: Checkpoint,
    ) -> None:
        """Reads the journal, so call it in a thread."""
        self.status, self.settings, self._entry = status, settings, entry
        self._joiner = self._new_assembler(saved)
        shed_after = context.config.daemon.shed_after
        cursor = JournalCursor(
            status.name, settings, files.journal, saved, shed_after, assembler=self._joiner
        )
        writer = _BudgetResultWriter(context, target, status, files)
        super().__init__(context, status, settings, files, saved, cursor, writer)
        self.summary: BudgetSummary | None = None
        """Of the latest row that this runner has made."""
        self._target = target
        self._segments_to_next_row = 1

    @property
    def warning(self) -> str | None:
        """Sentences on the witnesses that cannot be used, if there are any."""
        patterns = ", ".join(map(printable, self._joiner.unmatched))
        unmatched = patterns and f"No channel has matched the witnesses {patterns}."
        faults = fault_text(self.summary) if self.summary else None
        return " ".join(filter(None, [unmatched, faults])) or None

    def received(self) -> None:
        # Any channel may complete a segment, so every message is read at once.
        self.status.backlog_seconds = self._cursor.backlog_seconds
        self._wake.set()

    def _fewest_segments(self) -> int:
        return min(self._segments_to_next_row, _MOST_COLLECTED)

    def _checkpoint(self, state: bytes | None) -> Checkpoint:
        return replace(super()._checkpoint(state), joiner=self._joiner.joined_state)

    def _report_skipped(self, reason: str, cause: str, count: int) -> None:
        # The target's monitor reports all else, since it gets the same messages.
        if reason == "damaged":
            super()._report_skipped(reason, cause, count)

    def _new_stepper(self, operator: OperatorInput) -> BudgetStepper:
        return BudgetStepper(self.status.name, self.settings, self._entry.budget_every, operator)

    def _new_assembler(self, saved: Checkpoint) -> Joiner:
        channel, joined = self.status.channel, saved.joiner if saved.assembler else None
        return Joiner(channel, self.settings, self._entry.witnesses, saved.assembler, joined)

    def _operator_input(self) -> OperatorInput:
        return OperatorInput(self._target.accepted)

    def _pass_on(self, outcome: BudgetStepped | None) -> None:
        if outcome is None:
            return
        self._cursor.skip(outcome.segments)
        self._segments_to_next_row = outcome.segments_to_next_row
        self.summary = outcome.summary or self.summary
        if outcome.rows or outcome.events:
            self.result_writer.add(outcome.rows, outcome.events)


class _BudgetResultWriter(ResultWriter):
    """Has the target's monitor store and publish the events, before any later row or state."""

    def __init__(
        self, context: DaemonContext, target: MonitorSupervisor, status: MonitorStatus, files: Files
    ) -> None:
        super().__init__(context, target.feed, status, files)
        self._target = target

    async def _append(self, results: list[Packed], events: list[Event]) -> None:
        if events:
            await self._hand_over(events)
        if results:
            await self._context.on_disk(self._files.append, results, [])

    async def _hand_over(self, events: list[Event]) -> None:
        for _ in range(_EVENT_ATTEMPTS):
            if await self._target.store_events(events):
                return
            await asyncio.sleep(_ATTEMPT_SECONDS)
        raise StreampsdError("the monitor cannot store the events of its budget")
