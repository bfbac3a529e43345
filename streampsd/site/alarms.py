"""Alarms of any kind: which return ended each, and which of them stand at a given time."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from streampsd.core.events import Event

if TYPE_CHECKING:
    from streampsd.store.reader import MonitorReader

STANDING_SECONDS = 86400.0
"""Releases that kept no usual range did not end every alarm, so theirs expire after this time."""

# Times that differ by less than this many seconds are the same.
_ROUNDING = 1e-5

_paired: dict[object, tuple[list[Event], list[Alarm]]] = {}


@dataclass(frozen=True)
class Alarm:
    event: Event
    closed_by: Event | None
    """The return that ended it, if one has."""
    end_gps: float
    """When it stops standing: at its return, or when a later alarm replaces it. Else infinite."""

    def stands(self, gps: float, is_newest: bool) -> bool:
        """Whether it stands at a time, which may be that of the monitor's newest data.

        At the newest data only the end counts, since a clock may have been set back.
        """
        if is_newest and not _expires(self.event):
            return self.end_gps == math.inf
        return self.event.gps <= gps and gps + _ROUNDING < self.end_gps


def alarms(events: Iterable[Event]) -> list[Alarm]:
    """Pick the alarms out of any events, in order of time, and find when each one ends.

    An alarm stands until a return ends it, however long that takes. If it gets worse, the alarm
    that escalates it stands in its place, and so does a new alarm of the same limit. An alarm
    without the field `reverts` never gets a return, as with all those of the first release. It ends
    at the monitor's next alarm or return of the same kind.
    """
    chosen = sorted((e for e in events if e.alarm or e.is_return), key=lambda e: (e.gps, e.monitor))
    returns = {event.reverts: event for event in chosen if event.is_return}
    successors = _successors(chosen)
    # For each monitor and kind, the two nearest distinct times that are not before this event's.
    following: dict[tuple[str, str], tuple[float, float]] = {}
    found = []
    for event in reversed(chosen):
        same, later = following.get((event.monitor, event.kind), (math.inf, math.inf))
        later = later if same == event.gps else same
        following[event.monitor, event.kind] = event.gps, later
        if not event.alarm:
            continue
        closing = next(filter(None, map(returns.get, _chain(event, successors))), None)
        ends = [each.gps for each in (closing, successors.get(event.id)) if each]
        ends += [later] * ("reverts" not in event.details and not closing)
        ends += [event.gps + STANDING_SECONDS] * _expires(event)
        found.append(Alarm(event, closing, min(ends, default=math.inf)))
    return found[::-1]


def standing(
    events: Iterable[Event], gps: float | None = None, newest: bool = False
) -> list[Event]:
    """Give the alarms that stand at a time, by default after all of these events.

    `newest` says that `gps` is the end of the monitor's newest row.
    """
    events = list(events)
    if gps is None:
        gps = max((event.gps for event in events if event.alarm or event.is_return), default=0.0)
        newest = True
    return [each.event for each in alarms(events) if each.stands(gps, newest)]


def standing_in(reader: MonitorReader, gps: float) -> list[Event]:
    """Read from a store the alarms that stand at a time, however old they are."""
    return standing_among(stored_alarms(reader), gps, reader.end_gps)


def standing_among(found: Iterable[Alarm], gps: float, end_gps: float | None) -> list[Event]:
    """Give those that stand at a time, for a monitor whose newest row ends at `end_gps`."""
    newest = end_gps is None or gps >= end_gps - _ROUNDING
    return [each.event for each in found if each.end_gps > gps and each.stands(gps, newest)]


def stored_alarms(reader: MonitorReader) -> list[Alarm]:
    """Give all of a monitor's alarms. They are paired again only when its events have changed."""
    events, key = reader.alarm_events(), (reader.store, reader.name)
    known, found = _paired.get(key, ([], []))
    if events != known:
        _paired[key] = events, (found := alarms(events))
    return found


def same_fault(events: Iterable[Event], alarm_id: str) -> list[Event]:
    """Give an alarm with those that replace it or that it replaces, if no return has ended them."""
    open_alarms = [each.event for each in alarms(events) if each.closed_by is None]
    successors = _successors(open_alarms)
    latest = {event.id: _chain(event, successors)[-1] for event in open_alarms}
    return [event for event in open_alarms if latest[event.id] == latest.get(alarm_id)]


def _successors(events: list[Event]) -> dict[str, Event]:
    """Map the id of each alarm to the alarm that takes its place. The events are in time order."""
    successors = {e.details["escalates"]: e for e in events if e.alarm and _escalates(e)}
    # A monitor that has lost its state raises a limit anew, and will return only the new alarm.
    returned = {event.reverts for event in events}
    limits: dict[tuple[object, ...], str] = {}
    for event in events:
        if event.alarm and event.kind == "limit":
            key = event.monitor, event.details.get("name"), event.details.get("side")
            if (earlier := limits.get(key, event.id)) != event.id and earlier not in returned:
                successors[earlier] = event
            limits[key] = event.id
    return successors


def _chain(event: Event, successors: dict[str, Event]) -> list[str]:
    """The ids of an alarm and of those that take its place in turn."""
    ids = [event.id]
    while (later := successors.get(ids[-1])) and later.id not in ids:
        ids.append(later.id)
    return ids


def _escalates(event: Event) -> bool:
    return isinstance(event.details.get("escalates"), str)


def _expires(event: Event) -> bool:
    return event.kind == "change" and (
        event.stored_id is not None or "reverts" not in event.details
    )
