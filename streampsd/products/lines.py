"""The stored lines that a user asks for, and those that changed in a span."""

import math
from dataclasses import dataclass

from streampsd.core.errors import InputError, suggestion
from streampsd.core.events import Event
from streampsd.core.line import Line
from streampsd.core.rows import Flag
from streampsd.products.span import Span
from streampsd.products.text.quantities import time_text
from streampsd.store.lines import (
    LineHistory,
    StoredLines,
    last_with_id,
    line_history,
    lines_by,
    lines_of_row,
)
from streampsd.store.reader import MonitorReader
from streampsd.store.rows.group_reader import SAME_TIME


def chosen_lines(reader: MonitorReader, gps: float | None) -> StoredLines:
    """The catalogue at a time, by default the newest. Raises InputError, which says why not."""
    if reader.start_gps is None or reader.end_gps is None:
        raise InputError(f"{reader.store}: monitor {reader.name!r} has no rows yet")
    if gps is None:
        group, row = reader.last_row
    elif found := reader.row_at(gps) or reader.row_at(gps - 4 * SAME_TIME):
        group, row = found
    else:
        raise InputError(
            f"monitor {reader.name!r} has no row at {time_text(gps)}; its rows lie between "
            f"GPS {reader.start_gps:.15g} and {reader.end_gps:.15g}"
        )
    start, stored = group.gps_start(row), lines_of_row(reader, group, row)
    if row < group.first_row("lines"):
        why = "a release that kept no lines wrote that row"
    elif stored is None:
        why = reader.why_no_spectrum(start)
    elif group.value("flags", row) & Flag.NOT_OBSERVING:
        why = "the instrument was not observing; choose another time with --gps"
    else:
        return stored
    raise InputError(f"there is no catalogue of lines at {time_text(start)}: {why}")


def chosen_history(
    reader: MonitorReader, which: str, gps: float | None, span: tuple[float, float]
) -> tuple[Line, LineHistory]:
    """Follow the line that has a name at the time, or the last that had an id by then."""
    if which.isdecimal() and len(which) < 16:
        end = span[1] if gps is None else gps + 4 * SAME_TIME
        if (stored := last_with_id(reader, int(which), end)) is None:
            by = f" by {time_text(end)}" if end < math.inf else ""
            raise InputError(f"monitor {reader.name!r} has no stored line with the id {which}{by}")
        line = next(each for each in stored.lines if each.id == int(which))
    else:
        stored = chosen_lines(reader, gps)
        named = {each.name: each for each in stored.lines if each.name}
        if which not in named:
            hint = suggestion(which, list(named)) if named else "give an id, or set known_lines"
            raise InputError(f"no line is named {which!r} at {time_text(stored.gps)}; {hint}")
        line = named[which]
    # No earlier row can list the line, unless the clock has been set back since.
    born = line.first_gps - 2 * stored.duration
    start = max(span[0], born) if born <= stored.gps else span[0]
    if (history := line_history(reader, line.id, line.first_gps, (start, span[1]))) is None:
        raise InputError(f"no row in that span lists line {line.id}")
    return line, history


@dataclass(frozen=True)
class ChangedLine:
    events: list[Event]
    """What happened to it, in order of time."""
    line: Line | None
    """As it was listed around its first event. It is None for a comb, or if that is not stored."""
    now: Line | None
    """As it is listed at the end of the span, if it still is."""


def changed_lines(span: Span, last: StoredLines | None) -> list[ChangedLine]:
    """The lines and combs that had events in the span: those with alarms first, then the newest."""
    events: dict[object, list[Event]] = {}
    lines: dict[object, Line] = {}
    keys: dict[str | None, object] = {}
    for event in span.listed:
        if event.kind not in ("line", "comb"):
            continue
        line = _line_of(span.reader, event)
        own = (line.id, line.first_gps) if line else event.id
        key = keys[event.id] = keys.get(event.reverts, own)
        events.setdefault(key, []).append(event)
        if line:
            lines.setdefault(key, line)
    now: dict[object, Line] = {(x.id, x.first_gps): x for x in (last.lines if last else ())}
    found = [ChangedLine(each, lines.get(key), now.get(key)) for key, each in events.items()]
    return sorted(found, key=lambda x: (not any(e.alarm for e in x.events), -x.events[-1].gps))


def _line_of(reader: MonitorReader, event: Event) -> Line | None:
    """A line that has vanished is listed only before its event."""
    if (line_id := event.details.get("line_id")) is None:
        return None
    for gps in (event.raised_gps, event.gps):
        stored = lines_by(reader, gps)
        if line := next((x for x in (stored.lines if stored else ()) if x.id == line_id), None):
            return line
    return None
