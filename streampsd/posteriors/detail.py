"""Wander that is finer than the hats, such as a line that drifts or a tone that comes and goes.

A few accounts of the present detail compete: that the shape is right, that its lines keep their
power while the floor moves, or that it should lean on the last few segments. Each zone of the band
averages them by how well each has predicted there (Raftery, Karny and Ettler 2010). Where nothing
moves the first takes all the weight.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from streampsd.core.arrays import Floats, Ints, Singles
from streampsd.inference.compiled import kernel
from streampsd.inference.vector_math import single_log

MEMORIES = (24.0, 8.0, 2.5)
"""Of the recent means, in frames."""

# Each account's recent mean, the bins over which that is smoothed, and how far it is trusted.
_LEANINGS = (
    (0, 1, 0.7), (0, 7, 0.8),
    (1, 1, 0.3), (1, 1, 0.8), (1, 5, 0.7), (1, 21, 0.7),
    (2, 1, 0.3), (2, 7, 0.5), (2, 21, 0.6),
)  # fmt: skip
_STEADY = 2
_ACCOUNTS = _STEADY + len(_LEANINGS)
_REACH = max(width for _, width, _ in _LEANINGS) // 2
# (recent mean, leaning): the share of the one's variance that the other has. A triangle averages
# one independent ordinate for each 2.6 bins of its width.
_SPREADS = np.array(
    [
        [trust / max(width / 2.6, 1) * (mean == row) for mean, width, trust in _LEANINGS]
        for row in range(len(MEMORIES))
    ],
    np.float32,
)
_ZONE_BINS = 8
_ZONE_SUM = np.ones(_ZONE_BINS, np.float32)
# Scores fade over about 64 segments.
_KEPT = 0.985
# No account falls further behind, in one segment and in all, so each can come back.
_WORST_SEGMENT, _WORST = 30.0, 60.0
_LOUDEST = 300.0
# The window makes two bins worth about one ordinate.
_SCORE_WEIGHT = 0.6
# A zone also hears its two neighbours, and the mean of the band, in which none counts too much.
_NEIGHBOURS, _BAND, _WORST_IN_BAND = 0.5, 2.0, 10.0
# Until the scores say otherwise, the shape is taken to be right.
_LOG_ODDS_OF_SHAPE = 6.0


@dataclass(frozen=True)
class Accounts:
    ratios: Singles
    """(account, frequency): the spectrum over the shape, on to the end of the last zone."""
    variances: Floats
    """(recent mean, frequency): of the log of each."""

    @classmethod
    def of(cls, recent: Singles, variances: Floats, steady: Floats) -> "Accounts":
        """`recent` is each recent mean over the shape, and `steady` the ratio for steady lines."""
        bins = len(steady)
        ratios = np.ones((_ACCOUNTS, _zones(bins) * _ZONE_BINS), np.float32)
        ratios[1, :bins] = steady
        _lean(recent.take(_mirrored(bins), axis=1), ratios[_STEADY:])
        return cls(ratios, variances)

    def scored(self, scores: Singles, ratio: Floats, weight: Floats) -> Singles:
        """Adds Whittle's log likelihood of a new periodogram, which is `ratio` times the shape."""
        seen = np.zeros((2, self.ratios.shape[1]), np.float32)
        seen[0, : len(ratio)], seen[1, : len(ratio)] = ratio, weight
        misfit = np.empty_like(self.ratios)
        _misfit(self.ratios, seen[0], seen[1], misfit)
        new = (misfit.reshape(-1, _ZONE_BINS) @ _ZONE_SUM).reshape(scores.shape)
        scores = _KEPT * scores - np.minimum(new - new.min(axis=0), _WORST_SEGMENT)
        return np.maximum(scores - scores.max(axis=0), -_WORST)

    def averaged(self, scores: Singles) -> tuple[Floats, Floats]:
        """The ratio to the shape, and the variance of its log."""
        beside = np.concatenate([scores[:, :1], scores, scores[:, -1:]], axis=1)
        heard = scores + _NEIGHBOURS * (beside[:, :-2] + beside[:, 2:])
        heard += _BAND / scores.shape[1] * np.maximum(scores, -_WORST_IN_BAND).sum(1, keepdims=True)
        heard *= _SCORE_WEIGHT
        heard[0] += _LOG_ODDS_OF_SHAPE
        weights = np.exp(np.maximum(heard - heard.max(axis=0), -60))
        weights /= weights.sum(axis=0)
        ratio, variance = np.empty((2, self.variances.shape[1]))
        _average(
            weights, self.ratios, _SPREADS @ weights[_STEADY:], self.variances, ratio, variance
        )
        return ratio, variance


def no_scores(bins: int) -> Singles:
    """(account, zone)"""
    return np.zeros((_ACCOUNTS, _zones(bins)), np.float32)


def _zones(bins: int) -> int:
    return -(-bins // _ZONE_BINS)


@lru_cache
def _mirrored(bins: int) -> Ints:
    """The bins of whole zones, and those beyond either end that the smoothing reaches."""
    beyond = _zones(bins) * _ZONE_BINS - bins
    return np.pad(np.arange(bins), (_REACH, _REACH + beyond), "reflect")


@kernel
def _lean(recent: Singles, ratios: Singles) -> None:
    """Smooths each leaning's recent mean under a triangle. `recent` is at the `_mirrored` bins."""
    for row in range(len(_LEANINGS)):
        mean, width, trust = _LEANINGS[row]
        ratio, half = ratios[row], width // 2
        for i in range(ratio.size):
            ratio[i] = 1 - trust
        for lag in range(-half, half + 1):
            share = np.float32(trust * (half + 1 - abs(lag)) / (half + 1) ** 2)
            lagged = recent[mean][_REACH + lag :]
            for i in range(ratio.size):
                ratio[i] += share * lagged[i]


@kernel
def _misfit(ratios: Singles, seen: Singles, weight: Singles, out: Singles) -> None:
    """Minus the weighted log likelihood of each account in each bin."""
    for row in range(len(ratios)):
        ratio, misfit = ratios[row], out[row]
        for i in range(seen.size):
            over = min(seen[i] / ratio[i], np.float32(_LOUDEST))
            misfit[i] = weight[i] * (single_log(ratio[i]) + over)


@kernel
def _average(
    weights: Singles,
    ratios: Singles,
    spreads: Singles,
    variances: Floats,
    ratio: Floats,
    variance: Floats,
) -> None:
    """`weights` is (account, zone), and `spreads` is (recent mean, zone)."""
    for i in range(ratio.size):
        zone, mean, spread = i // _ZONE_BINS, np.float32(0), 0.0
        for row in range(_ACCOUNTS):
            mean += weights[row, zone] * ratios[row, i]
        for row in range(len(MEMORIES)):
            spread += spreads[row, zone] * variances[row, i]
        ratio[i], variance[i] = mean, spread
