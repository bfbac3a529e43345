"""Short-time spectra for the detectors: half-overlapping blocks, each a quarter segment long."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from streampsd.conditioning.condition import Conditioned
from streampsd.conditioning.filters import FIR_REACH, response
from streampsd.conditioning.periodogram import hann, hann_spectra
from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Complexes, Floats, Ints, Mask
from streampsd.inference.compiled import kernel

BLOCKS_A_SEGMENT = 8
CORRELATION = 2.11
"""This many bins of half-overlapping Hann blocks are worth one independent ordinate."""

_CELLS = 320
_BANDS = 40
# Below this bin a steep slope biases the window's main lobe. The bias would change with the number
# of differences taken and look like a step, so these bins are always differenced once.
SLOPED_BINS = 5
# Under this share of the peak there is only the rounding of floats.
_LEAST_SHARE = 1e-20
_LEAST_POWER = 1e-250
# A cell counts as leaking when this share of its power comes from other cells.
_LEAKED_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Layout:
    """How a block's Fourier bins are grouped into narrow cells, and the cells into bands."""

    length: int
    """Samples in a block."""
    duration: float
    """Of a block, in seconds."""
    first_bin: int
    cell_edges: Ints
    """(cell + 1,): in bins from `first_bin`."""
    band_edges: Ints
    """(band + 1,): in cells."""
    cell_hz: Floats
    """The cells' edges in Hz."""

    @property
    def bins(self) -> int:
        return int(self.cell_edges[-1])

    @cached_property
    def widths(self) -> Ints:
        """(cell,): the number of bins in each."""
        return self.cell_edges[1:] - self.cell_edges[:-1]

    @property
    def middle_hz(self) -> Floats:
        """(cell,): the middle of each."""
        return (self.cell_hz[1:] + self.cell_hz[:-1]) / 2

    @cached_property
    def freedom(self) -> Floats:
        """(cell,): the Gamma shape of a cell's power in one block, allowing for correlated bins."""
        return self.widths**2 / (self.widths + (self.widths - 1) * 8 / 9)

    @property
    def power_of_unit_psd(self) -> float:
        """A block's mean power in a bin, if its samples have a one-sided PSD of 1."""
        # The mean square of a Hann window is 3/8.
        return 0.375 * self.length**2 / self.duration / 2

    @property
    def hop(self) -> float:
        return self.duration / 2

    @property
    def reach(self) -> float:
        """The seconds from a block's middle to where its window passes a millionth of the power."""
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
    """Return edges even in the square root of frequency, so finest where spectra are steepest."""
    edges = np.linspace(math.sqrt(first), math.sqrt(first + bins), count + 1) ** 2 - first
    return np.unique(np.rint(edges).astype(np.int64))


@dataclass(frozen=True)
class Blocks:
    """The blocks that end in one segment."""

    times: Floats
    """(block,): the GPS time of each block's middle."""
    spectra: Complexes
    """(block, bin): their Fourier transforms."""
    power: Floats
    """(block, cell): the mean power in each cell."""
    rounding: Floats
    """(cell,): the quantisation noise that was added to `power`, if the counts are coarse."""


def blocks_of(data: Conditioned, plan: Plan) -> Blocks:
    layout, (starts, middles) = layout_for(plan), _block_places(plan, data.history)
    trends, band = _trends(layout.length), slice(layout.first_bin, layout.first_bin + layout.bins)
    spectra = hann_spectra(data.samples, starts, *trends)[:, band].copy()
    if data.further_differences:
        bins = np.arange(band.start, band.stop)
        gain = (1 - np.exp(-2j * np.pi * bins / layout.length)) ** data.further_differences
        flatter = hann_spectra(data.flat, starts, *trends)[:, band] / gain
        spectra = np.where(bins < SLOPED_BINS, spectra, flatter)
    # Adding the quantisation noise keeps a rare count from looking like a burst, and a block with
    # no count from looking like a dip.
    rounding = data.rounding * _white_noise_power(plan)
    power = np.empty((len(starts), len(rounding)))
    _fill_cell_power(spectra, layout.cell_edges, rounding, power)
    return Blocks(data.gps_start + middles * (1 + data.drift), spectra, power, rounding)


@lru_cache
def _block_places(plan: Plan, history: int) -> tuple[Ints, Floats]:
    """Return each block's first sample, and its middle in seconds from the segment's start."""
    length = layout_for(plan).length
    # The anti-alias filter extrapolates at the ends, which beside a strong tone makes a click.
    guessed = min(FIR_REACH, length // 8) if plan.factor > 1 else 0
    ends = history + np.arange(1, BLOCKS_A_SEGMENT + 1) * plan.length // BLOCKS_A_SEGMENT
    starts = np.maximum(ends[ends >= length] - length - guessed, guessed)
    return starts, (starts - history + length / 2) / plan.rate


@lru_cache
def _white_noise_power(plan: Plan) -> Floats:
    """Return (cell,): the mean power of a block if the input has a PSD of 1."""
    layout = layout_for(plan)
    return response(plan, layout.middle_hz) * layout.power_of_unit_psd


@kernel
def _fill_cell_power(spectra: Complexes, edges: Ints, rounding: Floats, power: Floats) -> None:
    # Each block has its own floor, so that a spike in one does not raise the others.
    for block in range(len(power)):
        least = _LEAST_POWER
        for cell in range(rounding.size):
            total, k = 0.0, edges[cell]
            while k < edges[cell + 1]:
                value = spectra[block, np.uint64(k)]
                total, k = total + value.real * value.real + value.imag * value.imag, k + 1
            power[block, cell] = total / (k - edges[cell]) + rounding[cell]
            least = max(least, _LEAST_SHARE * power[block, cell])
        for cell in range(rounding.size):
            power[block, cell] = min(max(power[block, cell], least), 1 / _LEAST_POWER)


@lru_cache
def _trends(length: int) -> tuple[Floats, Floats]:
    """Return the arguments with which `hann_spectra` removes a quadratic trend, which leaks."""
    curves = np.linspace(-1, 1, length) ** np.arange(3)[:, None]
    weighted = curves * hann(length)
    return curves, np.array(np.linalg.solve(weighted @ curves.T, weighted), float, order="C")


def leaking_cells(power: Floats, layout: Layout) -> Mask:
    """Mark the cells whose (cell,) `power` is in good part the window's leakage from a peak."""
    return _leakage(layout) @ power > _LEAKED_SHARE * power


@lru_cache(maxsize=16)
def _leakage(layout: Layout) -> Floats:
    """Return (cell, cell): the fraction of the column's mean power that leaks into the row."""
    middles = (layout.cell_edges[1:] + layout.cell_edges[:-1]) / 2
    apart = np.abs(middles[:, None] - middles)
    return layout.widths / (np.pi * np.maximum(apart, 1) ** 3) ** 2 * (apart >= 3)
