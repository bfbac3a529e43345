"""One segment of a noise budget. `step` is pure, and its state is bounded."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Self

import numpy as np

from streampsd.budget.bands import bands_for
from streampsd.budget.coupling import BLOCK_SEGMENTS, CouplingChange, Couplings
from streampsd.budget.estimator import Estimator
from streampsd.budget.transforms import clock_limit_hz, frames_of
from streampsd.changes.book import AlarmBook, Finding
from streampsd.conditioning.plan import Plan, plan_for
from streampsd.conditioning.response import epoch_changes, gain_at
from streampsd.core.arrays import Floats, Ints
from streampsd.core.budget_rows import BudgetRow, WitnessSamples
from streampsd.core.events import Event
from streampsd.core.samples import Segment
from streampsd.core.saved import Key
from streampsd.posteriors.derived import bns_range
from streampsd.settings.analysis import Analysis

# A change is dated at the start of the two blocks that confirmed it.
_ONSET_SEGMENTS = 2 * BLOCK_SEGMENTS
# A shorter average has too few frames to fit several witnesses.
_SHORTEST_MEMORY = 8


@dataclass(frozen=True)
class RowSoFar:
    """What the next row will say of the segments since the previous one."""

    gps_start: Annotated[float, Key("gps_start")]
    segments: Annotated[int, Key("segments")]
    present: Annotated[Ints, Key("present")]
    """(witness,): the number of those segments in which each could be used."""
    clock_limit_hz: Annotated[Floats, Key("clock_limit_hz")]

    @classmethod
    def new(cls, gps_start: float, witnesses: int) -> Self:
        return cls(gps_start, 0, np.zeros(witnesses, int), np.full(witnesses, math.inf))


@dataclass(frozen=True)
class BudgetState:
    plan: Annotated[Plan, Key("plan")]
    witnesses: Annotated[tuple[str, ...], Key("witnesses")]
    gps_end: Annotated[float, Key("gps_end")]
    estimator: Annotated[Estimator, Key("estimator")]
    couplings: Annotated[Couplings, Key("couplings")]
    row: Annotated[RowSoFar | None, Key("row")] = None
    book: Annotated[AlarmBook, Key("book")] = field(default_factory=AlarmBook)
    """The subject of each alarm is the name of its witness."""

    @classmethod
    def new(cls, plan: Plan, witnesses: tuple[str, ...], gps: float) -> Self:
        count, bands = len(witnesses), bands_for(plan)
        return cls(plan, witnesses, gps, Estimator.new(count, bands), Couplings.new(count, bands))

    def accepted(self, event_id: str) -> Self:
        """With that coupling alarm ended, and the present coupling taken as the usual one."""
        ended = [alarm for alarm in self.book.alarms if alarm.id == event_id]
        if not ended:
            return self
        couplings, witness = self.couplings, ended[0].subject
        if witness in self.witnesses:
            couplings = couplings.accepted(self.witnesses.index(witness))
        book = AlarmBook(tuple(alarm for alarm in self.book.alarms if alarm not in ended))
        return replace(self, couplings=couplings, book=book)


def step(
    name: str,
    settings: Analysis,
    every: int,
    state: BudgetState | None,
    segment: Segment,
    witnesses: Mapping[str, WitnessSamples | None],
) -> tuple[BudgetState, BudgetRow | None, list[Event]]:
    """The next state, a row if this segment completes `every` of them, and the segment's events.

    `witnesses` names every witness, with None for one that has no samples for this segment. Other
    names, another grid of frequencies or another sensor response start the budget afresh.
    """
    plan, names = plan_for(settings, segment.sample_rate), tuple(witnesses)
    if (
        state is None
        or (replace(state.plan, rms_bands=plan.rms_bands), state.witnesses) != (plan, names)
        or epoch_changes(settings, state.gps_end, segment.gps_end)
    ):
        # Nothing has shown that a standing alarm is over, so it stands until it is accepted.
        book = state.book if state else AlarmBook()
        state = replace(BudgetState.new(plan, names, segment.gps_start), book=book)
    so_far = state.row or RowSoFar.new(segment.gps_start, len(names))
    events: list[Event] = []
    limits = np.minimum(
        so_far.clock_limit_hz, [clock_limit_hz(each) for each in witnesses.values()]
    )
    so_far = replace(so_far, segments=so_far.segments + 1, clock_limit_hz=limits)

    if segment.observing and (segment.samples != segment.samples[0]).any():
        if segment.gps_start - state.gps_end > plan.duration / 2:
            # The samples before it were not analysed, and may not have been observing.
            segment = replace(segment, history=segment.history[:0])
        frames, bands = frames_of(segment, list(witnesses.values()), plan), bands_for(plan)
        memory = max(settings.memory_segments, _SHORTEST_MEMORY)
        estimator, sums = state.estimator.updated(frames, memory, bands)
        couplings, changes = state.couplings.updated(sums, bands)
        if (flipped := couplings.standing != state.couplings.standing).any():
            estimator = estimator.forgetting(flipped, bands)
        state = replace(state, gps_end=segment.gps_end, estimator=estimator, couplings=couplings)
        findings = [_finding(state, change) for change in changes]
        book, events = state.book.updated(name, findings, segment.gps_end)
        state = replace(state, book=book)
        so_far = replace(so_far, present=so_far.present + frames[-1].present)

    if so_far.segments < every:
        return replace(state, row=so_far), None, events
    return replace(state, row=None), _row(state, so_far, settings, segment), events


def _finding(state: BudgetState, change: CouplingChange) -> Finding:
    witness = state.witnesses[change.witness]
    details: dict[str, Any] = {"witness": witness, "gain_ratio": change.gain_ratio}
    if not change.is_return:
        edges, where = bands_for(state.plan).edges_hz, np.flatnonzero(change.bands)
        details |= {"f_low": float(edges[where[0]]), "f_high": float(edges[where[-1] + 1])}
    onset = state.gps_end - _ONSET_SEGMENTS * state.plan.duration
    return Finding("coupling", witness, onset, details, over=change.is_return)


def _row(state: BudgetState, so_far: RowSoFar, settings: Analysis, segment: Segment) -> BudgetRow:
    estimator, plan = state.estimator, state.plan
    residual, bands = estimator.residual, bands_for(plan)
    response = gain_at(settings, plan, segment.gps_start)
    gain = 1.0 if response is None else response
    marginals = residual.marginals(gain)
    return BudgetRow(
        gps_start=so_far.gps_start,
        gps_end=segment.gps_end,
        witnesses=state.witnesses,
        frequencies=plan.frequencies,
        transfer=estimator.witness_transfer(bands),
        coherence=np.maximum(estimator.pairs.coherence(), 0),
        explained=residual.explained(),
        log10_psd=np.log10(np.where(residual.target_psd > 0, residual.target_psd, np.nan) / gain),
        log10_residual_psd=marginals.log_psd / math.log(10),
        bns_range_mpc=bns_range(marginals, plan, settings.strain),
        band_edges=bands.edges_hz,
        significant=estimator.pairs.significant(bands),
        present=so_far.present / so_far.segments,
        clock_limit_hz=so_far.clock_limit_hz,
    )
