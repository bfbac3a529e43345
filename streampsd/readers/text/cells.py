"""Numbers as people write them in a table."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from streampsd.core.arrays import Floats

_MISSING = {"", "-", "--", "?", "na", "n/a", "null", "none", "missing"}
_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "'": None, "\u2019": None})
_SPACED = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009](?=\d{3}(?!\d))")
_FORTRAN = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d+$)")
_GROUPED = {
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
SHEET_ERROR = re.compile(r"#(N/A|(DIV/0|VALUE|NUM|REF|NULL)!|NAME\?)")


@dataclass(frozen=True)
class Parser:
    """A parser reads one number from the cells of a row, or raises ValueError."""

    parse: Callable[[list[str]], float]
    plain: bool = False
    """A plain column is one that NumPy's far faster parser reads alike."""

    def readable(self, rows: list[list[str]]) -> Floats:
        """The numbers that can be read. A bad cell is reported later, with its line."""
        numbers = []
        for row in rows:
            with suppress(ValueError):
                numbers.append(self.parse(row))
        return np.array(numbers, np.float64)


def mostly(test: Callable[[str], object], column: list[str]) -> bool:
    """Whether most of a column's cells pass a test, the missing ones aside."""
    filled = [cell for cell in column if not is_missing(cell)]
    return sum(bool(test(cell)) for cell in filled) * 2 > len(filled)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or (cell[0] == "#" and bool(SHEET_ERROR.fullmatch(cell)))


def number(cell: str, decimal: str = ".") -> float:
    """A missing value is NaN. Any other cell that is no number raises ValueError."""
    if is_missing(cell):
        return math.nan
    if "_" in cell:
        raise ValueError(cell)
    if decimal == ".":
        try:
            return float(cell)
        except ValueError:
            pass
    cell = _FORTRAN.sub("e", _SPACED.sub("", cell.translate(_PLAIN)))
    group = "," if decimal == "." else "."
    if group in cell:
        if not _GROUPED[group].fullmatch(cell):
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
    """The column's decimal mark, or None if every mark may be for either decimals or thousands.

    Only in a `continental` file may a point stand for thousands with no comma to show it.
    """
    cells = [_SPACED.sub("", cell.translate(_PLAIN)) for cell in column if is_number(cell)]
    commas = [cell for cell in cells if "," in cell]
    if not commas:
        points = [cell for cell in cells if "." in cell]
        unclear = continental and points and all(map(_GROUPED["."].fullmatch, points))
        return None if unclear else "."
    if not all(map(_GROUPED[","].fullmatch, commas)):
        return ","
    return "." if any("." in cell or cell.count(",") > 1 for cell in cells) else None
