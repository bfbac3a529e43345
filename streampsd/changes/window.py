"""The blocks since the last change, and their means over half segments, which are called ticks."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d
from scipy.special import digamma

from streampsd.conditioning.blocks import BLOCKS_A_SEGMENT, Blocks, Layout
from streampsd.core.arrays import Floats, Mask, Singles

BLOCKS_A_TICK = BLOCKS_A_SEGMENT // 2
WINDOW_TICKS = 80

_CODES_A_NEPER = 40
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
        return cls.of(blocks.times, codes, layout)

    @property
    def dirty(self) -> Mask:
        return np.unpackbits(self.dirt, axis=1, count=self.codes.shape[1]).view(bool)

    @property
    def logs(self) -> Floats:
        return self.codes / _CODES_A_NEPER

    @property
    def tick_times(self) -> Floats:
        return self.times.reshape(-1, BLOCKS_A_TICK).mean(axis=1)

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
        codes = self.codes.reshape(-1, BLOCKS_A_TICK, self.codes.shape[1])
        logs = codes * np.float32(1 / _CODES_A_NEPER)
        top = logs.max(axis=1)
        power = np.exp(np.maximum(logs - top[:, None], -80))
        ticks = np.log(power.sum(axis=1) / BLOCKS_A_TICK) + top
        soiled = np.flatnonzero(self.dirt.reshape(len(codes), -1).any(axis=1))
        if not soiled.size:
            return ticks
        clean = ~self.dirty.reshape(codes.shape)[soiled]
        count = clean.sum(axis=1)
        # The log of a mean of fewer blocks lies lower.
        shapes = np.arange(1, BLOCKS_A_TICK + 1)[:, None] * layout.freedom
        bias = digamma(shapes) - np.log(shapes)
        lower = np.take_along_axis(bias - bias[-1], np.maximum(count - 1, 0), axis=0)
        means = np.sum(power[soiled] * clean, axis=1) / np.maximum(count, 1)
        ticks[soiled] = np.log(np.maximum(means, 1e-37)) + top[soiled] - lower
        # With no clean block, the level stays as it was, unless even the quietest is higher.
        for row in np.flatnonzero((count == 0).any(axis=1)):
            tick, lost = soiled[row], count[row] == 0
            wide = uniform_filter1d(logs[tick], _QUIET_CELLS, axis=1)
            quietest = np.take_along_axis(logs[tick], wide.argmin(axis=0)[None], axis=0)[0]
            quietest = quietest - lower[row]
            if tick:
                usual = ticks[max(tick - 4, 0) : tick].mean(axis=0)
                risen = uniform_filter1d(quietest - usual, _QUIET_CELLS) > np.log(2)
                quietest = np.where(risen, quietest, usual)
            ticks[tick, lost] = quietest[lost]
        return ticks
