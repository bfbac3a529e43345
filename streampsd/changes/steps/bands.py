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


@dataclass(frozen=True, eq=False)
class SearchBands:
    """The search bands. The single subbands come first, in order, and the whole band is last."""

    low: Ints
    high: Ints
    """(band,): its first subband, and the one after its last."""
    members: Floats
    """(subband, band): 1 where the band holds the subband."""
    log_prior: Floats
    cell_variance: Floats
    """(cell,): of the log power in a half segment of Gaussian noise, allowing for correlated
    neighbours."""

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
    low, high = np.array([*pairs, (0, subbands)]).T
    index = np.arange(subbands)[:, None]
    shape = BLOCKS_A_HALF * layout.freedom
    variance = shape * polygamma(1, shape) * CORRELATION / (BLOCKS_A_HALF * layout.widths)
    edges = layout.cell_hz[layout.band_edges]
    parts = np.array(prior) * np.minimum(np.log2(edges[high] / edges[low])[:-1], 1) ** 2
    whole = model.WHOLE_BAND_PRIOR
    log_prior = np.log([*(1 - whole) * parts / parts.sum(), whole if pairs else 1])
    return SearchBands(low, high, ((index >= low) & (index < high)) * 1.0, log_prior, variance)


@dataclass(frozen=True)
class BandLevels:
    levels: Floats
    """(half, band): a weighted mean of the cells' log power, less its first value."""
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
        weights, rows = ~masked / bands.cell_variance, np.zeros((len(halves) + 3, len(wander)))
        sums, totals, squares, excess = rows[:-3], rows[-3], rows[-2], rows[-1]
        _sum_subbands(halves, weights, edges, sums, totals)
        recent, scatter = sums[-model.SCATTER_HALVES :], np.zeros(len(wander))
        if len(recent) > _FITTED_FREEDOM:
            _scatter_about_a_step(recent, scatter)
        _reweigh(scatter, len(recent), wander, edges, weights, sums, totals, squares, excess)
        # One product sums every row over the subbands of each band.
        rows = rows @ bands.members
        scale, levels = 1 / np.maximum(rows[-3], 1e-9), np.empty(rows[:-3].shape)
        variance = np.maximum(rows[-2], 1e-9) * scale**2
        _without_spikes(rows[:-3], scale, np.sqrt(variance), levels)
        return cls(levels, variance, weights, rows[-1] * scale)


@kernel
def _sum_subbands(
    halves: Singles, weights: Floats, edges: Ints, sums: Floats, totals: Floats
) -> None:
    """Add up each subband's weighted log power, less its first value, and its weights."""
    for band in range(len(totals)):
        for cell in range(np.uint64(edges[band]), np.uint64(edges[band + 1])):
            first, weight = halves[0, cell], weights[cell]
            totals[band] += weight
            for half in range(len(halves)):
                sums[half, band] += (halves[half, cell] - first) * weight


@kernel
def _reweigh(
    scatter: Floats,
    scatter_halves: int,
    wander: Floats,
    edges: Ints,
    weights: Floats,
    sums: Floats,
    totals: Floats,
    squares: Floats,
    excess: Floats,
) -> None:
    """Lower the weight of each subband that scatters or wanders more than Gaussian noise does.

    It scales `weights`, `sums` and `totals`. `squares` gets the variance of a subband's sum in
    Gaussian noise, and `excess` what it has lately had beyond that, per unit of weight.
    """
    count, overall = len(totals), 0.0
    for band in range(count):
        # From here on it is the excess, in units of the subband's own noise variance.
        scatter[band] = scatter[band] / max(totals[band], 1e-9) - 1
        overall += scatter[band]
    wanders = overall > 2 * math.sqrt(2 * count / max(scatter_halves - 2, 1))
    for band in range(count):
        around = scatter[max(band - 1, 0)] + scatter[band] + scatter[min(band + 1, count - 1)]
        own = max(around / 3 - model.SCATTER_ALLOWANCE, 0.0)
        penalty = model.SCATTER_PENALTY * own + model.WANDER_PENALTY * wander[band] * totals[band]
        share = 1 / (1 + penalty)
        totals[band] *= share
        squares[band], excess[band] = totals[band] * share, wanders * own * share
        for cell in range(edges[band], edges[band + 1]):
            weights[cell] *= share
        for half in range(len(sums)):
            sums[half, band] *= share


@kernel
def _scatter_about_a_step(series: Floats, scatter: Floats) -> None:
    """Write the variance of each column about the step that fits it best."""
    count = len(series)
    for column in range(scatter.size):
        mean = squares = earlier = explained = 0.0
        for half in range(count):
            mean += series[half, column] * (1 / count)
        for half in range(count):
            own = series[half, column] - mean
            if 0 < half < count - 1:
                sides = earlier**2 / half + (earlier + own) ** 2 / (count - 1 - half)
                explained = max(explained, sides + own**2)
            squares, earlier = squares + own**2, earlier + own
        scatter[column] = (squares - explained) / (count - _FITTED_FREEDOM)


@kernel
def _without_spikes(sums: Floats, scale: Floats, deviation: Floats, levels: Floats) -> None:
    """Write sums * scale into `levels`, with faint spikes removed."""
    least, most = model.FAINT_SPIKE
    for half in range(len(sums)):
        own, before, after = sums[half], sums[max(half - 1, 0)], sums[min(half + 1, len(sums) - 1)]
        for i in range(scale.size):
            spike = (own[i] - max(before[i], after[i])) * scale[i] - least * deviation[i]
            levels[half, i] = own[i] * scale[i] - min(max(spike, 0.0), most * deviation[i])
