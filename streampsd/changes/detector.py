"""One segment's look for transients, lines and changes, in that order."""

import math
from dataclasses import dataclass, replace

import numpy as np

from streampsd.changes.blocks import (
    BLOCKS_A_SEGMENT,
    WINDOW_BLOCKS,
    Layout,
    Window,
    block_spectra,
    layout_for,
)
from streampsd.changes.evidence import Evidence
from streampsd.changes.excess_power import find_hits
from streampsd.changes.lines import (
    LineChange,
    Lines,
    find_line_changes,
    spoiled_cells,
)
from streampsd.changes.rjmcmc import sample_cuts
from streampsd.changes.transients import (
    Transient,
    clean_blocks,
    due,
    onsets,
    with_crowds,
    with_hits,
)
from streampsd.changes.verdict import Change, Judge, Verdict
from streampsd.conditioning.condition import Conditioned
from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats, Mask
from streampsd.core.events import Event
from streampsd.inference.reference import Reference
from streampsd.settings.analysis import Analysis

_BASELINE_BLOCKS = 4 * BLOCKS_A_SEGMENT
_DAY = 86400


@dataclass(frozen=True)
class WatchState:
    window: Window
    lines: Lines
    line_seen_gps: Floats
    """For each cell, when it last held a lasting line."""
    transients: tuple[Transient, ...]
    moved_lines: tuple[LineChange, ...]
    since_gps: float
    changed: bool
    warm_cuts_gps: Floats
    warm_range: int


@dataclass(frozen=True)
class Findings:
    """All but the events describe the recent past as it is now understood, not what is new."""

    events: tuple[Event, ...]
    change_probability: float
    since_gps: float
    """The pool may hold only later data: after the last change, or less during a drift."""
    transients: tuple[tuple[float, float], ...]
    """(gps_low, gps_high) of what the pool must leave out."""
    moved_lines: tuple[tuple[float, float, float], ...]
    """(f_low, f_high, gps): the pool should forget these bins before that time."""


def watch(
    name: str,
    settings: Analysis,
    plan: Plan,
    state: WatchState | None,
    data: Conditioned,
    reference: Reference,
    rng: np.random.Generator,
) -> tuple[WatchState, Findings]:
    """`reference` is the rolling PSD before this segment, or this segment's if there is none."""
    layout, now = layout_for(plan), data.gps_start + plan.duration
    state = _take_in(state, data, reference, settings, plan)
    lines, line_changes = find_line_changes(state.lines, plan)
    state = replace(state, lines=lines, moved_lines=(*state.moved_lines, *line_changes))
    state, masked = _mask_lines(state, plan, now)
    state, verdict = _weigh(state, masked, settings, layout, rng)
    events = [_line_event(name, change, now) for change in line_changes]
    if verdict.change:
        state, superseded = _restart(state, verdict.change, layout)
        events.append(_change_event(name, verdict.change, superseded, now))
    raised = due(state.transients, verdict.pending_gps, now, layout)
    marked = (replace(each, raised=True) if each in raised else each for each in state.transients)
    state = replace(state, transients=tuple(marked))
    events += [_transient_event(name, transient, now) for transient in raised]
    memory = max(settings.memory_segments, WINDOW_BLOCKS / BLOCKS_A_SEGMENT) * plan.duration
    state = _forget(state, min([now - memory, *state.window.times[:1]]) - plan.duration)
    spans = [(each.gps_low, each.gps_high) for each in state.transients if each.stands]
    if verdict.pending_gps < now:
        spans.append((verdict.pending_gps, now))
    return state, Findings(
        tuple(sorted(events, key=lambda event: event.gps)),
        verdict.probability,
        state.since_gps,
        tuple(spans),
        tuple((line.f_low, line.f_high, line.settled_gps) for line in state.moved_lines),
    )


def prior_log_odds(false_alarms_per_day: float, layout: Layout) -> float:
    """Of a change at any one block."""
    return min(math.log(false_alarms_per_day * layout.hop / _DAY), -3.0)


def _take_in(
    state: WatchState | None,
    data: Conditioned,
    reference: Reference,
    settings: Analysis,
    plan: Plan,
) -> WatchState:
    """Adds the segment's blocks, its contrasts and its short transients."""
    layout = layout_for(plan)
    times, spectra = block_spectra(data, plan, layout)
    window = Window.of(times, spectra, layout)
    lines = Lines.of(data.gps_start, data.periodogram, reference.smooth)
    if state and state.lines.starts[-1] < data.gps_start:
        state = replace(state, window=state.window.then(window), lines=state.lines.then(lines))
    else:
        never = np.full(len(layout.widths), -math.inf)
        state = WatchState(window, lines, never, (), (), -math.inf, False, np.empty(0), 0)
    usable = clean_blocks(state.window.times, state.transients, layout)
    usable[-len(times) :] = True
    recent = state.window.only(np.flatnonzero(usable)[-_BASELINE_BLOCKS:])
    masked = state.line_seen_gps > recent.times[0]
    hits = find_hits(times, spectra, recent, masked, layout, settings.transient_snr)
    transients = with_crowds(with_hits(state.transients, hits, layout), state.window.times, layout)
    return replace(state, transients=tuple(transients))


def _mask_lines(state: WatchState, plan: Plan, now: float) -> tuple[WatchState, Mask]:
    """A cell is masked in the whole window if it held a line in any part of it."""
    spoiled = spoiled_cells(state.lines, plan, layout_for(plan))
    if len(state.lines.starts) > 1:
        state = replace(state, line_seen_gps=np.where(spoiled, now, state.line_seen_gps))
    return state, spoiled | (state.line_seen_gps > state.window.times[0])


def _weigh(
    state: WatchState, masked: Mask, settings: Analysis, layout: Layout, rng: np.random.Generator
) -> tuple[WatchState, Verdict]:
    """Samples the cuts and judges them. Each long transient is taken out, and all done again."""
    log_odds = prior_log_odds(settings.false_alarms_per_day, layout)
    while True:
        clean = clean_blocks(state.window.times, state.transients, layout)
        if clean.sum() < 3 or masked.all():
            return state, Verdict(0.0)
        evidence = Evidence.of(state.window, clean, masked, layout)
        warm = np.searchsorted(evidence.times, state.warm_cuts_gps), state.warm_range
        draws = sample_cuts(
            evidence.power, evidence.shapes, log_odds, rng, warm if state.warm_range else None
        )
        cuts = draws.cuts[-1][draws.cuts[-1] > 0]
        state = replace(state, warm_cuts_gps=evidence.times[cuts], warm_range=int(draws.ranges[-1]))
        limits = settings.least_change, settings.transient_snr
        verdict = Judge(evidence, draws, log_odds, *limits, not state.changed).verdict()
        if not (excursion := verdict.excursion):
            return replace(state, since_gps=max(state.since_gps, verdict.drift_gps)), verdict
        reach = excursion.gps_low - layout.duration, excursion.gps_high + layout.duration
        if any(old.overlaps(*reach) and (old.stands or old.raised) for old in state.transients):
            excursion = replace(excursion, part=True)
        state = replace(state, transients=(*state.transients, excursion))


def _restart(
    state: WatchState, change: Change, layout: Layout
) -> tuple[WatchState, list[Transient]]:
    """Drops what came before a change, and the transients that were only its onset."""
    span = change.gps_low, change.settled_gps
    dropped = onsets(state.transients, change.gps, span, change.power_ratio, layout.hop)
    # A click is no longer an event, but its blocks are still unfit for use.
    kept = [each for each in state.transients if each not in dropped] + [
        replace(each, raised=False, part=True)
        for each in dropped
        if each.ordinary or each.power_ratio >= 3 * change.power_ratio
    ]
    return replace(
        state,
        window=state.window.only(state.window.times > change.settled_gps + layout.reach),
        transients=tuple(kept),
        since_gps=max(change.settled_gps, state.since_gps),
        changed=True,
    ), [each for each in dropped if each.raised]


def _forget(state: WatchState, gps: float) -> WatchState:
    return replace(
        state,
        transients=tuple(each for each in state.transients if each.gps_high > gps),
        moved_lines=tuple(line for line in state.moved_lines if line.settled_gps > gps),
    )


def _transient_event(name: str, transient: Transient, now: float) -> Event:
    fields = ("gps_low", "gps_high", "f_low", "f_high", "snr")
    details = {field: float(getattr(transient, field)) for field in fields}
    return Event(name, "transient", transient.gps, now, details)


def _change_event(name: str, change: Change, superseded: list[Transient], now: float) -> Event:
    fields = ("probability", "gps_low", "gps_high", "f_low", "f_high", "power_ratio")
    details = {field: getattr(change, field) for field in fields}
    details["supersedes"] = [_transient_event(name, onset, now).id for onset in superseded]
    return Event(name, "change", change.gps, now, details)


def _line_event(name: str, change: LineChange, now: float) -> Event:
    details = {"frequency": change.frequency, "what": change.what, "contrast": change.contrast}
    if change.previous_frequency is not None:
        details["previous_frequency"] = change.previous_frequency
    return Event(name, "line", change.gps, now, details)
