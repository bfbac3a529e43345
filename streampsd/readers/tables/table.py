"""Turn columns of numbers, with or without a column of times, into channels."""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streampsd.clock.column_fit import TimeFit, TooCoarse, fit_column
from streampsd.clock.limits import roundest, same_rate
from streampsd.core.errors import InputError
from streampsd.core.gpstime import utc_text
from streampsd.core.samples import Chunk, Continuity
from streampsd.readers.gating import is_mask
from streampsd.readers.times import order
from streampsd.readers.times.column import TimeColumn, settled
from streampsd.readers.times.order import Blocks
from streampsd.readers.track import (
    CHUNK_SAMPLES,
    LATEST_GPS,
    RELATIVE_S,
    Contents,
    Stated,
    TimeUnit,
    Track,
    rate_of,
)

_log = logging.getLogger(__name__)

# A sensor's clock may be 5% off the rate that it is set to.
_MOST_CLOCK_ERROR = 0.055
# A fitted rate is rounded by at most this fraction, however poor the timestamps are.
_MOST_ROUNDING = 0.005
# Where timestamps drift or go back, rows are passed on in small chunks, as a feed would send them.
_MESSAGE_ROWS = 64


class _Piece(NamedTuple):
    """Consecutive rows that are evenly spaced from one GPS time."""

    gps: float
    rows: int
    after_gap: bool
    """True if a gap, or a clock that was set back, comes before it."""


@dataclass(frozen=True)
class ColumnTable:
    """A table in any file format, with a row for each time and a column for each channel."""

    path: Path
    channels: dict[str, int]
    """The index of each channel's column, by the channel's name."""
    time: TimeColumn | None
    blocks: Callable[[tuple[int, ...]], Blocks]
    """Given column indices, yields those columns from the first row on, a block at a time."""
    stated: Stated
    aliases: dict[str, int] = field(default_factory=dict)
    units: dict[int, str] = field(default_factory=dict)
    """The physical unit of each column that has one, by its index."""

    def track(self, channel: str, given: float | None) -> Track:
        """Open a channel. `given` is the rate in Hz that the user gave, if any."""
        return replace(self._track(channel, given), unit=self.units.get(self._column(channel), ""))

    def _track(self, channel: str, given: float | None) -> Track:
        known_rate, time = self._known_rate(given), self.time
        if time is None or (time.kind == "year" and given):
            return self._untimed(channel, given, "no column of times")
        if known_rate:
            time = settled(time, known_rate)
        elif time.doubt:
            raise InputError(f"{self.path}: {time.label} {time.doubt}, or give --rate")
        try:
            rows, fit, moved = self._fitted(channel, time)
        except TooCoarse as error:
            if not known_rate:
                raise InputError(f"{self.path}: {error}; give --rate") from None
            return self._untimed(channel, given, f"{time.label} barely advances and is not used")
        track = self._timed(channel, given, time, fit, lambda: (values for _, values in rows()))
        return replace(track, timing=track.timing + moved)

    def _column(self, channel: str) -> int:
        return (self.aliases | self.channels)[channel]

    def _known_rate(self, given: float | None) -> float | None:
        """The rate in Hz by which the times are judged. A doubtful one must not overrule them."""
        return given or (None if self.stated.doubt else self.stated.rate)

    def _rate_source(self, given: float | None) -> str:
        return "--rate" if given else "the header"

    def _untimed(self, channel: str, given: float | None, why: str) -> Track:
        """Open a channel without using a time column. `why` tells the user the reason."""
        rate, time_unit = self.stated.rate_for(self.path, channel, given)
        why += f", and {self.stated.why_no_rate}" * bool(self.stated.why_no_rate)
        column, start, whole = (self._column(channel),), self.stated.start, self.stated.duration
        duration = sum(len(values) for (values,) in self.blocks(column)) / rate
        if whole and duration < whole * 0.999:
            _log.warning("%s is cut short: it has %g of %g s", self.path, duration, whole)

        def chunks() -> Iterator[Chunk]:
            done = 0
            for (values,) in self.blocks(column):
                yield Chunk(channel, (start or 0.0) + done / rate, rate, values)
                done += len(values)

        rate_text = _describe_rate(rate, time_unit, start, self._rate_source(given))
        timing = f"Time: {why}; {rate_text}"
        return Track(self.path, start, duration, rate, chunks, "", time_unit, timing, True)

    def _fitted(self, channel: str, time: TimeColumn) -> tuple[Callable[[], Blocks], TimeFit, str]:
        """Return a reader of (times, values) in time order, their fit, and a note if rows moved."""
        scale = 1.0 if time.kind == "rows" else time.seconds

        def written() -> Blocks:
            return order.unwrapped(self.blocks((time.index, self._column(channel))), time.periods)

        def stamps(blocks: Blocks) -> Iterator[NDArray[Any]]:
            for times, _ in blocks:
                order.check_clashes(times * scale)
                yield times * scale

        def straight() -> Blocks:
            return order.without_repeats(order.forward(written()))

        def moved() -> Blocks:
            return order.without_repeats(order.in_blocks(order.rearranged(written())[0]))

        try:
            try:
                return straight, fit_column(stamps(straight())), ""
            except order.GoesBack:
                columns, note = order.rearranged(written())
                fit = fit_column(stamps(order.without_repeats(order.in_blocks(columns))))
                return moved, fit, f"; {note}" * bool(note)
        except InputError as error:
            if isinstance(error, TooCoarse) or str(self.path) in str(error):
                raise
            raise InputError(f"{self.path}, {time.label}: {error}") from None

    def _timed(
        self,
        channel: str,
        given: float | None,
        time: TimeColumn,
        fit: TimeFit,
        values: Callable[[], Iterator[NDArray[Any]]],
    ) -> Track:
        """Open a channel whose rate, start and gaps come from the fit to its time column."""
        known_rate, first = self._known_rate(given), fit.runs[0].first_stamp
        own = roundest(fit.rate, min(fit.rate_error, _MOST_ROUNDING))
        counts_rows = time.kind == "gps" and own == time.seconds == 1 and first in (0, 1)
        if counts_rows and known_rate and not same_rate(known_rate, 1):
            time = replace(time, kind="rows", reading="row numbers")
        time_unit: TimeUnit = "year" if time.kind == "year" else "s"
        start, source, remarks = self.stated.start, self._rate_source(given), ""
        if time.kind == "rows":
            rate, time_unit = self.stated.rate_for(self.path, channel, given)
            # Without a rate, the row numbers are the time axis.
            start = start if time_unit == "s" else first
            pieces = _pieces(fit, own, lambda at: (start or 0.0) + (at - first) * own / rate)
        else:
            rate = self._rate(fit, own, given)
            source = source if rate == known_rate != own else ""
            remarks = _describe_fit(fit, rate) if time_unit == "s" else ""
            shift = 0.0 if start is None or time.gps(first) > RELATIVE_S else start - first
            pieces = _pieces(fit, rate, lambda at: time.gps(at) + shift)
            start = pieces[0][0]
        if abs(start or 0.0) >= LATEST_GPS:
            raise InputError(
                f"{self.path}: the time {first:.0f} is too large for seconds; "
                "give the unit in the column's heading, as in unix_ms"
            )
        duration = max(gps + count / rate for gps, count, _ in pieces) - pieces[0][0]
        if fit.set_backs:
            duration = max(duration, sum(run.count for run in fit.runs) / rate)
        rate_text = _describe_rate(rate, time_unit, start, source)
        return Track(
            self.path,
            start,
            duration,
            rate,
            lambda: _chunks(channel, rate, pieces, values()),
            time_unit=time_unit,
            timing=f"Time: {time.label} as {time.reading}; {rate_text}{remarks}",
            unbroken=len(fit.runs) == 1,
            slack=0.0 if time.kind == "rows" else _edge_uncertainty(fit, rate),
        )

    def _rate(self, fit: TimeFit, own: float, given: float | None) -> float:
        """Choose the rate in Hz: the stated one if the times agree, or else the fitted `own`."""
        known_rate = self._known_rate(given)
        if known_rate and fit.allows(known_rate):
            return known_rate
        # A faulty clock would not run at exactly 4096 or 250 Hz, so then --rate is the mistake.
        nominal = own % 50 == 0 or math.log2(own).is_integer() or own == float(f"{own:.1g}")
        if given and not nominal and abs(fit.rate / given - 1) <= _MOST_CLOCK_ERROR:
            return given
        return rate_of(self.path, own, given)[0]


def contents_of(tables: list[ColumnTable], find_masks: bool = True) -> Contents:
    """List the channels of a file's tables. With `find_masks`, state vectors are listed apart."""
    named = {name: table for table in tables for name in table.channels}
    aliases = {name: table for table in tables for name in table.aliases}
    masks = tuple(filter(is_mask, named)) if find_masks and len(named) > 1 else ()
    channels = tuple(name for name in named if name not in masks)

    def track(channel: str, given: float | None) -> Track:
        return (named.get(channel) or aliases[channel]).track(channel, given)

    return Contents(channels, track, masks, named=False, aliases=tuple(aliases))


def _edge_uncertainty(fit: TimeFit, rate: float) -> float | None:
    """Return the uncertainty of the start and end in seconds, or None if the clock drifts."""
    if any(fit.drifts(run, rate) for run in fit.runs):
        return None
    rounded, jittered = fit.resolution > 1.6 / rate, fit.jitter > 0.05 / rate
    return fit.resolution * rounded + (fit.min_gap + fit.jitter) * jittered


def _pieces(fit: TimeFit, rate: float, place: Callable[[float], float]) -> list[_Piece]:
    """Split the rows into evenly spaced pieces. `place` turns a timestamp into a GPS time."""
    pieces: list[_Piece] = []
    message, went_back = max(_MESSAGE_ROWS, min(round(rate), CHUNK_SAMPLES)), fit.set_backs
    for run in fit.runs:
        size = message if went_back or fit.drifts(run, rate) else run.count
        firsts = np.arange(0.0, run.count, size)
        times = fit.times(run, rate, firsts)
        counts = np.diff(firsts, append=run.count).astype(int)
        after_gap = ((firsts == 0) & bool(pieces)).tolist()
        pieces += map(_Piece, map(place, times.tolist()), counts.tolist(), after_gap)
    return pieces


def _describe_rate(rate: float, time_unit: TimeUnit, start: float | None, source: str) -> str:
    if time_unit != "s":
        return f"{rate:g} a year" if time_unit == "year" else "no rate, so time counts in samples"
    text = f"{rate:.10g} Hz" + f" by {source}" * bool(source)
    return text + (f" from {utc_text(start)}" if start and RELATIVE_S < start < LATEST_GPS else "")


def _describe_fit(fit: TimeFit, rate: float) -> str:
    backs, rounded = fit.set_backs, fit.resolution > 1.6 / rate
    gaps = len(fit.runs) - 1 - backs
    off = abs(fit.rate / rate - 1) > max(1e-3, 2 * fit.rate_error)
    remarks = {
        f"the timestamps give {fit.rate:.6g} Hz": off,
        f"jitter {fit.jitter:.2g} s": fit.jitter > 0.05 / rate and not rounded,
        f"timestamps rounded to {fit.resolution:.2g} s": rounded,
        f"gaps: {gaps}": gaps > 0,
        f"clock set back: {backs}": backs > 0,
    }
    return "".join(f"; {remark}" for remark, holds in remarks.items() if holds)


def _chunks(
    channel: str, rate: float, pieces: list[_Piece], blocks: Iterator[NDArray[Any]]
) -> Iterator[Chunk]:
    """Cut the blocks of values into chunks at the edges of the pieces."""
    values: NDArray[Any] | None = np.empty(0)
    for gps, count, after_gap in pieces:
        done = 0
        while done < count and values is not None:
            part = values[: count - done]
            if len(part):
                continuity = Continuity.AFTER_GAP if after_gap and not done else Continuity.UNKNOWN
                yield Chunk(channel, gps + done / rate, rate, part, continuity=continuity)
            done += len(part)
            values = values[len(part) :] if len(part) < len(values) else next(blocks, None)
