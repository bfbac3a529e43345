"""The window as the change points see it: whitened, without lines, summed into bands."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from streampsd.changes.blocks import CORRELATION, Layout, Window
from streampsd.changes.rjmcmc import OCCAM, range_prior
from streampsd.core.arrays import Floats, Ints, Mask, Singles

# Running sums lose what is far below the mean.
_LEAST_LEVEL = 1e-9
_GROUP = 4
_LEAST_PART = 30


@dataclass(frozen=True)
class Contrast:
    """How two stretches differ, in the range of cells where that is clearest."""

    cells: slice
    ratio: float
    """After over before."""
    log_bayes_factor: float

    @property
    def size(self) -> float:
        return max(self.ratio, 1 / self.ratio)


@dataclass(frozen=True)
class Evidence:
    """Stretches are slices of the clean blocks."""

    layout: Layout
    all_times: Floats
    clean: Mask
    cells: Singles
    """(block, cell), transients included: power over the cell's mean."""
    weights: Floats
    """Each cell's Gamma shape in one block. Zero at a line."""
    power: Floats
    """(clean block, band), with the means `shapes`."""
    shapes: Floats

    @classmethod
    def of(cls, window: Window, clean: Mask, masked: Mask, layout: Layout) -> "Evidence":
        cells = window.whitened(clean)
        weights = np.where(masked, 0.0, layout.widths / CORRELATION)
        starts = layout.band_edges[:-1]
        shapes = np.add.reduceat(weights, starts)
        power = np.add.reduceat(cells[clean] * weights.astype(np.float32), starts, axis=1)
        power = np.maximum(power, _LEAST_LEVEL * shapes)
        excess = _excess_variance(power, shapes)
        weights /= np.repeat(excess, np.diff(layout.band_edges))
        return cls(layout, window.times, clean, cells, weights, power / excess, shapes / excess)

    @property
    def times(self) -> Floats:
        return self.all_times[self.clean]

    def series(self, cells: slice) -> tuple[Floats, float]:
        """Every block's mean power in a range of cells, and its Gamma shape."""
        weights = self.weights[cells]
        return self.cells[:, cells] @ weights / weights.sum(), float(weights.sum())

    def parts(self, cells: slice) -> list[slice]:
        """A range in up to four parts of about equal weight, none of them small."""
        sums = np.cumsum(self.weights[cells])
        count = int(np.clip(sums[-1] // _LEAST_PART, 1, 4))
        ends = cells.start + np.searchsorted(sums, sums[-1] * np.arange(1, count) / count)
        return [
            slice(*pair)
            for pair in pairwise(np.unique([cells.start, *ends, cells.stop]))
            if self.weights[slice(*pair)].any()
        ]

    def contrast(self, before: slice, after: slice) -> Contrast:
        prior = range_prior(len(self.shapes)).log_probability
        allowed = np.flatnonzero(prior > -np.inf)
        low, high = np.divmod(allowed, len(self.shapes) + 1)
        sides = self.power[before], self.power[after]
        best, ratio, log_factor = _clearest(sides, self.shapes, low, high, prior[allowed])
        edges = self.layout.band_edges
        return Contrast(slice(int(edges[low[best]]), int(edges[high[best]])), ratio, log_factor)

    def ratio(self, cells: slice, before: slice, after: slice) -> float:
        """The most likely common ratio, with each cell's own level fitted to both stretches."""
        clean = self.cells[self.clean][:, cells].astype(float)
        early, late = inner(clean[before]), inner(clean[after])
        sums, weights = (early.sum(axis=0), late.sum(axis=0)), self.weights[cells]
        ratio = weights @ sums[1] / (weights @ sums[0]) * len(early) / len(late)
        for _ in range(8):
            share = np.average(sums[1] / (sums[1] + ratio * sums[0]), weights=weights)
            ratio *= share / max(1 - share, 1e-9) * len(early) / len(late)
        return float(ratio)

    def sharpened(self, coarse: Contrast, before: slice, after: slice) -> Contrast:
        """The same, with the range's inner ends moved to the best cells nearby."""
        count = len(self.weights)
        reach = int(np.diff(self.layout.band_edges).max())
        ends = [
            np.arange(max(end - reach, 0), min(end + reach, count) + 1)
            if 0 < end < count
            else [end]
            for end in (coarse.cells.start, coarse.cells.stop)
        ]
        low, high = (grid.ravel() for grid in np.meshgrid(*ends))
        clean = self.cells[self.clean]
        sides = clean[before] * self.weights, clean[after] * self.weights
        best, ratio, _ = _clearest(sides, self.weights, low, high, np.zeros(len(low)))
        return Contrast(slice(int(low[best]), int(high[best])), ratio, coarse.log_bayes_factor)


def inner(stretch: Floats) -> Floats:
    """Without the end blocks, which may hold a part of a step."""
    return stretch[1:-1] if len(stretch) > 4 else stretch


def _clearest(
    sides: tuple[Floats, Floats], shapes: Floats, low: Ints, high: Ints, log_prior: Floats
) -> tuple[int, float, float]:
    """The most probable range, its ratio, and the log Bayes factor of a change in any range."""
    sums = np.zeros((3, len(shapes) + 1))
    np.cumsum([sides[0].sum(axis=0), sides[1].sum(axis=0), shapes], axis=1, out=sums[:, 1:])
    before, after, shape = sums[:, high] - sums[:, low]
    usable = shape > 1e-9
    if not usable.any():
        return 0, 1.0, -np.inf
    early, late = len(sides[0]), len(sides[1])
    ratio = np.maximum(after / late, 1e-300) / np.maximum(before / early, 1e-300)
    share, shape = late / (early + late), np.maximum(shape, 1e-9)
    gain = shape * (early + late) * (np.log(1 - share + share * ratio) - share * np.log(ratio))
    log_factor = gain + OCCAM - np.log(shape * early * share) / 2 + log_prior
    best = int(np.argmax(np.where(usable, log_factor, -np.inf)))
    total = np.exp(log_factor[usable] - log_factor[best]).sum()
    return best, float(ratio[best]), float(log_factor[best] + np.log(total))


def _excess_variance(power: Floats, shapes: Floats) -> Floats:
    """How much more each band flickers than Gaussian noise would, where that is beyond doubt.

    A median of differences between half segments, which a few steps do not move.
    """
    groups = len(power) // _GROUP
    if groups < 6:
        return np.ones(len(shapes))
    sums = power[-groups * _GROUP :].reshape(groups, _GROUP, -1).sum(axis=1)
    squares = np.sort(np.diff(np.log(sums + 1e-300), axis=0) ** 2, axis=0)[(groups - 2) // 2]
    expected = 0.455 * 2 / (_GROUP * np.maximum(shapes, 1e-9))
    return np.maximum(squares / expected / (1 + 5 / np.sqrt(groups)), 1)
