"""Tables whose columns have NumPy types, as in Parquet, HDF5 and .mat files."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streampsd.core.arrays import Floats
from streampsd.core.errors import InputError
from streampsd.readers.tables.long_form import Labels, split_channels
from streampsd.readers.tables.own_times import is_local, shows_dates_local, split_by_times
from streampsd.readers.tables.table import ColumnTable
from streampsd.readers.text.cells import Parse, Parser, mostly
from streampsd.readers.text.dated import dated_columns
from streampsd.readers.times import dates, zones
from streampsd.readers.times.column import TimeColumn, label_of, time_columns
from streampsd.readers.times.headings import origin_of, unit_seconds
from streampsd.readers.times.order import Blocks
from streampsd.readers.track import CHUNK_SAMPLES, UNNAMED, Stated

FIRST_ROWS = 256
"""A column of times is recognised from this many rows."""

# The Unix time from which each of netCDF's calendars agrees with ours.
_GREGORIAN_FROM = {"standard": -1.221e10, "gregorian": -1.221e10, "proleptic_gregorian": -math.inf}


@dataclass(frozen=True)
class Column:
    name: str
    """Empty if the file gives it none."""
    dtype: np.dtype[Any]
    unit: str = ""
    calendar: str = ""
    """For times, the calendar that the file names, or "UTC" if it says that they are in UTC."""
    is_index: bool = False
    """True for the index of a pandas frame, which may hold times but is never a channel."""

    @property
    def heading(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit and self.name else self.name

    @property
    def is_typed_as_time(self) -> bool:
        """Whether its type or its unit shows that it holds times, whatever its name."""
        return self.dtype.kind in "Mm" or bool(re.search(r"(?i)\w +(since|after) +\d", self.unit))


ReadColumns = Callable[[tuple[int, ...], int], Blocks]
"""Given column indices and a number of rows, yields those columns in blocks of that size."""
_Block = Mapping[int, NDArray[Any]]


def as_numbers(values: NDArray[Any]) -> NDArray[Any]:
    """Copy a column. Dates become Unix seconds, and durations become seconds."""
    if values.dtype.kind in "Mm":
        since = values - np.datetime64("1970-01-01") if values.dtype.kind == "M" else values
        return since / np.timedelta64(1, "s")
    return np.array(values)


def typed_time(path: Path, index: int, column: Column) -> TimeColumn:
    """Return how to read a column for which `is_typed_as_time` holds."""
    time = TimeColumn(index, label_of(index, column.name), "seconds")
    if column.dtype.kind == "M":
        return replace(time, kind="unix", reading="dates in UTC")
    if column.dtype.kind == "m":
        return time
    seconds, origin = unit_seconds(column.unit.split()[0]), origin_of(column.unit)
    calendar = column.calendar.lower() or "standard"
    # The standard calendar is Julian before 1583, and models use years of 360 or 365 days.
    earliest = _GREGORIAN_FROM.get(calendar, math.inf)
    if not seconds or origin is None or origin < earliest:
        raise InputError(
            f"{path}: {column.name!r} counts {column.unit} in the {calendar} calendar, which "
            "cannot be converted to UTC; save the times as seconds since 1970-01-01"
        )
    return replace(time, kind="unix", seconds=seconds, origin=origin, reading=column.unit)


def typed_tables(
    path: Path,
    name: str,
    columns: Sequence[Column],
    read: ReadColumns,
    stated: Stated,
    time: TimeColumn | None = None,
) -> list[ColumnTable]:
    """Find a table's times and channels. `time` is given if its column is known beforehand.

    Channels are called `name`.column, or just `name` if there is one column with no name.
    """
    everything = tuple(range(len(columns)))
    with closing(read(everything, FIRST_ROWS)) as first:  # type: ignore[type-var]
        raw = next(first, [])
    if not raw:
        return []
    headings = [column.heading for column in columns]
    times, parsers = _written_dates(path, columns, raw, read)
    dated = {index for sources, _ in parsers.values() for index in sources}
    labels = {i: Labels() for i in everything if columns[i].dtype.kind in "OSU" and i not in dated}
    typed = [i for i in everything if columns[i].is_typed_as_time and i not in dated]
    times += [typed_time(path, i, columns[i]) for i in typed if not (time and time.index == i)]
    times = [time, *times] if time else times

    def converter(index: int) -> Callable[[_Block], NDArray[Any]]:
        if index in parsers:
            sources, parse = parsers[index][0], parsers[index][1].for_one_pass()
            return lambda block: _parse_dates(path, parse, [block[i] for i in sources])
        if index in labels:
            return lambda block: np.array([*map(labels[index].code, _strings(block[index]))], float)
        return lambda block: as_numbers(block[index])

    def blocks(wanted: tuple[int, ...]) -> Blocks:
        converters = [converter(index) for index in wanted]
        needed = tuple({*wanted, *(dated if parsers.keys() & wanted else ())})
        for block in read(needed, CHUNK_SAMPLES):
            yield [convert(dict(zip(needed, block, strict=True))) for convert in converters]

    used = [index for index in everything if index in parsers or index not in dated]
    tops = {i: converter(i)(dict(enumerate(raw))).astype(np.float64) for i in used}
    numeric = {i: top for i, top in tops.items() if i not in {*labels, *(t.index for t in times)}}
    counters = time_columns(headings, numeric)[: len(numeric) - 1] if not time else []
    if not time:
        times = _ranked(times + counters, columns, tops)
    counting = {each.index for each in counters}
    values = [index for index in numeric if index not in counting and not columns[index].is_index]

    def channel(index: int) -> str:
        own = columns[index].name or (f"column{index + 1}" if len(values) > 1 else "")
        return ".".join(filter(None, (name, own))) or UNNAMED

    units = {index: columns[index].unit for index in values}
    channels = {channel(index): index for index in values}
    table = ColumnTable(path, channels, times[0] if times else None, blocks, stated, units=units)
    if len(tables := split_by_times(table, headings, times)) > 1:
        return tables
    return (
        split_channels(tables[0], headings, tops, labels, f"{name}." * bool(name)) if tables else []
    )


def _ranked(
    times: list[TimeColumn], columns: Sequence[Column], tops: Mapping[int, Floats]
) -> list[TimeColumn]:
    """Sort the time columns. The best one advances, holds dates, and is known to be in UTC."""

    def in_utc(column: Column) -> bool:
        return column.calendar == "UTC" or bool(re.search("(?i)utc|gmt|unix|epoch", column.name))

    def is_dated(column: Column) -> bool:
        return column.is_typed_as_time or column.dtype.kind in "OSU"

    def drawbacks(time: TimeColumn) -> tuple[bool, ...]:
        column = columns[time.index]
        usable = (is_dated(column) and column.dtype.kind != "m") or (
            in_utc(column) and not time.doubt
        )
        constant = is_dated(column) and not np.ptp(tops[time.index])
        return constant, is_local(column.name), not usable, usable and not in_utc(column)

    times = sorted(times, key=drawbacks)
    if times and not in_utc(columns[(best := times[0]).index]):
        first = np.array([best.gps(tops[best.index][0] * best.seconds)])
        numbers = (each for each in times if not is_dated(columns[each.index]))
        exact = [each for each in numbers if shows_dates_local(each, tops[each.index], first)]
        times.sort(key=lambda each: not (exact and each is exact[0]))
    return times


def _strings(values: NDArray[Any]) -> list[str]:
    if values.dtype.kind == "M":
        return np.datetime_as_string(values, "auto").tolist()
    decoded = (x.decode(errors="replace") if isinstance(x, bytes) else x for x in values.tolist())
    return ["" if each is None else str(each).strip() for each in decoded]


def are_written_dates(values: NDArray[Any]) -> bool:
    return values.dtype.kind in "OSU" and mostly(dates.is_date_or_clock, _strings(values))


def _rows(columns: Sequence[NDArray[Any]]) -> Iterator[list[str]]:
    return map(list, zip(*map(_strings, columns), strict=True))


def _written_dates(
    path: Path, columns: Sequence[Column], top: list[NDArray[Any]], read: ReadColumns
) -> tuple[list[TimeColumn], dict[int, tuple[tuple[int, ...], Parser]]]:
    """Find the times that need the rules for text. For each, give its columns and their parser.

    They are dates written as strings, dates whose zone only the column's name gives, and dates
    whose time of day has a column of its own.
    """
    written = [index for index, values in enumerate(top) if are_written_dates(values)]
    naive = [i for i, each in enumerate(columns) if each.dtype.kind == "M" and not each.calendar]
    if any(mostly(dates.is_clock, _strings(top[index])) for index in written):
        groups = [tuple(sorted(written + naive))]
    else:
        zoned = [i for i in naive if zones.zone_in(columns[i].name) not in ("", "UTC")]
        groups = [(index,) for index in sorted(written + zoned)]

    def all_rows(group: tuple[int, ...]) -> Iterator[list[str]]:
        return (row for block in read(group, CHUNK_SAMPLES) for row in _rows(block))

    times, parsers = [], {}
    for group in groups:
        names, rows = [columns[i].name for i in group], list(_rows([top[i] for i in group]))
        dated = dated_columns(path, names, rows, partial(all_rows, group))
        for time in dated.times:
            times.append(replace(time, index=group[time.index]))
            parsers[group[time.index]] = group, dated.parsers[time.index]
    return times, parsers


def _parse_dates(path: Path, parse: Parse, columns: list[NDArray[Any]]) -> Floats:
    times = np.empty(len(columns[0]))
    for number, row in enumerate(_rows(columns)):
        try:
            times[number] = parse(row)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except ValueError:
            raise InputError(f"{path}: cannot read {' '.join(row)[:60]!r} as a time") from None
    return times
