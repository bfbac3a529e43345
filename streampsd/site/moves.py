"""Whether a channel's band power moved at one time by more than its habits explain."""

import math
from dataclasses import dataclass

import numpy as np

from streampsd.core.arrays import Floats, Mask
from streampsd.site.habits import Habits, floored, log_chances

# A move may be spread over so many slots on either side, or come that much early or late.
_GRADUAL_SLOTS = 3
# The shares of the allowance for a step, a burst and a gradual move.
_LASTING_SHARES, _PASSING_SHARES = np.array([0.7, 0.1, 0.2]), np.array([0.15, 0.75, 0.1])
_POINTS_A_SLOT = 8
_LARGEST_LOG = 700.0


@dataclass(frozen=True)
class Moment:
    """An event on a grid of slots."""

    low: float
    high: float
    """The ends of its interval in time, as positions in slots."""
    sign: float
    """The direction in which its power moved, or 0 if it has none."""
    lasting: bool

    @property
    def log_shares(self) -> Floats:
        """How the allowance is shared between the shapes."""
        return np.log(_LASTING_SHARES if self.lasting else _PASSING_SHARES)

    def shapes(self, slots: int) -> Floats:
        """A step, a burst and a gradual move at that time, as (slot, shape), each of height 1."""
        times = (np.arange(slots * _POINTS_A_SLOT) + 0.5) / _POINTS_A_SLOT
        step, gradual = (
            np.interp(times, (self.low - more, self.high + more), (0, 1)).reshape(slots, -1).mean(1)
            for more in (1e-6, _GRADUAL_SLOTS)
        )
        starts = np.arange(slots)
        inside = np.clip(
            np.minimum(starts + 1, self.high + 1e-6) - np.maximum(starts, self.low), 0, 1
        )
        return np.column_stack([step, inside / max(inside.max(), 1e-12), gradual])

    def effects(self, slots: int) -> Floats:
        """A mean, the step and the burst, which are set aside lest the event pass for tracking."""
        return np.column_stack([np.ones(slots), self.shapes(slots)[:, :2]])

    def elsewhen(self, slots: int) -> Mask:
        """The slots that even a gradual move leaves alone."""
        middles = np.arange(slots) + 0.5
        return (middles < self.low - _GRADUAL_SLOTS) | (middles > self.high + _GRADUAL_SLOTS)


@dataclass(frozen=True)
class Move:
    band: int
    power_ratio: float
    sigmas: float
    """The move over the standard deviation that the band's habits give it."""
    log_shares: Floats
    """How the allowance is shared between the shapes."""
    log_chances: Floats
    """For each shape, the log of how likely so clear a move is by chance, in any band."""
    log_chances_elsewhen: Floats
    """The same as if the event had been at each other time, as (time, shape)."""

    @property
    def log_chance(self) -> float:
        return min(float((self.log_chances - self.log_shares).min()), 0.0)


def find_move(levels: Floats, known: Mask, habits: Habits, at: Moment) -> Move | None:
    """The clearest move in (slot, band) levels. None if a side of the event has no data."""
    slots, bands = levels.shape
    shapes, mean = at.shapes(slots), np.ones((slots, 1))
    if not (known & (shapes[:, 0] < 1)).any() or not (known & (shapes[:, :2].max(1) > 0)).any():
        return None
    left, weighed = habits.residuals(levels, known, mean)
    squares, freedom = floored(np.sum(left * weighed, axis=1), known)[:, None], known.sum() - 2.0
    centred, weights = habits.without(np.array([shapes] * bands), known, mean)
    norms = np.sqrt(np.maximum(np.sum(centred * weights, axis=1, keepdims=True), 1e-9))
    here = np.sum(weights * left, axis=1, keepdims=True) / norms
    elsewhen = _slid(weighed[..., 0], habits, at).compress(known & at.elsewhen(slots), 1)
    matches = np.concatenate([here, elsewhen], axis=1)
    # A move does not count towards the scale by which it is judged.
    sigmas = matches * np.sqrt(freedom / np.maximum(squares - matches**2, 1e-4 * squares))
    chances = log_chances(sigmas, freedom, at.sign) + math.log(bands)
    band, shape = np.unravel_index(np.argmin(chances[:, 0] - at.log_shares), here[:, 0].shape)
    ratio = math.exp(min((here / norms)[band, 0, shape], _LARGEST_LOG))
    best = chances.min(axis=0)
    return Move(int(band), ratio, float(sigmas[band, 0, shape]), at.log_shares, best[0], best[1:])


def _slid(weighed: Floats, habits: Habits, at: Moment) -> Floats:
    """Each shape's match to weighed (band, slot) residuals at every slot: (band, slot, shape)."""
    bands, slots = weighed.shape
    whole = math.floor((at.low + at.high) / 2)
    middle = Moment(at.low - whole + slots // 2, at.high - whole + slots // 2, 0, at.lasting)
    shapes, everywhere = middle.shapes(slots), np.ones(slots, dtype=bool)
    centred, weights = habits.without(np.array([shapes] * bands), everywhere, np.ones((slots, 1)))
    norms = np.sqrt(np.maximum(np.sum(centred * weights, axis=1, keepdims=True), 1e-9))
    # A shape is a sum of steps, and a step's match is the sum of all that follows it.
    tails = np.cumsum(weighed[:, ::-1], axis=1)[:, ::-1]
    rises = np.diff(shapes, axis=0, prepend=0)
    used = np.flatnonzero(rises.any(axis=1))
    places = np.arange(slots)[:, None] + used - slots // 2
    matches: Floats = np.pad(tails, ((0, 0), (0, 1))).take(places, 1, mode="clip") @ rises[used]
    return matches / norms
