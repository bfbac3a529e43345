"""Keeps one noise budget running, and shows its state on its target's monitor."""

from typing import Any

from streampsd.config import MonitorSettings
from streampsd.daemon.budgets.runner import BudgetRunner
from streampsd.daemon.context import DaemonContext
from streampsd.daemon.monitors import recovery
from streampsd.daemon.monitors.runner import Runner
from streampsd.daemon.monitors.supervisor import MonitorSupervisor, Supervisor
from streampsd.settings.analysis import Analysis
from streampsd.settings.witnesses import place_of
from streampsd.store.state.checkpoint import Checkpoint
from streampsd.web.status import BudgetStatus, MonitorStatus

WARNING = "the noise budget is incomplete"


class BudgetSupervisor(Supervisor):
    """Its journal takes the chunks of the target and of every witness."""

    OF_BUDGET = True

    def __init__(
        self, context: DaemonContext, target: MonitorSupervisor, entry: MonitorSettings
    ) -> None:
        # The budget has a status of its own. `tick` copies parts of it to the target's.
        status = MonitorStatus(target.status.name, target.status.channel, entry.analysis)
        super().__init__(context, entry.feed, status)
        self.target, self.entry = target, entry

    def follow(self, entry: MonitorSettings) -> None:
        """Saves the state, and continues from it with new settings."""
        self.entry = entry
        self.restart(entry.feed, entry.analysis)

    def takes(self, channel: str) -> bool:
        return channel == self.status.channel or place_of(self.entry.witnesses, channel) is not None

    def resume_gps(self, channel: str) -> float | None:
        return self.journal.channel_ends.get(channel)

    def tick(self) -> None:
        super().tick()
        status, shown = self.status, self.target.status
        runner = self._runner if isinstance(self._runner, BudgetRunner) else None
        summary, warning = (runner.summary, runner.warning) if runner else (None, None)
        shown.budget = BudgetStatus(summary, status.backlog_seconds, status.error)
        cause = f"Its noise budget has failed: {status.error}" if status.error else warning
        self._context.faults.warn(shown, WARNING, cause)

    def leave(self) -> None:
        """Removes the budget from the target's status."""
        self.target.status.budget = None
        self._context.faults.warn(self.target.status, WARNING, None)

    def _runner_for(
        self, settings: Analysis, files: recovery.Files, saved: Checkpoint
    ) -> Runner[Any]:
        return BudgetRunner(
            self._context, self.target, self.entry, self.status, settings, files, saved
        )
