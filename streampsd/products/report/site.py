"""The parts of a report that cover every monitor: rows with strips, and the incidents."""

import math
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import groupby
from pathlib import Path

import numpy as np
from matplotlib.colors import to_hex, to_rgb

from streampsd.core.events import size_of
from streampsd.core.gpstime import unix_from_gps, utc_text
from streampsd.core.rows import Flag
from streampsd.products.figures.colours import BLUE, ORANGE
from streampsd.products.report.markup import folded, scrolling, tag
from streampsd.products.span import Span
from streampsd.products.text.events import headline
from streampsd.products.text.quantities import counted
from streampsd.products.text.site import ASSOCIATION, incident_text, verdict_text, witness_text
from streampsd.site.deviation import SHOWN_SPREADS, strip
from streampsd.site.explain import explain
from streampsd.site.incidents import Incident
from streampsd.site.monitors import SiteAlarms
from streampsd.store.summaries.trends import flag_counts

KEY = (
    "Duty is the share of the span with observing data. In a strip, orange is above the monitor's "
    "usual power, blue is below it, hatched has no data, and a black line is an alarm. "
    "Times are UTC."
)

_INCIDENTS_LISTED, _INCIDENTS_EXPLAINED, _SUSPECTS_LISTED = 100, 5, 3
_COLUMNS, _SHADES = 120, 6
_DAY = 86400
_MOST_TICKS = 5
_TICK_SECONDS = (1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 10800, 21600, 43200)
# A label lies to the right of its tick, so no tick is drawn beyond this share of the axis.
_LAST_TICK = 0.86


def duty(span: Span | None, site_alarms: SiteAlarms) -> float:
    """The share of the report's span in which a monitor had data and was observing."""
    if span is None:
        return 0.0
    seconds = sum(
        (len(rows) - flag_counts([(part, rows)])[Flag.NOT_OBSERVING]) * part.period
        for part, rows in span.pieces
    )
    return min(seconds / (site_alarms.end - site_alarms.start), 1.0)


def heading_row(site_alarms: SiteAlarms, levels: bool) -> str:
    words = ["Monitor", "Duty", *["Range or level"] * levels, "Alarms"]
    cells = "".join(tag("div", each) for each in words)
    axis = _axis(unix_from_gps(site_alarms.start), unix_from_gps(site_alarms.end))
    return f'<div class="row head{"" if levels else " brief"}">{cells}{axis}</div>'


def monitor_row(site_alarms: SiteAlarms, name: str, share: float, level: str | None = None) -> str:
    """Give one monitor's row. Without a level there is room to quote its largest alarm."""
    alarms = site_alarms.alarms[name]
    words = "no alarm" if share else "no observing data in this span"
    if worst := alarms.worst:
        words = f"{counted(len(alarms.during), 'alarm')}, {len(alarms.standing) or 'none'} standing"
        if level is None:
            words += f": {headline(worst)}"
    cells = [
        tag("strong", name),
        f"<div><i>duty </i>{share:.1%}</div>",
        "" if level is None else tag("div", level),
        tag("div", words, "alarm" if alarms.standing else ""),
        _strip(site_alarms, name),
    ]
    return f'<div class="row{" brief" * (level is None)}">{"".join(cells)}</div>'


def all_monitors(site_alarms: SiteAlarms, spans: dict[str, Span]) -> list[str]:
    names, unreadable = site_alarms.worst_first(), site_alarms.site.unreadable
    body = [tag("p", f"{name} cannot be read.", "alarm") for name in unreadable]
    body.append(heading_row(site_alarms, levels=False))
    body += [monitor_row(site_alarms, name, duty(spans.get(name), site_alarms)) for name in names]
    return folded(counted(len(names) + len(unreadable), "monitor"), body, "worst first")


def largest_first(incidents: list[Incident]) -> list[Incident]:
    return sorted(incidents, key=lambda each: (size_of(each.largest), each.gps), reverse=True)


def all_incidents(store: Path, site_alarms: SiteAlarms) -> list[str]:
    """List the largest incidents in order of time, and explain the very largest."""
    if not (largest := largest_first(site_alarms.incidents)):
        return []
    rows = ["<tr><th>Time</th><th>What happened</th></tr>"]
    for incident in sorted(largest[:_INCIDENTS_LISTED], key=lambda each: each.gps):
        words = [incident_text(incident)]
        if incident in largest[:_INCIDENTS_EXPLAINED]:
            words += _explained(store, incident)
        lines = "".join(tag("div", each) for each in words)
        rows.append(f"<tr>{tag('td', utc_text(incident.gps))}<td>{lines}</td></tr>")
    note = ""
    if len(largest) > _INCIDENTS_LISTED:
        note = f"the largest {_INCIDENTS_LISTED}; 'streampsd events --incidents' lists all"
    return folded(counted(len(largest), "incident"), [scrolling(rows), tag("p", ASSOCIATION)], note)


def _explained(store: Path, incident: Incident) -> Iterator[str]:
    found = explain(store, incident.largest)
    yield f"For the alarm on {incident.largest.monitor}: {verdict_text(found)}"
    for suspect in found.suspects[:_SUSPECTS_LISTED]:
        yield f"{suspect.monitor}: {witness_text(suspect)}"


def _axis(start: float, end: float) -> str:
    """Label a few round times between two Unix times."""
    least = (end - start) / _MOST_TICKS
    step = next((each for each in _TICK_SECONDS if each >= least), _DAY * math.ceil(least / _DAY))
    labels = []
    for time in range(step * math.ceil(start / step), math.ceil(end), step):
        form = "%d %b" if time % _DAY == 0 else "%H:%M" if step >= 60 else "%H:%M:%S"
        if (share := (time - start) / (end - start)) <= _LAST_TICK:
            text = datetime.fromtimestamp(time, UTC).strftime(form)
            labels.append(f'<span style="left:{share:.1%}">{text}</span>')
    return f'<div class="axis">{"".join(labels)}</div>'


def _strip(site_alarms: SiteAlarms, name: str) -> str:
    alarms, start, end = site_alarms.alarms[name], site_alarms.start, site_alarms.end
    found = strip(site_alarms.site.readers[name], start, end, _COLUMNS, alarms.standing)
    shapes, column = [], 0
    for colour, run in groupby(map(_strip_colour, found.spreads if found else ())):
        width = len(list(run))
        if colour:
            shapes.append(f'<rect x="{column}" width="{width}" height="1" fill="{colour}"/>')
        column += width
    places = {round(_COLUMNS * (each.gps - start) / (end - start), 1) for each in alarms.raised}
    shapes += [
        f'<rect x="{place}" width="0.4" height="1" fill="black"/>' for place in sorted(places)
    ]
    return f'<svg viewBox="0 0 {_COLUMNS} 1" preserveAspectRatio="none">{"".join(shapes)}</svg>'


def _strip_colour(spreads: float) -> str | None:
    """One of a few shades, so that a quiet strip is a few shapes."""
    if math.isnan(spreads):
        return None
    strength = round(_SHADES * np.interp(abs(spreads), SHOWN_SPREADS, (0, 1))) / _SHADES
    usual, far = np.array(to_rgb("#eef1f4")), np.array(to_rgb(ORANGE if spreads > 0 else BLUE))
    return to_hex(tuple(usual + strength * (far - usual)))
