"""A span of rows reduced to the size of an image, at a cost that does not grow with the span."""

from dataclasses import dataclass

import numpy as np

from streampsd.core.arrays import Floats, Ints
from streampsd.core.bins import BinGroups
from streampsd.store.reader import MonitorReader
from streampsd.store.rows.group_reader import GroupReader, Piece
from streampsd.store.rows.spectrum import Posterior, band_means
from streampsd.store.summaries.blocks import Records, columns_of, median_of_known, stands_out
from streampsd.store.summaries.spectra import SpectrumBlocks, decoded, sampled_levels


@dataclass(frozen=True)
class Spectrogram:
    """Medians as (column, band), averaged in log10. NaN in gaps, and where nothing is left."""

    gps_edges: Floats
    frequency_edges: Floats
    log10_psd: Floats
    """A column of several rows has their typical level, or the loudest where that stands out."""
    log10_rolling_psd: Floats


def spectrogram(
    reader: MonitorReader, start: float, end: float, columns: int = 600, bands: int = 200
) -> Spectrogram:
    """Up to `columns` rows get a column each, as does each gap. More share even columns."""
    found = reader.rows_in(start, end)
    if not found:
        return Spectrogram(np.array([start]), np.zeros(1), np.empty((0, 0)), np.empty((0, 0)))
    few = sum(len(rows) for _, rows in found) <= columns
    if few and all(rows[0] >= part.spectra_from_row for part, rows in found):
        return _one_column_per_row(found, bands)
    return _even_columns(found, even_edges(found, columns), bands)


def even_edges(pieces: list[Piece], columns: int) -> Floats:
    """The GPS edges of equal columns, from the start of the first row to the end of the last."""
    (first, first_rows), (last, last_rows) = pieces[0], pieces[-1]
    span = first.gps_start(first_rows[0]), last.gps_start(last_rows[-1]) + last.duration
    return np.linspace(*span, columns + 1)


def _one_column_per_row(found: list[Piece], bands: int) -> Spectrogram:
    gps_edges = [found[0][0].gps_start(found[0][1][0])]
    chosen: list[tuple[GroupReader, int] | None] = []
    for part, rows in found:
        spans = part.drawn_spans(part.values("gps_start", rows))
        for row, gps, end in zip(rows, *spans, strict=True):
            if gps > gps_edges[-1] + 1e-3 * part.duration:
                gps_edges.append(gps)
                chosen.append(None)
            gps_edges.append(end)
            chosen.append((part, row))
    edges = _frequency_edges([(part, part.frequencies) for part, _ in found], bands)

    def levels(place: tuple[GroupReader, int] | None, posterior: Posterior) -> Floats:
        if place is None or (log10_psd := place[0].log10_psd(place[1], posterior)) is None:
            return np.full(len(edges) - 1, np.nan)
        return band_means(place[0].frequencies, log10_psd[1], edges)

    segment = np.array([levels(place, "segment") for place in chosen])
    rolling = np.array([levels(place, "rolling") for place in chosen])
    return Spectrogram(np.array(gps_edges), edges, segment, rolling)


def _frequency_edges(starts: list[tuple[GroupReader, Floats]], bands: int) -> Floats:
    """The bands are even in log frequency. Each starts at one of the given bins of some group."""
    cuts = np.unique(np.concatenate([bins - 0.5 / part.duration for part, bins in starts]))
    top = max(part.frequencies[-1] + 0.5 / part.duration for part, _ in starts)
    wanted = np.geomspace(cuts[0], top, bands + 1)[:-1]
    return np.append(cuts[np.unique(np.searchsorted(cuts, wanted, side="right") - 1)], top)


def _even_columns(found: list[Piece], gps_edges: Floats, bands: int) -> Spectrogram:
    # The pieces of one group share its bands, and so one canvas.
    canvases: dict[object, _Canvas] = {}
    for part, rows in found:
        if part.folder not in canvases:
            canvases[part.folder] = _Canvas(SpectrumBlocks(part), gps_edges)
        canvases[part.folder].add(SpectrumBlocks(part), rows)
    grids = [each.blocks for each in canvases.values()]
    edges = _frequency_edges([(b.group, b.group.frequencies[b.bands.starts]) for b in grids], bands)
    segment = rolling = np.full((len(gps_edges) - 1, len(edges) - 1), np.nan)
    for canvas in canvases.values():
        own_segment, own_rolling = canvas.on_bands(edges)
        segment, rolling = np.fmax(segment, own_segment), np.fmax(rolling, own_rolling)
    return Spectrogram(gps_edges, edges, segment, rolling)


class _Canvas:
    """Gathers one group's levels as (column, band), on the bands of its summaries."""

    def __init__(self, blocks: SpectrumBlocks, gps_edges: Floats) -> None:
        self.blocks, self._edges = blocks, gps_edges
        shape = len(gps_edges) - 1, len(blocks.bands.starts)
        self._most = np.full(shape, np.nan)
        self._excesses: list[Floats] = []
        # The first axis of these two is the posterior: the segment's, then the rolling one.
        self._sums, self._weights = np.zeros((2, *shape)), np.zeros((2, *shape))

    def add(self, blocks: SpectrumBlocks, rows: range) -> None:
        part, width = blocks.group, self._edges[1] - self._edges[0]
        first, last = part.gps_start(rows[0]), part.gps_start(rows[-1])
        for records in blocks.cover(rows, width):
            self._add_loudest(records, first - part.duration / 2, last + part.duration / 2)
            inside = (records["row"] >= rows.start) & (
                records["row"] + records["rows"] <= rows.stop
            )
            fits = inside & (blocks.seconds(records) <= width)
            levels = decoded(np.array([records["median"], records["rolling"]]))
            self._excesses.append((decoded(records["most"]) - levels[0]).astype(np.float32))
            columns = columns_of(blocks.middles(records[fits]), self._edges)
            self._add_typical(columns, levels[:, fits], records["rows"][fits])
            for index in np.flatnonzero(~fits):
                self._add_rows(blocks, records[index : index + 1], rows)

    def _add_loudest(self, records: Records, first: float, last: float) -> None:
        """Place each band's loudest row at its own time, if it starts between two GPS times."""
        starts = records["first_gps"][:, None] + records["most_after"]
        most = np.where((starts >= first) & (starts <= last), decoded(records["most"]), np.nan)
        columns = columns_of(starts + self.blocks.group.duration / 2, self._edges)
        np.fmax.at(self._most, (columns, np.arange(most.shape[1])), most)

    def _add_rows(self, blocks: SpectrumBlocks, record: Records, wanted: range) -> None:
        """Fill the columns that one of the smallest blocks reaches, from its rows' own levels."""
        part, first = blocks.group, int(record["row"][0])
        rows = range(max(first, wanted.start), min(first + int(record["rows"][0]), wanted.stop))
        segments = sampled_levels(record)[rows.start - first :]
        starts, ends = part.drawn_spans(part.values("gps_start", rows))
        inset = 1e-3 * min(part.duration, self._edges[1] - self._edges[0])
        lows = np.searchsorted(ends, self._edges[:-1] + inset, side="right")
        highs = np.searchsorted(starts, self._edges[1:] - inset)
        columns = np.flatnonzero(highs > lows)
        levels = np.tile(decoded(record["rolling"]), (2, len(columns), 1))
        for index, column in enumerate(columns):
            own, last = segments[lows[column] : highs[column]], rows[highs[column] - 1]
            levels[0, index] = median_of_known(own)
            self._most[column] = np.fmax(self._most[column], np.fmax.reduce(own))
            if last >= part.spectra_from_row:
                levels[1, index] = blocks.levels(range(last, last + 1), "rolling")[0]
        self._add_typical(columns, levels, (highs - lows)[columns])

    def _add_typical(self, columns: Ints, levels: Floats, rows: Ints) -> None:
        """`levels` is (posterior, item, band), and each item stands for some rows of a column."""
        weights = ~np.isnan(levels) * rows[:, None].astype(float)
        for totals, added in (
            (self._sums, np.nan_to_num(levels) * weights),
            (self._weights, weights),
        ):
            np.add.at(totals.swapaxes(0, 1), columns, added.swapaxes(0, 1))

    def on_bands(self, edges: Floats) -> tuple[Floats, Floats]:
        """Give the segment and the rolling levels between other edges, in Hz."""
        typical, rolling = self._sums / np.where(self._weights > 0, self._weights, np.nan)
        # A column of few rows may hold the loudest of a whole block, which is higher by chance.
        usual = median_of_known(np.concatenate(self._excesses))
        shown = np.where(stands_out(self._most, typical, usual), self._most, typical)
        return self._averaged(shown, edges), self._averaged(rolling, edges)

    def _averaged(self, levels: Floats, edges: Floats) -> Floats:
        part, own = self.blocks.group, self.blocks.bands
        band_of_bin = np.repeat(np.arange(len(own.sizes)), own.sizes)
        wanted = BinGroups.between(part.frequencies, edges)
        averaged = np.full((len(levels), len(edges) - 1), np.nan)
        for index, (start, size) in enumerate(zip(wanted.starts, wanted.sizes, strict=True)):
            # A band between two bins takes the next one, unless it lies outside the group's.
            if size or 0 < start < part.bins:
                bands, bins = np.unique(
                    band_of_bin[start : start + max(size, 1)], return_counts=True
                )
                averaged[:, index] = levels[:, bands] @ bins / bins.sum()
        return averaged
