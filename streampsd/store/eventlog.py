"""A monitor's events: one file of JSON lines for each GPS day on which something happened."""

import json
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from streampsd.core.errors import InputError
from streampsd.core.events import Event
from streampsd.store.disk import make_folder, opened, sync_data, sync_folder, write_at

_DAY = 86400


class EventLog:
    def __init__(self, side: Path) -> None:
        self._folder = side / "events"
        self._day: int | None = None
        self._ids: set[str] = set()
        self._size = 0

    def between(self, start: float, end: float) -> Iterator[Event]:
        """In order of time, from `start` up to but not including `end`."""
        for day in self._days():
            if day * _DAY < end and start < (day + 1) * _DAY:
                events = self._parse(day, self._read(day))
                yield from (event for event in events if start <= event.gps < end)

    def newest(self, count: int) -> list[Event]:
        """The last ones raised, in order of time."""
        events: list[Event] = []
        for day in reversed(self._days()):
            if len(events) >= count:
                break
            events[:0] = self._parse(day, self._read(day)[len(events) - count :])
        return events

    def holds(self, event: Event) -> bool:
        self._turn_to(_day_of(event))
        return event.id in self._ids

    def append(self, events: Sequence[Event]) -> None:
        """Store, durably, those that are not there yet."""
        for day in sorted({_day_of(event) for event in events}):
            self._turn_to(day)
            new = {e.id: e for e in events if _day_of(e) == day and e.id not in self._ids}
            data = "".join(json.dumps(event.to_json()) + "\n" for event in new.values()).encode()
            # If this fails part of the way, the file is read again to see what arrived.
            self._day = None
            make_folder(self._folder)
            with opened(self._path(day), os.O_WRONLY | os.O_CREAT) as file:
                os.ftruncate(file, self._size)
                write_at(file, data, self._size)
                sync_data(file)
            sync_folder(self._folder)
            self._day, self._size = day, self._size + len(data)
            self._ids.update(new)

    def _turn_to(self, day: int) -> None:
        if day != self._day:
            lines = self._read(day)
            self._ids = {event.id for event in self._parse(day, lines)}
            self._day, self._size = day, sum(len(line) + 1 for line in lines)

    def _path(self, day: int) -> Path:
        return self._folder / f"{day * _DAY}.jsonl"

    def _days(self) -> list[int]:
        stems = (path.stem for path in self._folder.glob("*.jsonl"))
        return sorted(int(stem) // _DAY for stem in stems if stem.removeprefix("-").isdecimal())

    def _read(self, day: int) -> list[bytes]:
        """A last line with no newline was cut short, or is being written."""
        try:
            return self._path(day).read_bytes().split(b"\n")[:-1]
        except FileNotFoundError:
            return []

    def _parse(self, day: int, lines: list[bytes]) -> list[Event]:
        try:
            events = [Event.from_json(json.loads(line)) for line in lines if line.strip()]
            return sorted(events, key=lambda event: float(event.gps))
        except (ValueError, KeyError, TypeError, RecursionError):
            raise InputError(f"{self._path(day)} is damaged: a line is not an event") from None


def _day_of(event: Event) -> int:
    return math.floor(event.gps / _DAY)
