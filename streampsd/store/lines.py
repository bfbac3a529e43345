"""Reading a monitor's catalogue of lines at one time, and one line's history."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.core.line import Line
from streampsd.lines.listing import FIELDS, LineList
from streampsd.settings.analysis import KnownLine
from streampsd.store.reader import MonitorReader
from streampsd.store.rows.group_reader import GroupReader
from streampsd.store.rows.timeline import broken_at_gaps


@dataclass(frozen=True)
class StoredLines:
    """The catalogue as it stood after one row."""

    gps: float
    """The start of the row's segment."""
    duration: float
    """The segment's length in seconds."""
    unit: str
    lines: tuple[Line, ...]


@dataclass(frozen=True)
class LineHistory:
    """One line in each row that was read."""

    gps: Floats
    """(row,): the start of each segment."""
    fields: dict[str, Floats]
    """Each numeric field of `Line`, as (row,). It is NaN where the row does not list the line."""
    duration: float
    """A segment's length in seconds."""
    unit: str
    spacing: float
    """The usual seconds from one of these rows to the next."""

    def curves(self) -> tuple[Floats, dict[str, Floats]]:
        """The times, and (quantile, time) of the frequency and the RMS. NaN marks each gap."""

        def quantiles(name: str) -> Floats:
            offsets = np.multiply.outer(self.fields[f"{name}_sd"], (-1.645, 0, 1.645))
            return np.maximum(self.fields[name][:, None] + offsets, 0)

        both = map(quantiles, ("frequency", "rms"))
        times, frequency, rms = broken_at_gaps(self.gps + self.duration / 2, self.spacing, *both)
        return times, {"frequency": frequency.T, "rms": rms.T}


def lines_of_row(reader: MonitorReader, group: GroupReader, row: int) -> StoredLines | None:
    """Give None if the row has no catalogue. Names follow the monitor's newest settings."""
    if (matrix := _matrix(group, row)) is None:
        return None
    known = [KnownLine(**each) for each in reader.attributes["settings"].get("known_lines", ())]
    lines = tuple(LineList(matrix[:, ~np.isnan(matrix[0])], known, 1 / group.duration))
    return StoredLines(group.gps_start(row), group.duration, group.attributes["unit"], lines)


def lines_by(reader: MonitorReader, gps: float) -> StoredLines | None:
    """The catalogue of the last row that began before the time. Infinity gives the newest row's."""
    if math.isinf(gps):
        return lines_of_row(reader, *reader.last_row) if reader.rows else None
    found = reader.rows_in(-math.inf, gps)
    return lines_of_row(reader, found[-1][0], found[-1][1][-1]) if found else None


def lines_in(reader: MonitorReader, start: float, end: float) -> Iterator[StoredLines]:
    for group, rows in reader.rows_in(start, end):
        yield from filter(None, (lines_of_row(reader, group, row) for row in _kept(group, rows)))


def last_with_id(reader: MonitorReader, line_id: int, end: float) -> StoredLines | None:
    """The newest catalogue before the time in which some line has this id."""
    for group, rows in reversed(reader.rows_in(-math.inf, end)):
        for row in reversed(_kept(group, rows)):
            if (matrix := _matrix(group, row)) is not None and line_id in matrix[0]:
                return lines_of_row(reader, group, row)
    return None


def line_history(
    reader: MonitorReader,
    line_id: int,
    first_gps: float,
    span: tuple[float, float],
    most: int | None = None,
) -> LineHistory | None:
    """Follow a line over a GPS span, in about `most` rows. Give None if none of them lists it.

    Ids begin again when a monitor loses its state, so only a line that also has this stored
    `first_gps` is the same line.
    """
    found = [(group, _kept(group, rows)) for group, rows in reader.rows_in(*span)]
    stride = max(math.ceil(sum(len(rows) for _, rows in found) / most), 1) if most else 1
    times, values, own = [], [], None
    for group, rows in found:
        rows = rows[::-stride][::-1]
        piece = np.full((len(FIELDS), len(rows)), np.nan)
        for index, row in enumerate(rows):
            if (matrix := _matrix(group, row)) is not None:
                for place in np.flatnonzero((matrix[0] == line_id) & (matrix[1] == first_gps)):
                    piece[:, index], own = matrix[:, place], group
        times.append(group.values("gps_start", rows))
        values.append(piece)
    if own is None:
        return None
    fields = dict(zip(FIELDS, np.hstack(values), strict=True))
    unit = own.attributes["unit"]
    return LineHistory(np.concatenate(times), fields, own.duration, unit, stride * own.period)


def _kept(group: GroupReader, rows: range) -> range:
    """Leave out the rows whose lines have expired, or were never stored."""
    return range(max(rows.start, group.first_row("lines"), group.spectra_from_row), rows.stop)


def _matrix(group: GroupReader, row: int) -> Floats | None:
    found = group.compressed_row("lines", row)
    return None if found is None else found[1]
