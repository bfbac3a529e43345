"""A monitor over a span of time, reduced to what a picture can show, in bounded memory."""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.core.errors import InputError
from streampsd.core.events import Event
from streampsd.core.rows import Flag
from streampsd.products.text.quantities import time_text
from streampsd.store.event_span import EventSpan
from streampsd.store.reader import MonitorReader, monitors, open_monitor
from streampsd.store.rows.group_reader import GroupReader, Piece
from streampsd.store.rows.spectrum import Spectrum
from streampsd.store.spectrogram import even_edges
from streampsd.store.summaries.trends import envelopes

# The most points of a curve, marks of one kind along the time axis, and listed events of one kind.
_POINTS, _MARKS, _LISTED = 2000, 500, 200
# A long span's curves have this many steps, so that each is wider than a pixel.
_STEPS = 500
# So many of the largest events of each label are listed, however old they are.
_LARGEST = 10


@dataclass(frozen=True)
class Span:
    """One monitor between two GPS times."""

    reader: MonitorReader
    start: float
    end: float
    pieces: list[Piece]
    events: EventSpan
    """It also holds any gaps just before the first row or after the last."""

    @cached_property
    def marks(self) -> list[Event]:
        """The events to draw: of each label, the largest in each stretch that an axis resolves."""
        edges = np.linspace(self.start, np.nextafter(self.end, math.inf), _MARKS + 1)
        return self.events.largest_between(edges)

    @cached_property
    def listed(self) -> list[Event]:
        """The last and the largest events of each label, in order of time."""
        last = (each for label in self.events.counts for each in self.events.newest(_LISTED, label))
        by_id = {event.id: event for event in (*last, *self.events.largest(_LARGEST))}
        return sorted(by_id.values(), key=lambda event: event.gps)

    @property
    def newest(self) -> GroupReader:
        """The group of its last row. An edit to the settings may have changed the unit or grid."""
        return self.pieces[-1][0]

    def last_spectrum(self) -> Spectrum | None:
        part, rows = self.pieces[-1]
        return part.spectrum(rows[-1], "rolling")

    @property
    def is_long(self) -> bool:
        """Whether its curves have too many rows to draw each."""
        return sum(len(rows) for _, rows in self.pieces) > _POINTS

    def trace(self, name: str, part: GroupReader, rows: range) -> tuple[Floats, Floats]:
        """Give GPS times and values that draw a column of one piece as a staircase.

        They are NaN in gaps, and the values also where the instrument was not observing. In a long
        span a step stands for many rows. In place of a posterior's three quantiles it then has
        the least, the median and the most of the rows' posterior medians.
        """
        if self.is_long:
            edges, curves = self._envelopes[self.pieces.index((part, rows))]
            values = curves[name][:, 1] if name == "wander_sd" else curves[name]
            return np.repeat(edges, 2)[1:-1], np.repeat(values, 2, axis=0)
        starts, values = (part.values(key, rows) for key in ("gps_start", name))
        ends = np.minimum(starts + part.period, starts[-1] + part.duration)
        if part.period > part.duration:
            ends[:-1] = np.where(np.diff(starts) < 2 * part.period, starts[1:], ends[:-1])
        times = np.column_stack([starts, ends]).ravel()
        breaks = 2 + 2 * np.flatnonzero(starts[1:] - ends[:-1] > 0.5 * part.period)
        values = values.astype(float)
        values[part.values("flags", rows) & int(Flag.NOT_OBSERVING) != 0] = np.nan
        steps = np.repeat(values, 2, axis=0)
        return np.insert(times, breaks, np.nan), np.insert(steps, breaks, np.nan, axis=0)

    def has_values(self, name: str) -> bool:
        """Whether `trace` gives anything to draw for a column."""
        return any(np.isfinite(self.trace(name, *piece)[1]).any() for piece in self.pieces)

    @cached_property
    def _envelopes(self) -> list[tuple[Floats, dict[str, Floats]]]:
        """The GPS edges of each piece's steps, and its curves."""
        found = []
        for piece in self.pieces:
            share = np.ptp(even_edges([piece], 1)) / np.ptp(even_edges(self.pieces, 1))
            edges = even_edges([piece], math.ceil(_STEPS * share))
            found.append((edges, envelopes([piece], edges)))
        return found


def open_spans(
    store: Path, monitor: str | None, start: float | None, end: float | None, most: int
) -> list[Span]:
    """The named monitor, or all that have rows in the span if there are at most `most`."""
    if start is not None and end is not None and start >= end:
        raise InputError("the start must be before the end")
    low, high = -math.inf if start is None else start, math.inf if end is None else end
    names = monitors(store) if monitor is None else []
    readers = [
        open_monitor(store, name) for name in (names if 0 < len(names) <= most else [monitor])
    ]
    spans = [span_of(reader, low, high) for reader in readers if reader.rows_in(low, high)]
    if spans:
        return spans
    first = readers[0]
    if first.start_gps is None or first.end_gps is None:
        raise InputError(f"{store}: monitor {first.name!r} has no rows yet")
    raise InputError(
        f"{store} has no rows in that span; those of monitor {first.name!r} run from "
        f"{time_text(first.start_gps)} up to {time_text(first.end_gps)}"
    )


def span_of(reader: MonitorReader, low: float, high: float) -> Span:
    """Read a span. The monitor must have rows between the GPS times, which may be infinite."""
    # A row dated after the newest one had a wrong time stamp, and is shown only if asked for.
    pieces = reader.rows_in(low, high)
    if math.isinf(high) and reader.end_gps is not None:
        pieces = reader.rows_in(low, reader.end_gps) or pieces
    (first, first_rows), (last, last_rows) = pieces[0], pieces[-1]
    start = max(low, first.gps_start(first_rows[0]))
    end = min(high, last.gps_start(last_rows[-1]) + last.duration)
    return Span(reader, start, end, pieces, reader.event_span(low, high))
