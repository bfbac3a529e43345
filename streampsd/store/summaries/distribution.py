"""The distribution of level against frequency over a span, as in McNamara and Buland (2004)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.store.rows.group_reader import GroupReader, Piece
from streampsd.store.rows.schema import SHARD_ROWS
from streampsd.store.summaries.blocks import CHILDREN
from streampsd.store.summaries.spectra import STEP, SpectrumBlocks, decoded, sampled_levels

# The samples of so many summaries take about 2 MB.
_RECORDS_AT_ONCE = 16


@dataclass(frozen=True)
class Distribution:
    """A histogram, for each band, of the levels of the observing rows."""

    frequencies: Floats
    """The mean frequency of each band's bins, in Hz."""
    frequency_edges: Floats
    unit: str
    lowest: Floats
    """The log10 PSD of each band's first level. The others follow in steps of 0.1 dB."""
    counts: Floats
    """The rows at each level, as (band, level)."""
    left_out: int
    """The rows of the span that are not counted because they have another grid or unit."""

    @property
    def rows(self) -> int:
        return round(self.counts.sum(axis=1).max())

    def percentile(self, percent: float) -> Floats:
        """Give the log10 PSD as (band,), interpolated between ranks as NumPy's default is."""
        ranks = np.cumsum(self.counts, axis=1)
        wanted = percent / 100 * np.maximum(ranks[:, -1:] - 1, 0)
        below, share = np.divmod(wanted, 1)
        low, high = (
            np.sum(ranks < np.minimum(below + k, ranks[:, -1:]), axis=1) for k in (0.5, 1.5)
        )
        levels = self.lowest + STEP * (low + share[:, 0] * (high - low))
        return np.where(ranks[:, -1] > 0, levels, np.nan)

    def shares(self, edges: Floats) -> Floats:
        """Give the fraction of the rows between edges in log10 PSD, as (level, band)."""
        levels = self.lowest[:, None] + STEP * (np.arange(self.counts.shape[1]) + 1e-3)
        counts = [
            np.histogram(x, edges, weights=n)[0] for x, n in zip(levels, self.counts, strict=True)
        ]
        shares: Floats = np.transpose(counts) / np.maximum(self.counts.sum(axis=1), 1)
        return shares


def distribution(pieces: Sequence[Piece], most_blocks: int) -> Distribution | None:
    """Count the rows that have the newest row's grid and unit. Give None if none has a level.

    Up to 64 rows for each of `most_blocks`, every row is counted. More rows are taken from the
    quantiles of larger blocks, of which there are about as many at most.
    """
    newest = pieces[-1][0]
    unit, grid = newest.attributes["unit"], SpectrumBlocks(newest)
    alike = [
        (part, rows)
        for part, rows in pieces
        if part.attributes["unit"] == unit
        and part.bins == newest.bins
        and np.allclose(part.frequencies, newest.frequencies, rtol=1e-3, atol=0)
        and np.array_equal(SpectrumBlocks(part).bands.starts, grid.bands.starts)
    ]
    total = sum(len(rows) for _, rows in alike)
    lowest, highest = _bounds(alike)
    counts = np.zeros((len(lowest), round(np.max(highest - lowest) / STEP) + 1))
    bands, width = np.arange(len(lowest)), counts.shape[1]
    for part, rows in alike:
        for levels, weights in _samples(part, rows, CHILDREN * total / most_blocks):
            steps = np.clip(np.rint(np.nan_to_num(levels - lowest) / STEP), 0, width - 1)
            places = (bands * width + steps.astype(int)).ravel()
            known = (weights[:, None] * ~np.isnan(levels)).ravel()
            counts += np.bincount(places, known, counts.size).reshape(counts.shape)
    if not counts.any():
        return None
    half_bin = 0.5 / newest.duration
    edges = np.append(
        newest.frequencies[grid.bands.starts] - half_bin, newest.frequencies[-1] + half_bin
    )
    left_out = sum(len(rows) for _, rows in pieces) - total
    centres = grid.bands.mean(newest.frequencies)
    return Distribution(centres, edges, unit, lowest, counts, left_out)


def _bounds(pieces: Sequence[Piece]) -> tuple[Floats, Floats]:
    """Give each band's least and greatest log10 PSD, or zeros if it has none."""
    batches = [each for part, rows in pieces for each in SpectrumBlocks(part).cover(rows)]
    extremes = decoded(np.concatenate([each[key] for each in batches for key in ("least", "most")]))
    return np.nan_to_num(np.fmin.reduce(extremes)), np.nan_to_num(np.fmax.reduce(extremes))


def _samples(part: GroupReader, rows: range, most_rows: float) -> Iterator[tuple[Floats, Floats]]:
    """Give levels as (sample, band), and the number of observing rows that each stands for."""
    blocks = SpectrumBlocks(part)
    # A few rows are read themselves, since a summary rounds levels that lie far apart.
    if len(rows) <= SHARD_ROWS * _RECORDS_AT_ONCE and rows.start >= part.spectra_from_row:
        yield blocks.levels(rows), blocks.observing(rows).astype(float)
        return
    for batch in blocks.cover(rows, most_rows=most_rows):
        for first in range(0, len(batch), _RECORDS_AT_ONCE):
            records = batch[first : first + _RECORDS_AT_ONCE]
            # Where retention has deleted the rows, a block may reach outside the span.
            own = records["row"][:, None] + np.arange(SHARD_ROWS)
            inside = (own >= rows.start) & (own < rows.stop)
            yield sampled_levels(records), (records["weights"] * inside).ravel()
