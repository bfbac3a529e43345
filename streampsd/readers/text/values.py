"""Numbers and dates as people write them in a table."""

import math
import re
from datetime import UTC, datetime

_MISSING = {"", "-", "--", "?", "na", "n/a", "null", "none", "missing"}
_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "'": None, "\u2019": None})
_SPACED = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009](?=\d{3}(?!\d))")
_FORTRAN = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d+$)")
_GROUPED = {
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?!\d)")
_DAY_FIRST = re.compile(r"(\d\d?)\.(\d\d?)\.(\d{4})(?!\d)")
_SLASHED = re.compile(r"(\d\d?)[-/](\d\d?)[-/](\d{4})(?!\d)")
_NAMED_MONTH = re.compile(r"(\d\d?)[- ]([A-Za-z]{3})[- ](\d{4})(?!\d)")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
SHEET_ERROR = re.compile(r"#(N/A|(DIV/0|VALUE|NUM|REF|NULL)!|NAME\?)")
MONTH = re.compile(r"(\d{4})[-/M](\d\d)")
CLOCK = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?(Z|[+-]\d\d:?\d\d)?")
UNCLEAR_DATE = re.compile(r"\d\d?[-/]\d\d?[-/]\d\d|\d\d?[- ][A-Za-z]{3}[- ]\d|[A-Za-z]{3}[- ]\d\d$")


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or (cell[0] == "#" and bool(SHEET_ERROR.fullmatch(cell)))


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


def decimal_mark(column: list[str], continental: bool) -> str | None:
    """None if every mark may be for either decimals or thousands.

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


def is_date(cell: str) -> bool:
    patterns = (_YEAR_FIRST.match, _DAY_FIRST.match, MONTH.fullmatch, UNCLEAR_DATE.match)
    return any(matches(cell) for matches in patterns)


def day_comes_first(column: list[str]) -> bool | None:
    """For dates like 1/2/2024. None unless a day beyond 12 settles it."""
    found = list(filter(None, map(_SLASHED.match, column)))
    first, second = (any(int(date[place]) > 12 for date in found) for place in (1, 2))
    return None if first == second else first


def moment(cell: str, day_first: bool | None = None) -> datetime:
    """UTC unless the cell names a zone. Raises ValueError."""
    try:
        parsed = datetime.fromisoformat(cell)
    except ValueError:
        parsed = datetime.fromisoformat(_as_iso(cell, day_first))
    return parsed if parsed.tzinfo else parsed.replace(tzinfo=UTC)


def _as_iso(cell: str, day_first: bool | None) -> str:
    if found := _YEAR_FIRST.match(cell):
        year, month, day = found.groups()
    elif found := _DAY_FIRST.match(cell):
        day, month, year = found.groups()
    elif day_first is not None and (found := _SLASHED.match(cell)):
        day, month, year = found.groups() if day_first else found.group(2, 1, 3)
    elif found := _NAMED_MONTH.match(cell):
        day, month, year = found[1], str(_MONTHS.index(found[2].lower()) + 1), found[3]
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
