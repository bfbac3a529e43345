"""A monitor's events: one file of JSON lines for each GPS day on which something happened."""

import json
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from streampsd.core.events import ALARM_KINDS, Event
from streampsd.store.files.checked_json import load, with_checksum
from streampsd.store.files.damage import Damage, DamageLog
from streampsd.store.files.disk import (
    opened,
    read_at,
    read_file,
    replace_file,
    set_aside,
    sync_data,
    sync_folder,
    write_at,
)

DAY = 86400
# Readers compute with these fields, and the first release's lines have no checksum.
_NUMBERS = ("gps_low", "gps_high", "f_low", "f_high", "power_ratio", "frequency", "duration")
# A damaged newline joins two lines, and each can still be recovered by its checksum.
_CHECKED_EVENT = re.compile(rb'\{"id": (?:(?!\{"id": ).)*?,"crc32":"[0-9a-f]{8}"\}')


class EventLog:
    """Reads and appends events. It skips damaged lines, and notes their files in `damage`."""

    def __init__(self, side: Path, sizes: Mapping[str, int], damage: DamageLog) -> None:
        self.sizes = dict(sizes)
        """The bytes that each file is known to hold, by the GPS time that names it."""
        self.folder = side / "events"
        self._damage = damage
        self._day: int | None = None
        self._ids: set[str] = set()
        self._stored_ids: dict[str, str] = {}
        self._size = 0

    def between(self, start: float, end: float, kind: str | None = None) -> Iterator[Event]:
        """Give the events from `start` up to but not including `end`, in order of time."""
        for day in self.days(start, end):
            # Parsing is most of the cost, and most lines are transients.
            lines = [line for line in self._read(day) if not kind or kind.encode() in line]
            for event in _in_order(self._parse(day, lines)):
                if start <= event.gps < end and kind in (None, event.kind):
                    yield event

    def alarms_of(self, day: int) -> list[Event]:
        """Give a day's alarms and returns in order of time, without parsing its transients."""
        of_alarm_kind = re.compile("|".join(ALARM_KINDS).encode()).search
        events = self._parse(day, list(filter(of_alarm_kind, self._read(day))))
        return _in_order([event for event in events if event.alarm or event.is_return])

    def placed_events(self, day: int, offset: int) -> Iterator[tuple[int, int, Event]]:
        """Give a day's events from a byte of its file on, each after its offset and its length."""
        start = 0
        for line in self._read(day):
            if start >= offset:
                for text, event in self._events_in(day, line):
                    yield start + line.find(text), len(text), event
            start += len(line) + 1

    def event_at(self, day: int, offset: int, length: int) -> Event | None:
        """Read one event from a place that `placed_events` gave. It is None if damaged."""
        if (event := _event(read_at(str(self.path(day)), offset, length) or b"")) is None:
            self._damage.note(Damage(self.path(day), "a line is not an event"))
        return event

    def is_damaged(self, day: int) -> bool:
        """Whether any damage has been met in a day's file so far."""
        return self.path(day) in self._damage.found

    def committed_size(self, day: int) -> int:
        return self.sizes.get(str(day * DAY), 0)

    def with_stored_ids(self, events: Sequence[Event]) -> list[Event]:
        """Give events the ids that an earlier release stored them under, as a replay needs."""
        known: set[str] = set()
        renamed: dict[str, str] = {}
        for event in events:
            self._load_day(day_at(event.gps))
            renamed |= self._stored_ids
            known.add(event.id)
            if event.kind == "change" and event.reverts and event.reverts not in known:
                renamed[event.reverts] = self._stored_id(event.reverts, day_at(event.gps))
        return [event.with_stored_ids(renamed) for event in events]

    def _stored_id(self, alarm: str, last_day: int) -> str:
        for day in reversed([day for day in self.days() if day <= last_day]):
            for event in self.between(day * DAY, (day + 1) * DAY, "change"):
                if alarm in (event.id, event.fingerprint):
                    return event.id
        return alarm

    def holds(self, event: Event) -> bool:
        self._load_day(day_at(event.gps))
        return event.id in self._ids

    def append(self, events: Sequence[Event]) -> None:
        """Store, durably, those that are not there yet."""
        for day in sorted({day_at(event.gps) for event in events}):
            self._load_day(day)
            new = {e.id: e for e in events if day_at(e.gps) == day and e.id not in self._ids}
            data = _lines(list(new.values()))
            # If this fails part of the way, the file is read again to see what arrived.
            self._day = None
            if not self.folder.is_dir():
                self.folder.mkdir()
                sync_folder(self.folder.parent)
            with opened(self.path(day), os.O_WRONLY | os.O_CREAT) as file:
                os.ftruncate(file, self._size)
                write_at(file, data, self._size)
                sync_data(file)
            sync_folder(self.folder)
            self._day, self._size = day, self._size + len(data)
            self.sizes[str(day * DAY)] = self._size
            self._ids.update(new)

    def verify(self) -> None:
        """Read every event, so that each damaged file is noted."""
        for day in self.days():
            self._parse(day, self._read(day))

    def repair(self) -> None:
        """Set each damaged file aside, and leave the events that it still holds."""
        for day in self.days():
            events = self._parse(day, self._read(day))
            if self.is_damaged(day):
                self._rewrite(day, events)

    def _load_day(self, day: int) -> None:
        size = 0
        with suppress(FileNotFoundError):
            size = self.path(day).stat().st_size
        if (day, size) != (self._day, self._size):
            lines = self._read(day)
            events = self._parse(day, lines)
            self._ids = {event.id for event in events}
            self._stored_ids = {e.fingerprint: e.id for e in events if e.stored_id}
            self._day, self._size = None, sum(len(line) + 1 for line in lines)
            # New events would hide that older ones are gone.
            if self._is_cut(day, read_file(self.path(day)) or b""):
                self._size = self._rewrite(day, events)
            self._day = day

    def _rewrite(self, day: int, events: list[Event]) -> int:
        data = _lines(events)
        self.folder.mkdir(exist_ok=True)
        set_aside(self.path(day), self.folder.parent)
        replace_file(self.path(day), data)
        self.sizes[str(day * DAY)] = len(data)
        return len(data)

    def path(self, day: int) -> Path:
        return self.folder / f"{day * DAY}.jsonl"

    def days(self, start: float = -math.inf, end: float = math.inf) -> list[int]:
        """The numbers of the GPS days that have events and overlap a span, in order."""
        stems = set(self.sizes)
        with suppress(OSError):
            stems.update(name[:-6] for name in os.listdir(self.folder) if name.endswith(".jsonl"))
        days = {int(stem) // DAY for stem in stems if stem.removeprefix("-").isdecimal()}
        return sorted(day for day in days if day * DAY < end and start < (day + 1) * DAY)

    def _is_cut(self, day: int, data: bytes) -> bool:
        return data.rfind(b"\n") + 1 < self.committed_size(day)

    def _read(self, day: int) -> list[bytes]:
        """A last line with no newline is being written, unless a commit has counted it."""
        data = read_file(self.path(day)) or b""
        if self._is_cut(day, data):
            self._damage.note(Damage(self.path(day), "it has lost events at its end"))
            return data.split(b"\n")
        return data.split(b"\n")[:-1]

    def _parse(self, day: int, lines: list[bytes]) -> list[Event]:
        return [event for line in lines for _, event in self._events_in(day, line)]

    def _events_in(self, day: int, line: bytes) -> list[tuple[bytes, Event]]:
        """The event of a line with its text, or those that can be recovered from a damaged one."""
        if (event := _event(line)) is not None:
            return [(line, event)]
        if line:
            self._damage.note(Damage(self.path(day), "a line is not an event"))
        return [(text, each) for text in _CHECKED_EVENT.findall(line) if (each := _event(text))]


def _event(line: bytes) -> Event | None:
    with suppress(ValueError, KeyError, TypeError, OverflowError):
        event = Event.from_json(load(line))
        named = isinstance(event.kind, str) and isinstance(event.monitor, str)
        numbers = all(isinstance(event.details.get(key, 0), int | float | None) for key in _NUMBERS)
        if named and numbers and math.isfinite(event.gps) and math.isfinite(event.raised_gps):
            return event
    return None


def _lines(events: list[Event]) -> bytes:
    return b"".join(with_checksum(json.dumps(event.to_json()).encode()) + b"\n" for event in events)


def _in_order(events: list[Event]) -> list[Event]:
    return sorted(events, key=lambda event: event.gps)


def day_at(gps: float) -> int:
    """The number of the GPS day that holds a time."""
    return math.floor(gps / DAY)
