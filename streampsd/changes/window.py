"""The recent blocks since the last step, and their mean power over each half segment."""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from scipy.special import digamma

from streampsd.conditioning.blocks import BLOCKS_A_SEGMENT, Blocks, Layout
from streampsd.core.arrays import Floats, Mask, Singles
from streampsd.core.saved import Key
from streampsd.inference.compiled import kernel
from streampsd.inference.vector_math import vector_exp, vector_log

BLOCKS_A_HALF = BLOCKS_A_SEGMENT // 2
WINDOW_HALVES = 80

_CODES_A_NEPER = 40
_WINDOW_BLOCKS = WINDOW_HALVES * BLOCKS_A_HALF
# Where transients hide a whole half segment, the level is taken from so many half segments before
# it, or from its quietest block. Blocks are compared by their mean over so many cells.
_EARLIER_HALVES, _QUIET_CELLS = 4, 15


@dataclass
class Window:
    """The power of the recent blocks, as it was measured. It holds whole half segments."""

    times: Annotated[Floats, Key("times")]
    """(block,): the GPS time of each block's middle."""
    codes: Annotated[NDArray[np.int16], Key("codes")]
    """(block, cell): the log of a cell's mean power, in steps of 1 / `_CODES_A_NEPER`."""
    packed_flags: Annotated[NDArray[np.uint8], Key("dirt")]
    """(block, cell / 8): one bit for each cell, set if it holds a transient."""
    _means: Singles | None = field(default=None, init=False, compare=False, repr=False)
    """(half, cell): what `_log_means` gave for the oldest half segments. It is only a cache."""

    @classmethod
    def of(cls, times: Floats, codes: NDArray[np.int16], layout: Layout) -> "Window":
        """The first segment of a run lacks a block. A flagged copy of the next takes its place."""
        missing = -len(times) % BLOCKS_A_HALF
        times = np.append(times[0] - layout.hop * np.arange(missing, 0, -1), times)
        codes = np.vstack([*[codes[:1]] * missing, codes])
        flagged = np.zeros(codes.shape, bool)
        flagged[:missing] = True
        return cls(times, codes, np.packbits(flagged, axis=1))

    @classmethod
    def of_blocks(cls, blocks: Blocks, layout: Layout) -> "Window":
        codes = np.rint(np.log(blocks.power) * _CODES_A_NEPER).astype(np.int16)
        if len(codes) % BLOCKS_A_HALF:
            return cls.of(blocks.times, codes, layout)
        return cls(blocks.times, codes, np.zeros((len(codes), -(-codes.shape[1] // 8)), np.uint8))

    @property
    def flagged(self) -> Mask:
        return np.unpackbits(self.packed_flags, axis=1, count=self.codes.shape[1]).view(bool)

    @property
    def logs(self) -> Floats:
        return self.codes / _CODES_A_NEPER

    @property
    def half_times(self) -> Floats:
        """(half,): the middle of each half segment."""
        return (self.times[::BLOCKS_A_HALF] + self.times[BLOCKS_A_HALF - 1 :: BLOCKS_A_HALF]) / 2

    def appended(self, later: "Window") -> "Window":
        dropped = max(len(self.times) + len(later.times) - _WINDOW_BLOCKS, 0)
        window = Window(
            np.concatenate((self.times[dropped:], later.times)),
            np.concatenate((self.codes[dropped:], later.codes)),
            np.concatenate((self.packed_flags[dropped:], later.packed_flags)),
        )
        return window._with_means(self._means, slice(dropped // BLOCKS_A_HALF, None))

    def blocks(self, kept: slice) -> "Window":
        return Window(self.times[kept], self.codes[kept], self.packed_flags[kept])

    def since(self, gps: float) -> "Window":
        """The half segments that begin after a time, and at least the last one."""
        first = np.searchsorted(self.times[:-BLOCKS_A_HALF:BLOCKS_A_HALF], gps)
        return self.blocks(slice(int(first) * BLOCKS_A_HALF, None))

    def with_flags(self, flagged: Mask) -> "Window":
        """The window with more cells flagged. `flagged` is (block, cell), for the newest blocks."""
        packed_flags = self.packed_flags.copy()
        packed_flags[-len(flagged) :] |= np.packbits(flagged, axis=1)
        unchanged = (len(self.times) - len(flagged)) // BLOCKS_A_HALF
        return Window(self.times, self.codes, packed_flags)._with_means(
            self._means, slice(unchanged)
        )

    def _with_means(self, means: Singles | None, kept: slice) -> "Window":
        self._means = None if means is None else means[kept]
        return self

    def median(self, layout: Layout) -> Floats:
        """(cell,): the mean power, estimated from the median over the blocks."""
        ordered, count = self.codes.T.astype(np.int32, order="C"), len(self.times)
        ordered.sort()
        twice = ordered[:, count // 2] + ordered[:, (count - 1) // 2]
        return np.exp(twice * (0.5 / _CODES_A_NEPER)) * _mean_over_median(layout)

    def log_power(self, layout: Layout) -> Singles:
        """(half, cell): the log of the mean power in the blocks that hold no transient."""
        cells, bias = self.codes.shape[1], _log_mean_bias(layout)
        codes = np.ascontiguousarray(self.codes).reshape(-1, BLOCKS_A_HALF, cells)
        halves, known = np.empty((len(codes), cells), np.float32), 0
        if self._means is not None:
            known = len(self._means)
            halves[:known] = self._means
        flagged = self.blocks(slice(known * BLOCKS_A_HALF, None)).flagged
        _log_means(codes[known:], flagged.reshape(-1, BLOCKS_A_HALF, cells), bias, halves[known:])
        self._means = halves
        if np.count_nonzero(self.packed_flags):
            halves = halves.copy()
            _fill_hidden(
                codes, self.flagged.reshape(codes.shape), bias, np.empty((5, cells)), halves
            )
        return halves


@lru_cache
def _mean_over_median(layout: Layout) -> Floats:
    """(cell,): for the Gamma distribution of a cell's power (Wilson and Hilferty 1931)."""
    return (1 - 1 / (9 * layout.freedom)) ** -3


@lru_cache
def _log_mean_bias(layout: Layout) -> Floats:
    """(blocks - 1, cell): the bias of the log of a mean of so many blocks, less that of four."""
    shapes = np.arange(1, BLOCKS_A_HALF + 1)[:, None] * layout.freedom
    biases = digamma(shapes) - np.log(shapes)
    return biases - biases[-1]


@kernel
def _log_means(codes: NDArray[np.int16], flagged: Mask, bias: Floats, halves: Singles) -> None:
    """Write the log of the mean power in the clean blocks, or NaN where there is none.

    `codes` and `flagged` are (half, block, cell).
    """
    for half in range(len(halves)):
        for cell in range(halves.shape[1]):
            total, count = 0.0, 0
            for block in range(BLOCKS_A_HALF):
                clean = not flagged[half, block, cell]
                total += clean * vector_exp(codes[half, block, cell] / _CODES_A_NEPER)
                count += clean
            mean = vector_log(total / max(count, 1)) - bias[max(count, 1) - 1, cell]
            halves[half, cell] = mean if count else math.nan


@kernel
def _fill_hidden(
    codes: NDArray[np.int16], flagged: Mask, bias: Floats, scratch: Floats, halves: Singles
) -> None:
    """Replace each NaN by the earlier level, unless even the quietest block has twice its power."""
    values, wide, least = scratch[0], scratch[1], scratch[2]
    quietest, earlier = scratch[3], scratch[4]
    cells = len(values)
    for half in range(len(halves)):
        hidden = False
        for cell in range(cells):
            hidden |= math.isnan(halves[half, cell])
        if not hidden:
            continue
        for block in range(BLOCKS_A_HALF):
            for cell in range(cells):
                values[cell] = codes[half, block, cell]
            _moving_sum(values, wide)
            for cell in range(cells):
                if block == 0 or wide[cell] < least[cell]:
                    least[cell] = wide[cell]
                    quietest[cell] = values[cell] / _CODES_A_NEPER
        count = min(half, _EARLIER_HALVES)
        for cell in range(cells):
            total, clean = 0.0, BLOCKS_A_HALF
            for block in range(BLOCKS_A_HALF):
                clean -= flagged[half, block, cell]
            quietest[cell] -= bias[max(clean, 1) - 1, cell]
            for other in range(half - count, half):
                total += halves[other, cell]
            earlier[cell] = total / count if count else quietest[cell]
            values[cell] = quietest[cell] - earlier[cell]
        _moving_sum(values, wide)
        for cell in range(cells):
            if math.isnan(halves[half, cell]):
                risen = wide[cell] > _QUIET_CELLS * math.log(2)
                halves[half, cell] = quietest[cell] if risen else earlier[cell]


@kernel
def _moving_sum(values: Floats, sums: Floats) -> None:
    """Sum over `_QUIET_CELLS` values around each one. The values are mirrored at both ends."""
    size, total = len(values), 0.0
    for centre in range(1 - _QUIET_CELLS, size):
        total += values[_mirrored(centre + _QUIET_CELLS // 2, size)]
        if centre >= 0:
            sums[centre] = total
            total -= values[_mirrored(centre - _QUIET_CELLS // 2, size)]


@kernel
def _mirrored(index: int, size: int) -> int:
    return max(min(max(index, -1 - index), 2 * size - 1 - index, size - 1), 0)
