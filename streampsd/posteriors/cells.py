"""Neighbouring Fourier bins gathered into cells that are even in log frequency."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats, Mask
from streampsd.core.bins import BinGroups


@dataclass(frozen=True)
class Cells(BinGroups):
    position: Floats
    """Of each cell: its log frequency, with the band scaled to [0, 1]."""
    bin_position: Floats

    def at_bins(self, values: Floats) -> Floats:
        """Straight between the cells' centres, and on to the end of the last, widest cell."""
        x, y = self.position, values
        end = y[-1] + (y[-1] - y[-2]) * (1 - x[-1]) / (x[-1] - x[-2])
        return np.interp(self.bin_position, np.append(x, 1), np.append(y, end))

    def weighted_mean(self, values: Floats, weights: Floats | Mask) -> tuple[Floats, Floats]:
        """Each cell's weighted mean, 1 where it has no weight, and its weight."""
        weights = weights.astype(np.float64, copy=False)
        total = self.sum(weights)
        means = np.ones_like(total)
        np.divide(self.sum(values * weights), total, out=means, where=total > 0)
        return means, total

    def typical(self, logs: Floats, reach: int) -> Floats:
        """A running median of the cells' means, which a line cannot lift and a slope survives."""
        padded = np.pad(self.sum(logs) / self.sizes, reach, mode="edge")
        return np.sort(sliding_window_view(padded, 2 * reach + 1))[:, reach]


@lru_cache
def cells_for(plan: Plan, most: int) -> Cells:
    """Fewer than `most` where cells would be narrower than a bin."""
    bins = np.arange(plan.first_bin, plan.last_bin + 1)
    low, high = np.log([bins[0] - 0.5, bins[-1] + 0.5])
    bin_position = (np.log(bins) - low) / (high - low)
    _, starts, sizes = np.unique(
        np.floor(bin_position * most), return_index=True, return_counts=True
    )
    return Cells(starts, sizes, np.add.reduceat(bin_position, starts) / sizes, bin_position)
