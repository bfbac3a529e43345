"""Whether one channel's band power has been following another's, apart from an event."""

import math
from dataclasses import dataclass

import numpy as np

from streampsd.core.arrays import Floats, Mask
from streampsd.site.habits import Habits, floored, log_chances
from streampsd.site.moves import Moment

# A true match has faded at a lag of so many slots, so longer lags show what chance does.
_UNRELATED_LAG = 4
_LEAST_SLOTS = 16


@dataclass(frozen=True)
class Tracking:
    band: int
    correlation: float
    """The correlation with the other's course, beyond what the channel's own habits explain."""
    log_chance: float
    """The log of how likely so close a match is by chance, in any band."""
    log_chances_elsewhen: Floats
    """The same figure with the two channels slid apart in time."""


def own_habits(levels: Floats) -> Habits | None:
    """The habits of (slot, band) levels that are NaN in gaps. None means too few slots."""
    values, known = centred(levels)
    return Habits.fit(values, known) if known.sum() >= _LEAST_SLOTS else None


def centred(levels: Floats) -> tuple[Floats, Mask]:
    """The levels about their mean and 0 in gaps, and the slots that are known."""
    known: Mask = np.isfinite(levels.sum(axis=1))
    mean = levels[known].mean(axis=0) if known.any() else 0
    return np.where(known[:, None], levels - mean, 0), known


def courses(levels: Floats, habits: Habits, at: Moment) -> Floats:
    """What a driver would share with these (slot, band) levels, as (slot, course), NaN in gaps.

    These are each band's wander without its noise, and the last band with its noise, which a
    second sensor of the same signal shares. The event is taken out, or it would count twice.
    """
    values, known = centred(levels)
    left, noise = habits.residuals(values, known, at.effects(len(levels)))
    found = np.column_stack([(left - noise)[..., 0].T, left[-1]])
    return np.where(known[:, None], found, np.nan)


def find_tracking(
    levels: Floats, known: Mask, habits: Habits, followed: Floats, at: Moment
) -> Tracking | None:
    """The closest match of a band to a course. None means too few slots in common."""
    both = known & np.isfinite(followed[:, 0])
    if both.sum() < _LEAST_SLOTS:
        return None
    bands, effects = levels.shape[1], at.effects(len(levels))
    followed = np.nan_to_num(followed)
    left, weighed = habits.residuals(levels, both, effects)
    shapes, weights = habits.without(np.array([followed] * bands), both, effects)
    squares = floored(np.sum(left * weighed, axis=1), both) * np.sum(shapes * weights, axis=1)
    first, last = np.flatnonzero(both)[[0, -1]]
    span, count = slice(first, last + 1), last + 1 - first
    spectra = np.fft.rfft(weighed[:, span], axis=1) * np.fft.rfft(shapes[:, span], axis=1).conj()
    matches = np.fft.irfft(spectra, count, axis=1) / np.sqrt(np.maximum(squares, 1e-30))[:, None]
    correlations, freedom = np.clip(matches, -0.999999, 0.999999), both.sum() - 4.0
    sigmas = correlations * np.sqrt(freedom / (1 - correlations**2))
    chances = log_chances(sigmas, freedom, 1) + math.log(bands * followed.shape[1])
    band, course = np.unravel_index(np.argmin(chances[:, 0]), chances[:, 0].shape)
    others = chances[:, _UNRELATED_LAG : 1 - _UNRELATED_LAG].min(axis=(0, 2))
    chance = min(float(chances[band, 0, course]), 0.0)
    return Tracking(int(band), float(correlations[band, 0, course]), chance, others)
