"""Parse numbers as people write them in a table."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from streampsd.core.arrays import Floats

_MISSING = {"", "-", "--", "?", "na", "n/a", "null", "none", "missing", "unavailable", "unknown"}
_TO_ASCII = str.maketrans({"\u2212": "-", "\u2013": "-", "'": None, "\u2019": None})
_THOUSANDS_SPACE = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009](?=\d{3}(?!\d))")
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d+$)")
_WITH_THOUSANDS = {
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
SHEET_ERROR = re.compile(r"#(N/A|(DIV/0|VALUE|NUM|REF|NULL)!|NAME\?)")


Parse = Callable[[list[str]], float]


@dataclass(frozen=True)
class Parser:
    """Reads one column's number from a row's cells."""

    for_one_pass: Callable[[], Parse]
    """Makes a function that parses rows in order, and raises ValueError on a bad cell.

    It may remember the rows above, so each pass through the table needs a new one.
    """
    plain: bool = False
    """True if NumPy's much faster parser gives the same numbers for this column."""

    def readable(self, rows: list[list[str]]) -> Floats:
        """Parse the rows, skipping bad cells. Those are reported later, with their line number."""
        numbers, parse = [], self.for_one_pass()
        for row in rows:
            with suppress(ValueError):
                numbers.append(parse(row))
        return np.array(numbers, np.float64)


def mostly(test: Callable[[str], object], column: list[str]) -> bool:
    """Whether more than half of the cells that are not missing pass a test."""
    filled = [cell for cell in column if not is_missing(cell)]
    return sum(bool(test(cell)) for cell in filled) * 2 > len(filled)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or (cell[0] == "#" and bool(SHEET_ERROR.fullmatch(cell)))


def number(cell: str, decimal: str = ".") -> float:
    """Parse a cell with this decimal mark. A missing value is NaN, and text raises ValueError."""
    if is_missing(cell):
        return math.nan
    if "_" in cell:
        raise ValueError(cell)
    if decimal == ".":
        try:
            return float(cell)
        except ValueError:
            pass
    cell = _FORTRAN_EXPONENT.sub("e", _THOUSANDS_SPACE.sub("", cell.translate(_TO_ASCII)))
    group = "," if decimal == "." else "."
    if group in cell:
        if not _WITH_THOUSANDS[group].fullmatch(cell):
            raise ValueError(cell)
        cell = cell.replace(group, "")
    return float(cell.replace(",", "."))


def is_number(cell: str) -> bool:
    for decimal in ".,":
        try:
            number(cell, decimal)
        except ValueError:
            continue
        return not is_missing(cell)
    return False


def decimal_mark(column: list[str], continental: bool) -> str | None:
    """Return the column's decimal mark, or None if its marks could equally separate thousands.

    `continental` says that the file probably uses decimal commas, so that 1.234 may mean 1234.
    """
    cells = [
        _THOUSANDS_SPACE.sub("", cell.translate(_TO_ASCII)) for cell in column if is_number(cell)
    ]
    commas = [cell for cell in cells if "," in cell]
    if not commas:
        points = [cell for cell in cells if "." in cell]
        unclear = continental and points and all(map(_WITH_THOUSANDS["."].fullmatch, points))
        return None if unclear else "."
    if not all(map(_WITH_THOUSANDS[","].fullmatch, commas)):
        return ","
    return "." if any("." in cell or cell.count(",") > 1 for cell in cells) else None
