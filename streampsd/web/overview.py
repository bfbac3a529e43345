"""What the status page shows of a whole site, as JSON values. It reads the store, in a thread."""

import math
import re
import statistics
import threading
import time
from dataclasses import replace
from pathlib import Path

from streampsd.core.errors import InputError
from streampsd.core.events import size_of
from streampsd.core.gpstime import gps_from_unix, unix_from_gps
from streampsd.products.text.quantities import band_text
from streampsd.products.text.site import incident_text
from streampsd.site.alarms import standing_in
from streampsd.site.deviation import SHOWN_SPREADS, strip
from streampsd.site.incidents import Incident
from streampsd.site.monitors import MonitorAlarms, Site, SiteAlarms, segment_at
from streampsd.store.layout import METADATA
from streampsd.store.reader import MonitorReader, monitors
from streampsd.web.freshness import standing_alarms, state_of, troubles
from streampsd.web.status import MonitorStatus
from streampsd.web.wire import Json, When, event_json, plain

INCIDENTS_A_PAGE = 30

_COLUMNS = 120
# With more strips than this on one screen, there is no room for a lane for each band.
_MOST_WITH_LANES = 16
_MEMBERS_SHOWN = 12
# A summary is cached for this many times as long as it took to make, to bound the CPU load.
_CACHE_FACTOR = 5
_SUMMARIES_KEPT = 8
# Data that end further ahead of the wall clock than this have a wrong clock.
_AHEAD_SECONDS = 3600
_FAULTS = ("failed", "unreadable")
_NO_ALARMS = MonitorAlarms([], [])


class Overview:
    """Reads all monitors. It keeps recent answers, since each page asks every second."""

    def __init__(self, store: Path) -> None:
        self._store = store
        self._lock = threading.Lock()
        self._summaries: dict[When, tuple[float, SiteAlarms]] = {}

    def names(self) -> list[str]:
        """List the stored monitors. A daemon makes its store only at its first write."""
        return monitors(self._store) if (self._store / METADATA).exists() else []

    def site(
        self, when: When, live: list[MonitorStatus] | None, page: int, by_size: bool = False
    ) -> Json:
        """Every monitor, worst first, and a page of the incidents, newest or largest first."""
        summary = self._summary(when, live)
        site, now = summary.site, time.time()
        if live is None or when.end is not None:
            rows = [_stored_row(summary, name) for name in [*site.readers, *site.unreadable]]
        else:
            rows = [_live_row(summary, monitor, now) for monitor in live]
        rows.sort(key=lambda row: _natural(row["name"]))
        rows.sort(key=lambda row: row.pop("rank"), reverse=True)
        found = summary.incidents
        page = min(page, max(len(found) - 1, 0) // INCIDENTS_A_PAGE)
        ordered = found[::-1]
        if by_size:
            ordered.sort(key=lambda each: size_of(each.largest), reverse=True)
        largest = [each.largest for each in summary.alarms.values() if each.largest]
        shown = ordered[page * INCIDENTS_A_PAGE : (page + 1) * INCIDENTS_A_PAGE]
        return {
            "span": [unix_from_gps(summary.start), unix_from_gps(summary.end)]
            if site.extent
            else None,
            "segment_seconds": _usual_segment(site, summary.end),
            "monitors": rows,
            "alarms": sum(len(each.during) for each in summary.alarms.values()),
            "largest": event_json(max(largest, key=size_of)) if largest else None,
            "incidents": [
                _incident(each, math.inf if when.end is None else when.end) for each in shown
            ],
            "marks": [[unix_from_gps(each.gps), len(each.monitors)] for each in found],
            "total": len(found),
            "page": page,
            "page_size": INCIDENTS_A_PAGE,
            "shown_spreads": SHOWN_SPREADS,
            "damage": site.damage(),
        }

    def strips(self, names: list[str], start: float, end: float) -> Json:
        """Give the strips of the named monitors. The page asks only for those in view."""
        site = Site.open(self._store, filter(None, names))
        lanes = len(names) <= _MOST_WITH_LANES
        found = {name: _strip(reader, start, end, lanes) for name, reader in site.readers.items()}
        damage = [str(each) for reader in site.readers.values() for each in reader.damage]
        span = unix_from_gps(start), unix_from_gps(end)
        return {
            "strips": [[name, found.get(name)] for name in names],
            "span": span,
            "damage": damage,
        }

    def _summary(self, when: When, live: list[MonitorStatus] | None) -> SiteAlarms:
        with self._lock:
            began = time.monotonic()
            expiry, summary = self._summaries.pop(when, (0.0, None))
            if summary is None or began >= expiry:
                site = Site.open(self._store, self.names())
                running = [monitor.name for monitor in live] if live else list(site.extents)
                summary = SiteAlarms(site, *_span(site, when, running))
                _ = summary.alarms, summary.incidents
                expiry = began + (1 + _CACHE_FACTOR) * (time.monotonic() - began)
            self._summaries[when] = expiry, summary
            if len(self._summaries) > _SUMMARIES_KEPT:
                del self._summaries[next(iter(self._summaries))]
            return summary


def _natural(name: str) -> str:
    """Make a sort key that puts channel 2 before channel 10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name)


def _span(site: Site, when: When, running: list[str]) -> tuple[float, float]:
    ends = [site.extents[name][1] for name in running if name in site.extents]
    ends = ends or [end for _, end in site.extents.values()]
    latest = gps_from_unix(time.time()) + _AHEAD_SECONDS
    present = max([end for end in ends if end <= latest] or ends or [0.0])
    return when.span((site.extent or (0.0,))[0], present, _usual_segment(site, present) or 1.0)


def _usual_segment(site: Site, gps: float) -> float | None:
    lengths = [segment_at(site.readers[name], gps) for name in site.extents]
    return statistics.median_low(lengths) if lengths else None


def _stored_row(summary: SiteAlarms, name: str) -> Json:
    site = summary.site
    if name in site.unreadable:
        return _row(name, "unreadable", _NO_ALARMS, [site.unreadable[name]])
    first, last = site.extents.get(name, (math.inf, -math.inf))
    state = "stored" if first < summary.end and last > summary.start else "absent"
    return _row(name, state, summary.alarms[name], [])


def _live_row(summary: SiteAlarms, monitor: MonitorStatus, now_unix: float) -> Json:
    """A summary may be some seconds old, so the daemon's own alarms are added to it."""
    name, state = monitor.name, state_of(monitor, now_unix)
    stored = summary.alarms.get(name, _NO_ALARMS)
    alarms = replace(stored, standing=standing_alarms(monitor) or stored.standing)
    notes = [monitor.error or summary.site.unreadable.get(name), *troubles(monitor)]
    label = "rejected" if state == "stalled" and monitor.rejection else state
    return _row(name, label, alarms, [note for note in notes if note])


def _row(name: str, state: str, alarms: MonitorAlarms, notes: list[str]) -> Json:
    stands, size = alarms.severity
    unwell = state not in ("live", "stored", "absent")
    # The largest alarm that stands is quoted, and after it one that was larger still but is over.
    shown, largest = alarms.worst, alarms.largest
    is_larger = shown and largest and size_of(largest) > size_of(shown)
    return {
        "name": name,
        "state": state,
        "standing": len(alarms.standing),
        "alarm": shown and event_json(shown),
        "larger": event_json(largest) if largest and is_larger else None,
        "alarm_times": [unix_from_gps(each.gps) for each in alarms.raised],
        "notes": notes,
        "rank": (
            state in _FAULTS,
            stands,
            unwell and state not in ("waiting", "starting"),
            unwell or bool(notes),
            size,
            state != "absent",
        ),
    }


def _incident(incident: Incident, end: float) -> Json:
    closed = incident.closed_gps
    members = sorted(incident.changes, key=size_of, reverse=True)[:_MEMBERS_SHOWN]
    return {
        "id": incident.id,
        "largest": event_json(incident.largest),
        "time": unix_from_gps(incident.gps),
        "monitors": len(incident.monitors),
        "text": incident_text(incident),
        "closed": closed is not None and closed <= end,
        "alarms": len(incident.alarms),
        "changes": [event_json(change) for change in sorted(members, key=lambda e: e.gps)],
    }


def _strip(reader: MonitorReader, start: float, end: float, lanes: bool) -> Json | None:
    try:
        found = strip(reader, start, end, _COLUMNS, standing_in(reader, end))
    except InputError:
        return None
    if found is None:
        return None
    return {
        "spreads": plain(found.spreads, 1),
        "decibels": plain(found.decibels, 1),
        "band": found.band.tolist(),
        "bands": [band_text(*band) for band in found.bands],
        "lanes": plain(found.lanes, 1) if lanes else None,
    }
