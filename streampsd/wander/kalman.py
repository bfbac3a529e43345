"""A Kalman filter for the band levels (log powers), with heavy-tailed process noise.

Each level has four terms in the state. A random walk, a Gauss-Markov process and white noise
(flicker) add up to the level. The fourth is the level's running mean, with the same time constant
as the average spectrum.
"""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.core.saved import Key
from streampsd.inference.compiled import kernel
from streampsd.wander.measurement import Measurement
from streampsd.wander.model import JUMP, WanderModel

_TERMS = 4
_WALK, _PROCESS, _FLICKER, _MEAN = range(_TERMS)
# The weights of the terms in a level, and in a level minus its running mean, with and without the
# flicker.
_LEVEL, _OVER_MEAN, _LASTING = np.array([[1.0, 1, 1, 0], [1, 1, 1, -1], [1, 1, 0, -1]])
# A jump is shared between the terms like the process noise, plus this variance for the walk. So on
# a steady channel a jump is taken to be permanent.
_LEAST_WALK = 1e-4
# A jump is a change of gain if this share of the levels goes the same way.
_TOGETHER = 0.85


@dataclass(frozen=True)
class Levels:
    mean: Annotated[Floats, Key("mean")]
    """(term, node)"""
    covariance: Annotated[Floats, Key("covariance")]
    """(term * node, term * node)"""

    @classmethod
    def new(cls, covariance: Floats) -> "Levels":
        """Start from levels of zero with this (node, node) covariance, equal to their mean."""
        terms = np.isin(np.arange(_TERMS), [_WALK, _MEAN]) * 1.0
        whole = np.kron(np.outer(terms, terms), covariance).astype(float)
        return cls(np.zeros((_TERMS, len(covariance))), whole)

    @property
    def total(self) -> Floats:
        """(node,): the levels in the latest segment."""
        return _LEVEL.dot(self.mean)

    def now(self, model: WanderModel) -> tuple[Floats, Floats]:
        """Return the mean and covariance of the present levels, minus their running mean.

        The flicker does not last, so it is left out, except for what it adds to the mean power.
        """
        mean, covariance = self._combined(_LASTING)
        return mean + model.flicker / 2, covariance

    def latest(self, share: float) -> tuple[Floats, Floats]:
        """As `now`, with the flicker, and relative to the running mean before the latest segment.

        `share` is the weight that the segment got in the running mean.
        """
        return self._combined(_OVER_MEAN / max(1 - share, 0.5))

    def next(self, model: WanderModel) -> tuple[Floats, Floats]:
        """As `now`, but predicted for the next segment and with the flicker."""
        predicted = Levels(self.mean.copy(), self.covariance.copy())
        _decay(model.decay, predicted.mean, predicted.covariance)
        _add_process_noise(np.sqrt(model.process_noise), model.correlation, predicted.covariance)
        return predicted._combined(_OVER_MEAN)

    def with_uncertainty(self, moves: Floats) -> "Levels":
        """Add the (node, node) covariance `moves` to the random walk, after a step or a gap."""
        covariance = self.covariance.copy()
        covariance[: len(moves), : len(moves)] += moves
        return Levels(self.mean, covariance)

    def updated(self, model: WanderModel, measured: Measurement, share: float) -> "Levels":
        """Predict and update for one segment, which gets the weight `share` in the running mean."""
        mean, covariance, nodes = self.mean.copy(), self.covariance.copy(), len(measured.levels)
        dynamics = model.decay, model.process_noise, model.correlation
        seen = measured.levels, measured.noise
        _predict(*dynamics, *seen, np.empty((5, nodes)), mean, covariance)
        _correct(*seen, share, np.empty((nodes, (_TERMS + 1) * nodes + 1)), mean, covariance)
        return Levels(mean, covariance)

    def _combined(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return the mean and covariance of a weighted sum of the terms."""
        nodes = self.mean.shape[1]
        mean, covariance = np.zeros(nodes), np.zeros((nodes, nodes))
        _add_terms(weights, self.mean, self.covariance, mean, covariance)
        return mean, covariance


@kernel
def _add_terms(
    weights: Floats, means: Floats, covariances: Floats, mean: Floats, covariance: Floats
) -> None:
    nodes = mean.size
    for i in range(len(covariances)):
        term, a = i // nodes, i % nodes
        mean[a] += weights[term] * means[term, a]
        for other in range(_TERMS):
            weight = weights[term] * weights[other]
            for b in range(nodes):
                covariance[a, b] += weight * covariances[i, other * nodes + b]


@kernel
def _decay(decay: Floats, mean: Floats, covariance: Floats) -> None:
    """Multiply the state by `decay`, (term * node,)."""
    nodes = mean.shape[1]
    for i in range(decay.size):
        mean[i // nodes, i % nodes] *= decay[i]
        for j in range(decay.size):
            covariance[i, j] *= decay[i] * decay[j]


@kernel
def _add_process_noise(deviations: Floats, correlation: Floats, covariance: Floats) -> None:
    """`deviations` is (term, node), without the running mean. The terms are independent."""
    nodes = len(correlation)
    for term in range(_MEAN):
        for a in range(nodes):
            for b in range(nodes):
                shared = deviations[term, a] * correlation[a, b] * deviations[term, b]
                covariance[term * nodes + a, term * nodes + b] += shared


@kernel
def _predict(
    decay: Floats,
    process_noise: Floats,
    correlation: Floats,
    levels: Floats,
    noise: Floats,
    scratch: Floats,
    mean: Floats,
    covariance: Floats,
) -> None:
    """Advance the state by a segment, with more process noise where the measured `levels` jump."""
    _decay(decay, mean, covariance)
    nodes, innovation, variance = levels.size, scratch[3], scratch[4]
    gain = precision = 0.0
    least = math.inf
    for a in range(nodes):
        innovation[a], variance[a] = levels[a], noise[a, a]
        for term in range(_MEAN):
            innovation[a] -= mean[term, a]
            variance[a] += process_noise[term, a]
            for other in range(_MEAN):
                variance[a] += covariance[term * nodes + a, other * nodes + a]
        gain += innovation[a] / variance[a]
        precision += 1 / variance[a]
        least = min(least, variance[a])
    # A change of gain is one jump of all levels, and leaves the shape as well known as it was.
    gain, together = gain / precision, 0
    for a in range(nodes):
        together += innovation[a] * gain > 0
    if gain * gain < JUMP * JUMP * least or together / nodes < _TOGETHER:
        gain = 0.0
    for a in range(nodes):
        for b in range(nodes):
            covariance[a, b] += gain * gain
        rest = innovation[a] - gain
        jump = max(rest * rest - JUMP * JUMP * variance[a], 0.0)
        jump /= process_noise[0, a] + process_noise[1, a] + process_noise[2, a] + _LEAST_WALK
        for term in range(_MEAN):
            usual = process_noise[term, a]
            scratch[term, a] = math.sqrt(usual + jump * (usual + _LEAST_WALK * (term == _WALK)))
    _add_process_noise(scratch, correlation, covariance)


@kernel
def _correct(
    levels: Floats, noise: Floats, share: float, joint: Floats, mean: Floats, covariance: Floats
) -> None:
    """Condition the state on each measured level in turn, and then update the running mean.

    Row a of the scratch array `joint` holds measurement a's covariance with the state, its
    covariance with the other measurements, and its innovation.
    """
    nodes, size = levels.size, len(covariance)
    for a in range(nodes):
        row = joint[a]
        for j in range(size):
            row[j] = covariance[a, j] + covariance[nodes + a, j] + covariance[2 * nodes + a, j]
        for b in range(nodes):
            row[size + b] = row[b] + row[nodes + b] + row[2 * nodes + b] + noise[a, b]
        row[-1] = levels[a] - mean[_WALK, a] - mean[_PROCESS, a] - mean[_FLICKER, a]
    for a in range(nodes):
        row, precision = joint[a], 1 / joint[a, size + a]
        for b in range(a + 1, nodes):
            weight = row[size + b] * precision
            for j in range(row.size):
                joint[b, j] -= weight * row[j]
        for i in range(size):
            weight = row[i] * precision
            mean[i // nodes, i % nodes] += weight * row[-1]
            for j in range(size):
                covariance[i, j] -= weight * row[j]
    for a in range(nodes):
        level = mean[_WALK, a] + mean[_PROCESS, a] + mean[_FLICKER, a]
        mean[_MEAN, a] += share * (level - mean[_MEAN, a])
        for j in range(size):
            level = covariance[a, j] + covariance[nodes + a, j] + covariance[2 * nodes + a, j]
            covariance[3 * nodes + a, j] += share * (level - covariance[3 * nodes + a, j])
    for i in range(size):
        row = covariance[i]
        for a in range(nodes):
            level = row[a] + row[nodes + a] + row[2 * nodes + a]
            row[3 * nodes + a] += share * (level - row[3 * nodes + a])
        # Rounding must not make the matrix asymmetric.
        for j in range(i):
            row[j] = covariance[j, i]
