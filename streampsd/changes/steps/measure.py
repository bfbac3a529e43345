"""The band, the size and the time of a step that has been found."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated

import numpy as np

from streampsd.changes.steps.bands import BandLevels, search_bands
from streampsd.changes.steps.timing import PowerTrack, step_time
from streampsd.changes.window import BLOCKS_A_HALF, Window
from streampsd.conditioning.blocks import CORRELATION, Layout
from streampsd.core.arrays import Floats, Mask, Singles
from streampsd.core.saved import Key

# The penalty in chi-square for each edge of a step's band that is not an end of the spectrum.
_EDGE_COST = 6.0
# A step this large clicks, so its time is taken from several parts of its band.
_CLICKING_RATIO = 3.0
_MOST_PARTS, _LEAST_PART_SHAPE = 4, 30


@dataclass(frozen=True)
class Step:
    """A step's time with its 90% interval, its cells, and the natural log of its power ratio."""

    gps: Annotated[float, Key("gps")]
    gps_low: Annotated[float, Key("gps_low")]
    gps_high: Annotated[float, Key("gps_high")]
    first_cell: Annotated[int, Key("first_cell")]
    end_cell: Annotated[int, Key("end_cell")]
    log_ratio: Annotated[float, Key("log_ratio")]

    @property
    def cells(self) -> slice:
        return slice(self.first_cell, self.end_cell)


@dataclass(frozen=True)
class Spectrogram:
    """The window's log power in each half segment. Slices of time count half segments."""

    window: Window
    log_power: Singles
    """(half, cell)"""
    bands: BandLevels
    layout: Layout

    def level(
        self, cells: slice, reference: Floats | Singles, apart: Sequence[slice] = ()
    ) -> Floats:
        """(half,): the weighted mean over `cells` of the log power less `reference`.

        `reference` is (cell,). The cells in `apart` get almost no weight.
        """
        weights = self.bands.cell_weights.copy()
        for each in apart:
            weights[each] *= 1e-3
        weights = weights[cells]
        return (self.log_power[:, cells] - reference[cells]) @ weights / max(weights.sum(), 1e-9)

    def noise_variance(self, cells: slice) -> float:
        """The variance that `level` has in Gaussian noise."""
        weights, variances = self.bands.cell_weights[cells], search_bands(self.layout).cell_variance
        return float(weights**2 @ variances[cells] / max(weights.sum(), 1e-9) ** 2)

    def mean(self, stretch: slice) -> Floats:
        return self.log_power[stretch].mean(axis=0, dtype=float)

    def changed_cells(self, near: slice, before: slice, after: slice) -> tuple[slice, float]:
        """Find the run of cells that shifted most significantly between two stretches of time.

        The run must touch the cells `near`. Returns it, and its shift in log power.
        """
        weights = self.bands.cell_weights / (1 / _length(before) + 1 / _length(after))
        moved = self.mean(after) - self.mean(before)
        total, sums = (np.append(0, np.cumsum(each)) for each in (weights, weights * moved))
        low, high = np.arange(near.stop)[:, None], np.arange(near.start + 1, len(total))
        weight, shift = np.maximum(total[high] - total[low], 1e-9), sums[high] - sums[low]
        sign = np.sign(sums[near.stop] - sums[near.start])
        significance = np.where(high > low, np.maximum(sign * shift, 0) ** 2 / weight, -np.inf)
        significance -= _EDGE_COST * ((low > 0) * 1 + (high < len(weights)))
        row, column = np.unravel_index(np.argmax(significance), significance.shape)
        return slice(int(row), int(high[column])), float((shift / weight)[row, column])

    def step(self, cells: slice, log_ratio: float, before: slice, after: slice) -> Step:
        """Estimate the time of a step in these cells, which lies near the end of `before`."""
        window = self.window.blocks(_blocks(slice(before.start, after.stop)))
        early = _blocks(slice(0, _length(before)))
        late = _blocks(slice(after.start - before.start, after.stop - before.start))
        flagged = window.flagged[:, cells]
        clean: Mask = ~np.logical_or.reduce(flagged, axis=1)
        power = np.exp(np.clip(window.logs - self.mean(before), -300, 300))
        # A transient seldom covers a whole wide band, so the rest can still tell the time.
        split = abs(log_ratio) > math.log(_CLICKING_RATIO) or not clean.all()
        tracks = []
        for part in self._parts(cells) if split else [cells]:
            weights = self.bands.cell_weights[part]
            series = power[:, part] @ weights / weights.sum()
            shapes = self.layout.widths[part] / CORRELATION
            shape = weights.sum() ** 2 / np.sum(weights**2 / shapes)
            sides = [_inner(series[side], clean[side]) for side in (early, late)]
            levels = (max(float(side.mean()), 1e-100) for side in sides)
            tracks.append(PowerTrack(series, shape / _scatter(sides, shape), *levels))
        around = early.stop + BLOCKS_A_HALF // 2
        low, gps, high = step_time(window.times, clean, tracks, around, self.layout.duration)
        return Step(float(gps), float(low), float(high), cells.start, cells.stop, log_ratio)

    def _parts(self, cells: slice) -> list[slice]:
        """Split the cells into a few parts of equal weight."""
        weights = self.bands.cell_weights
        sums = np.cumsum(weights[cells]) / BLOCKS_A_HALF
        count = int(np.clip(sums[-1] // _LEAST_PART_SHAPE, 1, _MOST_PARTS))
        ends = cells.start + np.searchsorted(sums, sums[-1] * np.arange(1, count) / count)
        parts = (slice(*pair) for pair in pairwise(np.unique([cells.start, *ends, cells.stop])))
        return [part for part in parts if weights[part].any()]


def _length(stretch: slice) -> int:
    return int(stretch.stop - stretch.start)


def _blocks(stretch: slice) -> slice:
    return slice(stretch.start * BLOCKS_A_HALF, stretch.stop * BLOCKS_A_HALF)


def _inner(power: Floats, clean: Mask) -> Floats:
    """The clean blocks, without those at the ends, which may hold a part of a step."""
    power = power[clean] if clean.any() else power
    return power[1:-1] if len(power) > 4 else power


def _scatter(stretches: list[Floats], shape: float) -> float:
    """The variance of half segments about their stretch's level, over that of Gaussian noise."""
    squares, freedom = 0.0, 0
    for power in stretches:
        if (halves := len(power) // BLOCKS_A_HALF) > 1:
            means = power[: halves * BLOCKS_A_HALF].reshape(halves, -1).mean(axis=1)
            squares += float(np.log(means + 1e-300).var()) * halves
            freedom += halves - 1
    return max(squares / max(freedom, 1) * BLOCKS_A_HALF * shape, 1.0)
