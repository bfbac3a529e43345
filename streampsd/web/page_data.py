"""One monitor as the status page sees it: in the daemon's memory, and in the store."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from streampsd.core.events import Event
from streampsd.core.gpstime import unix_from_gps
from streampsd.products.text.events import count_text, labels
from streampsd.store.groups import read_groups
from streampsd.store.reader import MonitorReader
from streampsd.web.curves import live_spectrum, row_figures, stored_spectrum
from streampsd.web.event_list import alarm_summary, event_page
from streampsd.web.freshness import state_of, troubles
from streampsd.web.status import MonitorStatus
from streampsd.web.wire import Json, When


def summary(monitor: MonitorStatus, now_unix: float) -> Json:
    """What the daemon knows of a monitor, without touching the disk."""
    state, latest = state_of(monitor, now_unix), monitor.latest
    return {
        "name": monitor.name,
        "about": [
            monitor.channel,
            monitor.plan and monitor.plan.describe(),
            monitor.settings.engine,
        ],
        "segment_seconds": monitor.plan and monitor.plan.duration,
        "state": state,
        "error": monitor.error,
        "rejected": monitor.rejection is not None,
        "troubles": troubles(monitor),
        "received": monitor.received_unix,
        "finished": monitor.finished_unix,
        "backlog_seconds": monitor.backlog_seconds,
        "row": row_figures(vars(latest.row)) if latest and state == "live" else None,
    }


@dataclass(frozen=True)
class MonitorView:
    """It reads the store, so call it in a thread."""

    store: Path
    name: str
    live: MonitorStatus | None
    """It is None where no daemon runs the monitor."""

    @cached_property
    def reader(self) -> MonitorReader | None:
        """It is None until something is stored."""
        groups = read_groups(self.store, self.name)
        return MonitorReader(self.store, self.name, groups) if groups else None

    def stored(self, when: When, kind: str, words: str, page: int) -> Json:
        """Give the alarms, and one page of the events that match a label and some words."""
        if (reader := self.reader) is None:
            return {"rows": 0, "events": [], "total": 0, "page": 0, "baseline": None}
        baseline, (start, end) = reader.baseline(), self._span(reader, when)
        present, period = self._present(reader)
        # Before the first row, and after the last, there may be gaps to tell of.
        listed = start if when.start or (when.segments and reader.rows) else -np.inf
        events = reader.event_span(listed, np.inf if when.end is None else end)
        counts = {label: events.counts[label] for label in labels(events.counts)}
        return {
            "rows": reader.rows,
            "has_rows": bool(reader.rows_in(start, end)),
            "span": [unix_from_gps(start), unix_from_gps(end)] if reader.rows else None,
            "end": unix_from_gps(present) if reader.rows else None,
            "segment_seconds": period if reader.rows else None,
            "about": [reader.channel, reader.attributes["settings"].get("engine")],
            "response": reader.attributes.get("response"),
            "baseline": baseline and unix_from_gps(baseline.gps_end),
            "counts": counts,
            "count_texts": {label: count_text(count, label) for label, count in counts.items()},
            **event_page(events, kind, words, page),
            **alarm_summary(reader, start, end),
        }

    def spectrum(self, when: When) -> Json | None:
        """Give the span's last row, from the daemon's memory if that is its newest."""
        if self.live and self.live.latest and self.live.plan and when.end is None:
            return live_spectrum(self.live, self.reader)
        return self.over_span(stored_spectrum, when)

    def over_span(self, read: Callable[..., Json | None], when: When, *more: Any) -> Json | None:
        """Call `read` with the reader, the span's GPS start and end, and any further arguments."""
        if (reader := self.reader) is None or not reader.rows:
            return None
        return read(reader, *self._span(reader, when), *more)

    def of_event(
        self, read: Callable[[MonitorReader, Event], Json], event_id: str, gps: float
    ) -> Json | None:
        """Call `read` with the reader and an event, if the store has that."""
        if (reader := self.reader) is None:
            return None
        found = (event for event in reader.events(gps - 1, gps + 1) if event.id == event_id)
        return next((read(reader, event) for event in found), None)

    def _span(self, reader: MonitorReader, when: When) -> tuple[float, float]:
        if not reader.rows:
            return when.start or 0.0, when.end or 0.0
        return when.span(reader.start_gps or 0.0, *self._present(reader))

    def _present(self, reader: MonitorReader) -> tuple[float, float]:
        """The newest row's end, and the seconds from row to row.

        A stored row may lie later, if a clock was wrong.
        """
        if self.live and self.live.latest and self.live.plan:
            gps, duration = self.live.latest.row.gps_start, self.live.plan.duration
            return gps + duration, self.live.snapshot_seconds or duration
        return reader.end_gps or 0.0, reader.period or 0.0
