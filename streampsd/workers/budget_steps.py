"""Advances a noise budget in a worker. Only a worker imports the numerical code."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from streampsd.assembly.joining.joiner import JoinedSegment
from streampsd.conditioning.plan import plan_for
from streampsd.core.budget_rows import BudgetRow
from streampsd.core.budget_shares import BudgetSummary
from streampsd.core.events import Event
from streampsd.settings.analysis import Analysis
from streampsd.store.budgets.packed import PackedBudget, pack_budget
from streampsd.store.operator_input import OperatorInput
from streampsd.store.rows.axes import BudgetPlan
from streampsd.store.rows.group_reader import SAME_TIME
from streampsd.store.state.codec import decode, encode
from streampsd.workers.stepper import BATCH_SECONDS, NO_INPUT, Outcome, Stepper


@dataclass(frozen=True)
class BudgetStepped(Outcome):
    rows: list[PackedBudget]
    events: list[Event]
    segments_to_next_row: int
    summary: BudgetSummary | None
    """The summary of the last of the rows."""


class BudgetStepper(Stepper[BudgetStepped]):
    """Makes a row for each `every` segments."""

    def __init__(
        self, name: str, settings: Analysis, every: int, operator: OperatorInput = NO_INPUT
    ) -> None:
        super().__init__(name, settings, operator)
        self._every = every

    def _decode(self, saved: bytes) -> Any:
        from streampsd.budget.step import BudgetState

        return decode(BudgetState, saved)

    def _encode(self) -> bytes:
        # Sums of noise hardly compress, so the attempt would only cost time.
        return encode(self._state)

    def _analyse(self, segments: Sequence[JoinedSegment]) -> BudgetStepped:
        from streampsd.budget.step import step

        started, done, every = time.monotonic(), 0, self._every
        rows: list[PackedBudget] = []
        events: list[Event] = []
        last: tuple[BudgetRow, BudgetPlan] | None = None
        for segment in segments:
            for gps, alarm in self.operator.accepted:
                if self._state and gps <= segment.gps_start + SAME_TIME:
                    self._state = self._state.accepted(alarm)
            self._state, row, raised = step(
                self._name, self._settings, every, self._state, segment, segment.witnesses
            )
            events += raised
            done += 1
            if row:
                plan = plan_for(self._settings, segment.sample_rate)
                last = row, BudgetPlan.of(plan, row.witnesses, every)
                rows.append(pack_budget(*last))
            if time.monotonic() - started > BATCH_SECONDS:
                break
        so_far = self._state.row.segments if self._state and self._state.row else 0
        summary = BudgetSummary.of(last[0], last[1].rms_bands) if last else None
        return BudgetStepped(rows, events, max(every - so_far, 1), summary, segments=done)
