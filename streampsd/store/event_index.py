"""Saved tables of each day's and each week's events, so that a long span is not parsed.

A day's table has every event, and a week's is thinned. Both depend only on the files of events, so
the writer and any reader may make them. One that is missing, damaged or out of date is made again.
"""

import json
import math
import os
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np

from streampsd.core.events import Event
from streampsd.store.event_table import ENTRY, EventTable
from streampsd.store.eventlog import DAY, EventLog, day_at
from streampsd.store.files.derived import DerivedFolder
from streampsd.store.files.disk import read_at, read_file

_VERSION = 3
_WEEK_DAYS = 7
# The end of a file holds the checksum of its last line, and so tells it from another of its size.
_TAIL_BYTES = 32
# An alarm may stand for any time, so those of every week are read, and are kept in memory.
_MOST_CACHED_PERIODS = 100_000
# So many indexes of weeks, and of days that are still growing, are kept in memory.
_MOST_CACHED_INDEXES = 256

Period = tuple[int, ...]
"""The numbers of one GPS day, or of all the days of one GPS week that have events."""


class _File(NamedTuple):
    """The state of one day's file."""

    modified: int
    size: int
    committed_size: int


_alarms: dict[str, tuple[list[_File], list[Event]]] = {}
_indexes: dict[str, "Index"] = {}


@dataclass(frozen=True)
class Index:
    """A period's table, and the part of the files that it was made from."""

    table: EventTable
    sizes: list[int]
    """The bytes that it covers of each day's file."""
    tail: str
    """The last bytes that it covers of a day, in hexadecimal. A week is told by its sizes alone."""

    def to_bytes(self) -> bytes:
        head = json.dumps([_VERSION, self.sizes, self.tail, self.table.labels])
        body = head.encode() + b"\n" + self.table.entries.tobytes()
        return body + zlib.crc32(body).to_bytes(4, "little")

    @classmethod
    def from_bytes(cls, data: bytes) -> "Index | None":
        if len(data) <= 4 or zlib.crc32(data[:-4]).to_bytes(4, "little") != data[-4:]:
            return None
        head, _, entries = data[:-4].partition(b"\n")
        version, *fields = json.loads(head)
        if version != _VERSION:
            return None
        sizes, tail, labels = fields
        return cls(EventTable(labels, np.frombuffer(entries, ENTRY)), sizes, tail)


class EventIndex:
    """Gives the table of any period of one monitor's log."""

    def __init__(self, log: EventLog) -> None:
        self.log = log
        self._folder = DerivedFolder(log.folder.with_name("event-index"))

    @cached_property
    def _days(self) -> list[int]:
        return self.log.days()

    def periods(self, start: float, end: float) -> list[Period]:
        """Cover a GPS span with the finished weeks that lie inside it, and else with days."""
        found: list[Period] = []
        days = [day for day in self._days if day * DAY < end and start < (day + 1) * DAY]
        for week, group in groupby(days, key=lambda day: day // _WEEK_DAYS):
            own = tuple(group)
            first, stop = week * _WEEK_DAYS, (week + 1) * _WEEK_DAYS
            is_whole = start <= first * DAY and stop * DAY <= end and stop <= self._days[-1]
            found += [own] if is_whole else [(day,) for day in own]
        return found

    def table(self, period: Period) -> EventTable:
        key, is_growing = self._key(period), period[-1] == self._days[-1]
        index = _indexes.get(key) or self._saved(period)
        if index is None or not self._is_current(index, period, self._files(period)):
            index = self._of_day(period, index) if len(period) == 1 else self._of_week(period)
            # The index of a damaged file is not kept, so that each reader reports the damage.
            if any(map(self.log.is_damaged, period)):
                return index.table
            if not is_growing:
                self._save(period, index)
        if is_growing or len(period) > 1:
            _remember(_indexes, _MOST_CACHED_INDEXES, key, index)
        return index.table

    def complete_days(self, events: Sequence[Event], last_day: list[int]) -> None:
        """Save the tables of the days and weeks that have ended with these stored events.

        Args:
            last_day: The newest day that had events before them, if there was one.
        """
        days = {day_at(event.gps) for event in events} | set(last_day)
        if ended := {day for day in days if day < self._days[-1]}:
            weeks = [each for each in self.periods(-math.inf, math.inf) if ended & set(each)]
            with suppress(OSError):
                for period in [*((day,) for day in ended), *weeks]:
                    # One that was kept only in memory while its day grew must now be saved.
                    _indexes.pop(self._key(period), None)
                    self.table(period)

    def events_in(self, table: EventTable) -> list[Event]:
        """Parse a table's events, in order of time."""
        places = table.in_time_order().entries[["gps", "offset", "length"]].tolist()
        events = (self.log.event_at(day_at(gps), *place) for gps, *place in places)
        return list(filter(None, events))

    def alarms_between(self, start: float, end: float) -> list[Event]:
        """Give only the alarms and returns, from `start` up to but not including `end`."""
        found = map(self._alarms_of, self.periods(start, end))
        return [event for events in found for event in events if start <= event.gps < end]

    def _alarms_of(self, period: Period) -> list[Event]:
        key, files = self._key(period), self._files(period)
        if (cached := _alarms.get(key)) and cached[0] == files:
            return cached[1]
        # No table is made here, since a daemon that is starting must not wait for an old store's.
        if (index := self._saved(period)) and self._is_current(index, period, files):
            found = self.events_in(index.table[index.table.is_alarm_or_return])
        elif len(period) > 1:
            found = [event for day in period for event in self._alarms_of((day,))]
        else:
            found = self.log.alarms_of(period[0])
        if not any(map(self.log.is_damaged, period)):
            _remember(_alarms, _MOST_CACHED_PERIODS, key, (files, found))
        return found

    def _of_day(self, period: Period, earlier: Index | None) -> Index:
        """Parse only the events that an earlier index of the same file lacks."""
        (day,) = period
        if earlier is None or earlier.tail != self._tail(day, earlier.sizes[0]):
            earlier = Index(EventTable.of(()), [0], "")
        placed = list(self.log.placed_events(day, earlier.sizes[0]))
        size = placed[-1][0] + placed[-1][1] + 1 if placed else earlier.sizes[0]
        table = EventTable.joined([earlier.table, EventTable.of(placed)])
        return Index(table, [size], self._tail(day, size))

    def _of_week(self, period: Period) -> Index:
        # The sizes are taken first, so that an event that arrives meanwhile outdates the index.
        sizes = [file.size for file in self._files(period)]
        table = EventTable.joined([self.table((day,)) for day in period]).thinned()
        return Index(table, sizes, "")

    def _is_current(self, index: Index, period: Period, files: list[_File]) -> bool:
        return (
            index.sizes == [file.size for file in files]
            and all(file.size >= file.committed_size for file in files)
            and (len(period) > 1 or index.tail == self._tail(period[0], index.sizes[0]))
        )

    def _files(self, period: Period) -> list[_File]:
        # A view asks this of every day, and making a Path would cost more than the call.
        files, folder = [], str(self.log.folder)
        for day in period:
            committed = self.log.committed_size(day)
            try:
                status = os.stat(f"{folder}/{day * DAY}.jsonl")
                files.append(_File(status.st_mtime_ns, status.st_size, committed))
            except OSError:
                files.append(_File(0, 0, committed))
        return files

    def _tail(self, day: int, size: int) -> str:
        count = min(size, _TAIL_BYTES)
        return (read_at(str(self.log.path(day)), size - count, count) or b"").hex()

    def _key(self, period: Period) -> str:
        return f"{self.log.folder}/{_name(period)}"

    def _saved(self, period: Period) -> Index | None:
        for folder in reversed(self._folder.places()):
            with suppress(PermissionError):
                if index := Index.from_bytes(read_file(f"{folder}/{_name(period)}") or b""):
                    return index
        return None

    def _save(self, period: Period, index: Index) -> None:
        def write(folder: Path) -> None:
            scratch = folder / f".{uuid4().hex}.partial"
            try:
                scratch.write_bytes(index.to_bytes())
                os.replace(scratch, folder / _name(period))
            finally:
                scratch.unlink(missing_ok=True)

        self._folder.save(write)


def _remember(cache: dict[str, Any], most: int, key: str, value: Any) -> None:
    if len(cache) >= most and key not in cache:
        cache.clear()
    cache[key] = value


def _name(period: Period) -> str:
    return str(period[0] * DAY) if len(period) == 1 else f"week-{period[0] // _WEEK_DAYS}"
