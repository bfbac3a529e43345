"""Find the time column of a text table whose times are dates or clock times."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, groupby
from operator import itemgetter
from pathlib import Path

import numpy as np

from streampsd.core.errors import InputError
from streampsd.core.gpstime import unix_from_gps
from streampsd.readers.tables.own_times import is_local, may_have_own_times
from streampsd.readers.text import cells
from streampsd.readers.text.cells import Parse, Parser, mostly
from streampsd.readers.times import dates, zones
from streampsd.readers.times.column import TimeColumn, label_of
from streampsd.readers.times.headings import read_heading
from streampsd.readers.times.order import DAY

Row = list[str]

# Headings of a date that has one column for each field. A column of seconds may follow.
_FIELDS = ("year|yyyy|yy|yr", "month|mm|mo|mon", "day|dd|dy", "hour|hh|hr", "minute|min|mm|mn|mi")
_SECONDS_FIELD = "seconds?|sec|ss"
_DIGITS = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d[0-5]\d([0-6]\d(\.\d+)?)?)?")
_HHMMSS = re.compile(r"([01]\d|2[0-3])([0-5]\d)([0-5]\d(?:\.\d+)?)")
_MONTH_DAYS = 30.437
# Clocks cannot tell UTC+13 from UTC-11. Far more sensors stand in New Zealand than in Samoa.
_MOST_BEHIND_S = 10.5 * 3600


@dataclass(frozen=True)
class Dated:
    """The columns of a table that hold dates or clock times."""

    times: list[TimeColumn]
    """The best comes first. There are others only if channels have their own times."""
    parsers: dict[int, Parser]
    """By the index of each of `times`."""
    used: list[int]
    """The indices of all columns that are part of a date, so hold no samples."""
    has_zone: bool = False
    """Whether the file says which time zone the first of `times` is in."""


@dataclass(frozen=True)
class _Table:
    path: Path
    headings: Sequence[str]
    top: list[Row]
    rest: Callable[[], Iterator[Row]]
    header: str

    def column(self, index: int) -> list[str]:
        return [row[index] for row in self.top]

    def zone(self, index: int) -> str:
        """Return the zone that a column's first cell or its heading names, or an empty string."""
        clock = dates.parts(self.top[0][index])[1]
        return (clock["zone"].strip() if clock else "") or zones.zone_in(self.headings[index])

    def drawbacks(self, index: int) -> tuple[bool, ...]:
        """Rank a column. A constant, such as the start of the run, is worst, and UTC is best."""
        zone, constant = self.zone(index), len(set(self.column(index))) == 1
        exact = zone.startswith(("UT", "GMT", "Z", "+", "-"))
        return constant, not exact, not zone, is_local(self.headings[index])

    def time_column(self, used: list[int]) -> TimeColumn:
        names = [label_of(i, self.headings[i]).removeprefix("column ") for i in used]
        return TimeColumn(used[0], f"column{'s' * (len(used) > 1)} {', '.join(names)}", "")


def dated_columns(
    path: Path,
    headings: Sequence[str],
    top: list[Row],
    rest: Callable[[], Iterator[Row]],
    header: str = "",
) -> Dated:
    """Find the columns of dates and clock times, and how to read them.

    `top` has the first rows. `rest` yields all rows, in case the first ones leave the dates
    ambiguous. `header` is the text above the table, which may give a date format or a time zone.
    """
    table, indices = _Table(path, headings, top, rest, header), range(len(top[0]))
    days = [i for i in indices if _has_dates(table.column(i), headings[i])]
    clocks = [i for i in indices if mostly(dates.is_clock, table.column(i))]
    packed = [] if clocks else [i for i in indices if _is_hhmmss(i, headings[i], rest)]
    clocks = sorted(clocks + packed, key=table.drawbacks)
    timed = [i for i in days if mostly(lambda cell: dates.parts(cell)[1], table.column(i))]
    timed.sort(key=table.drawbacks)
    used, utc_clock = _best_columns(table, timed, [i for i in days if i not in timed], clocks)
    last = used[-1] + 1 if used and used[-1] in clocks else len(indices)
    used += [last] if last in indices and _has_am_pm(table.column(last)) else []

    def text(row: Row) -> str:
        return " ".join(_HHMMSS.sub(r"\1:\2:\3", row[i]) if i in packed else row[i] for i in used)

    def joined_fields(row: Row) -> str:
        year, month, day, hour, minute, second = [*(row[i] for i in used), "0"][:6]
        return f"{year}-{month}-{day} {hour}:{minute}:{second}"

    if not used and not (used := _date_field_columns(headings)):
        return Dated([], {}, [])
    heading = " ".join(headings[i] for i in used)
    if clocks and not days:
        time, parser = _clock(table.time_column(used), heading, text, top)
        return Dated([time], {time.index: parser}, used + clocks)
    if len(used) > 4:
        heading, read = "yy-mm-dd", joined_fields
    else:
        read = text
    zone_column = next((i for i in indices if _has_zones(table, i, i == max(used) + 1)), None)
    time, parser, has_zone = _dates(table, used, heading, read, zone_column)
    if utc_clock is not None and not has_zone and not time.doubt:
        time, parser, has_zone = *_with_utc_clock(table, time, parser, utc_clock), True
    times, parsers = [time], {time.index: parser}
    for index in (i for i in timed if i not in used and not table.drawbacks(i)[0]):
        if may_have_own_times(headings, time.index, index):
            own, parsers[index], _ = _dates(table, [index], headings[index], itemgetter(index))
            times.append(own)
    unused = [zone_column] if zone_column is not None else []
    return Dated(times, parsers, used + days + clocks + unused, has_zone)


def _best_columns(
    table: _Table, timed: list[int], days: list[int], clocks: list[int]
) -> tuple[list[int], int | None]:
    """Return the columns that make up the time, and any UTC clock that has no date of its own.

    `timed` columns have a date and a clock time, `days` only a date, and `clocks` only a time.
    A date goes with the clock nearest to it, since a table may have a local pair and one in UTC.
    """
    moving = [i for i in clocks if not table.drawbacks(i)[0]] or clocks
    pairs = [[day, min(moving, key=lambda i: abs(i - day - 0.1))] for day in days if moving]
    choices = [[i] for i in timed] + pairs

    def drawbacks(used: list[int]) -> tuple[bool, ...]:
        return table.drawbacks(used[-1])[0], *min(table.drawbacks(i)[1:] for i in used)

    used = min(choices, key=drawbacks) if choices else days[:1] or clocks[:1]
    utc = [i for i in moving if i not in used and table.zone(i) in ("UTC", "GMT", "UT", "Z")]
    return used, utc[0] if utc else None


def _with_utc_clock(
    table: _Table, time: TimeColumn, local: Parser, index: int
) -> tuple[TimeColumn, Parser]:
    """Correct local dates by their offset from a column of UTC clock times."""
    parse_local = local.for_one_pass()

    def parse(row: Row) -> float:
        gps = parse_local(row)
        ahead = unix_from_gps(gps) - dates.clock_seconds(row[index])
        ahead = (ahead + _MOST_BEHIND_S) % DAY - _MOST_BEHIND_S
        # Every zone is a whole number of quarter hours from UTC.
        return gps - 900 * round(ahead / 900)

    reading = f"local dates, moved to UTC by {label_of(index, table.headings[index])}"
    return replace(time, reading=reading), Parser(lambda: parse)


def _has_zones(table: _Table, index: int, follows_time: bool) -> bool:
    """Whether a column gives each row's time zone, by name or as an offset from UTC."""
    heading, column = table.headings[index], table.column(index)
    if re.search(f"(?i){zones.OFFSET_KEY}", heading) and mostly(cells.is_number, column):
        return True
    if follows_time and len(list(groupby(column))) <= 2 and all(map(zones.is_zone, column)):
        return True
    named = bool(re.search("(?i)tz|zone|offset", heading))
    return named and mostly(lambda c: zones.zone_in(c) == c and not cells.is_number(c), column)


def _has_dates(column: list[str], heading: str) -> bool:
    """Whether a column holds dates. Bare digits need a clock time or a heading such as date."""
    if mostly(_DIGITS.fullmatch, column):
        return len(column[0]) > 8 or bool(re.search("(?i)date|datum|day|ymd|yyyy", heading))
    return mostly(dates.is_date, column) and not mostly(cells.is_number, column)


def _is_hhmmss(index: int, heading: str, rest: Callable[[], Iterator[Row]]) -> bool:
    """Whether a column has clock times such as 235959.5. A count of seconds would reach 235960."""
    said = "hhmmss" in heading.lower()
    meaning = read_heading(heading)
    if not said and (meaning.seconds or not meaning.timely):
        return False
    minutes = set()
    for row in rest():
        if len(row) > index and row[index][:1].isdigit():
            if not (found := _HHMMSS.fullmatch(row[index])):
                return False
            minutes.add(found.group(1, 2))
    return len(minutes) > (0 if said else 1)


def _has_am_pm(column: list[str]) -> bool:
    return mostly(lambda cell: cell.upper() in ("AM", "PM"), column)


def _date_field_columns(headings: Sequence[str]) -> list[int]:
    names = [heading.lower().strip("# ") for heading in headings] + [""]
    for first in range(len(names) - len(_FIELDS)):
        if all(map(re.fullmatch, _FIELDS, names[first:])):
            end = first + len(_FIELDS)
            return list(range(first, end + bool(re.fullmatch(_SECONDS_FIELD, names[end]))))
    return []


def _clock(
    column: TimeColumn, heading: str, text: Callable[[Row], str], top: list[Row]
) -> tuple[TimeColumn, Parser]:
    """Read clock times with no date. They wrap at midnight, or after 12:59 on a 12-hour clock."""
    clocks = [clock for row in top if (clock := dates.parts(text(row))[1])]
    short = not any(clock["seconds"] for clock in clocks)
    minutes = short and (
        any(clock["fraction"] or int(clock["hours"]) > 24 for clock in clocks)
        or "mm:ss" in heading.lower()
    )
    form = "minutes and seconds" if minutes else "hours and minutes" if short else "a clock"
    periods = (3600.0,) if minutes else (DAY, DAY / 2)

    def parse(row: Row) -> float:
        return dates.clock_seconds(text(row), hours=not minutes)

    return replace(column, reading=f"{form} with no date", periods=periods), Parser(lambda: parse)


def _dates(
    table: _Table,
    used: list[int],
    heading: str,
    text: Callable[[Row], str],
    zone_column: int | None = None,
) -> tuple[TimeColumn, Parser, bool]:
    """Read dates as GPS seconds, or as years if they are whole months apart.

    `text` gives a row's date and time as one string. The last result says if a zone is named.
    """

    def days(rows: Iterator[Row]) -> Iterator[str]:
        for row in rows:
            with suppress(IndexError):
                yield dates.parts(text(row))[0]

    column, top = table.time_column(used), table.top
    example, clock = text(top[0]), dates.parts(text(top[0]))[1]
    stated = dates.stated_order(heading) or dates.stated_order(table.header)
    orders = dates.orders_of(days(iter(top[:1])), stated, bool(clock))
    if len(orders) > 1 or not re.search(r"^\d{4}|[A-Za-z.]", dates.parts(example)[0]):
        distinct = filter(dates.is_date, dict.fromkeys(days(chain(top, table.rest()))))
        orders = dates.orders_of(distinct, stated, bool(clock))
    if len(orders) != 1:
        doubt = f"has dates like {example!r}, which can be read in several ways or none; "
        doubt += "write dates as YYYY-MM-DD"
        if not clock:
            raise InputError(f"{table.path}: {column.label} {doubt}")

        def clock_only(row: Row) -> float:
            return dates.clock_seconds(text(row).replace(dates.parts(text(row))[0], ""))

        reading, parser = "a clock, without its unclear dates", Parser(lambda: clock_only)
        return replace(column, reading=reading, periods=(DAY,), doubt=doubt), parser, False
    (order,), zone = orders, zones.zone_in(heading) or zones.zone_in_header(table.header)

    def zone_of(row: Row) -> str:
        if zone_column is None or zone_column >= len(row):
            return zone
        return zones.offset_zone(row[zone_column], table.headings[zone_column])

    def one_pass() -> Parse:
        # The row above tells which of the two hours is meant when summer time ends.
        previous = None

        def parse(row: Row) -> float:
            nonlocal previous
            previous = dates.gps_of(text(row), order, zone_of(row), previous)
            return previous

        return parse

    seconds = Parser(one_pass)
    if _by_month(np.abs(np.diff(seconds.readable(top))) / DAY):

        def years(row: Row) -> float:
            day = dates.day_of(dates.parts(text(row))[0], order)
            return day.year + (day.month - 1) / 12

        return replace(column, kind="year", reading="months or years"), Parser(lambda: years), False
    named = (clock["zone"].strip() if clock else "") or zone_of(top[0])
    where = f"in the zone {named}" if named else "in UTC (they name no zone)"
    return replace(column, reading=f"dates {where}"), seconds, bool(named)


def _by_month(days: np.ndarray) -> bool:
    """Whether the steps, in days, are whole calendar months, which differ in length."""
    if not len(days) or np.median(days) < 27.9:
        return False
    months = days / _MONTH_DAYS
    return bool(np.ptp(days) > 0.5 and np.abs(months - np.round(months)).max() < 0.11)
