"""The probabilistic PSD of seismology: levels against period (McNamara and Buland 2004)."""

import math
from dataclasses import dataclass

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.core.rows import Flag
from streampsd.products.span import Span
from streampsd.store.summaries.spectra import SpectrumBlocks

# ObsPy's PPSD takes the same step, and by default averages over one octave.
STEPS_AN_OCTAVE = 8
# This many rows fix each percentile to about one point, however long the span is.
_MOST_ROWS = 2000


@dataclass(frozen=True)
class Levels:
    periods: Floats
    """In seconds, rising."""
    decibels: Floats
    """(row, period): each segment's PSD. It is NaN outside that row's band."""

    def percentile(self, percent: float) -> Floats:
        """Give a percentile over the rows, in dB, as (period,)."""
        return np.nanpercentile(self.decibels, percent, axis=0)

    def histogram(self) -> tuple[Floats, Floats]:
        """The edges of bins of 1 dB, and the percentage of rows in each, as (bin, period)."""
        low, high = np.nanmin(self.decibels), np.nanmax(self.decibels)
        edges = np.arange(math.floor(low), math.floor(high) + 2, dtype=float)
        counts = np.array([np.histogram(x[np.isfinite(x)], edges)[0] for x in self.decibels.T]).T
        return edges, 100 * counts / counts.sum(axis=0)


def levels_of(span: Span, octaves: float = 1.0) -> Levels | None:
    """The median segment posteriors, each averaged in dB over `octaves` around each period.

    Only observing rows in the newest row's unit count. The result is None if none has a spectrum.
    """
    unit = span.newest.attributes["unit"]
    pieces = [(part, rows) for part, rows in span.pieces if part.attributes["unit"] == unit]
    lowest = min(part.frequencies[0] for part, _ in pieces)
    highest = max(part.frequencies[-1] for part, _ in pieces)
    first, last = STEPS_AN_OCTAVE * -np.log2([highest, lowest])
    periods = 2 ** (np.arange(math.floor(first), math.ceil(last) + 1) / STEPS_AN_OCTAVE)
    stride = math.ceil(sum(len(rows) for _, rows in pieces) / _MOST_ROWS)
    found = []
    for part, rows in pieces:
        lows = np.searchsorted(part.frequencies, 2 ** (-octaves / 2) / periods)
        highs = np.searchsorted(part.frequencies, 2 ** (octaves / 2) / periods, side="right")
        counts = np.where(highs > lows, highs - lows, np.nan)
        blocks = SpectrumBlocks(part)
        for row, flags in zip(rows[::stride], part.values("flags", rows[::stride]), strict=True):
            log10_psd = None if flags & Flag.NOT_OBSERVING else _median(blocks, row)
            if log10_psd is not None:
                sums = np.append(0, np.cumsum(10 * log10_psd))
                found.append((sums[highs] - sums[lows]) / counts)
    if not found:
        return None
    decibels = np.array(found)
    held = np.isfinite(decibels).any(axis=0)
    return Levels(periods[held], decibels[:, held])


def _median(blocks: SpectrumBlocks, row: int) -> Floats | None:
    """Give a row's log10 PSD as (bin,). If retention has deleted it, each bin has its band's."""
    if row >= blocks.group.spectra_from_row:
        quantiles = blocks.group.log10_psd(row, "segment")
        return None if quantiles is None else quantiles[1]
    levels = blocks.stored_levels(row)
    return None if np.isnan(levels).any() else np.repeat(levels, blocks.bands.sizes)
