"""Half-overlapping blocks of a quarter segment, and the recent window of their spectra."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from streampsd.conditioning.condition import Conditioned
from streampsd.conditioning.periodogram import hann
from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats, Ints, Mask

BLOCKS_A_SEGMENT = 8
WINDOW_BLOCKS = 32 * BLOCKS_A_SEGMENT
CORRELATION = 2.11
"""This many bins of half-overlapping Hann blocks are worth one independent ordinate."""

_CELLS = 320
_BANDS = 40
_CODES_A_NEPER = 40
_LEAST_SHARE = 1e-30
_LEAST_POWER = 1e-250
_DEEPEST_NEPERS = 60


@dataclass(frozen=True, eq=False)
class Layout:
    """A block's bins are summed into narrow cells, and cells into bands."""

    length: int
    """Samples in a block."""
    duration: float
    first_bin: int
    cell_edges: Ints
    """In bins from `first_bin`."""
    band_edges: Ints
    """In cells."""
    cell_hz: Floats
    """The cells' edges in Hz."""

    @property
    def bins(self) -> int:
        return int(self.cell_edges[-1])

    @property
    def widths(self) -> Ints:
        return self.cell_edges[1:] - self.cell_edges[:-1]

    @property
    def hop(self) -> float:
        return self.duration / 2

    @property
    def reach(self) -> float:
        """From a block's middle to where its window leaves a millionth of the power."""
        return 0.49 * self.duration


@lru_cache
def layout_for(plan: Plan) -> Layout:
    length = plan.length // 4
    scale = length / plan.length
    # The window spreads the mean over bin 1.
    first = max(math.ceil(plan.first_bin * scale), 2)
    bins = min(math.floor(plan.last_bin * scale), (length - 1) // 2) - first + 1
    cells = np.arange(bins + 1) if bins <= _CELLS else _root_spaced(first, bins, _CELLS)
    bands = np.searchsorted(cells, _root_spaced(first, bins, min(_BANDS, max(bins // 3, 1))))
    duration = length / plan.rate
    hertz = (first + cells - 0.5) / duration
    hertz[[0, -1]] = plan.frequencies[[0, -1]]
    return Layout(length, duration, first, cells, np.unique(bands), hertz)


def _root_spaced(first: int, bins: int, count: int) -> Ints:
    """Even in the root of frequency: fine where the spectrum is steep, and never very wide."""
    edges = np.linspace(math.sqrt(first), math.sqrt(first + bins), count + 1) ** 2 - first
    return np.unique(np.rint(edges).astype(np.int64))


def block_spectra(
    data: Conditioned, plan: Plan, layout: Layout
) -> tuple[Floats, NDArray[np.complex128]]:
    """The middle times and the Fourier transforms of the blocks that end in this segment."""
    ends = data.history + np.arange(1, BLOCKS_A_SEGMENT + 1) * plan.length // BLOCKS_A_SEGMENT
    starts = ends[ends >= layout.length] - layout.length
    blocks = np.stack([data.samples[start : start + layout.length] for start in starts])
    spectra = np.fft.rfft(blocks * hann(layout.length))
    times = data.gps_start + (starts - data.history + layout.length / 2) / plan.rate
    return times, spectra[:, layout.first_bin : layout.first_bin + layout.bins]


@dataclass(frozen=True)
class Window:
    """The blocks since the last change. They are kept unwhitened, so that all compare alike."""

    times: Floats
    codes: NDArray[np.int16]
    """(block, cell): the log of a cell's mean power, packed."""

    @classmethod
    def of(cls, times: Floats, spectra: NDArray[np.complex128], layout: Layout) -> "Window":
        power = np.add.reduceat(spectra.real**2 + spectra.imag**2, layout.cell_edges[:-1], axis=1)
        power = np.maximum(power / layout.widths, max(_LEAST_SHARE * power.max(), _LEAST_POWER))
        codes = np.rint(np.log(np.minimum(power, 1 / _LEAST_POWER)) * _CODES_A_NEPER)
        return cls(times, codes.astype(np.int16))

    def then(self, later: "Window") -> "Window":
        times = np.concatenate([self.times, later.times])
        codes = np.concatenate([self.codes, later.codes])
        return Window(times[-WINDOW_BLOCKS:], codes[-WINDOW_BLOCKS:])

    def only(self, kept: Mask | Ints) -> "Window":
        return Window(self.times[kept], self.codes[kept])

    def median(self) -> Floats:
        """Each cell's median power."""
        ordered = np.sort(self.codes.T.astype(np.int32), axis=1)
        count = len(self.times)
        return np.exp((ordered[:, count // 2] + ordered[:, (count - 1) // 2]) / 2 / _CODES_A_NEPER)

    def whitened(self, clean: Mask) -> NDArray[np.float32]:
        """(block, cell): power over the cell's mean in the clean blocks."""
        power = self.codes.astype(np.float32)
        power -= self.codes[clean].max(axis=0)
        power *= 1 / _CODES_A_NEPER
        np.exp(np.clip(power, -_DEEPEST_NEPERS, _DEEPEST_NEPERS, out=power), out=power)
        power /= (clean / clean.sum()).astype(np.float32) @ power
        return power
