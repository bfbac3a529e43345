"""Which bins of a mean periodogram have a level of their own, and the posterior of that level.

The mean of m periodograms is Gamma(m) / m times the true level, whatever the window.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import digamma, gammainc, gammainccinv, gammaincinv

from streampsd.core.arrays import Floats, Ints, Mask
from streampsd.core.rows import QUANTILES

# Chances that a bin of plain noise passes each test.
_PEAK_CHANCE = 3e-5
_SHOULDER_CHANCE = 0.15
_NOTCH_CHANCE = 1e-6


@dataclass(frozen=True)
class GammaTable:
    """Each array is indexed by the number of periodograms."""

    peak: Floats
    shoulder: Floats
    notch: Floats
    kept_mean: Floats
    """Of the bins that are not peaks: under 1, since the highest were taken out."""
    log_mean: Floats
    log_quantiles: Floats
    """(quantile, m): of the level over the mean periodogram, under the prior 1 / level."""


@lru_cache
def gamma_table(most: int) -> GammaTable:
    m = np.maximum(np.arange(most + 1), 1.0)
    peak = gammainccinv(m, _PEAK_CHANCE)
    return GammaTable(
        peak=peak / m,
        shoulder=gammainccinv(m, _SHOULDER_CHANCE) / m,
        notch=gammaincinv(m, _NOTCH_CHANCE) / m,
        kept_mean=gammainc(m + 1, peak) / gammainc(m, peak),
        log_mean=digamma(m) - np.log(m),
        log_quantiles=np.log(m / gammainccinv(m, np.array(QUANTILES)[:, None])),
    )


def find_lines(ratio: Floats, counts: Ints, table: GammaTable) -> Mask:
    """Peaks over the smooth level with the shoulders that touch them, and notches."""
    peaks = ratio > table.peak[counts]
    return with_shoulders(peaks, ratio > table.shoulder[counts]) | (ratio < table.notch[counts])


def with_shoulders(peaks: Mask, raised: Mask) -> Mask:
    """The runs of raised bins that hold a peak. Every peak is raised."""
    run = np.cumsum(~raised)
    held = np.zeros(run[-1] + 1, bool)
    held[run[peaks]] = True
    return raised & held[run]
