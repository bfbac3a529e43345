"""Which column of a text file is time, which hold samples, and how each is read."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from pathlib import Path

import numpy as np

from streampsd.core.errors import InputError
from streampsd.readers.table import TimeColumn, is_monotonic
from streampsd.readers.text import values as cells
from streampsd.readers.text.dialect import Dialect
from streampsd.readers.track import UNNAMED

_TIME_WORDS = {
    "t", "time", "times", "timestamp", "gps", "gpstime", "unix", "unixtime", "epoch", "posix",
    "seconds", "sec", "secs", "millis", "micros", "year", "date",
}  # fmt: skip
_INDEX_WORDS = {"index", "idx", "sample", "n", "i", "no", "row", "id"}
_SECONDS = {
    "ms": 1e-3, "msec": 1e-3, "millis": 1e-3, "milliseconds": 1e-3, "us": 1e-6, "\u00b5s": 1e-6,
    "\u03bcs": 1e-6, "micros": 1e-6, "microseconds": 1e-6, "ns": 1e-9, "nanoseconds": 1e-9,
    "min": 60.0, "minutes": 60.0, "h": 3600.0, "hours": 3600.0, "days": 86400.0,
}  # fmt: skip


@dataclass(frozen=True)
class Parser:
    parse: Callable[[list[str]], float]
    """From a row's cells. Raises ValueError."""
    plain: bool = False


def read_columns(
    path: Path, dialect: Dialect
) -> tuple[TimeColumn | None, dict[str, int], dict[int, Parser]]:
    """The time column, the channels' columns by name, and a parser for each."""
    columns = [list(column) for column in zip(*dialect.rows, strict=True)]
    # Semicolons go with decimal commas, unless some number shows a decimal point.
    continental = dialect.separator == ";" and not any(map(_shows_point, columns))
    parsers = {
        index: _number_parser(path, index, column, continental)
        for index, column in enumerate(columns)
        if _mostly(cells.is_number, column)
    }
    values = list(parsers)
    words = [set(re.findall(r"[^\W\d_]+", heading.lower())) for heading in dialect.headings]
    numbers = {index: _parsed(parsers[index], dialect.rows) for index in values}
    counters = [index for index in values if _counts(index, words[index], numbers[index])]
    if dated := _dated(path, columns, dialect.rows):
        time: TimeColumn | None = dated[0]
        parsers[dated[0].index] = dated[1]
    elif len(values) > 1 and counters:
        index = next((index for index in counters if words[index] & _TIME_WORDS), counters[0])
        time = _numeric_time(path, index, words[index], numbers[index])
    else:
        time = None
    if len(columns) > 1 or (counters and words[0] & _TIME_WORDS and is_monotonic(numbers[0])):
        values = [index for index in values if index not in counters]
    if not values:
        example = dialect.separator.join(dialect.rows[0])
        raise InputError(
            f"{path} has no column of samples that are numbers, in rows like {example!r}"
        )
    return time, _named(values, dialect.headings), parsers


def _mostly(test: Callable[[str], object], column: list[str]) -> bool:
    filled = [cell for cell in column if not cells.is_missing(cell)]
    return sum(bool(test(cell)) for cell in filled) * 2 > len(filled)


def _shows_point(column: list[str]) -> bool:
    pointed = any("." in cell and cells.is_number(cell) for cell in column)
    return pointed and cells.decimal_mark(column, True) == "."


def _number_parser(path: Path, index: int, column: list[str], continental: bool) -> Parser:
    decimal = cells.decimal_mark(column, continental)
    if decimal is None:
        example = next(cell for cell in column if "," in cell or "." in cell)
        raise InputError(
            f"{path}: the mark in {example!r} may be for decimals or thousands; "
            "save the file with commas between columns and no marks for thousands"
        )
    return Parser(lambda row: cells.number(row[index], decimal), plain=decimal == ".")


def _parsed(parser: Parser, rows: list[list[str]]) -> np.ndarray:
    """What can be read. A bad cell is reported later, with its line."""
    values = []
    for row in rows:
        try:
            values.append(parser.parse(row))
        except ValueError:
            continue
    return np.array(values)


def _counts(index: int, words: set[str], numbers: np.ndarray) -> bool:
    """Whether a column counts time or rows, rather than holding samples."""
    if words & _TIME_WORDS and words != {"t"}:
        return index == 0 or is_monotonic(numbers) or np.ptp(numbers) == 0
    return (index == 0 or bool(words & (_INDEX_WORDS | {"t"}))) and is_monotonic(numbers)


def _numeric_time(path: Path, index: int, words: set[str], numbers: np.ndarray) -> TimeColumn:
    if "year" in words or ("date" in words and 0 < numbers[0] < 3000):
        return TimeColumn(index, "year")
    if ("date" in words and numbers[0] < 1e8) or ("timestamp" in words and _is_serial(numbers)):
        raise InputError(
            f"{path}: the date {numbers[0]:.15g} is a bare number; write dates as YYYY-MM-DD"
        )
    seconds = next((_SECONDS[word] for word in sorted(words) if word in _SECONDS), 1.0)
    # As GPS seconds, 1.5e9 would be 2027, and those who count so say so.
    unix = words & {"unix", "unixtime", "epoch", "posix"} or (
        "timestamp" in words and "gps" not in words and numbers[0] * seconds > 1.5e9
    )
    return TimeColumn(index, "unix" if unix else "gps", seconds)


def _is_serial(numbers: np.ndarray) -> bool:
    """Whether these look like a spreadsheet's days since 1900."""
    return bool(30000 < numbers[0] < 60000 and np.ptp(numbers) < 1e-4 * len(numbers))


def _dated(
    path: Path, columns: list[list[str]], rows: list[list[str]]
) -> tuple[TimeColumn, Parser] | None:
    date = next((i for i, column in enumerate(columns) if _mostly(cells.is_date, column)), None)
    clock = next((i for i, c in enumerate(columns) if _mostly(cells.CLOCK.fullmatch, c)), None)
    if date is None:
        if clock is None:
            return None
        return TimeColumn(clock), Parser(lambda row: cells.clock_seconds(row[clock]))

    day_first = cells.day_comes_first(columns[date])

    def moment(row: list[str]) -> datetime:
        return cells.moment(row[date] if clock is None else f"{row[date]} {row[clock]}", day_first)

    try:
        moment(rows[0])
    except ValueError:
        raise InputError(
            f"{path}: the date {rows[0][date]!r} can be read in several ways or none; "
            "write dates as YYYY-MM-DD"
        ) from None
    seconds = Parser(lambda row: moment(row).timestamp())
    steps = [abs(b - a) / 86400 for a, b in pairwise(_parsed(seconds, rows))]
    if steps and np.median(steps) >= 28 and _by_month(steps):
        return TimeColumn(date, "year"), Parser(lambda row: _years(moment(row)))
    return TimeColumn(date, "unix"), seconds


def _by_month(days: list[float]) -> bool:
    """Whether steps are whole calendar months, which differ in length."""
    months = np.array(days) / 30.437
    return bool(np.ptp(days) > 0 and np.abs(months - np.round(months)).max() < 0.11)


def _years(moment: datetime) -> float:
    return moment.year + (moment.month - 1) / 12


def _named(values: list[int], headings: list[str]) -> dict[str, int]:
    names = [headings[index] for index in values]
    if all(names) and len(set(names)) == len(names):
        return dict(zip(names, values, strict=True))
    return {f"column{index + 1}" if len(values) > 1 else UNNAMED: index for index in values}
