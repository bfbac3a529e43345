"""How the lines of a text file split into columns, judged from its first lines."""

import csv
import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from streampsd.core.errors import InputError
from streampsd.readers.text import cells, dates
from streampsd.readers.times.column import is_monotonic

_COMMENTS = ("#", "%", "//", "```")

# A space stands for any white space, and a newline for a single column.
_SEPARATORS = ("\t", ";", "|", ",", " ", "\n")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")
_ONLY_DECIMAL = re.compile(r"^-0,|,0\d|[eE]|^[^,]*$")
_DATE_AND_CLOCK = re.compile(r"(?<=\d) +(?=\d\d?:\d\d)")
_HALF_DAY = re.compile(r"(?<=\d) +(?=[AaPp][Mm]\b)")
# LabVIEW's headers look much like its rows, but their last line is known.
LABVIEW_HEADINGS = "X_Value"


@dataclass(frozen=True)
class Dialect:
    """This says how a file's lines split, and where its rows begin."""

    separator: str
    first_line: int
    """This is the line of the first row of data, counted from 0."""
    rows: list[list[str]]
    """These are the first rows of data, which all have the same number of cells."""


def split(line: str, separator: str) -> list[str]:
    line = line.strip("\r\n\ufeff\x1a")
    if separator == " ":
        line = line.replace("\t", " ").strip()
        line = _HALF_DAY.sub("", _DATE_AND_CLOCK.sub("T", line)) if ":" in line else line
    if separator == "\n":
        fields = [line.strip().strip('"')]
    elif '"' in line:
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        # A no-break space stands inside a number, so only plain spaces part columns.
        fields = [field for field in line.split(separator) if field or separator != " "]
    return [field.strip().strip("'\u200b") for field in fields]


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(_COMMENTS) and not cells.SHEET_ERROR.match(line.lstrip())


def detect(path: Path, lines: list[str]) -> Dialect:
    labview = next((n for n, line in enumerate(lines) if line.startswith(LABVIEW_HEADINGS)), -1)
    filled = [
        (number, line)
        for number, line in enumerate(lines)
        if number > labview and line.strip(' \t\r\n,;|"\x1a\ufeff') and not is_comment(line)
    ]
    if not filled:
        raise InputError(f"{path} holds no samples")
    tried = [_with(separator, filled) for separator in _SEPARATORS]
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


def _with(separator: str, filled: list[tuple[int, str]]) -> Dialect | None:
    rows = [(number, split(line, separator)) for number, line in filled]
    shapes = Counter(_shape(row) for _, row in rows if any(map(cells.is_number, row)))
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
    """A spoilt row at the top is data, to be reported, and not a title to be passed over."""
    above = [(number, _shape(row)) for number, row in rows if number < first]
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


def _shape(row: list[str]) -> tuple[str, ...]:
    return tuple(map(_kind, row))


def _kind(cell: str) -> str:
    if cells.is_number(cell) or dates.is_date(cell) or dates.is_clock(cell):
        return "value"
    return "missing" if cells.is_missing(cell) else "text"


def _fits(row: list[str], shape: tuple[str, ...]) -> bool:
    own = _shape(row)
    if len(own) != len(shape) or "text" in (
        kind for kind, usual in zip(own, shape, strict=True) if usual == "value"
    ):
        return False
    # An empty first cell over numbers is the heading of an index.
    return len(own) == 1 or ("value" in own and (bool(row[0]) or shape[0] != "value"))


def _is_headed(dialect: Dialect, lines: list[str]) -> bool:
    """Whether the line above the rows has a cell for each column."""
    above = [line for line in lines[: dialect.first_line] if line.strip(" \t\r\n,;|")]
    if not above or (dialect.separator == "\n" and is_comment(above[-1])):
        return False
    lacking = len(dialect.rows[0]) - len(split(above[-1].lstrip("#%/ "), dialect.separator))
    return lacking == 0 or (lacking == 1 and not dialect.rows[0][-1])


def _commas_or_decimals(path: Path, commas: Dialect, other: Dialect, lines: list[str]) -> Dialect:
    """`1,5` is one number or two, and `0,1 2,5` is two numbers."""
    if other.separator == " ":
        if _is_headed(commas, lines) and not _is_headed(other, lines):
            return commas
        texts = [cell for cell in commas.rows[-1] if _kind(cell) != "value"]
        spaced = any(" " in cell and cell[0].isdigit() for cell in texts)
        return other if spaced else commas
    if _is_headed(commas, lines):
        return commas
    texts = [row[0] for row in other.rows]
    if not all(map(_DECIMAL_COMMA.fullmatch, texts)):
        return other if _is_headed(other, lines) else commas
    if _is_headed(other, lines):
        return other
    if is_monotonic(np.array([cells.number(row[0]) for row in commas.rows])):
        return commas
    if any(map(_ONLY_DECIMAL.search, texts)):
        return other
    raise InputError(
        f"{path}, line {commas.first_line + 1}: {lines[commas.first_line].strip()!r} is either "
        "two columns or one number with a decimal comma; add a line of column headings"
    )
