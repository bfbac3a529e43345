"""Summaries of the values that are drawn as curves against time, and of the rows' flags."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.core.rows import Flag
from streampsd.store.rows.group_reader import Piece
from streampsd.store.summaries.blocks import Blocks, Records, columns_of, median_of_known

_FLAG_BITS = 32


class TrendBlocks(Blocks):
    """A record has the `extremes` of each curve over its observing rows: least, median and most.

    The curves are the posterior median of each band's RMS, each band's wander, and the posterior
    median of the range. `flagged` counts the rows that have each bit of `flags`.
    """

    NAME = "trends"

    @cached_property
    def _bands(self) -> int:
        return len(self.group.rms_bands)

    def curves(self, rows: range) -> Floats:
        """Read the curves as (row, curve). They are NaN where the instrument was not observing."""
        rms, wander, range_mpc, flags = (
            self.group.values(name, rows)
            for name in ("band_rms", "wander_sd", "bns_range_mpc", "flags")
        )
        curves = np.column_stack([rms[:, 1], wander, range_mpc[:, 1]])
        curves[flags & int(Flag.NOT_OBSERVING) != 0] = np.nan
        return curves

    def _fields(self) -> list[Any]:
        return [("extremes", "<f8", (3, 2 * self._bands + 1)), ("flagged", "<u4", (_FLAG_BITS,))]

    def _summarise(self, records: Records, rows: range, times: Floats) -> None:
        curves = self.curves(rows).reshape(*times.shape, -1).swapaxes(0, 1)
        records["extremes"] = _extremes(curves, curves, curves).swapaxes(0, 1)
        flags = self.group.values("flags", rows).reshape(*times.shape, 1)
        records["flagged"] = (flags >> np.arange(_FLAG_BITS) & 1).sum(axis=1)

    def _merge(self, record: np.void, children: Records) -> None:
        record["extremes"] = _extremes(*children["extremes"].swapaxes(0, 1))
        record["flagged"] = children["flagged"].sum(axis=0)


def envelopes(pieces: Sequence[Piece], edges: Floats) -> dict[str, Floats]:
    """Give the least, the median and the most of each curve between evenly spaced GPS edges.

    The pieces must share their RMS bands. `band_rms` and `wander_sd` are (column, 3, band), and
    `bns_range_mpc` is (column, 3). A column with no observing row is NaN. A value may be up to
    half a column from its own time.
    """
    placed = [each for part, rows in pieces for each in _placed(TrendBlocks(part), rows, edges)]
    columns, values = (np.concatenate(each) for each in zip(*placed, strict=True))
    order = np.argsort(columns, kind="stable")
    filled, starts = np.unique(columns[order], return_index=True)
    found = np.full((len(edges) - 1, *values.shape[1:]), np.nan)
    for column, own in zip(filled, np.split(values[order], starts[1:]), strict=True):
        found[column] = _extremes(*own.swapaxes(0, 1))
    rms, wander = np.split(found[..., :-1], 2, axis=-1)
    return {"band_rms": rms, "wander_sd": wander, "bns_range_mpc": found[..., -1]}


def flag_counts(pieces: Sequence[Piece]) -> Counter[Flag]:
    """Count the rows that have each flag."""
    counts = np.zeros(_FLAG_BITS, np.int64)
    for part, rows in pieces:
        for records in TrendBlocks(part).cover(rows):
            counts += records["flagged"].sum(axis=0, dtype=np.int64)
    return Counter({flag: int(counts[flag.bit_length() - 1]) for flag in Flag})


def _placed(blocks: TrendBlocks, rows: range, edges: Floats) -> list[tuple[Any, Floats]]:
    """Give columns, and the extremes (3, curve) of a block or a row that lies in each."""
    width, part = edges[1] - edges[0], blocks.group
    placed, runs = [], list[range]()
    for records in blocks.cover(rows, width):
        fits = blocks.seconds(records) <= width
        placed.append((columns_of(blocks.middles(records[fits]), edges), records["extremes"][fits]))
        for row, count in records[["row", "rows"]][~fits].tolist():
            first = runs.pop().start if runs and runs[-1].stop == row else row
            runs.append(range(first, row + count))
    for run in runs:
        starts, ends = part.drawn_spans(part.values("gps_start", run))
        inset = 0.01 * min(width, part.duration)
        first, last = columns_of(starts + inset, edges), columns_of(ends - inset, edges)
        # A row counts in every column that it reaches.
        index = np.repeat(np.arange(len(run)), last - first + 1)
        columns = first[index] + np.arange(len(index)) - np.searchsorted(index, index)
        placed.append((columns, np.repeat(blocks.curves(run)[index, None], 3, axis=1)))
    return placed


def _extremes(least: Floats, median: Floats, most: Floats) -> Floats:
    return np.array([np.fmin.reduce(least), median_of_known(median), np.fmax.reduce(most)])
