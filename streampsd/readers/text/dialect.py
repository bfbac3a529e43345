"""How the lines of a text file split into columns, judged from its first lines."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streampsd.core.errors import InputError
from streampsd.readers.table import is_monotonic
from streampsd.readers.text import values as cells

_COMMENTS = ("#", "%", "//", "```")

# A space stands for any white space, and a newline for a single column.
_SEPARATORS = ("\t", ";", "|", ",", " ", "\n")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")
_ONLY_DECIMAL = re.compile(r"^-0,|,0\d|[eE]|^[^,]*$")
_DATE_AND_CLOCK = re.compile(r"(?<=\d) +(?=\d\d?:\d\d)")


@dataclass(frozen=True)
class Dialect:
    separator: str
    first_line: int
    """Of the data, counted from 0."""
    headings: list[str]
    """Empty strings if there are none."""
    rows: list[list[str]]
    """The first rows of data."""


def split(line: str, separator: str) -> list[str]:
    line = line.strip("\r\n\ufeff\x1a")
    if separator == " ":
        line = _DATE_AND_CLOCK.sub("T", line.replace("\t", " ").strip())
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
    filled = [
        (number, line)
        for number, line in enumerate(lines)
        if line.strip(' \t\r\n,;|"\x1a\ufeff') and not is_comment(line)
    ]
    if not filled:
        raise InputError(f"{path} holds no samples")
    tried = [_with(separator, filled, lines) for separator in _SEPARATORS]
    found = [dialect for dialect in tried if dialect]
    if not found:
        raise InputError(
            f"{path} is text, but holds no column of numbers; it starts {filled[0][1].strip():.40}"
        )
    # Rows of a title or a footer may fit a wrong separator, but they are few.
    most = max(len(dialect.rows) for dialect in found)
    best, *others = [dialect for dialect in found if len(dialect.rows) * 2 > most]
    if best.separator == "," and others:
        return _commas_or_decimals(path, best, others[0], lines)
    return best


def _with(separator: str, filled: list[tuple[int, str]], lines: list[str]) -> Dialect | None:
    rows = [(number, split(line, separator)) for number, line in filled]
    shapes = Counter(_shape(row) for _, row in rows if any(map(cells.is_number, row)))
    if not shapes:
        return None
    ((shape, _),) = shapes.most_common(1)
    if (len(shape) > 1) == (separator == "\n"):
        return None
    data = [(number, row) for number, row in rows if _fits(row, shape)]
    first = _first_line(rows, data[0][0], len(shape))
    headings = _headings(lines[:first], separator, shape)
    return Dialect(separator, first, headings, [row for _, row in data])


def _first_line(rows: list[tuple[int, list[str]]], first: int, width: int) -> int:
    """A spoilt row at the top is data, to be reported, and not a title to be passed over."""
    above = [(number, _shape(row)) for number, row in rows if number < first]
    while above and len(above[-1][1]) == width > 1 and "value" in above[-1][1]:
        number, shape = above.pop()
        if shape[0] != "value" and not (above and above[-1][1] == ("text",) * width):
            break
        first = number
    return first


def _shape(row: list[str]) -> tuple[str, ...]:
    return tuple(map(_kind, row))


def _kind(cell: str) -> str:
    if cells.is_number(cell) or cells.is_date(cell) or cells.CLOCK.fullmatch(cell):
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


def _headings(above: list[str], separator: str, shape: tuple[str, ...]) -> list[str]:
    """The nearest line above with a name for each column, past a row of units."""
    named = []
    for line in reversed([line for line in above if line.strip(" \t\r\n,;|")][-2:]):
        row = split(line.lstrip("#%/ "), separator)
        if separator == " ":
            row = re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", " ".join(row))
        row += [""] * (len(row) == len(shape) - 1 and shape[-1] == "missing")
        if len(row) != len(shape) or (separator == "\n" and is_comment(line)):
            break
        named.append(row)
        if not all(re.fullmatch(r"[(\[].*[)\]]|s|ms|sec|", cell) for cell in row[:1]):
            break
    columns = zip(*reversed(named), strict=True)
    return [" ".join(column).strip() for column in columns] or [""] * len(shape)


def _commas_or_decimals(path: Path, commas: Dialect, other: Dialect, lines: list[str]) -> Dialect:
    """`1,5` is one number or two, and `0,1 2,5` is two numbers."""
    if other.separator == " ":
        spaced = any(" " in cell and not cells.is_date(cell) for cell in commas.rows[-1])
        return other if spaced else commas
    if any(commas.headings):
        return commas
    texts = [row[0] for row in other.rows]
    if not all(map(_DECIMAL_COMMA.fullmatch, texts)):
        return other if any(other.headings) else commas
    if any(other.headings):
        return other
    if is_monotonic(np.array([cells.number(row[0]) for row in commas.rows])):
        return commas
    if any(map(_ONLY_DECIMAL.search, texts)):
        return other
    raise InputError(
        f"{path}, line {commas.first_line + 1}: {lines[commas.first_line].strip()!r} is either "
        "two columns or one number with a decimal comma; add a line of column headings"
    )
