"""Dips and slow bursts: one or two half segments that differ from the noise on both sides."""

import math

from streampsd.changes.steps import model
from streampsd.changes.steps.bands import search_bands
from streampsd.changes.steps.measure import Spectrogram
from streampsd.changes.transients.recent import Transient
from streampsd.changes.window import BLOCKS_A_HALF
from streampsd.conditioning.blocks import CORRELATION
from streampsd.core.arrays import Floats
from streampsd.inference.compiled import kernel

# In standard deviations of the usual scatter. Gaussian noise never goes this far.
_APART = 8.0
# The two sides differ by at most this share of the excursion, or it was partly a step.
_MISMATCH = 1 / 3
_SIDE_HALVES = 4


def find_excursion(spectra: Spectrogram, scatter: Floats) -> Transient | None:
    """The most significant excursion that has just ended, if any.

    `scatter` is (band,): the usual variance of the level in a half segment.
    """
    index, start, end = _clearest(spectra.bands.sums, scatter)
    if index < 0:
        return None
    before = slice(max(start - 1 - _SIDE_HALVES, 0), start - 1)
    return excursion(spectra, index, slice(start - 1, end + 1), before, slice(start, end))


@kernel
def _clearest(sums: Floats, scatter: Floats) -> tuple[int, int, int]:
    """The band of that excursion, or -1, its first half segment, and the one after its last."""
    count, best, found = len(sums) - 1, _APART**2, (-1, 0, 0)
    for end in range(count - 3, count - 1):
        for start in range(end - 1, max(end - 3, 2), -1):
            # The half segments next to it may hold a part of it, and belong to neither side.
            first = max(start - 1 - _SIDE_HALVES, 0)
            for index in range(len(scatter)):
                late = (sums[count, index] - sums[end + 1, index]) * (1 / (count - end - 1))
                core = (sums[end, index] - sums[start, index]) * (1 / (end - start))
                # Most bands have moved too little, whatever their level was before.
                reach = (core - late) / (1 - _MISMATCH / 2)
                if abs(reach) <= model.LOUD or reach**2 * (end - start) <= best * scatter[index]:
                    continue
                total, low, high = 0.0, math.inf, -math.inf
                for half in range(first, start - 1):
                    level = sums[half + 1, index] - sums[half, index]
                    total, low, high = total + level, min(low, level), max(high, level)
                # This is the median of two, three or four values.
                early = total / 2 if start == 3 else (total - low - high) / (start - first - 3)
                size = abs(core - (early + late) / 2)
                if size > model.LOUD and abs(late - early) < _MISMATCH * size:
                    square = size**2 * (end - start) / scatter[index]
                    if square > best:
                        best, found = square, (index, start, end)
    return found


def excursion(
    spectra: Spectrogram, index: int, touched: slice, usual: slice, core: slice
) -> Transient:
    """An excursion in band `index`, as a transient. It fills the half segments `core`, may reach
    into all of `touched`, and is measured against `usual`."""
    layout = spectra.layout
    cells, log_ratio = spectra.changed_cells(search_bands(layout).cells(index, layout), usual, core)
    ratio = math.exp(min(log_ratio, 300))
    times = spectra.window.times.reshape(-1, BLOCKS_A_HALF)
    ordinates = layout.widths[cells].sum() * times[core].size / CORRELATION
    f_low, f_high = layout.cell_hz[[cells.start, cells.stop]].tolist()
    low, high = times[touched].ravel()[[0, -1]].tolist()
    snr = math.sqrt(2 * max(abs(ratio - 1), abs(log_ratio)) * ordinates)
    return Transient(float(times[core].mean()), low, high, f_low, f_high, snr, ratio)
