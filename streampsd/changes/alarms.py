"""Pass a segment's steps and levels through the level tracker and the alarm book."""

import math
from dataclasses import dataclass, replace

import numpy as np

from streampsd.changes import records
from streampsd.changes.book import Alarm, AlarmBook, Finding
from streampsd.changes.levels import model
from streampsd.changes.levels.departures import Departure
from streampsd.changes.levels.half_octaves import half_octaves
from streampsd.changes.levels.state import LevelState
from streampsd.changes.levels.states import States
from streampsd.changes.levels.tracker import LevelTracker
from streampsd.changes.levels.usual import UsualRange
from streampsd.changes.steps.open_steps import OpenStep
from streampsd.conditioning.blocks import layout_for
from streampsd.conditioning.condition import Conditioned
from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats
from streampsd.core.events import Event
from streampsd.settings.analysis import Analysis


@dataclass(frozen=True)
class Baseline:
    """A pinned PSD, which takes the place of the learned usual level."""

    frequencies: Floats
    """In Hz, rising. A baseline that does not span the monitor's band is not used."""
    log10_psd: Floats
    """(frequency,): in the monitor's unit squared per hertz."""

    def levels(self, plan: Plan) -> Floats | None:
        """(band,): the level of each half octave in noise of this PSD."""
        known, slack = np.isfinite(self.log10_psd), 1.5 / plan.duration
        frequencies, (low, high) = self.frequencies[known], plan.frequencies[[0, -1]]
        if not known.any() or frequencies[0] > low + slack or frequencies[-1] < high - slack:
            return None
        logs = np.interp(plan.frequencies, frequencies, self.log10_psd[known]) * math.log(10)
        return half_octaves(plan).expected_levels(logs)


def follow_levels(
    name: str,
    settings: Analysis,
    plan: Plan,
    state: LevelState,
    data: Conditioned,
    comb: Floats | None,
    steps: list[Finding],
    baseline: Baseline | None,
) -> tuple[LevelState, list[Finding], list[Event]]:
    """The next state, the findings for the alarm book, and the event of a switch of state.

    `comb` is (bin,): the factor by which the teeth of a comb raise the periodogram.
    """
    least = settings.least_drift or max(model.LEAST_DRIFT, settings.least_change)
    bands, middle = half_octaves(plan), data.gps_start + plan.duration / 2
    tracker = LevelTracker(LevelState(**vars(state)), bands, math.log(least), settings.learn_states)
    pinned = baseline.levels(plan) if baseline else None
    levels = bands.levels(data.periodogram)
    if comb is not None:
        # Some teeth may have been there all along, so taking them out must not make a fall.
        lowest = np.minimum(levels, state.states.usual.middle)
        levels = np.maximum(bands.levels(data.periodogram / comb), lowest)
    tracker.run(middle, levels, steps, pinned)
    if not tracker.switch:
        return tracker.state, tracker.findings, []
    jump, previous = tracker.switch
    details = {"state": tracker.state.states.current, "previous": previous}
    now = data.gps_start + plan.duration * (1 + data.drift)
    event = Event(name, "state", jump.gps, now, details | {"supersedes": list(jump.supersedes)})
    return tracker.state, tracker.findings, [event]


def first_levels(
    open_steps: tuple[OpenStep, ...], data: Conditioned, plan: Plan
) -> tuple[LevelState, AlarmBook]:
    """Start the levels and the book.

    A new channel has no open steps. In the state of a release that had no book, each becomes a
    standing alarm, and the usual level is the present one with those steps taken out.
    """
    bands, layout = half_octaves(plan), layout_for(plan)
    state, reference = LevelState.new(bands, data.gps_start), bands.levels(data.periodogram)
    departures: list[Departure] = []
    alarms: list[Alarm] = []
    for each in reversed(open_steps):
        fields = records.step_fields(each.step, 1.0, each.usual_per_day, [], layout)
        del fields["supersedes"]
        shares, size = bands.shares(fields["f_low"], fields["f_high"]), each.step.log_ratio
        reference = reference - size * shares
        departures.insert(0, Departure.of_step(each.id, 0, size, shares, reference, 1, bands))
        alarms.insert(0, Alarm(each.id, "change", each.id, size, fields))
    states = States((UsualRange.of(reference[None]),))
    return replace(state, states=states, departures=tuple(departures)), AlarmBook(tuple(alarms))
