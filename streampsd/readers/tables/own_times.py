"""Choose among several time columns: which is best, and which belongs to which channel."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from streampsd.core.arrays import Floats
from streampsd.readers.tables.table import ColumnTable
from streampsd.readers.times.column import TimeColumn
from streampsd.readers.times.headings import read_heading, refers_to, unit_seconds, words_of

_LOCAL = re.compile(r"(?i)lo[ck]al|ortszeit")


def is_local(heading: str) -> bool:
    """Whether a heading says that its times are local, so that a column in UTC is better."""
    return bool(_LOCAL.search(heading))


def is_named_for(times: str, channel: str) -> bool:
    """Whether the name of some times mentions a channel, as t_acc does acc_x, or time2 ch2."""
    mentions = [
        word
        for word in words_of(times)
        if word != "t" and not read_heading(word).timely and not unit_seconds(word)
    ]
    own = words_of(channel)
    return bool(mentions) and not is_local(times) and all(refers_to(w, own) for w in mentions)


def utc_first(times: list[TimeColumn], headings: Sequence[str]) -> list[TimeColumn]:
    """Reorder ranked time columns, so that one in local time gives way to one in Unix time."""
    if times and is_local(headings[times[0].index]):
        return sorted(times, key=lambda t: t.kind != "unix" or is_local(headings[t.index]))
    return times


def shows_dates_local(time: TimeColumn, top: Floats, dates: Floats) -> bool:
    """Whether a column of Unix or GPS times shows that dates with no zone are in local time.

    `top` has its first numbers, and `dates` the GPS times that the dates give if read as UTC.
    Every zone is a whole number of quarter hours from UTC, and at most 14 hours.
    """
    if time.doubt or time.kind not in ("unix", "gps") or not (len(dates) and top.max() > top.min()):
        return False
    offset = abs(dates[0] - time.gps(float(top[0] * time.seconds)))
    return bool(600 < offset < 14.1 * 3600 and abs(offset - 900 * round(offset / 900)) < 60)


def may_have_own_times(headings: Sequence[str], first: int, other: int) -> bool:
    """Whether the column of times `other` may serve some channel instead of the column `first`."""
    rest = (heading for index, heading in enumerate(headings) if index not in (first, other))
    named = any(is_named_for(headings[other], heading) for heading in rest)
    return named or _are_alike(headings, [first, other])


def _are_alike(headings: Sequence[str], indices: list[int]) -> bool:
    """Whether columns have one heading, such as time and time.1, and other columns between them."""
    apart = all(later - earlier > 1 for earlier, later in pairwise(sorted(indices)))
    return apart and len({re.sub(r"[\W\d_]", "", headings[index]) for index in indices}) == 1


def split_by_times(
    table: ColumnTable, headings: Sequence[str], times: Sequence[TimeColumn]
) -> list[ColumnTable]:
    """Return one table for each time column, if channels have their own, as in t,x,t,y.

    A channel takes the column that is named for it. If several time columns have the same
    heading, it takes the nearest on its left.
    """
    clocks = sorted((each for each in times if each.kind != "rows"), key=lambda each: each.index)
    if len(clocks) < 2:
        return [table]
    alike = _are_alike(headings, [each.index for each in clocks])
    channels: dict[int | None, dict[str, int]] = {}
    for name, index in table.channels.items():
        left = [each for each in clocks if alike and each.index < index]
        named = [each for each in clocks if is_named_for(headings[each.index], headings[index])]
        own = [*named, *left[::-1], table.time][0]
        channels.setdefault(own.index if own else None, {})[name] = index
    by_index = {each.index if each else None: each for each in (*clocks, table.time)}
    return [
        replace(
            table,
            channels=own_channels,
            time=by_index[index],
            aliases={name: i for name, i in table.aliases.items() if i in own_channels.values()},
        )
        for index, own_channels in channels.items()
    ]
