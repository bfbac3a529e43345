"""The parameters of each level's wander, as posterior means given its Allan variances.

A level is the sum of white noise (flicker), a Gauss-Markov process and a random walk. Each point of
a parameter grid predicts the Allan variances, and the measured ones are scaled chi-square.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from typing import Annotated

import numpy as np

from streampsd.core.arrays import Floats, Singles
from streampsd.core.saved import Key
from streampsd.inference.compiled import kernel
from streampsd.inference.vector_math import single_log
from streampsd.wander.allan import LAGS, AllanVariances

JUMP = 4.0
"""A level that moves by more than so many standard deviations has jumped."""

# The grid: standard deviations of the log power, and time constants in segments.
_FLICKERS = (0.0, 0.05, 0.1, 0.2, 0.35, 0.6, 1.0)
_SIZES = (0.0, 0.02, 0.04, 0.07, 0.11, 0.17, 0.27, 0.42, 0.65, 1.0, 1.6)
_MEMORIES = (2.0, 5.0, 12.0, 30.0)
_DRIFTS = (0.0, 0.004, 0.015, 0.05)
# For flicker, process and walk: the prior probability of absence, and the Cauchy scale if present.
_PRIORS = (0.8, 0.1), (0.6, 0.05), (0.8, 0.005)

# Overlapping differences give this many degrees of freedom for each span's length of data.
_FREEDOM_A_SPAN = 0.7
# A level has too few data of its own, so its prior is in part the others' posteriors.
_OWN_PRIOR, _NEIGHBOURS, _ALL_LEVELS = 0.3, 0.35, 0.35
# The prior log odds that no level wanders, and the least probability left for the opposite.
_LOG_ODDS_OF_STILL, _LEAST_MOVING = -1.0, 0.2
# A random walk has no stationary variance, so its variance after so many segments is reported.
_WALK_SEGMENTS = 64
_PRIOR_CORRELATION, _MOST_CORRELATION = 0.4, 0.99


@dataclass(frozen=True)
class WanderModel:
    """Arrays are (node,). The first three are variances of the log power."""

    flicker: Annotated[Floats, Key("flicker")]
    size: Annotated[Floats, Key("size")]
    """The stationary variance of the Gauss-Markov process."""
    drift: Annotated[Floats, Key("drift")]
    """The variance that the random walk gains in a segment."""
    memory: Annotated[Floats, Key("memory")]
    """The time constant of the Gauss-Markov process, in segments."""
    adjacent_correlation: Annotated[Floats, Key("links")]
    """(node - 1,): the correlation of each level's process noise with the next level's."""

    @cached_property
    def process_noise(self) -> Floats:
        """(term, node): the variance added each segment to the walk, process and flicker."""
        return np.array([self.drift, self.size * -np.expm1(-2 / self.memory), self.flicker])

    @cached_property
    def least_jump(self) -> Floats:
        """(node,): a level that moves this far in a segment has jumped."""
        return JUMP * np.sqrt(self.process_noise.sum(axis=0))

    @cached_property
    def decay(self) -> Floats:
        """(term * node,): what a segment leaves of the walk, process, flicker and running mean."""
        decay = np.ones((4, len(self.memory)))
        decay[1], decay[2] = np.exp(-1 / self.memory), 0
        return decay.ravel()

    @cached_property
    def correlation(self) -> Floats:
        """(node, node): the correlation of the process noise, as a Markov chain over the nodes."""
        place = np.zeros(len(self.memory))
        np.log(np.maximum(self.adjacent_correlation, 1e-6)).cumsum(out=place[1:])
        return np.exp(-np.abs(place[:, None] - place))

    def in_bands(self, shares: Floats) -> Floats:
        """Return (2, band): the standard deviation of log power, and its time constant in segments.

        `shares` is (band, node), and each of its rows adds up to 1.
        """
        out = np.empty((2, len(shares)))
        _fill_bands(self.flicker, self.size, self.drift, self.memory, shares, out)
        return out


@kernel
def _fill_bands(
    flicker: Floats, size: Floats, drift: Floats, memory: Floats, shares: Floats, out: Floats
) -> None:
    """The time constant is the geometric mean of the three terms', weighted by their variances."""
    for band in range(len(shares)):
        variance = logs = 0.0
        for node in range(size.size):
            share, walk = shares[band, node], drift[node] * _WALK_SEGMENTS
            variance += share * (flicker[node] + size[node] + walk)
            logs += share * (flicker[node] * math.log(0.5) + walk * math.log(_WALK_SEGMENTS))
            logs += share * size[node] * math.log(memory[node])
        out[0, band], out[1, band] = math.sqrt(variance), math.exp(logs / variance)


def fit_model(allan: AllanVariances) -> WanderModel:
    moments, predicted, prior = _grid()
    nodes = allan.counts.shape[1]
    # The arrays are (node, point of the grid).
    evidence = np.zeros((nodes, len(prior)), np.float32)
    correlation = np.full(nodes - 1, _PRIOR_CORRELATION)
    if lags := np.count_nonzero(allan.counts.min(axis=1)):
        freedom = _FREEDOM_A_SPAN * (allan.counts[:lags] / LAGS[:lags, None] + 0.5)
        _add_evidence(allan.squares, allan.measurement_part, freedom, predicted, evidence)
        _fill_correlation(allan.squares, allan.measurement_part, freedom, correlation)
    evidence -= evidence.max(axis=1, keepdims=True)
    likelihood = np.exp(np.maximum(evidence, -60))
    marginal = likelihood.dot(prior)
    # The weights lack the factor `prior`, which is in `moments`.
    weights = likelihood * (_OWN_PRIOR + (_borrowed(nodes) / marginal).dot(likelihood))
    sums = moments.dot(weights.T).astype(float)
    # The grid's first point has no wander. The evidence for it multiplies over the levels.
    log_odds = _LOG_ODDS_OF_STILL + float(np.log(likelihood[:, 0] / marginal).sum())
    moving = max(0.5 - math.tanh(log_odds / 2) / 2, _LEAST_MOVING)
    flicker, size, innovation, drift = moving / sums[0] * sums[1:]
    return WanderModel(flicker, size, drift, -2 / np.log1p(-innovation / size), correlation)


@lru_cache
def _borrowed(nodes: int) -> Singles:
    """Return (node, node): the weight of the column's own posterior in the row's prior."""
    beside = np.eye(nodes, k=1) + np.eye(nodes, k=-1)
    beside /= beside.sum(axis=1, keepdims=True)
    return (_ALL_LEVELS / nodes + _NEIGHBOURS * beside).astype(np.float32)


@kernel
def _add_evidence(
    squares: Floats, measurement_part: Floats, freedom: Floats, predicted: Singles, out: Singles
) -> None:
    """Add the chi-square log likelihood of each point of the grid. `freedom` is (lag, node)."""
    for node in range(len(out)):
        for lag in range(len(freedom)):
            seen, error = np.float32(squares[lag, 0, node]), measurement_part[lag, 0, node]
            weight = np.float32(freedom[lag, node] / 2)
            for point in range(out.shape[1]):
                total = predicted[lag, point] + np.float32(error)
                out[node, point] -= weight * (seen / total + single_log(total))


@kernel
def _fill_correlation(
    squares: Floats, measurement_part: Floats, freedom: Floats, out: Floats
) -> None:
    """Estimate the correlation of adjacent levels from all lags, each scaled to a like size."""
    nodes, before, shared = freedom.shape[1], 0.0, 0.0
    for node in range(nodes):
        own = with_next = total = 0.0
        for lag in range(len(freedom)):
            scale = 0.0
            for other in range(nodes):
                scale += max(squares[lag, 0, other], measurement_part[lag, 0, other])
            weight = freedom[lag, node] * nodes / scale
            own += weight * (squares[lag, 0, node] - measurement_part[lag, 0, node])
            with_next += weight * (squares[lag, 1, node] - measurement_part[lag, 1, node])
            total += freedom[lag, node]
        # The prior weighs as much as the sums' own scatter.
        own = max(own, 0.0) + math.sqrt(total)
        if node:
            out[node - 1] = min(max(shared / math.sqrt(own * before), 0.0), _MOST_CORRELATION)
        before, shared = own, with_next + _PRIOR_CORRELATION * math.sqrt(total)


@lru_cache
def _grid() -> tuple[Singles, Singles, Singles]:
    """Return the grid's points, along the last axis of three arrays.

    The first holds the prior times 1, the flicker, the size, the process's innovation variance and
    the drift. The second holds the Allan variances at each lag, and the third is the prior.
    """
    points = [p for p in product(_FLICKERS, _SIZES, _DRIFTS, _MEMORIES) if p[1] or p[3] == 2]
    *sizes, memory = np.array(points).T[:, :, None]
    prior = np.ones_like(memory)
    for values, (absent, scale) in zip(sizes, _PRIORS, strict=True):
        weights = (values > 0) / (1 + (values / scale) ** 2)
        prior *= (1 - absent) * weights / weights.sum() + absent * (values == 0) / sum(values == 0)
    flicker, size, drift = (values**2 for values in sizes)
    keep = np.exp(-1 / memory)
    lost = (1 - keep**LAGS) / (LAGS * (1 - keep))
    within = ((1 + keep) - 2 * keep * lost) / (LAGS * (1 - keep))
    allan = 2 * flicker / LAGS + 2 * size * (within - keep * lost**2)
    allan += drift * (2 * LAGS**2 + 1) / (3 * LAGS)
    prior /= prior.sum()
    moments = prior * np.hstack([np.ones_like(size), flicker, size, size * (1 - keep**2), drift])
    return (
        moments.T.astype(np.float32, "C"),
        allan.T.astype(np.float32, "C"),
        prior[:, 0].astype(np.float32),
    )
