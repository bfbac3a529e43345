"""Wander that is finer than the hats, such as a line that drifts or a tone that comes and goes.

A few accounts of the present detail compete: that the shape is right, that its lines keep their
power while the floor moves, or that it should lean on the last few segments. Each zone of the band
averages them by how well each has predicted there (Raftery, Karny and Ettler 2010). Where nothing
moves the first takes all the weight.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.ndimage import correlate1d

from streampsd.core.arrays import Floats, Singles

MEMORIES = (24.0, 8.0, 2.5)
"""Of the recent means, in frames."""

# Each account's recent mean, the bins over which that is smoothed, and how far it is trusted.
_LEANINGS = (
    (0, 1, 0.7), (0, 7, 0.8),
    (1, 1, 0.3), (1, 1, 0.8), (1, 5, 0.7), (1, 21, 0.7),
    (2, 1, 0.3), (2, 7, 0.5), (2, 21, 0.6),
)  # fmt: skip
_STEADY = 2
_ZONE_BINS = 8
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
    """(account, frequency): the spectrum over the shape."""
    variances: Singles
    """(account, frequency): of the log of each."""

    @classmethod
    def of(cls, recent: Singles, variances: Singles, steady: Floats) -> "Accounts":
        """`recent` is each recent mean over the shape, and `steady` the ratio for steady lines."""
        ratios = np.ones((_STEADY + len(_LEANINGS), len(steady)), np.float32)
        spread = np.zeros_like(ratios)
        ratios[1] = steady
        for row, (mean, width, trust) in enumerate(_LEANINGS, _STEADY):
            kernel, freedom = _kernel(width)
            smoothed = (
                correlate1d(recent[mean], kernel, mode="mirror") if width > 1 else recent[mean]
            )
            ratios[row] = 1 - trust + trust * smoothed
            spread[row] = trust / freedom * variances[mean]
        return cls(ratios, spread)

    def scored(self, scores: Singles, ratio: Floats, weight: Floats) -> Singles:
        """Adds Whittle's log likelihood of a new periodogram, which is `ratio` times the shape."""
        misfit = np.minimum(ratio.astype(np.float32) / self.ratios, _LOUDEST) + np.log(self.ratios)
        misfit *= weight.astype(np.float32)
        new = np.add.reduceat(misfit, np.arange(0, len(ratio), _ZONE_BINS), axis=1)
        scores = _KEPT * scores - np.minimum(new - new.min(axis=0), _WORST_SEGMENT)
        return np.maximum(scores - scores.max(axis=0), -_WORST)

    def averaged(self, scores: Singles) -> tuple[Singles, Singles]:
        """The ratio to the shape, and the variance of its log."""
        heard = correlate1d(scores, [_NEIGHBOURS, 1, _NEIGHBOURS], axis=1, mode="nearest")
        heard += _BAND * np.maximum(scores, -_WORST_IN_BAND).mean(axis=1, keepdims=True)
        heard *= _SCORE_WEIGHT
        heard[0] += _LOG_ODDS_OF_SHAPE
        weights = np.exp(np.maximum(heard - heard.max(axis=0), -60))
        weights /= weights.sum(axis=0)
        weights = np.repeat(weights, _ZONE_BINS, axis=1)[:, : self.ratios.shape[1]]
        ratio, variance = (np.einsum("af,af->f", weights, x) for x in (self.ratios, self.variances))
        return ratio, variance


def no_scores(bins: int) -> Singles:
    """(account, zone)"""
    return np.zeros((_STEADY + len(_LEANINGS), -(-bins // _ZONE_BINS)), np.float32)


@lru_cache
def _kernel(width: int) -> tuple[Floats, float]:
    """A triangle, and how many independent ordinates it averages."""
    kernel = np.bartlett(width + 2)[1:-1]
    return kernel / kernel.sum(), max(width / 2.6, 1.0)
