"""Numbers and dates as people write them in a table."""

import math
import re
from datetime import UTC, datetime

_MISSING = {"", "-", "--", "?", "na", "n/a", "#n/a", "null", "none", "missing"}
_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "'": None, "\u2019": None})
_SPACED = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009](?=\d{3}(?!\d))")
_FORTRAN = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d+$)")
_GROUPED = {
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?!\d)")
_DAY_FIRST = re.compile(r"(\d\d?)\.(\d\d?)\.(\d{4})(?!\d)")
MONTH = re.compile(r"(\d{4})[-/M](\d\d)")
CLOCK = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?(Z|[+-]\d\d:?\d\d)?")
UNCLEAR_DATE = re.compile(r"\d\d?[-/]\d\d?[-/]\d\d|\d\d?[- ][A-Za-z]{3}[- ]\d|[A-Za-z]{3}[- ]\d\d$")


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def number(cell: str, decimal: str = ".") -> float:
    """NaN for a missing value. Raises ValueError."""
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


def decimal_mark(column: list[str]) -> str | None:
    """None if every comma may mark either decimals or thousands."""
    cells = [_SPACED.sub("", cell.translate(_PLAIN)) for cell in column if is_number(cell)]
    commas = [cell for cell in cells if "," in cell]
    if not commas:
        return "."
    if not all(map(_GROUPED[","].fullmatch, commas)):
        return ","
    return "." if any("." in cell or cell.count(",") > 1 for cell in cells) else None


def is_date(cell: str) -> bool:
    patterns = (_YEAR_FIRST.match, _DAY_FIRST.match, MONTH.fullmatch, UNCLEAR_DATE.match)
    return any(matches(cell) for matches in patterns)


def moment(cell: str) -> datetime:
    """UTC unless the cell names a zone. Raises ValueError."""
    try:
        parsed = datetime.fromisoformat(cell)
    except ValueError:
        parsed = datetime.fromisoformat(_as_iso(cell))
    return parsed if parsed.tzinfo else parsed.replace(tzinfo=UTC)


def _as_iso(cell: str) -> str:
    if found := _YEAR_FIRST.match(cell):
        year, month, day = found.groups()
    elif found := _DAY_FIRST.match(cell):
        day, month, year = found.groups()
    elif found := MONTH.fullmatch(cell):
        year, month, day = *found.groups(), "1"
    else:
        raise ValueError(cell)
    clock = cell[found.end() :].removesuffix("UTC").removesuffix("GMT").strip(" T_")
    clock = f"0{clock}" if clock[1:2] == ":" else clock or "00:00"
    return f"{year}-{month:0>2}-{day:0>2}T{clock.replace(' ', '')}"


def clock_seconds(cell: str) -> float:
    """Since midnight. Raises ValueError."""
    return moment(f"1970-01-01 {cell}").timestamp()
