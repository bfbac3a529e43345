"""The Allan variances of the levels: the mean square difference between adjacent time spans."""

import math
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from streampsd.core.arrays import Floats, Singles
from streampsd.core.saved import Key
from streampsd.inference.compiled import kernel
from streampsd.wander.measurement import Measurement

LAGS = 2 ** np.arange(7)
"""The lengths of the spans, in segments."""

_KEPT = 2 * int(LAGS[-1])
# In segments: long enough for eight spans, and short enough to tell a day from a night.
_MEMORY = np.maximum(128, 8 * LAGS)
# A difference is clipped at this many standard deviations, to limit the effect of an earthquake.
_CLIP = 3.0
# The clip is twice as wide until about this many spans have been seen.
_YOUNG_SPANS = 8


@dataclass(frozen=True)
class AllanVariances:
    """An axis of length 2 holds a node's variance, then its covariance with the next node."""

    levels: Annotated[Singles, Key("levels")]
    """(segment, node): the recent measurements, newest first."""
    noise: Annotated[Singles, Key("noise")]
    """(segment, 2, node): the covariance of their measurement errors."""
    squares: Annotated[Floats, Key("squares")]
    """(lag, 2, node): the mean square difference, which is twice the usual Allan variance."""
    measurement_part: Annotated[Floats, Key("chance")]
    """(lag, 2, node): the part of `squares` that the errors of measurement explain."""
    counts: Annotated[Floats, Key("counts")]
    """(lag, node): the number of differences in each mean."""

    @classmethod
    def new(cls, nodes: int) -> "AllanVariances":
        zeros, nothing = np.zeros((len(LAGS), 2, nodes)), np.empty((0, 2, nodes), np.float32)
        return cls(nothing[:, 0], nothing, zeros, zeros, zeros[:, 0])

    def interrupted(self) -> "AllanVariances":
        """Drop the recent measurements, so that no difference spans a step or a gap."""
        return replace(self, levels=self.levels[:0], noise=self.noise[:0])

    def starting_with(self, noise: Floats) -> "AllanVariances":
        """Replace the recent measurements by one of zero, with this (node, node) covariance."""
        bands = np.array([[noise.diagonal(), np.append(noise.diagonal(1), 0)]], np.float32)
        return replace(self, levels=np.zeros((1, len(noise)), np.float32), noise=bands)

    def updated(self, seen: Measurement) -> "AllanVariances":
        """Add one segment's measurement of the levels."""
        count, nodes = min(len(self.levels) + 1, _KEPT), len(seen.levels)
        levels, noise = (
            np.empty((count, nodes), np.float32),
            np.empty((count, 2, nodes), np.float32),
        )
        levels[1:], noise[1:] = self.levels[: count - 1], self.noise[: count - 1]
        means = self.squares.copy(), self.measurement_part.copy(), self.counts.copy()
        scratch = np.zeros((4, len(LAGS) + 1))
        _update(seen.levels, seen.noise, scratch, levels, noise, *means)
        return AllanVariances(levels, noise, *means)


@kernel
def _update(
    newest: Floats,
    newest_noise: Floats,
    scratch: Floats,
    levels: Singles,
    noise: Singles,
    squares: Floats,
    measurement_part: Floats,
    counts: Floats,
) -> None:
    """Enter the newest measurement in the first row, and add each lag's difference to the means."""
    sums, shifts, last = scratch, scratch[3], newest.size - 1
    # From the last node down, so that `shifts` holds those of the next one.
    for node in range(last, -1, -1):
        levels[0, node], noise[0, 0, node] = newest[node], newest_noise[node, node]
        noise[0, 1, node] = newest_noise[node, node + 1] if node < last else 0.0
        known, least_noise = _sum_spans(levels, noise, node, sums)
        for k in range(known - 1, -1, -1):
            lag = LAGS[k]
            usual = max(squares[k, 0, node], sums[1, k + 1] / lag**2)
            if k:
                # A long span is expected to shift at least as much as a shorter one really does.
                usual = max(usual, squares[k - 1, 0, node] - measurement_part[k - 1, 0, node])
            limit = _CLIP * math.sqrt(usual * (1 + _YOUNG_SPANS / (1 + counts[k, node] / lag)))
            shift = min(max((2 * sums[0, k] - sums[0, k + 1]) / lag, -limit), limit)
            # A span that was poorly measured, because of a transient, gets less weight.
            weight = min(4 * least_noise * lag / sums[1, k + 1], 1.0) ** 2
            counts[k, node] = min(counts[k, node] + weight, _MEMORY[k])
            share = weight / counts[k, node]
            for pair in range(2):
                product = shift * (shifts[k] if pair else shift)
                squares[k, pair, node] += share * (product - squares[k, pair, node])
                error = sums[1 + pair, k + 1] / lag**2
                measurement_part[k, pair, node] += share * (error - measurement_part[k, pair, node])
            shifts[k] = shift


@kernel
def _sum_spans(levels: Singles, noise: Singles, node: int, sums: Floats) -> tuple[int, float]:
    """Sum a node's level and its error covariances over the newest 1, 2, 4, ... segments.

    Returns the number of lags that have two whole spans, and the least variance of a measurement.
    """
    level = own = shared = 0.0
    filled, least = 0, math.inf
    for age in range(len(levels)):
        level += levels[age, node]
        own += noise[age, 0, node]
        shared += noise[age, 1, node]
        least = min(least, noise[age, 0, node])
        if age + 1 == 1 << filled:
            sums[0, filled], sums[1, filled], sums[2, filled] = level, own, shared
            filled += 1
    return filled - 1, least
