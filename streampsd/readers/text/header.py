"""Read the lines above a table: the names and units of its columns, its rate and its start."""

import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from streampsd.clock.limits import roundest
from streampsd.core.errors import InputError
from streampsd.core.gpstime import parse_time
from streampsd.readers.text import cells
from streampsd.readers.text.dialect import LABVIEW_HEADINGS, Dialect, is_comment, split
from streampsd.readers.times import dates
from streampsd.readers.times.headings import unit_seconds
from streampsd.readers.track import Stated

_NUMBER = r"(\d+(?:[.,]\d+)?(?:e[+-]?\d+)?)"
# A rate or an interval, with its unit before or after it. Loggers use either word for either.
_RATE = re.compile(
    r"(?:sampl(?:e|ing)[ _]?(?:rate|frequency|(?P<interval>interval|period))|(?-i:\b[fF]s)(?= *=))"
    rf"(?: ?[(\[](?P<before>[^)\]]+)[)\]])?\W+(?P<value>{_NUMBER})(?: ; (?P=value))*"
    r"[^\w\n]*?(?:(?P<after>[^\W\d]+(?:/\w+)?)\b(?! \d+ ?m?s)|$)",
    re.IGNORECASE | re.MULTILINE,
)
_PER_SECOND = re.compile(rf"(?i)(?P<value>{_NUMBER}) samples per second")
_HERTZ = re.compile(r"(?i)([kmg]?)(?:hz|hertz|sa?/s|sps|samples/s(?:ec)?)")
_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "m": 1e-3, "M": 1e6, "G": 1e9}
# LabVIEW and oscilloscopes give the interval in seconds. Other files must name its unit.
_SECONDS = re.compile(
    r"(?:^delta_x|\btinc|^\"?sample interval\"?(?= ;|,))"
    rf"\W+(?P<value>{_NUMBER})(?! ?[^\W\d])(?![\d.])",
    re.IGNORECASE | re.MULTILINE,
)
_MAY_BE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[,.]\d{3}")
# With an epoch of zero, the rows are the raw samples.
_ACTIGRAPH = re.compile(r"(?s)By ActiGraph .* at (\d+) Hz.*Epoch Period \S+ 00:00:00")
_START = re.compile(rf"(?:starting gps|gps[ _]start)\W+{_NUMBER}", re.IGNORECASE)
# A date with no zone is often in local time, so only one that names its offset is used.
_START_DATE = re.compile(
    r"(?im)^\W*start(?:[ _]?time)?\W+(\d{4}-\d\d-\d\d[ T][\d:.]+(?:Z| UTC|[+-]\d\d:?\d\d))\W*$"
)
_DURATION = re.compile(rf"starting GPS \d+ duration {_NUMBER}")
_DETECTOR = re.compile(r"Gravitational wave strain for .*\b([A-Z]\d)\b")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[mu\u00b5\u03bck]?(?:V|A|g|Pa|N|m|T)|nT|(?i:volts?|amps?|counts?|deg\w*|sequence)"
    r"|%|\u00b0.*|[a-z]{1,3}/s.{0,2}|(?i:[dmyhs]{2,4}[-/:.][dmyhs:/. -]+)"
)
# IAGA-2002 writes these for a value that is missing, and for one that is not recorded.
_IAGA_FILLS = (99999.0, 88888.0)


@dataclass(frozen=True)
class Header:
    """What the lines above a table say about it."""

    names: list[str]
    """The name of each column, or an empty string."""
    headings: list[str]
    """Each name followed by its unit, if there is a row of units below the names."""
    width: int
    """The most cells that a row may have. It counts a last column of occasional comments."""
    text: str
    """The lines above the table, as one string."""
    stated: Stated
    fill_values: tuple[float, ...] = ()
    """Numbers that stand for a missing value."""
    setting_columns: tuple[int, ...] = ()
    """Indices of the columns that hold an instrument's settings and not samples."""


def read_header(path: Path, top: list[str], dialect: Dialect) -> Header:
    """Read the header from `top`, the first lines of the file."""
    above, width = top[: dialect.first_line], len(dialect.rows[0])
    rows = _heading_rows(above, dialect)
    names, units = [*rows, [], []][:2]
    setting_columns: tuple[int, ...] = ()
    if dialect.rows[0][0] == "Record Length" and width > 4:
        # Tektronix writes its settings to the left of the first rows.
        above = top[: dialect.first_line + 20]
        setting_columns = tuple(i for i in range(width) if i % 6 < 3)
        source = next((row for row in dialect.rows if row[0] == "Source"), [""] * width)
        names = [{3: "time (s)", 4: source[i - 3]}.get(i % 6, "") for i in range(width)]
    text = unicodedata.normalize("NFKC", "".join(above))
    _check_labview_steps(path, text, names)
    rates = _rates(text, dialect)
    if "Increment" in names[: len(units)]:
        # Rigol writes the interval in its row of units.
        rates = _rates(f"tInc {units[names.index('Increment')]}", dialect)
    most = max(width, len(names))
    names, units = ([*row, *[""] * width][:width] for row in (names, units))
    headings = [
        f"{name} {unit}".removesuffix(" -").strip() for name, unit in zip(names, units, strict=True)
    ]
    if (detector := _DETECTOR.search(text)) and width == 1:
        names = [f"{detector[1]}:Strain"]
    stated = Stated(
        rates[0] if len(rates) == 1 else None,
        _start(text),
        _stated(_DURATION, text),
        why_no_rate="the header gives several rates" * (len(rates) > 1),
    )
    return Header(
        names, headings, most, text, stated, _IAGA_FILLS * ("IAGA-2002" in text), setting_columns
    )


def _heading_rows(above: list[str], dialect: Dialect) -> list[list[str]]:
    """The row of names, and the row of units below it if there is one."""
    filled = [line for line in above if line.strip(" \t\r\n,;|")]
    if len(filled) > 2 and filled[0].lstrip('"\ufeff').startswith("TOA5"):
        return [split(line, dialect.separator) for line in filled[1:3]]
    rows: list[list[str]] = []
    for line in reversed(filled[-2:]):
        row = _cells(line, dialect)
        if row is None:
            break
        rows.insert(0, row)
        if not _are_units(row):
            break
    return rows


def _cells(line: str, dialect: Dialect) -> list[str] | None:
    """The cells of a line of headings, or None if they do not fit the columns."""
    first = dialect.rows[0]
    if dialect.separator == "\n" and is_comment(line):
        return None
    row = split(re.sub(r"^[#%/ ]+(?![,;\t])|^ +", "", line), dialect.separator)
    if dialect.separator == " ":
        row = re.findall(r"[^\s|]+(?: [(\[][^)\]]*[)\]])?", " ".join(row))
        # A date and its clock time are one cell, under two headings.
        for at in (i for i, cell in enumerate(first) if ":" in cell and dates.is_date(cell)):
            if len(row) > len(first):
                row[at : at + 2] = [" ".join(row[at : at + 2])]
    filled = max(i for row in dialect.rows for i, cell in enumerate(row) if cell or not i) + 1
    extra = [
        cell for cell in row[len(first) :] if cell not in ("", "Comment", "Start", "Increment")
    ]
    return row if len(row) >= filled and (not extra or row[0] == "Sequence") else None


def _are_units(row: list[str]) -> bool:
    known = [
        bool(_UNIT.fullmatch(cell) or unit_seconds(cell) or cell == "-") for cell in row if cell
    ]
    if row[0] and known[0]:
        return True
    return sum(known) * 2 > len(known)


def _check_labview_steps(path: Path, text: str, names: list[str]) -> None:
    """Refuse a LabVIEW file whose channels differ in rate, unless each has a column of times."""
    found = re.search(r"(?m)^Delta_X([\t,])(.*)", text)
    steps = set(found[2].split(found[1])) - {""} if found else set()
    if len(steps) > 1 and names.count(LABVIEW_HEADINGS) < 2:
        raise InputError(
            f"{path}: its channels have different rates (Delta_X); "
            "save it with one X column for each channel, or as TDMS"
        )


def _rates(text: str, dialect: Dialect) -> list[float]:
    """Return the distinct sample rates in Hz that the header states, as rates or as intervals.

    A plain "Sample rate" is preferred to one that starts with another word, as "GPS sample rate".
    """
    if actigraph := _ACTIGRAPH.search(text):
        return [float(actigraph[1])]
    if dialect.separator == ",":
        # In "Sample rate,100,100" the commas separate cells, and mark no decimals.
        text = re.sub(r'(?m)^[^,\d"\n]*,[^"\n]*$', lambda line: line[0].replace(",", " ; "), text)
    for patterns in ((_PER_SECOND, _RATE), (_SECONDS,)):
        found = [each for pattern in patterns for each in pattern.finditer(text)]
        rates = {each.start(): rate for each in found if (rate := _rate(each, dialect))}
        # A rate goes before an interval, which may be that between two recordings.
        stated = {each.start() for each in found if not each.groupdict().get("interval")}
        places = [at for at in rates if at in stated] or list(rates)
        plain = [at for at in places if not re.search(r"[^\W\d_][^\n\w]*\Z", text[:at])]
        if places:
            return list(dict.fromkeys(rates[at] for at in plain or places))
    return []


def _rate(found: re.Match[str], dialect: Dialect) -> float | None:
    fields, written = found.groupdict(), found["value"]
    if _MAY_BE_THOUSANDS.fullmatch(written):
        numbers = " ".join(cell for row in dialect.rows for cell in row if cells.is_number(cell))
        point, comma = "." in numbers, "," in numbers
        if "," in written and point and not comma:
            written = written.replace(",", "")
        elif comma == ("." in written):
            return None  # The table does not show whether the mark is for decimals or thousands.
    value, unit = _number(written), fields.get("after") or fields.get("before") or ""
    is_interval = found.re is _SECONDS or fields.get("interval")
    if not is_interval and (hertz := _HERTZ.fullmatch(unit or "Hz")):
        return value * _PREFIXES.get(hertz[1], 1.0)
    # LabVIEW writes an interval of 1 for data that have no timing.
    seconds = unit_seconds(unit) or (found.re is _SECONDS and value != 1)
    if not seconds or not 0 < value < 1e100:
        return None
    # An interval of several digits was rounded to them, as 0.000977 is for 1024 Hz.
    digits = re.sub(r"\D", "", written.lower().partition("e")[0]).lstrip("0")
    doubt = 0.5 / int(digits) if len(digits.rstrip("0")) > 2 else 0.0
    return roundest(1 / (value * seconds), doubt)


def _start(text: str) -> float | None:
    dated = _START_DATE.search(text)
    with suppress(InputError):
        return _stated(_START, text) or (parse_time(dated[1]) if dated else None)
    return None


def _number(text: str) -> float:
    return cells.number(text.replace(",", "."))


def _stated(pattern: re.Pattern[str], text: str) -> float | None:
    found = pattern.search(text)
    return _number(found[1]) if found else None
