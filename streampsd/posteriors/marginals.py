"""A posterior of log S, summarised for a row."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from streampsd.conditioning.periodogram import HANN_CORRELATION
from streampsd.core.arrays import Floats, Mask
from streampsd.core.rows import QUANTILES
from streampsd.posteriors.cells import Cells

NORMAL_SCORES = ndtri(QUANTILES)[:, None]


@dataclass(frozen=True)
class Marginals:
    log_psd: Floats
    """(quantile, frequency), natural log."""
    lines: Mask
    """Bins with a level of their own."""
    cells: Cells
    smooth_variance: Callable[[Floats], Floats]
    """The variance of sum(weights * log S) over the cells, for each row of weights."""

    @property
    def deviation(self) -> Floats:
        """The standard deviation of log S that the interval's width stands for."""
        return (self.log_psd[-1] - self.log_psd[0]) / (NORMAL_SCORES[-1] - NORMAL_SCORES[0])

    def integrals(self, weights: Floats, exponent: int) -> Floats:
        """(quantile, row): sum(weights * S**exponent), by the delta method on its log.

        Summing the bins' own quantiles would ignore that their errors partly cancel.
        """
        terms = weights * np.exp(exponent * self.log_psd[1])
        totals = terms.sum(axis=1)
        shares = terms / totals[:, None]
        lines = np.flatnonzero(self.lines)
        variance = HANN_CORRELATION * np.sum(
            (shares[:, lines] * self.deviation[lines]) ** 2, axis=1
        )
        shares[:, lines] = 0
        variance += self.smooth_variance(self.cells.sum(shares))
        return totals * np.exp(NORMAL_SCORES * np.sqrt(variance))
