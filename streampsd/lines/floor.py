"""The noise floor under the lines, and running means of the log spectrum without them.

The log of the floor is linear between nodes. Each node follows slowly, unless a segment departs
from it significantly. So a glitch or a step is floor at once, and is not taken for a line's power.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Annotated, NamedTuple

import numpy as np
from scipy.special import digamma, polygamma

from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats, Ints, Mask, Singles
from streampsd.core.saved import Key
from streampsd.inference.compiled import kernel
from streampsd.inference.vector_math import exp, log

SHORT, LONG, WHOLE = range(3)
"""The rows of `Floor.means`."""
SHORT_MEMORY = 2.5
"""The time constant of the short mean, in segments."""
LOG_CORRELATION = 1.65
"""This many neighbouring bins of a log Hann periodogram are worth one independent value."""
MOST_TAIL = 3.0
"""A real resonance need not have Lorentzian tails, so they explain at most this factor of a bin."""

# Nodes are a sixth of their frequency apart, within these limits in bins.
_NODES_AN_EFOLD, _LEAST_SPACING, _MOST_SPACING = 6, 4, 24
# The first floor is a median over this many bins to either side of a node.
_MEDIAN_REACH = 7
# The other time constants, in segments.
_FLOOR_MEMORY, _LONG_MEMORY = 12.0, 32.0
# A departure by more standard deviations than this is followed at once.
_SIGNIFICANT = 4.0
# Under higher tails a bin counts less, down to this share, so that the floor can always recover.
_LEAST_CLEAR = 0.3
# Two half-overlapping Hann frames are worth this many independent ones.
_TWO_FRAMES = 1.946


class Spectrum(NamedTuple):
    """One segment's data. Arrays are (bin,), in the catalogue's scale."""

    mean: Floats
    """The mean of the segment's one or two frames."""
    logs: Floats
    """Its log, made unbiased for noise."""
    log_variance: float
    """The variance of `logs` for noise."""
    frames: int
    hann: Floats
    """The segment's own Hann periodogram, with its leakage left in."""
    response: Floats
    """The PSD of the samples that were windowed, over that of the input."""

    @classmethod
    def of(cls, frames: Floats, hann: Floats, response: Floats) -> "Spectrum":
        """`frames` is (frame, bin)."""
        mean = (frames[0] + frames[-1]) * 0.5
        bias, variance = _log_moments(len(frames))
        return cls(mean, log(mean) - bias, variance, len(frames), hann, response)


@lru_cache
def _log_moments(frames: int) -> tuple[float, float]:
    shape = _TWO_FRAMES if frames > 1 else 1.0
    return float(digamma(shape)) - math.log(shape), float(polygamma(1, shape))


class LineSpectra(NamedTuple):
    """The PSD that the known lines add to the floor. Arrays are (bin,)."""

    narrow: Floats
    wide: Floats
    covered: Mask
    """The bins so near a wide line that they say nothing of the floor."""


class Curve(NamedTuple):
    """The floor at every bin."""

    logs: Floats
    psd: Floats


@dataclass(frozen=True)
class Floor:
    nodes: Annotated[Floats, Key("nodes")]
    """(node,): the log of the floor."""
    means: Annotated[Singles, Key("means")]
    """(3, bin): running means of the log spectrum. SHORT and LONG lack the known narrow lines."""
    variances: Annotated[Floats, Key("variances")]
    """(3,): the variance that noise gives each of the means."""
    segments: Annotated[int, Key("segments")]
    """The number of segments in the means."""

    @classmethod
    def first(cls, logs: Floats, plan: Plan) -> "Floor":
        """Make a first guess from a log periodogram (bin,), which the next segment replaces."""
        around = _node_bins(plan)[:, None] + np.arange(-_MEDIAN_REACH, _MEDIAN_REACH + 1)
        nodes = np.median(logs.take(around, mode="clip"), axis=1) - math.log(math.log(2))
        return cls(nodes, np.tile(logs.astype(np.float32), (3, 1)), np.zeros(3), 0)

    def curve(self, plan: Plan) -> Curve:
        return _curve(self.nodes, _node_bins(plan))

    def lowered(self, teeth: Floats, valleys: Floats, plan: Plan) -> "Floor":
        """Lower the floor to the log `valleys` between the bins `teeth`, which had lifted it."""
        near = np.abs(_node_bins(plan)[:, None] - teeth) < _MOST_SPACING
        means = near @ valleys / np.maximum(near.sum(axis=1), 1)
        lower = near.any(axis=1) & (means < self.nodes)
        return replace(self, nodes=np.where(lower, means, self.nodes))

    def updated(
        self, curve: Curve, data: Spectrum, lines: LineSpectra, plan: Plan
    ) -> tuple["Floor", Curve, Floats]:
        """Add a segment to this floor, whose curve is `curve`.

        Also return the new curve, and the segment's (bin,) log spectrum without the known lines.
        """
        places, nodes, count = _node_bins(plan), self.nodes.copy(), self.segments + 1
        gain, sums = 1 / min(count, _FLOOR_MEMORY), np.empty((4, len(nodes)))
        ratios, free = np.empty((3, len(data.logs))), np.empty(len(data.logs))
        # After a jump the weights of the bins have changed, so the fit is repeated.
        for _ in range(4):
            _ratios(curve.psd, lines.narrow, lines.wide, MOST_TAIL, ratios)
            errors = data.logs - curve.logs - log(ratios[0])
            _sum_errors(errors, ratios[1], ratios[2], lines.covered, places, sums)
            jumped = _move_nodes(sums, data.log_variance, gain, lines.covered, places, nodes)
            curve = _curve(nodes, places)
            if not jumped:
                break
            gain *= gain == 1
        shares = 1 / np.minimum(count, (SHORT_MEMORY, _LONG_MEMORY, _LONG_MEMORY))
        _ratios(curve.psd, lines.narrow, lines.wide, math.inf, ratios)
        tails, means = log(ratios[2]), self.means.copy()
        _add_to_means(data.logs, curve.logs, log(ratios[0]), tails, ratios[1], shares, free, means)
        variances = (1 - shares) ** 2 * self.variances + shares**2 * data.log_variance
        return Floor(nodes, means, variances, count), curve, free


@lru_cache
def _node_bins(plan: Plan) -> Ints:
    """Return the bins at which the nodes lie."""
    bins = np.arange(plan.first_bin, plan.last_bin + 1)
    place = np.cumsum(1 / np.clip(bins / _NODES_AN_EFOLD, _LEAST_SPACING, _MOST_SPACING))
    even = np.linspace(place[0], place[-1], round(place[-1]) + 1)
    return np.rint(np.interp(even, place, bins - bins[0])).astype(np.int64)


def _curve(nodes: Floats, places: Ints) -> Curve:
    logs = np.empty(places[-1] + 1)
    _interpolate(nodes, places, logs)
    return Curve(logs, exp(logs))


@kernel
def _interpolate(nodes: Floats, places: Ints, out: Floats) -> None:
    for k in range(len(nodes) - 1):
        part = out[places[k] : places[k + 1] + 1]
        start, slope = nodes[k], (nodes[k + 1] - nodes[k]) / (len(part) - 1)
        for i in range(len(part)):
            part[i] = start + slope * i


@kernel
def _ratios(floor: Floats, narrow: Floats, wide: Floats, most_tail: float, out: Floats) -> None:
    """Fill `out` (3, bin) with three ratios, in which wide lines count for at most `most_tail`.

    They are the modelled PSD over the floor, the share of it that is clear of narrow lines and of
    higher tails, and the floor with the tails over the floor.
    """
    for j in range(len(floor)):
        smooth = floor[j] + wide[j]
        total, counted = smooth + narrow[j], min(smooth, most_tail * floor[j])
        out[1, j], out[2, j] = max(counted, _LEAST_CLEAR * smooth) / total, counted / floor[j]
        out[0, j] = out[2, j] * (total / smooth)


@kernel
def _sum_errors(
    errors: Floats, clear: Floats, tails: Floats, covered: Mask, places: Ints, sums: Floats
) -> None:
    """Fill `sums` (4, node) with the weighted errors, the weights, their squares, and their sum
    over `tails`, under which a change of the floor shows less.

    A bin counts towards its two nodes, by the square of its share that is `clear`.
    """
    sums[0, 0] = sums[1, 0] = sums[2, 0] = sums[3, 0] = 0.0
    for k in range(len(places) - 1):
        first, step = places[k], 1 / (places[k + 1] - places[k])
        error = weight = square = shown = next_error = next_weight = next_square = next_shown = 0.0
        for i in range(places[k + 1] - first + (k == len(places) - 2)):
            j = np.uint64(first + i)  # An unsigned index needs no test for wrapping around.
            whole = 0.0 if covered[j] else clear[j] ** 2
            lower, upper = whole * (1 - i * step), whole * i * step
            error, next_error = error + lower * errors[j], next_error + upper * errors[j]
            weight, next_weight = weight + lower, next_weight + upper
            square, next_square = square + lower * lower, next_square + upper * upper
            shown, next_shown = shown + lower / tails[j], next_shown + upper / tails[j]
        sums[0, k], sums[0, k + 1] = sums[0, k] + error, next_error
        sums[1, k], sums[1, k + 1] = sums[1, k] + weight, next_weight
        sums[2, k], sums[2, k + 1] = sums[2, k] + square, next_square
        sums[3, k], sums[3, k + 1] = sums[3, k] + shown, next_shown


@kernel
def _add_to_means(
    logs: Floats,
    floor: Floats,
    modelled: Floats,
    tails: Floats,
    clear: Floats,
    shares: Floats,
    free: Floats,
    means: Singles,
) -> None:
    """Fill `free` with `logs` less the known lines, and add the segment to `means`.

    `floor` is a log. `modelled` and `tails` are the logs of the PSD over it, with all lines and
    with the wide ones alone.
    """
    for j in range(len(logs)):
        # Where a narrow line dominates, the data cannot tell what lies under it.
        free[j] = floor[j] + clear[j] * (logs[j] - floor[j] - modelled[j])
    for row in range(len(means)):
        mean, share = means[row], shares[row]
        for j in range(len(logs)):
            mean[j] += share * ((logs[j] if row == WHOLE else free[j] + tails[j]) - mean[j])


@kernel
def _move_nodes(
    sums: Floats, variance: float, gain: float, covered: Mask, places: Ints, nodes: Floats
) -> bool:
    """Move each node towards the data, and return whether any has jumped."""
    jumped, count, limit = False, len(nodes), _SIGNIFICANT**2 * LOG_CORRELATION * variance
    for k in range(count):
        # A node with under one bin of data moves less. No step goes beyond the data.
        step = sums[0, k] / max(max(sums[3, k], 1.0) / gain, sums[1, k])
        for reach in (0, 2):
            error = weight = squares = 0.0
            for other in range(max(k - reach, 0), min(k + reach + 1, count)):
                error, weight = error + sums[0, other], weight + sums[1, other]
                squares += sums[2, other] * (1.5 if reach else 1.0)
            if error**2 > limit * max(squares, 0.6 * weight) > 0:
                step, jumped = error / weight, True
                break
        nodes[k] += step
    # Under a wide line, the floor is interpolated from either side.
    last = -1
    for k in range(count + 1):
        if k == count or not covered[places[k]]:
            for between in range(last + 1, k):
                if last >= 0 and k < count:
                    share = (places[between] - places[last]) / (places[k] - places[last])
                    nodes[between] = nodes[last] + share * (nodes[k] - nodes[last])
                elif last >= 0 or k < count:
                    nodes[between] = nodes[last if last >= 0 else k]
            last = k
    return jumped or gain == 1
