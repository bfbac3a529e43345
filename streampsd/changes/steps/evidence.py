"""The Bayes factor for a step at one time in one search band, against the channel's own wander.

The *shift* at a change point is the mean level of the n half segments after it, less that of up to
2n before. The half segment of the change point is left out, since it holds a part of each side.
Let z be the shift over its standard deviation under wander, which is learned for each band and n.

    wander:  z is Student's t, with learned tails for rises and for falls. The density is multiplied
             by a wide normal density of the shift, since wander never goes a thousandfold.
    a step:  z has the density 8a z^4 / (3 pi (z^2 + a^2)^3). It is zero at z = 0, so a shift that
             wander often makes is no step. It falls as 1 / z^2, so a step can be of any size.

Wander is stronger at some times than at others. So its variance is inflated where the levels on
either side scatter more than they usually do, which a clean step does not cause.
"""

import math
from typing import NamedTuple

from streampsd.changes.steps import model
from streampsd.core.arrays import Floats
from streampsd.inference.compiled import kernel
from streampsd.inference.vector_math import vector_log

_LOG_CONSTANTS = math.log(8 * model.STEP_SCALE / (3 * math.pi) * math.sqrt(2 * math.pi))


class Evidence(NamedTuple):
    """What `log_bayes_factor` needs. An axis of spans is indexed by n, from 0 to `LONGEST`."""

    sums: Floats
    """(half + 1, band): the running sums of the levels."""
    squares: Floats
    """The same for their squares."""
    variance: Floats
    """(span, band): of the shift under wander, given a full stretch before the change point."""
    scatter: Floats
    """(span, band): the usual variance of the levels about the mean of their side."""
    tails: Floats
    """(2, span, band): one over Student's degrees of freedom, for falls and for rises."""
    least_shift: float
    gap: int
    """The first half segment after a long gap, or 0."""


@kernel
def span_before(after: int) -> int:
    """The number of half segments averaged before a change point that has so many after it."""
    return min(max(2 * after, 8), model.LONGEST)


@kernel
def shift_at(
    sums: Floats, squares: Floats, first: int, point: int, last: int, index: int
) -> tuple[float, float, float]:
    """The shift at `point` in band `index`, the variance within its two sides, and the factor by
    which a short stretch before it adds to the shift's variance.

    Only the half segments from `first` up to but not including `last` are used.
    """
    after = min(last - point - 1, model.LONGEST)
    whole = span_before(after)
    before = min(point - first, whole)
    start, end = point - before, point + 1 + after
    late = (sums[end, index] - sums[point + 1, index]) * (1 / after)
    shift = late - (sums[point, index] - sums[start, index]) * (1 / before)
    # A step may spill into the half segments beside the change point, so the scatter leaves them
    # out.
    total = squares[point - 1, index] - squares[start, index]
    total += squares[end, index] - squares[point + 2, index]
    total -= (sums[point - 1, index] - sums[start, index]) ** 2 * (1 / max(before - 1, 1))
    total -= (sums[end, index] - sums[point + 2, index]) ** 2 * (1 / max(after - 1, 1))
    freedom = max(before - 2, 0) + max(after - 2, 0)
    short = (1 / before + 1 / after) / (1 / whole + 1 / after)
    return shift, total * (1 / max(freedom, 1)), short


@kernel
def variance_inflation(scatter: float, usual: float) -> float:
    return min(max(1 + scatter / usual - model.CALM_SCATTER, 1.0), model.MOST_INFLATION)


@kernel
def log_bayes_factor(evidence: Evidence, first: int, point: int, last: int, index: int) -> float:
    """The log Bayes factor of a step at `point` in band `index`.

    Only the half segments from `first` up to but not including `last` are used. No branch depends
    on the band, so that a loop over the bands is vectorised.
    """
    if point <= first or last <= point + 1:
        return -math.inf
    shift, scatter, short = shift_at(evidence.sums, evidence.squares, first, point, last, index)
    span = min(last - point - 1, model.LONGEST)
    usual = evidence.variance[span, index]
    across_gap = (max(first, point - span_before(span)) < evidence.gap) & (
        evidence.gap <= point + span
    )
    longest = evidence.variance[model.LONGEST, index]
    variance = max(usual * short, across_gap * model.GAP_FACTOR * longest)
    square = shift * shift / (variance * variance_inflation(scatter, evidence.scatter[span, index]))
    fall, rise = evidence.tails[0, span, index], evidence.tails[1, span, index]
    tails = rise if shift > 0 else fall
    step = _LOG_CONSTANTS + vector_log(square**2 / (square + model.STEP_SCALE**2) ** 3)
    # Student's constant is the normal one times about exp(-tails / 4).
    wander = -tails / 4 - (1 / tails + 1) / 2 * vector_log(1 + square * tails)
    # The whole band, which is the last band, is the one that real wander moves least.
    whole, widening = index == evidence.sums.shape[1] - 1, model.TEMPERING * usual
    scaled = shift**2 / (max(model.LARGEST_GAIN_WANDER**2, widening) if whole else 2 + 2 * widening)
    tempering = (scaled * scaled if whole else scaled) * min(span / model.TEMPERING_HALVES, 1) ** 2
    return step - wander + tempering if abs(shift) > evidence.least_shift else -math.inf
