"""Short bursts, as excess power in tiles of time and frequency.

Each block is whitened and cut into rows of neighbouring bins, and each row is taken back to the
time domain. The middle halves of the blocks cover time once, with the window divided out, so a
burst on a segment's edge is seen like any other. A row counts against the higher of its past
level and its median in this segment, which is why a lasting rise stops being a burst.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from streampsd.conditioning.blocks import Blocks, Layout
from streampsd.core.arrays import Complexes, Floats, Ints, Mask
from streampsd.inference.compiled import kernel
from streampsd.inference.medians import running_median

# A tile of Gaussian noise passes with a probability under exp(-_LOG_RARITY).
_LOG_RARITY = 22.0
# A cell this far above the running median of so many cells holds a line.
_LINE_CONTRAST, _FLOOR_CELLS = 3.0, 11
# A whitened amplitude is limited to this, so that sums of its square stay finite.
_LOUDEST = 1e140


@dataclass(frozen=True)
class Hit:
    """The most significant tile of one hop."""

    gps_low: float
    gps_high: float
    f_low: float
    f_high: float
    snr: float
    power_ratio: float


def find_hits(
    blocks: Blocks,
    baseline: Floats,
    baseline_blocks: int,
    masked: Mask,
    layout: Layout,
    least_snr: float,
) -> list[Hit]:
    """The tiles of excess power in one segment's blocks.

    `baseline` is (cell,): the past power, from `baseline_blocks` blocks. `masked` is (cell,), and
    marks the cells to leave out.
    """
    times, width = blocks.times, max(4, 2 ** round(math.log2(layout.bins) / 2))
    pixels, live = _pixels(blocks.spectra, baseline, baseline_blocks, masked, width, layout)
    # No row's level is below 1, so most segments are cleared without taking the rows' medians.
    if not _passing_tiles(pixels, live, np.ones(len(live)), width, least_snr):
        return []
    median = np.sort(pixels[:, width // 4 : -width // 4])[:, len(times) * width // 4]
    level = np.maximum(median / (math.log(2) * np.maximum(live, 1 / width)), 1)
    hop = float(times[-1] - times[-2])
    pixel, (lowest, highest) = 2 * hop / width, layout.cell_hz[[0, -1]].tolist()
    origin, hits = float(times[-1]) - len(times) * hop - pixel / 2, []
    for _, *place, energy, expected in _passing_tiles(pixels, live, level, width, least_snr):
        row, first, height, length = map(int, place)
        low, high = (
            min(max((layout.first_bin - 0.5 + edge * width) / layout.duration, lowest), highest)
            for edge in (row, row + height)
        )
        # The SNR is against the past level, since a loud burst's ringing lifts its rows' median.
        snr = math.sqrt(2 * (energy - expected)) * math.sqrt(level[row : row + height].mean())
        start, end = origin + first * pixel, origin + (first + length) * pixel
        hits.append(Hit(start, end, low, high, snr, energy / expected))
    return hits


def _pixels(
    spectra: Complexes, baseline: Floats, averaged: int, masked: Mask, width: int, layout: Layout
) -> tuple[Floats, Floats]:
    """The whitened power as (row, time), and the share of each row that is free of lines.

    A row holds `width` bins. `baseline` is an average of so many blocks.
    """
    rows, contrast = -(-layout.bins // width), _LINE_CONTRAST * (1 + 4 / averaged)
    white, live = np.zeros((len(spectra), rows, width), complex), np.zeros(rows)
    spectra, floor = np.ascontiguousarray(spectra), running_median(baseline, _FLOOR_CELLS)
    _whiten(spectra, baseline, floor, contrast, masked, layout.cell_edges, white, live)
    pixels = np.empty((rows, (len(spectra) + 1) * width // 2))
    _lay_out(np.fft.ifft(white, norm="ortho"), _window_power(width), pixels)
    return pixels, live


def _passing_tiles(
    pixels: Floats, live: Floats, level: Floats, width: int, least_snr: float
) -> list[list[float]]:
    """The best tile of each hop in which one passes its threshold, as `_best_tiles` gives it."""
    hop, shapes = width // 2, _tile_shapes(len(live), width)
    best, scratch = np.zeros((pixels.shape[1] // hop, 7)), np.empty((2, pixels.shape[1]))
    _best_tiles(pixels, live, level, shapes, least_snr**2 / 2, hop, scratch, best)
    return [tile for tile in best.tolist() if tile[0]]


@kernel
def _whiten(
    spectra: Complexes,
    baseline: Floats,
    floor: Floats,
    contrast: float,
    masked: Mask,
    edges: Ints,
    white: Complexes,
    live: Floats,
) -> None:
    """Whiten `spectra` (block, bin) into `white` (block, row, bin of the row), which is zero.

    It leaves out each cell that is masked, or is `contrast` times above the floor. `live` (row,)
    gets the share of each row that is left in.
    """
    width = white.shape[2]
    for cell in range(len(baseline)):
        if masked[cell] or baseline[cell] > contrast * floor[cell]:
            continue
        scale = 1 / math.sqrt(max(baseline[cell], floor[cell]))
        for index in range(edges[cell], edges[cell + 1]):
            row, place = divmod(index, width)
            live[row] += 1 / width
            for block in range(len(spectra)):
                real, imaginary = spectra[block, index].real, spectra[block, index].imag
                white[block, row, place] = complex(
                    min(max(real * scale, -_LOUDEST), _LOUDEST),
                    min(max(imaginary * scale, -_LOUDEST), _LOUDEST),
                )


@kernel
def _lay_out(series: Complexes, window_power: Floats, pixels: Floats) -> None:
    """Write the power of `series` (block, row, time) end to end, with the window divided out.

    Each block gives its middle half. The first and the last also give their outer quarter, which
    shows only what is loud.
    """
    blocks, rows, width = series.shape
    for block in range(blocks):
        first = width // 4 if block else 0
        end = width - width // 4 if block < blocks - 1 else width
        for row in range(rows):
            source, target = series[block, row], pixels[row, block * (width // 2) :]
            for time in range(np.uint64(first), np.uint64(end)):
                target[time] = (source[time].real ** 2 + source[time].imag ** 2) / window_power[
                    time
                ]


@lru_cache
def _window_power(width: int) -> Floats:
    """The mean power of a row's samples: the squared Hann window, blurred by the row's edges."""
    phase = 2 * np.pi * np.arange(width) / width
    power = 1 - 4 / 3 * (1 - 1 / width) * np.cos(phase) + (1 - 2 / width) / 3 * np.cos(2 * phase)
    return np.maximum(power, power[width // 4])


@lru_cache
def _tile_shapes(rows: int, width: int) -> Ints:
    """(shape, 2): rows and columns, from one row over a hop to all rows in an instant."""
    hop = width // 2
    wanted = [(1, hop // 4), (1, hop), (2, hop // 2), (4, hop // 8), (4, hop), (12, hop // 8)]
    wanted += [(12, hop // 2), (rows // 2, 1), (rows, 1), (rows, hop // 8)]
    return np.unique(np.clip(wanted, 1, [rows, hop]), axis=0)


@kernel
def _best_tiles(
    pixels: Floats,
    live: Floats,
    level: Floats,
    shapes: Ints,
    least_excess: float,
    hop: int,
    scratch: Floats,
    best: Floats,
) -> None:
    """Find the most significant tile of each hop, among those that pass their threshold.

    A row of `best` gets the tile's excess over its threshold, its first row and column, its height
    and length, its energy, and the energy expected of noise. A row of pixels counts against its
    `level`. A tile's length is a power of two.
    """
    rows, columns = pixels.shape
    for shape in range(len(shapes)):
        height, length = shapes[shape, 0], shapes[shape, 1]
        for start in range(0, rows - height + max(height // 2, 1), max(height // 2, 1)):
            row = min(start, rows - height)
            sums, spare, expected, summed = scratch[0], scratch[1], 0.0, 1
            for pixel in range(columns):
                sums[pixel] = 0.0
            for line in range(row, row + height):
                expected, scale = expected + live[line] * length, 1 / level[line]
                for pixel in range(columns):
                    sums[pixel] += scale * pixels[line, pixel]
            # Each pass doubles the number of pixels in the moving sums.
            while summed < length:
                later = sums[summed:]
                for pixel in range(len(later)):
                    spare[pixel] = sums[pixel] + later[pixel]
                sums, spare, summed = spare, sums, 2 * summed
            margin = max(least_excess, math.sqrt(2 * _LOG_RARITY * expected) + _LOG_RARITY)
            passing = 0
            for first in range(columns - length + 1):
                passing += sums[first] > expected + margin
            for first in range(0, columns - length + 1 if passing else 0, max(length // 4, 1)):
                energy = sums[first]
                out = best[(first + length // 2) // hop]
                if energy - expected > margin * max(out[0], 1.0):
                    out[0], out[1], out[2] = (energy - expected) / margin, row, first
                    out[3], out[4], out[5], out[6] = height, length, energy, expected
