"""Summaries of the segment spectra, on bands that are even in log frequency."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streampsd.core.arrays import Floats
from streampsd.core.bins import BinGroups
from streampsd.core.rows import Flag
from streampsd.store.files.damage import Damage
from streampsd.store.rows.schema import SHARD_ROWS
from streampsd.store.rows.spectrum import Posterior
from streampsd.store.summaries.blocks import Blocks, Records, median_of_known

BANDS = 256
STEP = 0.01
"""Levels are stored as 16-bit multiples of this step in log10 PSD, which is 0.1 dB."""

_MISSING, _MISSING_SAMPLE = 2**15 - 1, 255
# The rolling posterior changes slowly, so only one row in so many is read for it.
_ROLLING_STRIDE = 16
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
_EXTREMES = ("least", "median", "most", "rolling")


class SpectrumBlocks(Blocks):
    """A row's level in a band is the mean over its bins of the posterior median of log10 PSD.

    For each band, a record has the `least`, `median` and `most` level of its rows, the seconds
    from its first row to the row with the most (`most_after`), and the median level of the
    `rolling` posterior.

    It also has 64 `samples` of the level, and in `weights` the number of observing rows that each
    stands for. In the smallest blocks they are the rows' own levels, in order. In larger ones they
    are evenly spaced quantiles. A sample is one byte, which counts steps of `scale` from `lowest`.
    """

    NAME = "spectra"

    @cached_property
    def bands(self) -> BinGroups:
        """At most `BANDS`, and never narrower than a bin."""
        cuts = self.group.frequencies - 0.5 / self.group.duration
        wanted = np.geomspace(cuts[0], cuts[-1] + 1 / self.group.duration, BANDS + 1)[:-1]
        # The margin keeps rounding, which differs between machines, from moving an edge.
        starts = np.unique(np.searchsorted(cuts, wanted * (1 + 1e-9), side="right") - 1)
        return BinGroups.starting_at(starts, len(cuts))

    def levels(self, rows: range, posterior: Posterior = "segment") -> Floats:
        """Read the rows' levels as (row, band). They are NaN where a spectrum is gone."""
        levels = np.full((len(rows), len(self.bands.starts)), np.nan)
        for index, row in enumerate(rows):
            kept = row >= self.group.spectra_from_row
            if kept and (log10_psd := self.group.log10_psd(row, posterior)) is not None:
                levels[index] = self.bands.mean(log10_psd[1])
        return levels

    def observing(self, rows: range) -> NDArray[np.bool_]:
        return np.equal(self.group.values("flags", rows) & int(Flag.NOT_OBSERVING), 0)

    def stored_levels(self, row: int) -> Floats:
        """Read a row's levels as (band,) from its block's summary, which outlives its spectrum."""
        (record,) = records = self._part_of_block(range(row, row + 1))
        levels: Floats = sampled_levels(records)[row - record["row"]]
        return levels

    def _fields(self) -> list[Any]:
        bands = len(self.bands.starts)
        return [
            *((name, "<i2", (bands,)) for name in (*_EXTREMES, "lowest", "scale")),
            ("most_after", "<f4", (bands,)),
            ("weights", "<f4", (SHARD_ROWS,)),
            ("samples", "u1", (SHARD_ROWS, bands)),
        ]

    def _summarise(self, records: Records, rows: range, times: Floats) -> None:
        each = times.shape[1]
        for index, record in enumerate(records):
            own = rows[index * each : (index + 1) * each]
            levels = self.levels(own)
            rolling = self.levels(own[::-_ROLLING_STRIDE], "rolling")
            after = np.broadcast_to((times[index] - times[index, 0])[:, None], levels.shape)
            _set_extremes(record, levels, levels, levels, rolling, after)
            _set_samples(record, levels, self.observing(own) & ~np.isnan(levels).all(axis=1))

    def _merge(self, record: np.void, children: Records) -> None:
        after = children["most_after"] + (children["first_gps"] - record["first_gps"])[:, None]
        least, median, most, rolling = (decoded(children[name]) for name in _EXTREMES)
        _set_extremes(record, least, median, most, rolling, after)
        levels, weights = sampled_levels(children), children["weights"].ravel().astype(float)
        # The first rank differs from block to block. If it did not, every block would miss the
        # same tails, and the errors would add up in place of cancelling.
        offset = (0.5 + record["row"] // record["rows"] * _GOLDEN_RATIO) % 1
        quantiles = _quantiles(levels, weights, (np.arange(SHARD_ROWS) + offset) / SHARD_ROWS)
        _set_samples(record, quantiles, np.full(SHARD_ROWS, weights.sum() / SHARD_ROWS))

    def _part_of_block(self, rows: range) -> Records:
        """Where retention has deleted the rows, their whole block's summary stands in for them."""
        if rows.start < self.group.spectra_from_row:
            number = rows.start // SHARD_ROWS
            records, found = self.stored(0, range(number, number + 1), whole=False)
            if found.all():
                return records
        return super()._part_of_block(rows)

    def _built(self, level: int, numbers: range) -> Records:
        if level == 0 and self.lost(numbers):
            self.group.damage.note(self.damage(numbers[0]))
        return super()._built(level, numbers)

    def lost(self, numbers: range) -> list[int]:
        """The smallest blocks, of one file, whose summary is damaged and whose rows are deleted."""
        records, intact = self.raw(0, numbers)
        written = records.view(np.uint8).reshape(len(numbers), -1).any(axis=1)
        damaged = np.array(numbers)[written & ~intact].tolist()
        return [n for n in damaged if n * SHARD_ROWS < self.group.spectra_from_row]

    def damage(self, number: int) -> Damage:
        return Damage(self.path(0, number), "a summary of deleted spectra fails its checksum")


def decoded(stored: NDArray[Any]) -> Floats:
    return np.where(stored == _MISSING, np.nan, stored * STEP)


def sampled_levels(records: Records) -> Floats:
    """Give the samples of all the records in turn, as log10 PSD: (sample, band)."""
    steps = np.where(records["samples"] == _MISSING_SAMPLE, np.nan, records["samples"])
    levels: Floats = STEP * (records["lowest"][:, None] + records["scale"][:, None] * steps)
    return levels.reshape(-1, levels.shape[-1])


def _encoded(levels: Floats) -> NDArray[np.int16]:
    steps = np.clip(np.rint(levels / STEP), -_MISSING, _MISSING - 1)
    return np.where(np.isnan(levels), _MISSING, steps).astype(np.int16)


def _set_extremes(
    record: np.void, least: Floats, median: Floats, most: Floats, rolling: Floats, after: Floats
) -> None:
    """Reduce arrays of (row or block, band) along their first axis."""
    record["least"] = _encoded(np.fmin.reduce(least))
    record["median"] = _encoded(median_of_known(median))
    record["most"] = _encoded(np.fmax.reduce(most))
    record["rolling"] = _encoded(median_of_known(rolling))
    loudest = np.argmax(np.nan_to_num(most, nan=-np.inf), axis=0)
    record["most_after"] = np.take_along_axis(after, loudest[None], axis=0)[0]


def _set_samples(record: np.void, levels: Floats, weights: NDArray[Any]) -> None:
    """Store levels, as (sample, band). The scale is one step unless they span more than 25 dB."""
    lowest = record["lowest"] = _encoded(np.fmin.reduce(levels))
    spread = _encoded(np.fmax.reduce(levels)).astype(int) - lowest
    scale = record["scale"] = np.maximum(-(-spread // (_MISSING_SAMPLE - 1)), 1)
    steps = np.clip(np.rint((levels / STEP - lowest) / scale), 0, _MISSING_SAMPLE - 1)
    record["samples"], record["weights"] = _MISSING_SAMPLE, 0
    record["samples"][: len(levels)] = np.nan_to_num(steps, nan=_MISSING_SAMPLE)
    record["weights"][: len(levels)] = weights


def _quantiles(levels: Floats, weights: Floats, shares: Floats) -> Floats:
    """Give weighted quantiles of levels (sample, band) as (share, band). NaN if nothing counts."""
    if not weights.any():
        return np.full((len(shares), levels.shape[1]), np.nan)
    levels, weights = levels[weights > 0].T, weights[weights > 0]
    order = np.argsort(levels)
    ranks = np.cumsum(weights[order], axis=1)[:, :-1] / weights.sum()
    places = np.array([np.searchsorted(each, shares, side="right") for each in ranks])
    return np.take_along_axis(np.take_along_axis(levels, order, 1), places, 1).T
