"""Drifts: levels that have left their usual range and stay out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from streampsd.changes.book import ESCALATION, Finding
from streampsd.changes.levels import model
from streampsd.changes.levels.departures import Departure
from streampsd.changes.levels.half_octaves import HalfOctaves, run_around, with_neighbours
from streampsd.changes.levels.recent import RecentLevels
from streampsd.changes.levels.usual import SIDES, Bounds
from streampsd.core.arrays import Floats, Mask
from streampsd.core.ratios import ratio_from_log
from streampsd.core.saved import Key


@dataclass(frozen=True)
class DriftTimers:
    outside: Annotated[Floats, Key("outside")]
    """(side, band): the weighted count of segments in a row beyond the threshold."""
    crossed_gps: Annotated[Floats, Key("crossed_gps")]
    """(side, band): when it was last within that threshold."""
    left_gps: Annotated[Floats, Key("left_gps")]
    """(side, band): when it was last within that end of the usual range."""

    @classmethod
    def new(cls, bands: int, gps: float) -> "DriftTimers":
        return cls(np.zeros((2, bands)), *np.full((2, 2, bands), gps))

    def updated(
        self, apart: Floats, bounds: Bounds, departures: Sequence[Departure], gps: float
    ) -> "DriftTimers":
        """One segment later. `apart` is (band,): the level less the usual one."""
        distances = SIDES * apart
        left = np.where(distances > bounds.usual, self.left_gps, gps)
        if not np.count_nonzero(distances > bounds.alike):
            zeros = np.zeros(left.shape)
            return DriftTimers(zeros, zeros + gps, left)
        excess = distances / _drift_thresholds(bounds, departures)
        beyond = paused = excess > 1
        # Time far beyond the threshold counts for more, since wander seldom goes there.
        weight = np.maximum(excess - 0.5, 1) ** 2
        # A passing disturbance hides a drift for a while, but does not start its time anew.
        for each in departures:
            paused = paused | (each.is_growing(bounds) & each.held & (distances > bounds.out))
            if not (each.sudden or each.receded):
                weight = np.where(SIDES * each.sizes > 0, model.ESCALATION_WEIGHT, weight)
        weight = np.minimum(weight, bounds.hold / model.LEAST_HOLD)
        crossed = np.where(paused, self.crossed_gps, gps)
        return DriftTimers(self.outside * paused + beyond * weight, crossed, left)


def _drift_thresholds(bounds: Bounds, departures: Sequence[Departure]) -> Floats:
    """(side, band): how far from the usual level a band must stay, to raise a drift."""
    further, covered = np.where(bounds.learned, bounds.out, ESCALATION), np.zeros(bounds.out.shape)
    for departure in departures:
        covered = np.maximum(covered, departure.covers(further))
    # The allowance for a short history would last as long as the alarm, which stops the learning.
    return np.where(covered > 0, np.maximum(covered, bounds.alike), bounds.out)


def moved_with(index: int, apart: Floats, bounds: Bounds) -> Mask:
    """One band, and the unbroken run of bands around it that are out on the same side."""
    side, distances = int(apart[index] > 0), apart * np.sign(apart[index])
    return run_around(index, distances > np.minimum(bounds.back[side], distances[index] / 2))


def drifted(
    timers: DriftTimers,
    recent: RecentLevels,
    bounds: Bounds,
    departures: Sequence[Departure],
    state: int,
    bands: HalfOctaves,
) -> tuple[Finding, Departure] | None:
    """A drift that has lasted, if there is one, and the new or widened departure that holds it."""
    if not np.count_nonzero(timers.outside):
        return None
    # A band that has had an alarm since its youth has learned little, but the alarm can get worse.
    due = (timers.outside >= np.where(bounds.learned, bounds.hold, model.MOST_HOLD)).any(axis=0)
    due &= np.any([bounds.learned, *(each.held for each in departures)], axis=0)
    if not due.any():
        return None
    apart = recent.level(model.SMOOTHING) - bounds.middle
    index = int(np.argmax(np.abs(apart) * due))
    # A longer median tells better which of the bands with few bins have moved.
    run = moved_with(index, recent.level(2 * model.SMOOTHING) - bounds.middle, bounds)
    size, side = float(apart[index]), int(apart[index] > 0)
    f_low, f_high = bands.span(run)
    details = {
        "f_low": f_low,
        "f_high": f_high,
        "power_ratio": ratio_from_log(size),
        "escalates": None,
    }
    # A drift that spreads to the next bands is still the same fault.
    near = with_neighbours(run)
    alike = (
        d
        for d in departures
        if not (d.sudden or d.accepted or d.receded) and d.log_ratio * size > 0
    )
    if same := next((each for each in alike if (each.bands & near).any()), None):
        if abs(size) >= abs(same.log_ratio) + ESCALATION:
            same = replace(same, log_ratio=size)
        held = same.bands | run
        departure = replace(same, bands=held, sizes=np.where(held, same.log_ratio, 0.0))
        gps = timers.crossed_gps[side, index]
    else:
        covered = any(each.sizes[index] * size > 0 for each in departures)
        gps = (timers.crossed_gps if covered else timers.left_gps)[side, index]
        subject = f"drift {state} {index} {gps:.3f}"
        departure = Departure.of(subject, False, state, size, bounds.middle, run)
    return Finding("drift", departure.subject, float(gps), details, size), departure
