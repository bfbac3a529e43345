"""Parse dates and clock times as people write them in a table.

dateutil is used only for dates that name their month. It would refuse 23:59:60, read UTC+2 as two
hours west, and ignore a zone that it does not know.
"""

import re
from collections.abc import Iterable
from datetime import date, datetime
from functools import lru_cache

from dateutil import parser

from streampsd.core.gpstime import gps_from_unix, unix_from_gps
from streampsd.readers.times import zones
from streampsd.readers.times.zones import OFFSET

_ZONE = rf"(?:(?![AP]M\b)[A-Z]{{1,4}}\b)? ?(?:{OFFSET})?"
_CLOCK = re.compile(
    r"(?<![\d:])(?P<hours>\d+):(?P<minutes>\d\d?)(?::(?P<seconds>\d\d?))?"
    rf"(?:[.,:](?P<fraction>\d+))?\s?(?:(?P<half>[AaPp])\.? ?[Mm]\b\.?)? ?(?P<zone>{_ZONE})"
)
# ISO's compact form, and the forms that suit a file's name, have no colons.
_COMPACT = re.compile(
    r"((?:19|20)\d{6}[T_ -]?|[\d./-]{8,10}[T_ ])(\d\d)(?:[-.]?(\d\d))?(?:[-.]?(\d\d))?(?![\d:])"
)
_DAY_OF_YEAR = re.compile(r"((?:19|20)\d\d)[-/]([0-3]\d\d)")
_NUMERIC = re.compile(r"(\d{4}|\d\d?)([-/.:]) ?(\d\d?)\2 ?(\d{4}|\d\d?)(?!\.?\d)\.?")
_EIGHT_DIGITS = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)")
_MONTH = re.compile(r"(\d{4})[-/M](\d\d)")
_NAMED = re.compile(
    r"(?i)(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*(?![a-z])"
)
_ELAPSED_DAYS = re.compile(r"(\d+) days?")
# A date format such as dd/MM/yyyy, %m-%d-%y, day/month/year, DMY, TT.MM.JJJJ or JJ/MM/AAAA.
_FIELD = r"%?(?=([abdjmty]))(?:day|month|year|a+|b|d+|j+|m+|t+|y+)"
_FORMAT = re.compile(
    rf"(?i)(?<![a-z])(?:{_FIELD}[-/._] ?{_FIELD}[-/._] ?{_FIELD}|(dmy|mdy|ymd)(?![a-z]))"
)
_UNIX_DAY = date(1970, 1, 1).toordinal()

ORDERS = ("dmy", "mdy", "ymd")


def parts(cell: str) -> tuple[str, re.Match[str] | None]:
    """Split a cell into its date, which may be empty, and the match of its clock time, if any."""
    cell = cell[1:-1] if cell[:1] == "[" else cell.partition("[")[0]
    if ":" not in cell and (compact := _COMPACT.match(cell)):
        cell = "{} {}:{}:{}".format(*compact.groups("00")) + cell[compact.end() :]
    # A date such as 2024:03:14 is no clock.
    clock = _CLOCK.search(cell, 10 if cell[4:5] == cell[7:8] == ":" else 0)
    if clock is None:
        return cell, None
    return f"{cell[: clock.start()].rstrip(' T_,-')} {cell[clock.end() :]}".strip(), clock


def is_clock(cell: str) -> bool:
    """Whether the cell is a time of day or a duration, with no date."""
    if ":" not in cell:
        return False
    day, clock = parts(cell)
    return bool(clock and (not day or _ELAPSED_DAYS.fullmatch(day)))


def is_date_or_clock(cell: str) -> bool:
    return is_date(cell) or is_clock(cell)


def is_date(cell: str) -> bool:
    """Whether the cell looks like a date. An invalid one counts, so that it is reported later."""
    day, clock = parts(cell)
    if _NUMERIC.match(day) or _MONTH.fullmatch(day):
        return True
    if _NAMED.search(day):
        return bool(re.search(r"\d\d", day)) and len(re.findall(r"[^\W\d]{3,}", day)) <= 2
    return bool(clock and (_EIGHT_DIGITS.fullmatch(day) or _DAY_OF_YEAR.fullmatch(day)))


@lru_cache(maxsize=1024)
def day_of(text: str, order: str) -> date:
    """Parse a date, or raise ValueError. `order`, one of `ORDERS`, applies if it is ambiguous."""
    if found := _NUMERIC.fullmatch(text):
        fields = found.group(1, 3, 4)
        order = "ymd" if len(fields[0]) == 4 and order != "ydm" else order
        year, month, day = (fields[order.index(letter)] for letter in "ymd")
        if len(year) == 1:
            raise ValueError(text)
        century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
        return date(century + int(year), int(month), int(day))
    if found := _MONTH.fullmatch(text) or _EIGHT_DIGITS.fullmatch(text):
        return date(*map(int, (*found.groups(), "1")[:3]))
    if _DAY_OF_YEAR.fullmatch(text):
        return datetime.strptime(text.replace("/", "-"), "%Y-%j").date()
    # dateutil fills in what is missing, so a year that follows the default was not there.
    try:
        one, other = (
            parser.parse(text, default=datetime(year, 1, 1), yearfirst=order == "ymd")
            for year in (2000, 2004)
        )
    except OverflowError:
        raise ValueError(text) from None
    if one != other or not _NAMED.search(text):
        raise ValueError(text)
    return one.date()


def stated_order(text: str) -> str:
    """Return the order, such as "dmy", that a date format in the text gives, or else ""."""
    found = {"".join(letters).lower() for letters in _FORMAT.findall(text)}
    # J is the day in French, whose year is A, and the year in German.
    english = {
        each.translate(str.maketrans("tjab", "ddym" if "a" in each else "dyym")) for each in found
    }
    orders = english & {*ORDERS, "ydm"}
    return orders.pop() if len(orders) == 1 else ""


def orders_of(days: Iterable[str], stated: str, timed: bool) -> list[str]:
    """Return the orders of day, month and year that fit all `days`, one for each distinct result.

    An order that the file has `stated` is the only one tried. If the dates have clock times
    (`timed`) and just one order makes them consecutive days, that order is chosen.
    """
    texts = list(dict.fromkeys(days))
    # Those who write dates with points, or with the month's name in the middle, put the day first.
    usual = ["dmy"] if any("." in text or _NAMED.search(text) for text in texts) else ORDERS
    readings: dict[tuple[int, ...], str] = {}
    for order in [stated] if stated else usual:
        try:
            readings.setdefault(tuple(day_of(text, order).toordinal() for text in texts), order)
        except ValueError:
            continue
    daily = [order for at, order in readings.items() if max(at) - min(at) == len(at) - 1]
    return daily if timed and len(daily) == 1 else list(readings.values())


def gps_of(cell: str, order: str, zone: str, previous: float | None = None) -> float:
    """Return a date's GPS time, or raise ValueError.

    `zone` applies if the cell names none, and is UTC if empty. A date with no clock time means
    midnight in that zone. `previous` is the GPS time of the row above, as for `zones.unix_time`.
    """
    day, clock = parts(cell)
    minute, seconds = _minute_and_seconds(clock) if clock else (0, 0.0)
    if minute > 86400:
        raise ValueError(cell)
    local = (day_of(day, order).toordinal() - _UNIX_DAY) * 86400 + minute
    zone = (clock["zone"].strip() if clock else "") or zone
    before = unix_from_gps(previous) if previous and "/" in zone else None
    # The seconds are added last, since a minute may have 61 of them.
    return gps_from_unix(zones.unix_time(local, zone, before)) + seconds


def clock_seconds(cell: str, hours: bool = True) -> float:
    """Seconds since midnight, or of a duration. Without `hours`, 12:30 is minutes and seconds."""
    day, clock = parts(cell)
    elapsed = _ELAPSED_DAYS.fullmatch(day)
    if clock is None or (day and not elapsed):
        raise ValueError(cell)
    if not hours and not clock["seconds"]:
        return 60 * int(clock["hours"]) + float(f"{clock['minutes']}.{clock['fraction'] or 0}")
    return sum(_minute_and_seconds(clock)) + (86400 * int(elapsed[1]) if elapsed else 0)


def _minute_and_seconds(clock: re.Match[str]) -> tuple[int, float]:
    """The seconds from midnight to the start of the minute, and the seconds since then."""
    hours, minutes, whole, fraction, half, _ = clock.groups()
    hours, minutes = int(hours), int(minutes)
    # Milliseconds after a colon are a field of their own, which may lack its leading zeros.
    if fraction and clock.string[clock.start("fraction") - 1] == ":":
        fraction = fraction.zfill(3)
    seconds = float(f"{whole or 0}.{fraction or 0}")
    if minutes > 59 or seconds >= 61 or (half and hours > 12) or (fraction and not whole):
        raise ValueError(clock[0])
    if half:
        hours = hours % 12 + 12 * (half in "Pp")
    return 3600 * hours + 60 * minutes, seconds
