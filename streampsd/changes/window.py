"""The blocks since the last change, and their means over half segments, which are called ticks."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d
from scipy.special import digamma

from streampsd.conditioning.blocks import BLOCKS_A_SEGMENT, Blocks, Layout
from streampsd.core.arrays import Floats, Mask, Singles
from streampsd.inference.compiled import kernel
from streampsd.inference.vector_math import vector_log

BLOCKS_A_TICK = BLOCKS_A_SEGMENT // 2
WINDOW_TICKS = 80

_CODES_A_NEPER = 40
# The power of a block that lies so many codes under the loudest of its tick. The last is nothing.
_POWERS = np.exp(-np.arange(20 * _CODES_A_NEPER) / _CODES_A_NEPER)
_WINDOW_BLOCKS = WINDOW_TICKS * BLOCKS_A_TICK
# The quietest block is picked over this many cells, so that chance has little say.
_QUIET_CELLS = 15


@dataclass(frozen=True)
class Window:
    """Power is kept unwhitened, so that all blocks compare alike. It holds whole ticks."""

    times: Floats
    codes: NDArray[np.int16]
    """(block, cell): the log of a cell's mean power, packed."""
    dirt: NDArray[np.uint8]
    """(block, cell / 8): a bit for each cell that holds a transient."""

    @classmethod
    def of(cls, times: Floats, codes: NDArray[np.int16], layout: Layout) -> "Window":
        """The first segment of a run lacks a block. A copy fills its place, marked as unfit."""
        missing = -len(times) % BLOCKS_A_TICK
        times = np.append(times[0] - layout.hop * np.arange(missing, 0, -1), times)
        codes = np.vstack([*[codes[:1]] * missing, codes])
        dirty = np.zeros(codes.shape, bool)
        dirty[:missing] = True
        return cls(times, codes, np.packbits(dirty, axis=1))

    @classmethod
    def of_blocks(cls, blocks: Blocks, layout: Layout) -> "Window":
        codes = np.rint(np.log(blocks.power) * _CODES_A_NEPER).astype(np.int16)
        if len(codes) % BLOCKS_A_TICK:
            return cls.of(blocks.times, codes, layout)
        return cls(blocks.times, codes, np.zeros((len(codes), -(-codes.shape[1] // 8)), np.uint8))

    @property
    def dirty(self) -> Mask:
        return np.unpackbits(self.dirt, axis=1, count=self.codes.shape[1]).view(bool)

    @property
    def logs(self) -> Floats:
        return self.codes / _CODES_A_NEPER

    @property
    def tick_times(self) -> Floats:
        return self.times.reshape(-1, BLOCKS_A_TICK).sum(axis=1) / BLOCKS_A_TICK

    def then(self, later: "Window") -> "Window":
        pairs = zip(vars(self).values(), vars(later).values(), strict=True)
        return Window(*(np.concatenate(pair)[-_WINDOW_BLOCKS:] for pair in pairs))

    def blocks(self, kept: slice) -> "Window":
        return Window(self.times[kept], self.codes[kept], self.dirt[kept])

    def since(self, gps: float) -> "Window":
        """The ticks that begin after a time, and at least the last one."""
        first = np.searchsorted(self.times[:-BLOCKS_A_TICK:BLOCKS_A_TICK], gps)
        return self.blocks(slice(int(first) * BLOCKS_A_TICK, None))

    def soiled(self, dirty: Mask) -> "Window":
        """With more cells marked in the newest blocks."""
        dirt = self.dirt.copy()
        dirt[-len(dirty) :] |= np.packbits(dirty, axis=1)
        return replace(self, dirt=dirt)

    def median(self, layout: Layout) -> Floats:
        """Each cell's mean power, as its median tells it."""
        ordered = np.sort(self.codes.T.astype(np.int32), axis=1)
        count = len(self.times)
        middle = (ordered[:, count // 2] + ordered[:, (count - 1) // 2]) / 2 / _CODES_A_NEPER
        return np.exp(middle) / (1 - 1 / (9 * layout.freedom)) ** 3

    def ticks(self, layout: Layout) -> Singles:
        """(tick, cell): the log of the mean power in the clean blocks."""
        lower, shape = _lower(layout), (len(self.times) // BLOCKS_A_TICK, self.codes.shape[1])
        ticks, counts = np.empty(shape, np.float32), np.empty(shape, np.uint8)
        codes, dirt = np.ascontiguousarray(self.codes), np.ascontiguousarray(self.dirt)
        _clean_means(codes, dirt, lower, np.empty((2, shape[1])), ticks, counts)
        if counts.all():
            return ticks
        # With no clean block, the level stays as it was, unless even the quietest is higher.
        for tick in np.flatnonzero(~counts.all(axis=1)):
            lost = counts[tick] == 0
            logs = self.blocks(slice(tick * BLOCKS_A_TICK, (tick + 1) * BLOCKS_A_TICK)).logs
            wide = uniform_filter1d(logs, _QUIET_CELLS, axis=1)
            quietest = logs[wide.argmin(axis=0), np.arange(len(lost))] - lower[0]
            if tick:
                usual = ticks[max(tick - 4, 0) : tick].mean(axis=0)
                risen = uniform_filter1d(quietest - usual, _QUIET_CELLS) > np.log(2)
                quietest = np.where(risen, quietest, usual)
            ticks[tick, lost] = quietest[lost]
        return ticks


@lru_cache
def _lower(layout: Layout) -> Floats:
    """(blocks - 1, cell): by how much the log of a mean of fewer blocks than a tick's lies off."""
    shapes = np.arange(1, BLOCKS_A_TICK + 1)[:, None] * layout.freedom
    bias = digamma(shapes) - np.log(shapes)
    return bias - bias[-1]


@kernel
def _clean_means(
    codes: NDArray[np.int16],
    dirt: NDArray[np.uint8],
    lower: Floats,
    scratch: Floats,
    ticks: Singles,
    counts: NDArray[np.uint8],
) -> None:
    """Writes each tick's log mean power over its clean blocks, and how many those are."""
    tops, means = scratch[0], scratch[1]
    for tick in range(len(ticks)):
        first, soiled = tick * BLOCKS_A_TICK, 0
        blocks, bits = codes[first : first + BLOCKS_A_TICK], dirt[first : first + BLOCKS_A_TICK]
        for byte in bits.flat:
            soiled |= byte
        for cell in range(means.size):
            clean, top, total, count = (1 << BLOCKS_A_TICK) - 1, -(1 << 15), 0.0, 0
            if soiled:
                for block in range(BLOCKS_A_TICK):
                    clean ^= (bits[block, cell >> 3] >> (7 - (cell & 7)) & 1) << block
            for block in range(BLOCKS_A_TICK):
                if clean >> block & 1:
                    top, count = max(top, blocks[block, cell]), count + 1
            for block in range(BLOCKS_A_TICK):
                if clean >> block & 1:
                    total += _POWERS[min(max(top - blocks[block, cell], 0), len(_POWERS) - 1)]
            tops[cell] = top * (1 / _CODES_A_NEPER) - lower[max(count - 1, 0), cell]
            means[cell], counts[tick, cell] = total, count
        for cell in range(means.size):
            mean = max(means[cell], 1.0) / max(counts[tick, cell], 1)
            ticks[tick, cell] = tops[cell] + vector_log(mean)
