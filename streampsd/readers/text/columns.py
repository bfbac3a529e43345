"""Decide which column of a text table is time, which hold samples, and how to parse each."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streampsd.core.errors import InputError
from streampsd.core.gpstime import unix_from_gps
from streampsd.readers.tables.long_form import Labels, names_a_channel
from streampsd.readers.tables.own_times import shows_dates_local, utc_first
from streampsd.readers.text import cells
from streampsd.readers.text.cells import Parse, Parser, mostly
from streampsd.readers.text.dated import Row, dated_columns
from streampsd.readers.text.dialect import Dialect
from streampsd.readers.text.header import Header
from streampsd.readers.times.column import TimeColumn, is_monotonic, time_columns
from streampsd.readers.times.headings import read_heading
from streampsd.readers.times.order import DAY
from streampsd.readers.track import UNNAMED


@dataclass(frozen=True)
class ColumnRoles:
    """The role of each column of a table. Columns are identified by their index, from 0."""

    times: list[TimeColumn]
    """The columns of times, the best first."""
    channels: dict[str, int]
    aliases: dict[str, int]
    parsers: dict[int, Parser]
    """For the columns of numbers and of times."""
    labels: dict[int, Labels]
    """For the columns of words, one of which may name the channel of each row."""
    label_parsers: dict[int, Parser]
    last_column: int
    """A row that ends before this column is incomplete."""


def read_columns(
    path: Path, dialect: Dialect, header: Header, rest: Callable[[], Iterator[Row]]
) -> ColumnRoles:
    """Assign the roles. `rest` yields all rows, in case the first leave the dates ambiguous."""
    columns = [list(column) for column in zip(*dialect.rows, strict=True)]
    # Semicolons go with decimal commas, unless some number shows a decimal point.
    continental = dialect.separator == ";" and not any(map(_shows_point, columns))
    dated = dated_columns(path, header.headings, dialect.rows, rest, header.text)
    others = [i for i in range(len(columns)) if i not in (*header.setting_columns, *dated.used)]
    parsers = {
        index: _number_parser(path, index, columns[index], continental, header.fill_values)
        for index in others
        if mostly(cells.is_number, columns[index])
    }
    keys = [i for i in others if names_a_channel(header.headings[i]) and columns[i][0]]
    words = [i for i in others if i not in parsers and (i in keys or _are_labels(columns[i]))]
    labels = {index: Labels() for index in words}
    # A spreadsheet's merged cells name a channel only in the first of its rows.
    label_parsers = {i: _label_parser(i, labels[i], repeats=i in keys) for i in words}
    tops = {index: parser.readable(dialect.rows) for index, parser in parsers.items()}
    counters = time_columns(header.headings, tops)
    unused = {counter.index for counter in counters}
    if len(columns) == 1 and counters:
        timely = read_heading(header.headings[0]).timely and is_monotonic(tops[0])
        unused = unused if timely else set()
    times = utc_first(counters, header.headings) if len(parsers) > 1 else []
    if dated.times:
        # Next to dates, a column such as Ts that only trends is a temperature, not a clock.
        unused = {index for index in unused if is_monotonic(tops[index]) or not np.ptp(tops[index])}
        unused |= {index for index in parsers if read_heading(header.headings[index]).calendar}
        dates = dated.parsers[dated.times[0].index].readable(dialect.rows)
        absolute = [time for time in times if shows_dates_local(time, tops[time.index], dates)]
        if absolute and not dated.has_zone:
            times = absolute[:1]
        elif not _is_finer(times[0] if times else None, dates, tops):
            times, parsers = dated.times, parsers | dated.parsers
    values = [index for index in tops if index not in unused]
    if not values:
        example = dialect.separator.join(dialect.rows[0])
        raise InputError(
            f"{path} has no column of samples that are numbers, in rows like {example!r}"
        )
    channels, aliases = _named(values, header.names), _aliases(list(tops), header)
    return ColumnRoles(times, channels, aliases, parsers, labels, label_parsers, max(parsers))


def _are_labels(column: list[str]) -> bool:
    """Whether a column of words is mostly filled, unlike one of occasional comments."""
    return sum(map(cells.is_missing, column)) * 2 < len(column)


def _label_parser(index: int, labels: Labels, repeats: bool) -> Parser:
    """Give each row's label as its code. With `repeats`, an empty cell means the label above."""

    def one_pass() -> Parse:
        label = ""

        def parse(row: Row) -> float:
            nonlocal label
            label = (row[index] if index < len(row) else "") or (label if repeats else "")
            return labels.code(label)

        return parse

    return Parser(one_pass)


def _is_finer(time: TimeColumn | None, dates: np.ndarray, tops: dict[int, np.ndarray]) -> bool:
    """Whether a numeric time column is to be used, next to a constant date with no clock time."""
    if time is None or time.doubt or time.kind in ("rows", "year") or len(set(dates)) > 1:
        return False
    return bool(np.ptp(tops[time.index])) and all(unix_from_gps(gps) % DAY == 0 for gps in dates)


def _shows_point(column: list[str]) -> bool:
    """Whether some number in the column proves that the point is the decimal mark."""
    pointed = any("." in cell and cells.is_number(cell) for cell in column)
    return pointed and cells.decimal_mark(column, True) == "."


def _number_parser(
    path: Path, index: int, column: list[str], continental: bool, fill_values: tuple[float, ...]
) -> Parser:
    decimal = cells.decimal_mark(column, continental)
    if decimal is None:
        example = next(cell for cell in column if "," in cell or "." in cell)
        raise InputError(
            f"{path}: the mark in {example!r} may be for decimals or thousands; "
            "save the file with commas between columns and no marks for thousands"
        )

    def parse(row: Row) -> float:
        value = cells.number(row[index], decimal)
        return math.nan if value in fill_values else value

    return Parser(lambda: parse, plain=decimal == "." and not fill_values)


def _named(values: list[int], names: list[str]) -> dict[str, int]:
    """Map names to column indices. A missing or duplicate name becomes column1, column2..."""
    own = [names[index] for index in values]
    if own == [""]:
        return {UNNAMED: values[0]}
    return {
        name if name and own.count(name) == 1 else f"column{index + 1}": index
        for name, index in zip(own, values, strict=True)
    }


def _aliases(values: list[int], header: Header) -> dict[str, int]:
    """Return each numeric column's other names: by number, and with and without its unit."""
    bare = [re.sub(r"\s*[(\[].*", "", name) for name in header.names]
    numbered = {f"column{index + 1}": index for index in values}
    return _named(values, bare) | _named(values, header.headings) | numbered
