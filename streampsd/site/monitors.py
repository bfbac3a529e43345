"""All monitors of a store over one span of time: their alarms, and the incidents among them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from streampsd.core.errors import InputError
from streampsd.core.events import Event, size_of
from streampsd.site.alarms import Alarm, standing_among, stored_alarms
from streampsd.site.incidents import CONTEXT_SECONDS, Incident, incidents
from streampsd.store.reader import MonitorReader, monitors, open_monitor


@dataclass(frozen=True)
class Site:
    """The monitors of a store, opened at one moment."""

    readers: dict[str, MonitorReader]
    extents: dict[str, tuple[float, float]]
    """The GPS span of each monitor that has rows."""
    unreadable: dict[str, str]
    """Why each of the other monitors cannot be opened."""

    @classmethod
    def open(cls, store: Path, names: Iterable[str] | None = None) -> "Site":
        """Opens the named monitors, by default all. A damaged one does not stop the others."""
        site = cls({}, {}, {})
        for name in monitors(store) if names is None else names:
            try:
                reader = open_monitor(store, name)
                start, end = reader.start_gps, reader.end_gps
            except (InputError, OSError) as error:
                site.unreadable[name] = str(error)
                continue
            site.readers[name] = reader
            if start is not None and end is not None:
                site.extents[name] = start, end
        return site

    @property
    def extent(self) -> tuple[float, float] | None:
        if not self.extents:
            return None
        starts, ends = zip(*self.extents.values(), strict=True)
        return min(starts), max(ends)

    def damage(self) -> list[str]:
        """A sentence for each damaged file that has been met so far."""
        met = (str(each) for reader in self.readers.values() for each in reader.damage)
        return list(dict.fromkeys([*self.unreadable.values(), *met]))


@dataclass(frozen=True)
class MonitorAlarms:
    """One monitor's alarms in a span of time."""

    raised: list[Event]
    """The alarms whose time lies in the span."""
    standing: list[Event]
    """The alarms that stand at the span's end, which may be older than the span."""
    ended: list[Event] = field(default_factory=list)
    """The alarms from before the span whose return lies in it."""
    every: list[Alarm] = field(default_factory=list)
    """All the monitor's alarms, of any time."""

    @classmethod
    def read(cls, reader: MonitorReader, start: float, end: float) -> "MonitorAlarms":
        raised, ended, every = [], [], stored_alarms(reader)
        for alarm in every:
            event, back = alarm.event, alarm.closed_by
            if start <= event.gps < end:
                raised.append(event)
            elif back and event.gps < start <= back.gps < end and back.reverts == event.id:
                ended.append(event)
        return cls(raised, standing_among(every, end, reader.end_gps), ended, every)

    @cached_property
    def during(self) -> list[Event]:
        """Every alarm that stood at some time in the span, in order of time."""
        by_id = {each.id: each for each in (*self.ended, *self.standing, *self.raised)}
        return sorted(by_id.values(), key=lambda each: each.gps)

    @cached_property
    def largest(self) -> Event | None:
        return max(self.during, key=size_of, default=None)

    @property
    def worst(self) -> Event | None:
        """The largest alarm that stands, or if none does the largest of all."""
        return max(self.standing, key=size_of, default=self.largest)

    @property
    def severity(self) -> tuple[bool, float]:
        """A sort key: standing alarms above closed ones, and then the largest ratio of power."""
        return bool(self.standing), size_of(self.worst) if self.worst else -1


@dataclass(frozen=True)
class SiteAlarms:
    """The alarms and incidents of all a site's monitors between two GPS times."""

    site: Site
    start: float
    end: float

    @cached_property
    def alarms(self) -> dict[str, MonitorAlarms]:
        readers = self.site.readers.items()
        return {name: MonitorAlarms.read(each, self.start, self.end) for name, each in readers}

    @cached_property
    def incidents(self) -> list[Incident]:
        """Every incident with an alarm in the span, including its alarms outside the span."""
        first, last = self.site.extent or (-math.inf, math.inf)
        changes = [change for each in self._changes.values() for change in each]
        segments = {name: segment_at(r, self.end) for name, r in self.site.readers.items()}
        return [
            incident
            for incident in incidents(changes, segments, (first, last))
            if any(self.start <= change.gps < self.end for change in incident.changes)
        ]

    def worst_first(self) -> list[str]:
        return sorted(self.alarms, key=lambda name: self.alarms[name].severity, reverse=True)

    @cached_property
    def _changes(self) -> dict[str, list[Event]]:
        return {
            name: reader.alarm_events(self.start - CONTEXT_SECONDS, self.end + CONTEXT_SECONDS)
            for name, reader in self.site.readers.items()
        }


def segment_at(reader: MonitorReader, gps: float) -> float:
    """The usual seconds from one row to the next around a time, or 0 if there are no rows."""
    if len(reader.parts) > 1 and (earlier := reader.rows_in(-math.inf, gps)):
        return earlier[-1][0].period
    return reader.parts[0].period if reader.parts else 0.0
