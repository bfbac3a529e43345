"""Search one segment for transients, lines and steps, in that order."""

import math
from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np

from streampsd.changes import records
from streampsd.changes.alarms import Baseline, first_levels, follow_levels
from streampsd.changes.book import AlarmBook, Finding
from streampsd.changes.levels.state import LevelState
from streampsd.changes.line_events import line_events, line_findings
from streampsd.changes.records import StepHistory
from streampsd.changes.steps.measure import Step
from streampsd.changes.steps.open_steps import OpenStep
from streampsd.changes.steps.recent_level import RecentLevel
from streampsd.changes.steps.search import Search, SearchState, search
from streampsd.changes.transients.excess_power import find_hits
from streampsd.changes.transients.recent import (
    BurstBackground,
    Transient,
    bursts_in,
    covered,
    due,
    onsets,
    with_hits,
)
from streampsd.changes.window import BLOCKS_A_HALF, WINDOW_HALVES, Window
from streampsd.conditioning.blocks import (
    BLOCKS_A_SEGMENT,
    Blocks,
    Layout,
    layout_for,
    leaking_cells,
)
from streampsd.conditioning.clean import Bursts
from streampsd.conditioning.condition import Conditioned
from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats, Mask
from streampsd.core.events import Event
from streampsd.core.ratios import ratio_from_log
from streampsd.core.saved import Key
from streampsd.lines.catalogue import Catalogue, follow_lines
from streampsd.lines.footprints import Footprints
from streampsd.lines.reports import Changes
from streampsd.settings.analysis import Analysis

_MOST_OPEN_STEPS = 8
# Bursts are measured against the median of this many recent blocks.
_BASELINE_BLOCKS = 4 * BLOCKS_A_SEGMENT
# The earlier of a segment's two frames begins this many blocks before the segment's end.
_FRAMED_BLOCKS = BLOCKS_A_SEGMENT + BLOCKS_A_HALF
# A burst with this many times the noise's power, in most cells, hides the lines and would be
# measured as their power. The catalogue skips such a segment.
_SWAMPING_EXCESS = 1e5


@dataclass
class DetectorState:
    """Only this module assigns to the fields, and only in the copy that `detect` makes."""

    window: Annotated[Window, Key("window")]
    changed: Annotated[bool, Key("changed")]
    """Whether the window starts after a step, and not with the stream."""
    transients: Annotated[tuple[Transient, ...], Key("transients")]
    burst_background: Annotated[BurstBackground, Key("burst_habits")]
    line_seen_gps: Annotated[Floats, Key("line_seen_gps")]
    """(cell,): when it last held a lasting line."""
    search: Annotated[SearchState, Key("search")]
    open_steps: Annotated[tuple[OpenStep, ...], Key("alarms")]
    history: Annotated[StepHistory, Key("rarity")]
    book: Annotated[AlarmBook, Key("book")] = field(default_factory=AlarmBook)
    levels: Annotated[LevelState | None, Key("levels")] = None
    """None in the state of a release that kept no usual range. Its book is empty too."""
    catalogue: Annotated[Catalogue | None, Key("catalogue")] = None
    """None in the state of a release that had none. Its lines are then found anew, unannounced."""

    @classmethod
    def of(cls, window: Window, layout: Layout) -> "DetectorState":
        never = np.full(len(layout.widths), -math.inf)
        search = SearchState.new(layout)
        return cls(window, False, (), BurstBackground.new(), never, search, (), StepHistory())


@dataclass(frozen=True)
class Detection:
    events: tuple[Event, ...]
    change_probability: float
    bursts: Bursts | None
    transients: tuple[tuple[float, float], ...]
    """(gps_low, gps_high) of the recent transients, and of a step that is not yet decided."""
    steps: tuple[tuple[float, float, float], ...]
    """(f_low, f_high, power_ratio) of what was just found to have stepped."""
    lines: Footprints | None
    """The bins and cells that lines occupy."""


def detect(
    name: str,
    settings: Analysis,
    plan: Plan,
    state: DetectorState | None,
    data: Conditioned,
    blocks: Blocks,
    rng: np.random.Generator,
    pinned: Baseline | None = None,
) -> tuple[DetectorState, Detection]:
    """The next state, and what the segment showed. None is the state of a new channel."""
    layout, now = layout_for(plan), data.gps_start + plan.duration * (1 + data.drift)
    state = _with_segment(state, data.gps_start, Window.of_blocks(blocks, layout), plan)
    recent = state.window.blocks(slice(-_BASELINE_BLOCKS, None))
    baseline = recent.median(layout)
    leaking = leaking_cells(baseline, layout)
    bursts = _remove_bursts(state, blocks, recent, baseline, leaking, settings, layout)

    if state.catalogue and bursts and np.median(bursts.excess.max(axis=0)) > _SWAMPING_EXCESS:
        catalogue, occupied, told = state.catalogue, Footprints.none(plan), Changes([], [])
    else:
        catalogue, occupied, told = follow_lines(state.catalogue, data, plan)
    state.catalogue = catalogue
    masked = _mask_lines(state, occupied, now) | leaking

    if not state.levels:
        state.levels, state.book = first_levels(state.open_steps, data, plan)
    state.search, found = search(
        state.search,
        state.window,
        masked,
        state.open_steps,
        not state.changed,
        settings,
        layout,
        rng,
    )
    state.history = state.history.after(plan.duration)
    if found and found.excursion:
        _remove_excursion(state, found.excursion, settings, layout)
    step, steps = _take_step(name, state, found, now) if found else (None, [])

    levels, findings, events = follow_levels(
        name, settings, plan, state.levels, data, occupied.comb, steps, pinned
    )
    _take_levels(state, state.levels, levels, layout)
    state.book, alarms = state.book.updated(name, findings + line_findings(catalogue, told), now)

    pending = found.decision.pending_gps if found else math.inf
    events += alarms + _raise_transients(name, state, pending, now, plan)
    events += line_events(name, told, now)
    spans = tuple((each.gps_low, each.gps_high) for each in state.transients)
    return state, Detection(
        tuple(sorted(events, key=lambda event: event.gps)),
        found.probability if found else 0.0,
        bursts,
        (*spans, (pending, now)) if pending < now else spans,
        ((*records.band(step, layout), ratio_from_log(step.log_ratio)),) if step else (),
        occupied,
    )


def _with_segment(
    state: DetectorState | None, gps: float, segment: Window, plan: Plan
) -> DetectorState:
    """A copy of the state, with the blocks of the segment that starts at `gps`."""
    layout = layout_for(plan)
    if not state:
        return DetectorState.of(segment, layout)
    state = DetectorState(**vars(state))
    back = float(state.window.times[-1]) + layout.duration / 2 - gps
    if back > plan.duration / 2:
        # The clock was set back, so what came before is taken to have ended just now.
        state.window = replace(state.window, times=state.window.times - back)
        state.transients, state.line_seen_gps = (), state.line_seen_gps - back
        state.levels = state.levels and state.levels.earlier(back)
        state.open_steps = tuple(step.earlier(back) for step in state.open_steps)
    state.window = state.window.appended(segment)
    return state


def _remove_bursts(
    state: DetectorState,
    blocks: Blocks,
    recent: Window,
    baseline: Floats,
    leaking: Mask,
    settings: Analysis,
    layout: Layout,
) -> Bursts | None:
    """Find the segment's bursts and flag them in the window. None means that it has none.

    `baseline` is (cell,): the power in the blocks `recent`.
    """
    masked = leaking | (state.line_seen_gps > recent.times[0])
    hits = find_hits(blocks, baseline, len(recent.times), masked, layout, settings.transient_snr)
    state.transients = tuple(with_hits(state.transients, hits, state.burst_background, layout))
    state.burst_background = state.burst_background.updated(hits, layout)
    framed = recent.blocks(slice(-_FRAMED_BLOCKS, None))
    start = float(framed.times[0]) - layout.reach
    if not (near := [each for each in state.transients if each.gps_high > start]):
        return None
    bursts = bursts_in(framed, baseline, near, layout)
    state.window = state.window.with_flags(bursts.excess > 0)
    return bursts


def _mask_lines(state: DetectorState, lines: Footprints, now: float) -> Mask:
    """Return the cells that hold a peak now, or held a lasting one anywhere in the window."""
    state.line_seen_gps = np.where(lines.lasting_cells, now, state.line_seen_gps)
    return lines.peak_cells | (state.line_seen_gps > state.window.times[0])


def _remove_excursion(
    state: DetectorState, excursion: Transient, settings: Analysis, layout: Layout
) -> None:
    reach = excursion.gps_low - layout.duration, excursion.gps_high + layout.duration
    known = any(each.overlaps(*reach) for each in state.transients)
    excursion = replace(excursion, silent=known or excursion.snr < settings.transient_snr)
    flags = np.outer(*covered(excursion, state.window.times, layout))
    state.window, state.transients = state.window.with_flags(flags), (*state.transients, excursion)


def _take_step(
    name: str, state: DetectorState, found: Search, now: float
) -> tuple[Step | None, list[Finding]]:
    """Take in a new step or the end of old ones, and drop the transients that were its onset."""
    new, undone, layout = found.decision.change, found.undone_steps, found.spectra.layout
    if start := found.decision.loud_start:
        state.window = state.window.since(start.gps_high)
    if not new and not undone:
        return None, []
    step = new.step if new else undone[0].step_back(found.spectra)
    span = step.gps_low, step.gps_high
    dropped = onsets(state.transients, step.gps, span, ratio_from_log(step.log_ratio), layout.hop)
    superseded = [records.transient_event(name, each, now).id for each in dropped if each.raised]
    state.transients = tuple(each for each in state.transients if each not in dropped)
    after = state.window.since(step.gps_high + layout.reach)
    if not new:
        closed = {each.id for each in undone}
        state.open_steps = tuple(each for each in state.open_steps if each.id not in closed)
        window_seconds = WINDOW_HALVES * BLOCKS_A_HALF * layout.hop
        if not state.open_steps and undone[0].step.gps > now - window_seconds:
            # All earlier data in the window belong to the disturbance.
            state.window = after
        return step, records.undone_findings(undone, step, superseded, found.spectra)
    per_day = state.history.per_day(new, found.model_per_day)
    fields = records.step_fields(step, new.probability, per_day, superseded, layout)
    finding = Finding("change", f"step {step.gps:.6f} {now:.3f}", step.gps, fields, step.log_ratio)
    opened = OpenStep.of(finding.subject, new, per_day, found.spectra)
    state.open_steps = (*state.open_steps, opened)[-_MOST_OPEN_STEPS:]
    state.window, state.changed, state.history = after, True, state.history.with_step(new)
    return step, [finding]


def _take_levels(state: DetectorState, old: LevelState, new: LevelState, layout: Layout) -> None:
    """Keep open only the steps that are alarms in the current machine state."""
    standing = new.standing()
    subjects = {each.subject for each in standing if not each.accepted}
    subjects |= {new.pending.subject} if new.pending else set()
    state.levels, state.open_steps = new, tuple(x for x in state.open_steps if x.id in subjects)
    # The search dismisses a step towards its recent level, so that level must not be out of date.
    unknown = new.visitor not in {"", old.visitor, *(step.id for step in state.open_steps)}
    if new.states.current != old.states.current or unknown or any(x.accepted for x in standing):
        state.search = replace(state.search, recent=RecentLevel.new(layout))


def _raise_transients(
    name: str, state: DetectorState, pending_gps: float, now: float, plan: Plan
) -> list[Event]:
    """The events of the transients that are due. Those that have left the window are forgotten."""
    raised = due(state.transients, pending_gps, now, layout_for(plan))
    oldest = min(float(state.window.times[0]) - plan.duration, now - 4 * plan.duration)
    state.transients = tuple(
        replace(each, raised=True) if each in raised else each
        for each in state.transients
        if each.gps_high > oldest
    )
    return [records.transient_event(name, transient, now) for transient in raised]
