"""A span of time as one HTML file that needs nothing else."""

import base64
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from html import escape

import numpy as np
from matplotlib.figure import Figure

from streampsd import __version__
from streampsd.core.events import KINDS
from streampsd.core.gpstime import utc_text
from streampsd.core.rows import Flag
from streampsd.products import plots
from streampsd.products.describe import counted, detail, duration_text, printable, time_text
from streampsd.products.span import Span
from streampsd.store.schema import CHUNK_ROWS

_CHANGES_DRAWN = 10

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2328; max-width: 68rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.4rem; }
h2 { border-bottom: 2px solid #0b62a4; margin-top: 2.5rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 1rem 0; }
th, td { text-align: left; vertical-align: top; padding: .2rem 1.5rem .2rem 0;
  border-bottom: 1px solid #e1e4e8; }
th, td:not(:last-child) { white-space: nowrap; }
img { max-width: 100%; } figure { margin: 1.5rem 0; break-inside: avoid; }
footer { color: #57606a; margin-top: 3rem; } .change { color: #b3132b; font-weight: 600; }
"""


def report(spans: Sequence[Span]) -> str:
    start, end = min(span.start for span in spans), max(span.end for span in spans)
    title = f"Noise from {utc_text(start)} to {utc_text(end)}"
    links = (_tag("a", span.reader.name, f' href="#m{n}"') for n, span in enumerate(spans))
    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<link rel="icon" href="data:,">{_tag("title", title)}<style>{_STYLE}</style>',
            f"</head><body>{_tag('h1', title)}",
            f"<nav>{' &middot; '.join(links)}</nav>" if len(spans) > 1 else "",
            *(line for n, span in enumerate(spans) for line in _section(span, n)),
            _tag("footer", f"Made by streampsd {__version__}. Shaded bands are 90% intervals."),
            "</body></html>\n",
        ]
    )


def _section(span: Span, number: int) -> Iterator[str]:
    yield _tag("h2", span.reader.name, f' id="m{number}"')
    yield _facts(_summary(span))
    yield _picture(plots.overview([span]), "The spectrum, the spectrogram and the band RMS")
    yield from _changes(span)
    yield from _events(span)
    yield "<details><summary>Settings</summary>"
    settings = span.pieces[-1][0].attributes["settings"].items()
    yield _facts((key, "default" if value in (None, "", {}) else value) for key, value in settings)
    yield "</details>"


def _summary(span: Span) -> Iterator[tuple[str, str]]:
    reader, length = span.reader, span.end - span.start
    if reader.channel:
        yield "Channel", reader.channel
    yield "Span", f"{duration_text(length)} from {time_text(span.start)}"
    rows = sum(len(rows) for _, rows in span.pieces)
    covered = min(sum(len(rows) * part.duration for part, rows in span.pieces) / length, 1)
    yield "Data", f"{counted(rows, 'segment')}, covering {covered:.1%} of the span"
    yield "Flagged", ", ".join(f"{n:,} {name}" for name, n in _flags(span).items() if n) or "none"
    yield "Events", ", ".join(counted(span.events.counts[kind], kind) for kind in KINDS)
    ranges = reader.values("bns_range_mpc", span.start, span.end, most=20_000)[:, 1]
    if np.isfinite(ranges).any():
        low, median, high = np.nanquantile(ranges, [0.05, 0.5, 0.95])
        yield "BNS range", f"median {median:.1f} Mpc; {low:.1f} to {high:.1f} for 90% of the time"
    if (baseline := reader.baseline()) is not None:
        yield "Baseline", f"the rolling posterior at {time_text(baseline.gps_end)}"


def _flags(span: Span) -> Counter[str]:
    counts: Counter[str] = Counter()
    for part, rows in span.pieces:
        for first in range(0, len(rows), CHUNK_ROWS):
            flags = part.values("flags", rows[first : first + CHUNK_ROWS])
            for flag in Flag:
                name = str(flag.name).lower().replace("_", " ")
                counts[name] += int(np.count_nonzero(flags & flag))
    return counts


def _changes(span: Span) -> Iterator[str]:
    changes = [event for event in span.events.listed if event.kind == "change"]
    if changes:
        many = len(changes) > _CHANGES_DRAWN
        yield _tag("h3", f"The last {_CHANGES_DRAWN} changes" if many else "Changes")
    for event in changes[-_CHANGES_DRAWN:]:
        yield _tag("p", f"{utc_text(event.gps)}: {detail(event)}")
        before, after = span.reader.around(event)
        if before is not None and after is not None:
            figure = plots.change_figure(event, before, after, span.reader.unit)
            yield _picture(figure, "The spectra before and after the change")


def _events(span: Span) -> Iterator[str]:
    listed, total = span.events.listed, span.events.counts.total()
    if not listed:
        return
    yield _tag("h3", "Events")
    if total > len(listed):
        yield _tag("p", f"These are the last of each kind; 'streampsd events' lists all {total:,}.")
    yield "<table><tr><th>Time</th><th>GPS</th><th>Kind</th><th>What happened</th></tr>"
    for event in listed:
        cells = (utc_text(event.gps), f"{event.gps:.2f}", event.kind, detail(event))
        opening = '<tr class="change">' if event.kind == "change" else "<tr>"
        yield f"{opening}{''.join(_tag('td', cell) for cell in cells)}</tr>"
    yield "</table>"


def _facts(facts: Iterable[tuple[str, object]]) -> str:
    rows = (f"<tr>{_tag('th', name)}{_tag('td', value)}</tr>" for name, value in facts)
    return f"<table>{''.join(rows)}</table>"


def _picture(figure: Figure, description: str) -> str:
    data = base64.b64encode(plots.rendered(figure, "png")).decode()
    return f'<figure><img alt="{description}" src="data:image/png;base64,{data}"></figure>'


def _tag(name: str, text: object, attributes: str = "") -> str:
    """All text from the store passes through here, and is escaped."""
    return f"<{name}{attributes}>{escape(printable(str(text)))}</{name}>"
