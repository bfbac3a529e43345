"""The bands in which steps are sought, and each one's level in every half segment.

A block's bins are summed into up to 320 *cells*, and these into up to 40 *subbands*. A *search
band* is a run of subbands. There are about 200, and they overlap.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import polygamma

from streampsd.changes.steps import model
from streampsd.changes.window import BLOCKS_A_HALF
from streampsd.conditioning.blocks import CORRELATION, Layout
from streampsd.core.arrays import Floats, Ints, Mask, Singles
from streampsd.inference.compiled import kernel

# Fitting two levels and the time between them uses up about this many degrees of freedom.
_FITTED_FREEDOM = 4.5
# The last rows of the sums over subbands: the weight, the variance of the weighted sum in Gaussian
# noise, and the recent variance beyond that.
_WEIGHT, _VARIANCE, _EXCESS = -3, -2, -1


@dataclass(frozen=True, eq=False)
class SearchBands:
    """The search bands. The single subbands come first, in order, and the whole band is last."""

    low: Ints
    high: Ints
    """(band,): its first subband, and the one after its last."""
    log_prior: Floats
    """(band,): the log of the share of steps that are expected in it."""
    cell_variance: Floats
    """(cell,): the variance of a half segment's log power in Gaussian noise. It is raised to allow
    for the correlation of neighbouring cells."""

    def cells(self, index: int, layout: Layout) -> slice:
        return slice(*layout.band_edges[[self.low[index], self.high[index]]].tolist())


@lru_cache
def search_bands(layout: Layout) -> SearchBands:
    """Bands of one width overlap by three quarters, and each width has the same prior weight.

    Bands under an octave wide get less, since weak lines come and go in them.
    """
    subbands = len(layout.band_edges) - 1
    widths = [width for width in model.BAND_WIDTHS if width < subbands]
    pairs, prior = [], []
    for width in widths:
        lows = sorted({*range(0, subbands - width, max(width // 4, 1)), subbands - width})
        pairs += [(low, low + width) for low in lows]
        prior += [1 / len(lows)] * len(lows)
    low, high = np.array([*pairs, (0, subbands)]).T.copy()
    shape = BLOCKS_A_HALF * layout.freedom
    variance = shape * polygamma(1, shape) * CORRELATION / (BLOCKS_A_HALF * layout.widths)
    edges = layout.cell_hz[layout.band_edges]
    parts = np.array(prior) * np.minimum(np.log2(edges[high] / edges[low])[:-1], 1) ** 2
    whole = model.WHOLE_BAND_PRIOR
    log_prior = np.log([*(1 - whole) * parts / parts.sum(), whole if pairs else 1])
    return SearchBands(low, high, log_prior, variance)


@dataclass(frozen=True)
class BandLevels:
    """A band's level is a weighted mean of its cells' log power, less its first value."""

    sums: Floats
    """(half + 1, band): the running sums of the levels, from zero."""
    squares: Floats
    """The same for the squares of the levels."""
    noise_variance: Floats
    """(band,): the variance of a level in Gaussian noise. It is huge if lines fill the band."""
    cell_weights: Floats
    """(cell,): zero at a line, and small in a subband that wanders much."""
    excess_scatter: Floats
    """(band,): the recent variance beyond Gaussian noise. It is zero unless the channel shows some
    overall."""

    @classmethod
    def of(cls, halves: Singles, masked: Mask, wander: Floats, layout: Layout) -> "BandLevels":
        """`halves` is (half, cell), the log power. `masked` marks the cells to leave out, and
        `wander` is the variance that wander adds to each subband's level."""
        bands, edges = search_bands(layout), layout.band_edges
        weights, rows = ~masked / bands.cell_variance, np.zeros((len(halves) + 3, len(edges)))
        _sum_subbands(halves, weights, wander, edges, np.zeros(len(wander)), rows)
        (sums, squares), count = np.empty((2, len(halves) + 1, len(bands.low))), len(bands.low)
        variance, excess = np.empty(count), np.empty(count)
        _sum_bands(
            rows, bands.low, bands.high, np.empty((5, count)), sums, squares, variance, excess
        )
        return cls(sums, squares, variance, weights, excess)

    def level(self, index: int) -> Floats:
        """(half,): the level of one band."""
        return self.sums[1:, index] - self.sums[:-1, index]


@kernel
def _sum_subbands(
    halves: Singles, weights: Floats, wander: Floats, edges: Ints, scatter: Floats, rows: Floats
) -> None:
    """Fill `rows`, which is zero, with sums over the subbands below each edge.

    There is a row for each half segment's weighted log power, and then the three rows `_WEIGHT`,
    `_VARIANCE` and `_EXCESS`. A subband that scatters or wanders more than Gaussian noise does gets
    less weight, in `weights` too. `scatter` is scratch space.
    """
    count, recent, overall = len(wander), min(len(halves), model.SCATTER_HALVES), 0.0
    for band in range(count):
        for cell in range(np.uint64(edges[band]), np.uint64(edges[band + 1])):
            first, weight = halves[0, cell], weights[cell]
            rows[_WEIGHT, band + 1] += weight
            for half in range(len(halves)):
                rows[half, band + 1] += (halves[half, cell] - first) * weight
        if recent > _FITTED_FREEDOM:
            scatter[band] = _scatter_about_a_step(rows[len(halves) - recent : _WEIGHT, band + 1])
        # This is the excess over Gaussian noise, in units of that noise's variance.
        scatter[band] = scatter[band] / max(rows[_WEIGHT, band + 1], 1e-9) - 1
        overall += scatter[band]
    wanders = overall > 2 * math.sqrt(2 * count / max(recent - 2, 1))
    for band in range(count):
        around = scatter[max(band - 1, 0)] + scatter[band] + scatter[min(band + 1, count - 1)]
        excess, weight = max(around / 3 - model.SCATTER_ALLOWANCE, 0.0), rows[_WEIGHT, band + 1]
        penalty = model.SCATTER_PENALTY * excess + model.WANDER_PENALTY * wander[band] * weight
        share = 1 / (1 + penalty)
        rows[_VARIANCE, band + 1], rows[_EXCESS, band + 1] = weight * share, wanders * excess
        for row in range(len(rows)):
            rows[row, band + 1] = rows[row, band] + share * rows[row, band + 1]
        for cell in range(edges[band], edges[band + 1]):
            weights[cell] *= share


@kernel
def _scatter_about_a_step(series: Floats) -> float:
    """The variance of a series about the step that fits it best."""
    count, mean = len(series), 0.0
    squares = earlier = explained = 0.0
    for half in range(count):
        mean += series[half] * (1 / count)
    for half in range(count):
        own = series[half] - mean
        if 0 < half < count - 1:
            sides = earlier**2 / half + (earlier + own) ** 2 / (count - 1 - half)
            explained = max(explained, sides + own**2)
        squares, earlier = squares + own**2, earlier + own
    return (squares - explained) / (count - _FITTED_FREEDOM)


@kernel
def _sum_bands(
    rows: Floats,
    low: Ints,
    high: Ints,
    scratch: Floats,
    sums: Floats,
    squares: Floats,
    variance: Floats,
    excess: Floats,
) -> None:
    """Fill the last four arrays from `rows`. Faint spikes are taken out of the levels."""
    halves, (least, most) = len(sums) - 1, model.FAINT_SPIKE
    scale, deviation = scratch[3], scratch[4]
    for i in range(len(low)):
        scale[i] = 1 / max(rows[_WEIGHT, high[i]] - rows[_WEIGHT, low[i]], 1e-9)
        variance[i] = max(rows[_VARIANCE, high[i]] - rows[_VARIANCE, low[i]], 1e-9) * scale[i] ** 2
        excess[i] = (rows[_EXCESS, high[i]] - rows[_EXCESS, low[i]]) * scale[i]
        deviation[i], sums[0, i], squares[0, i] = math.sqrt(variance[i]), 0.0, 0.0
    # The first three rows of `scratch` take turns to hold a half segment and its neighbours.
    for half in range(-1, halves):
        after, source = scratch[(half + 1) % 3], rows[min(half + 1, halves - 1)]
        for i in range(len(low)):
            after[i] = (source[np.uint64(high[i])] - source[np.uint64(low[i])]) * scale[i]
        if half < 0:
            continue
        before, own = scratch[max(half - 1, 0) % 3], scratch[half % 3]
        total, square, new_total, new_square = (
            sums[half],
            squares[half],
            sums[half + 1],
            squares[half + 1],
        )
        for i in range(len(low)):
            spike = own[i] - max(before[i], after[i]) - least * deviation[i]
            level = own[i] - min(max(spike, 0.0), most * deviation[i])
            new_total[i], new_square[i] = total[i] + level, square[i] + level**2
