"""The section of a report that gives the details of one monitor."""

import warnings
from collections.abc import Iterator

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.core.events import size_of
from streampsd.core.gpstime import utc_text
from streampsd.core.rows import Flag
from streampsd.products.budget import view_by
from streampsd.products.figures import plots
from streampsd.products.figures.budget import budget_figure
from streampsd.products.figures.lines import history_figure
from streampsd.products.lines import changed_lines
from streampsd.products.report.markup import facts, folded, picture, scrolling, table, tag
from streampsd.products.span import Span
from streampsd.products.text import lines as line_text
from streampsd.products.text.budget import COLUMNS
from streampsd.products.text.events import counts_text, detail, headline, label_of
from streampsd.products.text.quantities import (
    FLAG_TEXT,
    band_text,
    counted,
    duration_text,
    time_text,
    wander_text,
)
from streampsd.site.alarms import standing_in
from streampsd.store.lines import line_history, lines_by
from streampsd.store.summaries.trends import flag_counts

_CHANGED_LISTED, _CHANGED_DRAWN, _STRONGEST_LISTED, _LINE_POINTS = 40, 3, 10, 600
_ROWS_SAMPLED = 1000


def section(span: Span, alarms_drawn: int) -> Iterator[str]:
    for alarm in standing_in(span.reader, span.end):
        words = f"Standing since {utc_text(alarm.gps)}: {alarm.kind}, {headline(alarm)}"
        yield tag("p", f"{words} ({alarm.id})", "alarm")
    yield facts(_summary(span))
    yield picture(plots.overview([span]), "The spectrum, the spectrogram and the band RMS")
    shading = "the least and the most of any segment" if span.is_long else "90% intervals"
    yield tag("p", f"Shaded: a spectrum's 90% interval, and in the trends {shading}.", "note")
    yield from _lines(span)
    yield from _budget(span)
    yield from _alarms(span, alarms_drawn)
    yield from _events(span)
    settings = span.newest.attributes["settings"].items()
    named = ((key, "default" if value in (None, "", {}) else value) for key, value in settings)
    yield from folded("Settings", [facts(named)])


def usual_values(span: Span, name: str) -> Floats | None:
    """Give the 5%, 50% and 95% points of a column's medians over a sample of the observing rows.

    The shape is (3,), or (3, band) for a column with bands. It is None if there are no values.
    """
    found = span.reader.columns([name, "flags"], span.start, span.end, most=_ROWS_SAMPLED).values
    values = found[name][found["flags"] & int(Flag.NOT_OBSERVING) == 0, 1]
    if not np.isfinite(values).any():
        return None
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.asarray(np.nanquantile(values, [0.05, 0.5, 0.95], axis=0))


def _summary(span: Span) -> Iterator[tuple[str, str]]:
    reader, length = span.reader, span.end - span.start
    if reader.channel:
        yield "Channel", reader.channel
    yield "Span", f"{duration_text(length)} from {time_text(span.start)}"
    rows = sum(len(rows) for _, rows in span.pieces)
    covered = min(sum(len(rows) * part.duration for part, rows in span.pieces) / length, 1)
    newest, flags = span.newest, flag_counts(span.pieces)
    extent = f"covering {covered:.1%} of the span"
    if newest.period > newest.duration:
        extent = f"from snapshots about {duration_text(newest.period)} apart"
    yield "Data", f"{counted(rows, 'segment')}, {extent}"
    observing = 1 - flags[Flag.NOT_OBSERVING] / rows
    yield "Observing", f"observing in {observing:.1%} of the segments"
    flagged = (f"{count:,} {FLAG_TEXT[flag]}" for flag, count in flags.items() if count)
    yield "Flagged segments", ", ".join(flagged) or "none"
    yield "Events", counts_text(span.events.counts)
    group, rows_of_group = span.pieces[-1]
    if note := group.attributes.get("response"):
        yield "Response", note
    wander = group.value("wander_sd", rows_of_group[-1]), group.wander_seconds(rows_of_group[-1])
    for band, sd, seconds in zip(group.rms_bands, *wander, strict=True):
        if np.isfinite(sd):
            yield f"Normal variation in {band_text(*band)}", wander_text(sd, seconds)
    if (ranges := usual_values(span, "bns_range_mpc")) is not None:
        low, median, high = ranges
        spread = f"{low:.1f} to {high:.1f} for 90% of the observing time"
        yield "BNS range", f"median {median:.1f} Mpc; {spread}"
    if (baseline := reader.baseline()) is not None:
        yield "Baseline", f"the rolling posterior at {time_text(baseline.gps_end)}"


def _lines(span: Span) -> Iterator[str]:
    last = lines_by(span.reader, span.end)
    if changed := changed_lines(span, last):
        yield tag("h3", "Lines that are new or changed")
        if len(changed) > _CHANGED_LISTED:
            yield tag("p", f"These are {_CHANGED_LISTED} of {len(changed)}, alarms first.")
        rows = (line_text.change_cells(x.events, x.line, x.now) for x in changed[:_CHANGED_LISTED])
        yield table(line_text.CHANGE_COLUMNS, rows)
    for line in [each.now or each.line for each in changed if each.line][:_CHANGED_DRAWN]:
        assert line
        times = span.start, span.end
        if history := line_history(span.reader, line.id, line.first_gps, times, _LINE_POINTS):
            yield picture(history_figure(line, history), "A line's frequency and RMS")
    if last and last.lines:
        strongest = sorted(last.lines, key=lambda line: -line.contrast)[:_STRONGEST_LISTED]
        shown = [line for line in last.lines if line.name or line in strongest]
        yield tag("h3", f"{counted(len(last.lines), 'line')} at {utc_text(last.gps)}")
        if len(shown) < len(last.lines):
            yield tag("p", "These are named or the strongest; 'streampsd lines' lists all.")
        yield table(line_text.columns(last.unit), map(line_text.cells, shown))


def _budget(span: Span) -> Iterator[str]:
    view = view_by(span.reader.store, span.reader.name, span.end)
    if view is None or view.row.gps_end <= span.start:
        return
    yield tag("h3", f"Noise budget at {utc_text(view.row.gps_end)}")
    yield tag("p", view.headline)
    yield table(COLUMNS, view.table())
    yield picture(budget_figure(view), "The target's spectrum, and what its witnesses explain")


def _alarms(span: Span, drawn: int) -> Iterator[str]:
    alarms = sorted((e for e in span.listed if e.alarm), key=size_of, reverse=True)
    if alarms:
        yield tag("h3", "Alarms" if len(alarms) <= drawn else f"Alarms: the largest {drawn}")
    for event in alarms[:drawn]:
        yield tag("p", f"{utc_text(event.gps)}: {detail(event)}")
        before, after = span.reader.around(event)
        if before is not None and after is not None:
            figure = plots.change_figure(event, before, after, after.unit)
            yield picture(figure, "The spectra before and after the change")


def _events(span: Span) -> Iterator[str]:
    listed, total = span.listed, span.events.counts.total()
    if not listed:
        return
    body = []
    if total > len(listed):
        chosen = "These are the last and the largest of each kind"
        body.append(tag("p", f"{chosen}; 'streampsd events' lists all {total:,}."))
    rows = ["<tr><th>Time</th><th>GPS</th><th>Kind</th><th>What happened</th></tr>"]
    for event in listed:
        cells = (utc_text(event.gps), f"{event.gps:.2f}", label_of(event), detail(event))
        opening = '<tr class="alarm">' if event.alarm else "<tr>"
        rows.append(f"{opening}{''.join(tag('td', cell) for cell in cells)}</tr>")
    yield from folded("Events", [*body, scrolling(rows)])
