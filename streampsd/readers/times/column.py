"""Which column of numbers is time, and what its numbers mean."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from streampsd.core.arrays import Floats
from streampsd.core.gpstime import gps_from_unix
from streampsd.readers.times.headings import UNITS, Heading, read_heading
from streampsd.readers.times.order import DAY
from streampsd.readers.track import RELATIVE_S

# A file's time may be this far ahead of ours, through time zones or a wrong clock.
_AHEAD_S = 2 * DAY
# A bare number is taken for a date only from 1990 on.
_EARLIEST_UNIX = 631152000
# These are the days that each calendar had counted on 1 January 1970.
_DAY_COUNTS = {
    "a spreadsheet's serial dates": 25569.0, "modified Julian dates": 40587.0,
    "MATLAB's serial dates": 719529.0, "Julian dates": 2440587.5,
}  # fmt: skip
_BRIEF_S = 3.0
_PARTS_OF_A_YEAR = (12, 365.25, 24 * 365.25)
# Counters in firmware have 8, 16, 24 or 32 bits, and start again from zero when they are full.
_WRAPS = (2.0**8, 2.0**16, 2.0**24, 2.0**32)


@dataclass(frozen=True)
class TimeColumn:
    """How a column's numbers become times."""

    index: int
    label: str
    """Its name in messages, as in "column 'time'"."""
    reading: str
    """How the numbers were interpreted, in words for the user."""
    kind: Literal["gps", "unix", "year", "rows"] = "gps"
    """The kind "gps" also covers seconds from the start of the recording."""
    seconds: float = 1.0
    """The length of its unit."""
    origin: float = 0.0
    """Its zero is this GPS or Unix time."""
    periods: tuple[float, ...] = ()
    """It may start again from zero after any of these, in its own unit."""
    doubt: str = ""
    """Why this interpretation cannot be trusted unless a rate confirms it, or empty."""
    open_unit: Floats | None = None
    """Its first numbers, if no unit is stated. A known rate can then determine the unit."""

    def gps(self, seconds: float) -> float:
        seconds += self.origin
        return gps_from_unix(seconds) if self.kind == "unix" else seconds


def is_monotonic(column: NDArray[Any]) -> bool:
    """Whether the first rows of a column move one way, as time does and noise does not."""
    steps = np.diff(column.astype(np.float64))
    rising, falling = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(np.isfinite(steps).all() and min(rising, falling) * 20 < max(rising, falling))


def label_of(index: int, heading: str) -> str:
    return f"column {heading!r}" if heading else f"column {index + 1}"


def time_columns(headings: Sequence[str], tops: Mapping[int, Floats]) -> list[TimeColumn]:
    """The columns that count time or rows and so hold no samples, the best clock first.

    `tops` has the first numbers of each numeric column, by its index.
    """
    ranked: list[tuple[tuple[bool, ...], TimeColumn]] = []
    dated = False
    for index, top in tops.items():
        heading = read_heading(headings[index])
        after_counter = index == 1 < len(tops) - 1 and any(c.kind == "rows" for _, c in ranked)
        if len(top) and _counts(index, heading, top, after_counter):
            column = _column(index, label_of(index, headings[index]), heading, top)
            top = top[np.isfinite(top)] if np.isfinite(top).any() else np.zeros(1)
            stands = not np.ptp(top)
            counts = column.kind == "rows"
            coarse = bool(np.mean(np.diff(top) == 0) > 0.5) if len(top) > 1 else True
            # This is the fraction of a second, as in the columns sec and nsec.
            fraction = (
                dated and column.seconds < 1 and 0 <= top.min() <= top.max() < 1 / column.seconds
            )
            dated = dated or (heading.timely and top[0] > RELATIVE_S)
            faults = (counts, fraction, stands, bool(column.doubt), not heading.timely, coarse)
            ranked.append(((stands and not heading.timely, *faults), column))
    return [column for _, column in sorted(ranked, key=lambda pair: pair[0])]


def settled(column: TimeColumn, rate: float) -> TimeColumn:
    """The column in the unit at which its times have about this rate, if no unit is stated."""
    top = column.open_unit
    if top is None or not (step := _step(top)):
        return column
    # Units differ by a factor of 24 at least, so a rough step tells them apart.
    unit = min(UNITS, key=lambda unit: abs(math.log(unit * step * rate)))
    if abs(math.log(unit * step * rate)) < 0.3:
        found = _in_unit(column, read_heading(""), top, unit)
        if unit == column.seconds and not column.doubt and column.kind != "rows":
            return column
        return replace(found, reading=f"{found.reading}, as the rate shows", doubt="")
    if not column.doubt:
        return column
    return replace(column, kind="rows", reading="ticks of an unknown clock", doubt="")


def gps_of_number(number: float) -> float:
    """Read a start time. It is Unix time, in any unit, if as GPS it would lie in the future."""
    now = time.time() + _AHEAD_S
    dates = (number * unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if number > gps_from_unix(now))
    return next((gps_from_unix(unix) for unix in dates if _EARLIEST_UNIX < unix <= now), number)


def _counts(index: int, heading: Heading, top: Floats, after_counter: bool) -> bool:
    """Whether a column counts time or rows, rather than holding samples."""
    if heading.timely and np.isfinite(top).mean() > 0.5:
        # A missing stamp is refused later. It must not turn the clock into a channel.
        top = top[np.isfinite(top)]
    if heading.timely or "year" in heading.words:
        return index == 0 or is_monotonic(top) or not np.ptp(top) or _is_straight(top, 0.9)
    if not heading.words and after_counter:
        return _is_straight(top, 0.9999)
    if not heading.words and index == 0 and top[0] > RELATIVE_S:
        # The first rows of a fast logger span less time than its jitter, or than a whole second.
        dates = _EARLIEST_UNIX < top[0] < 2**31 and np.ptp(top) < _BRIEF_S
        if dates or _is_straight(top, 0.9):
            return True
    return (index == 0 or heading.counter or "t" in heading.words) and is_monotonic(top)


def _is_straight(top: Floats, correlation: float) -> bool:
    """Whether a column rises along a line, as stamps do whose jitter exceeds their step."""
    if len(top) < 16 or not np.isfinite(top).all() or not 0 < np.ptp(top) < 1e100:
        return False
    return bool(np.corrcoef(top - top[0], np.arange(len(top)))[0, 1] > correlation)


def _step(top: Floats) -> float:
    """The rough step from row to row, robust to shared stamps and to a few gaps."""
    moved = np.flatnonzero(np.diff(top)) + 1
    reach = max(len(moved) // 8, 1)
    if len(moved) < 2:
        return float(np.ptp(top)) / max(len(top) - 1, 1)
    steps = (top[moved[reach:]] - top[moved[:-reach]]) / (moved[reach:] - moved[:-reach])
    return abs(float(np.median(steps)))


def _column(index: int, label: str, heading: Heading, top: Floats) -> TimeColumn:
    top = top[np.isfinite(top)] if np.isfinite(top).any() else np.zeros(1)
    first, step = float(np.median(top[:5])), _step(top)
    whole = bool((top == np.round(top)).all())
    column = TimeColumn(index, label, "", periods=_WRAPS if whole else ())
    if "year" in heading.words or ("date" in heading.words and 0 < first < 3000):
        return replace(column, kind="year", reading="years", periods=())
    if not heading.seconds and not heading.epoch and _are_years(first, step):
        return replace(column, kind="year", reading="years", periods=())
    if heading.seconds or (heading.epoch == "gps" and first < 1e11):
        return _in_unit(column, heading, top, heading.seconds or 1.0)
    column = replace(column, open_unit=top)
    numbered = whole and len(top) > 1 and np.median(np.abs(np.diff(top))) == 1
    if not (numbered and heading.counter) and (unit := _dating_unit(heading, first, step)):
        return _in_unit(column, heading, top, unit)
    column = _in_unit(column, heading, top, 1.0) if abs(first) < RELATIVE_S else column
    calendar = _day_count(first)
    if calendar and ("date" in heading.words or (not numbered and _may_be_days(step))):
        return replace(column, doubt=f"may be {calendar}; write dates as YYYY-MM-DD")
    if numbered:
        unit_of = top if heading.timely else None
        return replace(column, kind="rows", reading="row numbers", open_unit=unit_of)
    if whole or step >= 1 or heading.odd_unit or abs(first) >= RELATIVE_S:
        return replace(
            column,
            doubt=f"steps by {step:.4g}, in seconds, milliseconds or another unit; "
            "name the unit in its heading, as in time_s or unix_ms",
        )
    return replace(column, reading=f"{column.reading} (it names no unit)")


def _are_years(first: float, step: float) -> bool:
    """Whether these are decimal years of our era, a month, a day or an hour apart."""
    return 1600 < first < 2200 and any(abs(step * parts - 1) < 0.003 for parts in _PARTS_OF_A_YEAR)


def _dating_unit(heading: Heading, first: float, step: float) -> float | None:
    """The unit in which the number is a date, with a step that a logger may have.

    An uptime in finer units can be as large, but then its steps are odd numbers of minutes.
    """
    for unit in (1.0, 1e-3, 1e-6, 1e-9):
        seconds = step * unit
        credible = seconds < 900 or abs(seconds - 300 * round(seconds / 300)) < 1 + seconds / 1e3
        earliest = RELATIVE_S if heading.epoch else _EARLIEST_UNIX
        latest = time.time() + _AHEAD_S if unit < 1 else 2.0**31
        if earliest <= first * unit <= latest and (credible or heading.epoch):
            return unit
    return None


def _day_count(days: float) -> str | None:
    """The calendar in which this count of days is a date of our time."""
    latest = time.time() + 366 * DAY
    dated = (
        n for n, zero in _DAY_COUNTS.items() if _EARLIEST_UNIX <= (days - zero) * DAY <= latest
    )
    return next(dated, None)


def _may_be_days(step: float) -> bool:
    """Whether a step is a usual one in days, or no usual one in seconds."""
    if not step:
        return True
    seconds = step * DAY
    usual_days = abs(seconds / max(round(seconds), 1) - 1) < 1e-3 and 3600 % round(seconds) == 0
    rate = 1 / step
    nominal = (float(f"{rate:.2g}"), 1 / float(f"{step:.2g}"), 2.0 ** round(math.log2(rate)))
    usual_seconds = rate < 2e4 and min(abs(other / rate - 1) for other in nominal) < 1e-3
    return usual_days or abs(rate / 24 - 1) < 1e-3 or not usual_seconds


def _in_unit(column: TimeColumn, heading: Heading, top: Floats, unit: float) -> TimeColumn:
    """With the unit known, the heading or the size of the numbers says what they count from."""
    name = UNITS.get(unit, f"units of {unit:g} s")
    first = float(np.median(top[:5])) * unit
    column = replace(column, seconds=unit, kind="gps", reading=name)
    if heading.since is not None:
        return replace(column, kind="unix", origin=heading.since, reading=f"{name} since its date")
    if unit == DAY and (calendar := _day_count(first / DAY)):
        return replace(column, kind="unix", origin=-_DAY_COUNTS[calendar] * DAY, reading=calendar)
    if heading.epoch == "gps":
        return replace(column, reading=f"GPS {name}")
    if first < RELATIVE_S or (unit > 1 and not heading.epoch):
        return column
    now = time.time() + _AHEAD_S
    if heading.epoch or unit < 1 or (first > 1.5e9 and "timestamp" in heading.words):
        return replace(column, kind="unix", reading=f"Unix {name}")
    if gps_from_unix(now) < first <= now:
        reading = f"Unix {name} (as GPS they would lie in the future)"
        return replace(column, kind="unix", reading=reading)
    return replace(column, reading=f"GPS {name} (if they are Unix time, head the column 'unix')")
