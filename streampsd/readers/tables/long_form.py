"""Split a table in long form, where a column says which channel each row belongs to.

Such a key column must be told from one that merely describes the rows of a single series, such as
a status. Its heading may say so. Otherwise the times do: each channel is evenly sampled over the
same span as the others.
"""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.core.errors import InputError
from streampsd.readers.tables.table import ColumnTable
from streampsd.readers.times.column import time_columns
from streampsd.readers.times.headings import read_heading, words_of
from streampsd.readers.times.order import Blocks, unwrapped

_log = logging.getLogger(__name__)

MOST_CHANNELS = 1000
"""A column with more distinct values than this is not a key. It bounds the memory."""

_CHANNEL = (
    "(?:channel|chan|ch|sensor|axis|field|variable|topic|metric"
    "|parameter|component|device|station|node|entity|probe|quantity|kanal|achse|messstelle)"
)
_NAMES_A_CHANNEL = re.compile(rf"{_CHANNEL}(?:name|id|no|nr|num|number|index|type|code)?")
_NUMBERS_A_CHANNEL = re.compile(rf"{_CHANNEL}(?:id|no|nr|num|number|index)")
# These may equally describe the rows of one series, so the rows must bear them out.
_MAY_NAME_A_CHANNEL = re.compile(
    rf"{_CHANNEL}|id|table|run|trial|address|pin|name|tag|signal|series|key"
)
# Each channel's spacing is judged from this many of its rows, if it has the least number.
_FIRST_ROWS, _LEAST_ROWS = 256, 4
# A logger that stamps whole seconds may count its samples within each. Under a heading that tells
# nothing, numbers with more values than this are taken for such a count.
_MOST_UNNAMED_CHANNELS = 8
_COUNTS_WITHIN_A_SECOND = re.compile(r"frac|sub|tick|cnt|count|packet")
# Names that repeat from row to row, an hour or more apart, are weekdays, months or the like.
_CALENDAR_STEP_S = 3600.0


class Labels:
    """Numbers the distinct strings of a column, so that it can be read like a column of numbers."""

    def __init__(self) -> None:
        self.codes: dict[str, int] = {}

    def code(self, label: str) -> float:
        """Return the label's number, or NaN if the column has too many labels to be a key."""
        if label not in self.codes and len(self.codes) >= MOST_CHANNELS:
            return np.nan
        return self.codes.setdefault(label, len(self.codes))


@dataclass
class _Rows:
    """A summary of the rows that have one value of a key."""

    first_row: int
    last_row: int = 0
    count: int = 0
    earliest: float = np.inf
    latest: float = -np.inf
    first_times: Floats = field(default_factory=lambda: np.empty(0))


_Groups = dict[tuple[float, ...], _Rows]


def names_a_channel(heading: str) -> bool:
    """Whether a heading, such as axis or sensor_id, says that its column is a key."""
    return bool(_NAMES_A_CHANNEL.fullmatch("".join(words_of(heading))))


def split_channels(
    table: ColumnTable,
    headings: Sequence[str],
    tops: Mapping[int, Floats],
    labels: Mapping[int, Labels],
    prefix: str = "",
) -> list[ColumnTable]:
    """Return one table for each channel that a key column names, or else just `table`.

    `tops` has the first rows of each column by its index, with the time column in its own unit.
    `labels` is for the columns of strings, whose `tops` are codes. `prefix` starts each name.
    """
    names = {index: "".join(words_of(headings[index])) for index in tops}
    times = tops[table.time.index] if table.time else None
    candidates = [
        index
        for index, top in tops.items()
        if set(table.channels.values()) - {index}
        and not (table.time and index == table.time.index)
        and (index in labels or _may_be_key(headings[index], names[index], top, times))
    ]
    # Of two columns that say the same, the more telling one gives the names.
    candidates.sort(key=lambda i: (i not in labels, not names_a_channel(headings[i])))
    try:
        surveyed = _survey(table, [(index,) for index in candidates])
    except InputError:
        # A bad cell in a column of samples must not stop the other columns from being read.
        surveyed = _survey(table, [(index,) for index in candidates if index in labels])
    for index in labels.keys() & candidates:
        if (index,) not in surveyed and names_a_channel(headings[index]):
            raise _too_many(table, [headings[index]])
    keys = [
        index
        for (index,), groups in surveyed.items()
        if _is_key(table, names[index], index in labels, tops[index], times, groups)
    ]
    if not keys:
        return [table]
    groups = (surveyed if len(keys) == 1 else _survey(table, [tuple(keys)])).get(tuple(keys))
    if groups is None:
        raise _too_many(table, [headings[index] for index in keys])
    columns = {name: index for name, index in table.channels.items() if index not in keys}
    tables = []
    for values, label in _names(groups, keys, labels).items():
        if groups[values].count < _LEAST_ROWS:
            _log.warning("%s: the channel %r has too few rows to be read", table.path, label)
            continue
        channels = {
            prefix + (f"{label}.{name.removeprefix(prefix)}" if len(columns) > 1 else label): index
            for name, index in columns.items()
        }
        time = table.time
        if time and time.open_unit is not None:
            # The unit was guessed from the step between rows, which is longer within one channel.
            time = [*time_columns(headings, {time.index: groups[values].first_times}), time][0]
        blocks = partial(_rows_of, table, tuple(keys), values)
        tables.append(replace(table, channels=channels, time=time, blocks=blocks, aliases={}))
    return tables or [table]


def _too_many(table: ColumnTable, headings: list[str]) -> InputError:
    named = " and ".join(map(repr, headings))
    return InputError(f"{table.path} has over {MOST_CHANNELS} channels in {named}; split the file")


def _may_be_key(heading: str, name: str, top: Floats, times: Floats | None) -> bool:
    """Whether a column of numbers is worth a pass over the file, to see if it numbers channels."""
    distinct = len(np.unique(top))
    if not len(top) or not np.isfinite(top).all():
        return False
    if _NUMBERS_A_CHANNEL.fullmatch(name):
        return bool((top == np.round(top)).all())
    if distinct * 2 > len(top):
        return False
    if _MAY_NAME_A_CHANNEL.fullmatch(name):
        return True
    meaning = read_heading(heading)
    if times is None or meaning.timely or meaning.seconds or _COUNTS_WITHIN_A_SECOND.search(name):
        return False
    steps = np.diff(times)
    if distinct == 1 or (steps < 0).any():
        return True  # The rows of one channel may follow those of another.
    in_whole_seconds = np.isin(steps, (0, 1)).all()
    is_count = in_whole_seconds and (meaning.counter or distinct > _MOST_UNNAMED_CHANNELS)
    return bool((steps == 0).any() and not is_count)


def _survey(table: ColumnTable, keys: list[tuple[int, ...]]) -> dict[tuple[int, ...], _Groups]:
    """Read the table once, and group its rows by each key, which is a tuple of column indices.

    A key with too many values is left out of the result.
    """
    found: dict[tuple[int, ...], _Groups] = {key: {} for key in keys}
    if not keys:
        return found
    first = table.time.index if table.time else max(table.channels.values())
    wanted, done = (first, *sorted({index for key in keys for index in key})), 0
    pairs = ([block[0], np.array(block[1:])] for block in table.blocks(wanted))
    # A clock or counter that wraps would otherwise seem to cover the same times again.
    for times, others in unwrapped(pairs, table.time.periods if table.time else ()):
        columns = dict(zip(wanted[1:], others, strict=True))
        for key, groups in list(found.items()):
            values = np.column_stack([columns[index] for index in key])
            if np.isnan(values).any() or not _add_rows(groups, values, times, done):
                del found[key]
        if not found:
            break
        done += len(times)
    return found


def _add_rows(groups: _Groups, values: Floats, times: Floats, first_row: int) -> bool:
    """Add a block of rows, whose keys have shape (row, key). Return False if there are too many."""
    order = np.lexsort(values.T)
    changes = np.flatnonzero(np.diff(values[order], axis=0).any(axis=1)) + 1
    if len(changes) >= MOST_CHANNELS:
        return False
    for at in sorted(np.split(order, changes), key=lambda rows: rows[0]):
        rows = groups.setdefault(tuple(values[at[0]].tolist()), _Rows(first_row + at[0]))
        rows.last_row, rows.count = first_row + at[-1], rows.count + len(at)
        rows.earliest = min(rows.earliest, times[at].min())
        rows.latest = max(rows.latest, times[at].max())
        rows.first_times = np.r_[rows.first_times, times[at[:_FIRST_ROWS]]][:_FIRST_ROWS]
    return len(groups) <= MOST_CHANNELS


def _is_key(
    table: ColumnTable, name: str, is_text: bool, top: Floats, times: Floats | None, groups: _Groups
) -> bool:
    largest = sorted(groups.values(), key=lambda rows: -rows.count)[:2]
    if len(largest) < 2 or largest[1].count < _LEAST_ROWS:
        return False
    if (_NAMES_A_CHANNEL if is_text else _NUMBERS_A_CHANNEL).fullmatch(name):
        return True
    hinted = bool(_MAY_NAME_A_CHANNEL.fullmatch(name))
    named = is_text or hinted
    if times is None or table.time is None:
        equally_long = len({rows.count for rows in groups.values()}) == 1
        return (named and _takes_turns(top)) or (hinted and is_text and equally_long)
    steps = np.diff(times) * table.time.seconds
    if not len(steps):
        return False
    if named and _share_times(*largest):
        return True
    step = float(np.median(steps))
    stacked = sum(_are_stacked(largest[0], rows) for rows in groups.values()) * 2 >= len(groups)
    if (steps > 0).all() and np.mean(np.abs(steps / step - 1) < 0.1) > 0.95:
        # The times suit a single series, but a multiplexer also samples its inputs in turn.
        fast = step < _CALENDAR_STEP_S and table.time.kind != "year"
        return (named and fast and _takes_turns(top)) or stacked
    return (named and _takes_turns(top)) or stacked or _are_interleaved(*largest)


def _takes_turns(keys: Floats) -> bool:
    """Whether the values come in a fixed cycle, one row each."""
    period = len(np.unique(keys))
    if not 1 < period <= len(keys) / 2:
        return False
    return bool(
        np.mean((keys[period:] == keys[:-period]) & (np.diff(keys)[period - 1 :] != 0)) > 0.9
    )


def _share_times(one: _Rows, other: _Rows) -> bool:
    """Whether both have rows at the same times, although neither has a time twice."""
    distinct = all(len(set(each.first_times)) == len(each.first_times) for each in (one, other))
    return distinct and len(np.intersect1d(one.first_times, other.first_times)) >= _LEAST_ROWS


def _are_stacked(one: _Rows, other: _Rows) -> bool:
    """Whether all rows of one come before those of the other, yet cover much the same times."""
    apart = one.last_row < other.first_row or other.last_row < one.first_row
    overlap = min(one.latest, other.latest) - max(one.earliest, other.earliest)
    return apart and overlap > min(one.latest - one.earliest, other.latest - other.earliest) / 2


def _are_interleaved(one: _Rows, other: _Rows) -> bool:
    """Whether both are evenly sampled, and alternate when they are merged by time."""
    both = []
    for rows in (one, other):
        times, repeats = np.unique(rows.first_times, return_counts=True)
        steps = np.diff(times)
        if len(times) < _LEAST_ROWS or np.mean(repeats == np.median(repeats)) < 0.8:
            return False
        if np.mean(np.abs(steps / np.median(steps) - 1) < 0.45) < 0.8:
            return False
        both.append(times)
    fast, slow = sorted(both, key=lambda times: float(np.median(np.diff(times))))
    slow = slow[(fast[0] <= slow) & (slow <= fast[-1])]
    places = np.unique(np.searchsorted(fast, slow))
    return len(slow) > 1 and len(places) > len(slow) / 2


def _names(
    groups: _Groups, keys: list[int], labels: Mapping[int, Labels]
) -> dict[tuple[float, ...], str]:
    """Name each channel by its keys' values, leaving out any key that is redundant."""
    used: list[int] = []
    for at in range(len(keys)):
        before, after = (
            {tuple(v[i] for i in some) for v in groups} for some in (used, [*used, at])
        )
        used += [at] * (len(after) > len(before))
    strings = {index: list(each.codes) for index, each in labels.items()}

    def part(index: int, value: float) -> str:
        return (strings[index][int(value)] or "unnamed") if index in labels else f"{value:.15g}"

    return {values: ".".join(part(keys[at], values[at]) for at in used) for values in groups}


def _rows_of(
    table: ColumnTable, keys: tuple[int, ...], values: tuple[float, ...], wanted: tuple[int, ...]
) -> Blocks:
    for block in table.blocks(wanted + keys):
        own = (np.column_stack(block[len(wanted) :]) == values).all(axis=1)
        if own.any():
            yield [column[own] for column in block[: len(wanted)]]
