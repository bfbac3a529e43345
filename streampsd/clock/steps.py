"""Steps in the timestamps of a stream, found from its most recent messages.

`fit.py` defines `counts` and `offsets`. A gap is a step up in the offsets, and a clock that is set
back is a step down. `errors` are the offsets less the fitted line. All are in seconds.
"""

import math
from dataclasses import dataclass

import numpy as np

from streampsd.clock.fit import FEW_POINTS, fit_line
from streampsd.clock.limits import MAX_DRIFT, max_stamp_error
from streampsd.clock.quantiles import median, quantiles
from streampsd.core.arrays import Floats, Ints, Mask

LEVEL_POINTS = 32
"""The present level of the offsets is estimated from this many points."""
# Jitter is seldom Gaussian or independent, so a step must be this many times its size,
_STEP_JITTERS = 3.0
# and this many standard errors of a difference of means, which is 6 for a difference of medians.
_STEP_ERRORS = 7.5
# A step is suspected when the median of this many last points exceeds this part of the threshold.
_TAIL_POINTS, _MOST_OF_A_STEP = 5, 0.7
# Below this drift the timestamps hardly advance, as when a backlog is stamped on arrival.
_BACKLOG_DRIFT = -0.75
# The drift is kept above this, so that rows never overlap by more than a tenth.
_MIN_DRIFT = -0.1


@dataclass(frozen=True)
class Prior:
    """What is known of a clock before its newest points are seen. Times are in seconds."""

    drift: float
    drift_sd: float
    jitter: float
    min_step: float
    """A smaller step can be explained by rounding."""


@dataclass(frozen=True)
class StreamFit:
    drift: float
    jitter: float
    groups: Ints
    """The group of each point. A new group begins at each sudden jump."""


def fit_stream(counts: Floats, offsets: Floats, prior: Prior, cut: int = 0) -> StreamFit:
    """Split the points into groups at sudden jumps and at the index `cut`, and fit the drift."""
    if len(counts) < 2:
        return StreamFit(prior.drift, prior.jitter, np.zeros(len(counts), np.int64))
    lengths, jumps = np.diff(counts), np.diff(offsets)
    typical, jitter = drift_and_jitter(lengths, jumps)
    threshold = _STEP_JITTERS * math.sqrt(2) * max(jitter, prior.jitter)
    bunched = typical < _BACKLOG_DRIFT and jitter < median(lengths) / 2
    if bunched:
        # Messages come in bunches, and the jump from one bunch to the next is their jitter.
        threshold = max(threshold, max_stamp_error(0))
    slope = min(max(typical, -MAX_DRIFT), MAX_DRIFT)
    threshold = max(threshold, prior.min_step)
    apart = np.abs(jumps - slope * lengths) > threshold
    if not bunched:
        apart |= _in_backlog(lengths, jumps, 2 * threshold)
    if cut:
        apart[cut - 1] = True
    groups = np.concatenate(([0], np.cumsum(apart)))
    strength = (max(jitter, prior.jitter, 1e-9) / prior.drift_sd) ** 2
    drift, x, y = fit_line(counts, offsets, groups, np.ones(len(counts)), (prior.drift, strength))
    drift = prior.drift if drift < _BACKLOG_DRIFT else max(drift, _MIN_DRIFT)
    about = scatter((y - drift * x)[np.bincount(groups)[groups] > 1])
    return StreamFit(drift, max(jitter, about, prior.jitter), groups)


def _in_backlog(lengths: Floats, jumps: Floats, threshold: float) -> Mask:
    """Flag the jumps at which timestamps hardly advance for over `threshold` seconds of data."""
    standing = jumps < _BACKLOG_DRIFT * lengths
    spells = np.cumsum(~standing)
    return standing & (np.bincount(spells, lengths * standing)[spells] > threshold)


def robust_level(errors: Floats, jitter: float) -> float:
    """The median, or a lower value if many timestamps are late. They are seldom early."""
    low, middle = quantiles(errors, 0.2, 0.5)
    return min(middle, low + 2 * jitter)


def drift_and_jitter(lengths: Floats, jumps: Floats) -> tuple[float, float]:
    """Estimate both from the differences between neighbouring counts and offsets."""
    typical = median(jumps / lengths)
    # Rounded stamps may jump up and down in turn. Their median is then one of the two jumps.
    spread = min(median(np.abs(jumps - typical * lengths)), median(np.abs(jumps)))
    return typical, 1.4826 / math.sqrt(2) * spread


def scatter(errors: Floats) -> float:
    """A standard deviation from the 10% and 90% quantiles, which a few outliers do not raise."""
    if len(errors) < 2:
        return 0.0
    low, high = quantiles(errors, 0.1, 0.9)
    return (high - low) / 2.563


def step_threshold(jitter: float, points: int, before: float, after: float = math.inf) -> float:
    """The largest difference between the levels of `before` and `after` points that is jitter."""
    errors = _STEP_ERRORS * math.sqrt(1 / before + 1 / after)
    # Jitter that is measured on few points may be too low, so the threshold is raised for them.
    step = jitter * max(_STEP_JITTERS, errors) * (1 + FEW_POINTS / points)
    # Among very few points a gap inflates the jitter, so cap the threshold at what a clock can do.
    return min(step, max_stamp_error(0)) if points < FEW_POINTS else step


def step_candidates(errors: Floats, noise: float, min_step: float) -> list[int]:
    """The indices at which a step may begin, if the errors have not returned to zero since.

    One is the onset of a step of the smallest size. Rounding errors can have the same sign long
    before a large step, so the onset of a step of the observed size is given too.
    """
    if not len(errors):
        return []
    step, tail = max(noise, min_step), median(errors[-_TAIL_POINTS:])
    if abs(tail) <= max(_MOST_OF_A_STEP * noise, min_step):
        tail = float(errors[-1])
        if abs(tail) <= step:
            return []
    away = errors * np.sign(tail)
    return sorted({_onset(away, step), _onset(away, max(step, abs(tail)))})


def _onset(away: Floats, step: float) -> int:
    """The index at which a CUSUM, run backwards, places a rise from 0 to `step`."""
    sums = np.cumsum((np.clip(away, 0, step) - step / 2)[::-1])
    first = len(away) - 1 - int(np.argmax(sums))
    # Jitter just before a large step may have the same sign, and must not count as its start.
    half = np.clip(median(away[first:][: 2 * _TAIL_POINTS]) / 2, step / 2, step)
    return first + int(np.argmax(away[first:] > half))


def confirmed_step(counts: Floats, offsets: Floats, at: int, prior: Prior) -> float:
    """The size of the step before index `at`, or 0 if jitter or a change of rate explains it."""
    fitted = fit_stream(counts, offsets, prior, cut=at)
    errors = offsets - fitted.drift * counts
    before, after = errors[:at][-LEVEL_POINTS:], errors[at:]
    level = robust_level(before, fitted.jitter)
    step = median(after) - level
    late_half = median(after[len(after) // 2 :]) - level
    noise = step_threshold(fitted.jitter, len(counts), len(before), len(after))
    threshold = max(noise, prior.min_step)
    if step < 0 and len(before) < _TAIL_POINTS:
        # The first messages of a connection are often late.
        threshold = max(threshold, max_stamp_error(0))
    paces = np.diff(offsets[at - 1 : at + 2]) / np.diff(counts[at - 1 : at + 2])
    if step < 0 and len(paces) == 2 and (np.abs(paces + 1) < 1 + _BACKLOG_DRIFT).all():
        # The offset keeps falling, so this is a backlog. A clock that is set back jumps only once.
        return 0.0
    # A change of rate also moves the offsets, but gradually, so a step must also be sudden.
    own = fit_stream(counts[at:], after, Prior(0, MAX_DRIFT, fitted.jitter, prior.min_step))
    start = median(after - own.drift * (counts[at:] - counts[at - 1]))
    sudden = start - median(before[-_TAIL_POINTS:])
    sign = math.copysign(1, step)
    lasts = min(sign * step, sign * late_half, 2 * sign * sudden) > threshold
    return step if lasts else 0.0


def is_backlog(counts: Floats, offsets: Floats) -> bool:
    """Whether the later half of these timestamps hardly advance, as when a link catches up."""
    half = len(counts) // 2 - 1
    if half < 0:
        return False
    return bool(offsets[-1] - offsets[half] < _BACKLOG_DRIFT / 2 * (counts[-1] - counts[half]))
