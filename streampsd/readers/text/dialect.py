"""Find the separator and the first row of data, from the first lines of a text file."""

import csv
import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from streampsd.core.errors import InputError
from streampsd.readers.text import cells
from streampsd.readers.times import dates
from streampsd.readers.times.column import is_monotonic

_COMMENTS = ("#", "%", "//", "```")

# A space stands for any white space, and a newline for a single column.
_SEPARATORS = ("\t", ";", "|", ",", " ", "\n")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")
_ONLY_DECIMAL = re.compile(r"^-0,|,0\d|[eE]|^[^,]*$")
_DATE_AND_CLOCK = re.compile(r"(?<=\d) +(?=\d\d?:\d\d)")
_HALF_DAY = re.compile(r"(?<=\d) +(?=[AaPp][Mm]\b)")
# LabVIEW's header lines look much like data, but the last one always starts with this.
LABVIEW_HEADINGS = "X_Value"


@dataclass(frozen=True)
class Dialect:
    """How a file's lines split into cells, and where its data begin."""

    separator: str
    first_line: int
    """The line number of the first row of data, counted from 0."""
    rows: list[list[str]]
    """The first rows of data, which all have the same number of cells."""


def split(line: str, separator: str) -> list[str]:
    """Split a line into cells. A date and the clock time after it stay in one cell."""
    line = line.strip("\r\n\ufeff\x1a")
    if separator == " ":
        line = line.replace("\t", " ").strip()
        line = _HALF_DAY.sub("", _DATE_AND_CLOCK.sub("T", line)) if ":" in line else line
    if separator == "\n":
        fields = [line.strip().strip('"')]
    elif '"' in line:
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        # A no-break space separates thousands, so only plain spaces separate columns.
        fields = [field for field in line.split(separator) if field or separator != " "]
    return [field.strip().strip("'\u200b") for field in fields]


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(_COMMENTS) and not cells.SHEET_ERROR.match(line.lstrip())


def detect(path: Path, lines: list[str]) -> Dialect:
    """Choose the separator that turns most of `lines` into rows of numbers."""
    labview = next((n for n, line in enumerate(lines) if line.startswith(LABVIEW_HEADINGS)), -1)
    filled = [
        (number, line)
        for number, line in enumerate(lines)
        if number > labview and line.strip(' \t\r\n,;|"\x1a\ufeff') and not is_comment(line)
    ]
    if not filled:
        raise InputError(f"{path} holds no samples")
    tried = [_try_separator(separator, filled) for separator in _SEPARATORS]
    found = [dialect for dialect in tried if dialect]
    if not found:
        raise InputError(
            f"{path} is text, but holds no column of numbers; it starts {filled[0][1].strip():.40}"
        )
    # Rows of a title or a footer may fit a wrong separator, but they are few.
    most = max(len(dialect.rows) for dialect in found)
    best, *others = [dialect for dialect in found if len(dialect.rows) * 2 > most]
    if best.separator == "," and others:
        best = _commas_or_decimals(path, best, others[0], lines)
    return best if labview < 0 else replace(best, first_line=labview + 1)


def _try_separator(separator: str, filled: list[tuple[int, str]]) -> Dialect | None:
    """Return the dialect with this separator, or None if it gives no column of numbers.

    `filled` has the number and the text of each line that is neither blank nor a comment.
    """
    rows = [(number, split(line, separator)) for number, line in filled]
    shapes = Counter(_cell_kinds(row) for _, row in rows if any(map(cells.is_number, row)))
    if not shapes:
        return None
    ((shape, _),) = shapes.most_common(1)
    if (len(shape) > 1) == (separator == "\n"):
        return None
    data = [(number, row) for number, row in rows if _fits(row, shape)]
    if not data:
        return None
    return Dialect(separator, _first_line(rows, data[0][0], shape), [row for _, row in data])


def _first_line(rows: list[tuple[int, list[str]]], first: int, usual: tuple[str, ...]) -> int:
    """Move the start of the data up over malformed rows, which must be reported and not skipped."""
    above = [(number, _cell_kinds(row)) for number, row in rows if number < first]
    width = len(usual)
    while (
        above
        and len(above[-1][1]) == width > 1
        and ("value",) * 2 in zip(above[-1][1], usual, strict=True)
    ):
        number, shape = above.pop()
        if shape[0] != "value" and not (above and above[-1][1] == ("text",) * width):
            break
        first = number
    return first


def _cell_kinds(row: list[str]) -> tuple[str, ...]:
    return tuple(map(_kind, row))


@lru_cache(maxsize=8192)  # Each cell is judged several times, for each separator that is tried.
def _kind(cell: str) -> str:
    if cells.is_number(cell) or dates.is_date(cell) or dates.is_clock(cell):
        return "value"
    return "missing" if cells.is_missing(cell) else "text"


def _fits(row: list[str], shape: tuple[str, ...]) -> bool:
    """Whether a row has values in the columns where `shape`, the usual kinds of cell, has them."""
    own = _cell_kinds(row)
    if len(own) != len(shape) or "text" in (
        kind for kind, usual in zip(own, shape, strict=True) if usual == "value"
    ):
        return False
    # A row of numbers with an empty first cell is pandas' heading row, such as ",0,1".
    return len(own) == 1 or ("value" in own and (bool(row[0]) or shape[0] != "value"))


def _has_headings(dialect: Dialect, lines: list[str]) -> bool:
    """Whether the line above the rows has a cell for each column."""
    above = [line for line in lines[: dialect.first_line] if line.strip(" \t\r\n,;|")]
    if not above or (dialect.separator == "\n" and is_comment(above[-1])):
        return False
    lacking = len(dialect.rows[0]) - len(split(above[-1].lstrip("#%/ "), dialect.separator))
    return lacking == 0 or (lacking == 1 and not dialect.rows[0][-1])


def _commas_or_decimals(path: Path, commas: Dialect, other: Dialect, lines: list[str]) -> Dialect:
    """Decide whether commas separate columns or mark decimals, as in `1,5` or `0,1 2,5`."""
    if other.separator == " ":
        if _has_headings(commas, lines) and not _has_headings(other, lines):
            return commas
        texts = [cell for cell in commas.rows[-1] if _kind(cell) != "value"]
        spaced = any(" " in cell and cell[0].isdigit() for cell in texts)
        return other if spaced else commas
    if _has_headings(commas, lines):
        return commas
    texts = [row[0] for row in other.rows]
    if not all(map(_DECIMAL_COMMA.fullmatch, texts)):
        return other if _has_headings(other, lines) else commas
    if _has_headings(other, lines):
        return other
    if is_monotonic(np.array([cells.number(row[0]) for row in commas.rows])):
        return commas
    if any(map(_ONLY_DECIMAL.search, texts)):
        return other
    raise InputError(
        f"{path}, line {commas.first_line + 1}: {lines[commas.first_line].strip()!r} is either "
        "two columns or one number with a decimal comma; add a line of column headings"
    )
