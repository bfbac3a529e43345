"""The ranges of bands in which a change is looked for, and each one's level in every tick."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.ndimage import correlate1d
from scipy.special import polygamma

from streampsd.changes.window import BLOCKS_A_TICK
from streampsd.conditioning.blocks import CORRELATION, Layout
from streampsd.core.arrays import Floats, Ints, Mask, Singles

_WIDTHS = (1, 2, 3, 4, 6, 8, 11, 15, 20, 26, 33)
# A change of gain moves the whole band, and is far likelier than a step in any one part of it.
_WHOLE_BAND = 0.975
# A band counts for less by its unrest in the recent ticks, and a little by its learned wander. The
# first outweighs chance, since unrest lasts for many ticks and does not average down.
_RECENT_TICKS, _UNREST_WEIGHT, _WANDER_WEIGHT = 44, 12.0, 0.1
# Chance alone leaves a band's scatter this share over its mean.
_CHANCE_UNREST = 0.2
# The fit of a step takes two levels and a tick, and about this many degrees of freedom in all.
_FITTED = 4.5
# In standard deviations. A lone tick that is this much higher than both neighbours is a burst too
# faint to have been cut out. A louder one is left for `excursions` to find.
_FAINT_SPIKE = 0.5, 4.0


@dataclass(frozen=True, eq=False)
class Ranges:
    """The single bands come first, in order."""

    low: Ints
    high: Ints
    """The first band of each range, and the one after its last."""
    members: Floats
    """(band, range): 1 where the range holds the band."""
    log_prior: Floats
    cell_variance: Floats
    """Of the log of a cell's power in a tick of Gaussian noise, allowing for its neighbours."""

    def cells(self, index: int, layout: Layout) -> slice:
        return slice(*layout.band_edges[[self.low[index], self.high[index]]].tolist())


@lru_cache
def ranges_for(layout: Layout) -> Ranges:
    """Ranges of one width overlap by three quarters, and each width has the same prior weight.

    Under an octave the weight falls off, since there weak lines come and go.
    """
    bands = len(layout.band_edges) - 1
    widths = [width for width in _WIDTHS if width < bands]
    pairs, prior = [], []
    for width in widths:
        lows = sorted({*range(0, bands - width, max(width // 4, 1)), bands - width})
        pairs += [(low, low + width) for low in lows]
        prior += [1 / len(lows)] * len(lows)
    low, high = np.array([*pairs, (0, bands)]).T
    index = np.arange(bands)[:, None]
    shape = BLOCKS_A_TICK * layout.freedom
    variance = shape * polygamma(1, shape) * CORRELATION / (BLOCKS_A_TICK * layout.widths)
    edges = layout.cell_hz[layout.band_edges]
    chances = np.array(prior) * np.minimum(np.log2(edges[high] / edges[low])[:-1], 1) ** 2
    log_prior = np.log([*(1 - _WHOLE_BAND) * chances / chances.sum(), _WHOLE_BAND if pairs else 1])
    return Ranges(low, high, ((index >= low) & (index < high)) * 1.0, log_prior, variance)


@dataclass(frozen=True)
class RangeLevels:
    levels: Floats
    """(tick, range): a weighted mean of the cells' log power, less that of the first tick."""
    chance: Floats
    """(range,): its variance in a tick of Gaussian noise. It is huge if lines fill the range."""
    cell_weights: Floats
    """(cell,): zero at a line, and small in a band that wanders much."""
    unrest: Floats
    """(range,): what its bands scatter by beyond chance, if the channel as a whole shows any."""

    @classmethod
    def of(cls, ticks: Singles, masked: Mask, wander: Floats, layout: Layout) -> "RangeLevels":
        """`wander` is the variance that wander adds to each band's tick."""
        ranges, starts = ranges_for(layout), layout.band_edges[:-1]
        weights = ~masked / ranges.cell_variance
        sums = np.add.reduceat((ticks - ticks[0]) * weights, starts, axis=1)
        bands = np.add.reduceat(weights, starts)
        recent = sums[-_RECENT_TICKS:]
        # This is in units of each band's own chance.
        unrest = _scatter_about_a_step(recent) / np.maximum(bands, 1e-9) - 1
        restless = unrest.mean() > 2 * np.sqrt(2 / len(bands) / max(len(recent) - 2, 1))
        unrest = np.maximum(correlate1d(unrest, [1 / 3] * 3, mode="nearest") - _CHANCE_UNREST, 0)
        calm = 1 / (1 + _UNREST_WEIGHT * unrest + _WANDER_WEIGHT * wander * bands)
        total = np.maximum((bands * calm) @ ranges.members, 1e-9)
        chance = np.maximum((bands * calm**2) @ ranges.members, 1e-9) / total**2
        levels = (sums * calm) @ ranges.members / total
        least, most = np.multiply.outer(_FAINT_SPIKE, np.sqrt(chance))
        levels[1:-1] -= np.clip(levels[1:-1] - np.maximum(levels[:-2], levels[2:]) - least, 0, most)
        weights *= np.repeat(calm, np.diff(layout.band_edges))
        return cls(levels, chance, weights, restless * (unrest * calm) @ ranges.members / total)


def _scatter_about_a_step(series: Floats) -> Floats:
    """The variance of each column about the two levels that fit it best, bar the tick between."""
    count, centred = len(series), series - series.mean(axis=0)
    if count < 5:
        return np.zeros(series.shape[1])
    sums, squares = np.cumsum(centred, axis=0), centred**2
    before = np.arange(1, count - 1)[:, None]
    explained = sums[:-2] ** 2 / before + sums[1:-1] ** 2 / (count - 1 - before) + squares[1:-1]
    return (squares.sum(axis=0) - explained.max(axis=0)) / (count - _FITTED)
