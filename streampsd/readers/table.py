"""Columns of numbers, perhaps with a column of times, as channels."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from streampsd.core.errors import InputError
from streampsd.core.gpstime import gps_from_unix
from streampsd.core.samples import Chunk
from streampsd.readers import timebase
from streampsd.readers.gating import is_mask
from streampsd.readers.track import CHUNK_SAMPLES, Contents, Track, rate_of

_log = logging.getLogger(__name__)

Blocks = Iterator[list[NDArray[Any]]]


@dataclass(frozen=True)
class TimeColumn:
    index: int
    kind: Literal["gps", "unix", "year"] = "gps"
    """Its numbers are GPS or relative seconds, Unix seconds, or calendar years."""
    seconds: float = 1.0
    """In its unit."""


@dataclass(frozen=True)
class ColumnTable:
    path: Path
    channels: dict[str, int]
    time: TimeColumn | None
    blocks: Callable[[tuple[int, ...]], Blocks]
    """Reads some of the columns from the top, a block of rows at a time."""
    rate: float | None = None
    start: float | None = None
    duration: float | None = None
    """These three are what a header says."""

    def contents(self) -> Contents:
        masks = tuple(filter(is_mask, self.channels)) if len(self.channels) > 1 else ()
        channels = tuple(name for name in self.channels if name not in masks)
        return Contents(channels, self._track, masks, named=False)

    def _track(self, channel: str, given: float | None) -> Track:
        if self.time is None or (self.time.kind == "year" and given):
            return self._untimed(channel, given)
        return self._timed(channel, given, self.time)

    def _untimed(self, channel: str, given: float | None) -> Track:
        rate, time_unit = rate_of(self.path, self.rate, given)
        column = (self.channels[channel],)
        duration = sum(len(values) for (values,) in self.blocks(column)) / rate
        if self.duration and duration < self.duration * 0.999:
            _log.warning("%s is cut short: it has %g of %g s", self.path, duration, self.duration)

        def chunks() -> Iterator[Chunk]:
            done = 0
            for (values,) in self.blocks(column):
                yield Chunk(channel, (self.start or 0.0) + done / rate, rate, values)
                done += len(values)

        return Track(self.path, self.start, duration, rate, chunks, time_unit=time_unit)

    def _timed(self, channel: str, given: float | None, time: TimeColumn) -> Track:
        in_order = True

        def rows() -> Blocks:
            blocks = self.blocks((time.index, self.channels[channel]))
            return _without_repeats(blocks if in_order else _sorted(blocks), time.seconds)

        try:
            base = timebase.measure(self.path, (times for times, _ in rows()))
        except timebase.OutOfOrder:
            in_order = False
            base = timebase.measure(self.path, (times for times, _ in rows()))
        if base.counts_rows and time.kind == "gps" and (given or self.rate):
            rate, _ = rate_of(self.path, self.rate, given)
            starts = [(run.start - base.runs[0].start) / rate for run in base.runs]
            start = self.start
        else:
            said = given or self.rate
            rate = said if said and base.allows(said) else rate_of(self.path, base.rate, given)[0]
            starts = [self._gps(run.start, time) for run in base.runs]
            start = starts[0] if self.start is None or starts[0] > 1e8 else self.start
        shift = (start or 0.0) - starts[0]
        runs = [(gps + shift, run.count) for gps, run in zip(starts, base.runs, strict=True)]
        return Track(
            self.path,
            start,
            starts[-1] - starts[0] + base.runs[-1].count / rate,
            rate,
            lambda: _in_runs(channel, rate, runs, (values for _, values in rows())),
            time_unit="year" if time.kind == "year" else "s",
        )

    def _gps(self, stamp: float, time: TimeColumn) -> float:
        if abs(stamp) >= 1e11:
            raise InputError(
                f"{self.path}: the time {stamp:.0f} is too large for seconds; "
                "give the unit in the column's heading, as in unix_ms"
            )
        return gps_from_unix(stamp) if time.kind == "unix" else stamp


def is_monotonic(column: NDArray[Any]) -> bool:
    """Whether the top of a column moves one way, as time does and noise does not."""
    steps = np.diff(column.astype(np.float64))
    rising, falling = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(np.isfinite(steps).all() and min(rising, falling) * 20 < max(rising, falling))


def _sorted(blocks: Blocks) -> Blocks:
    """The one case in which a whole column is in memory."""
    times, values = map(np.concatenate, zip(*blocks, strict=True))
    if times[0] > times[-1]:
        times, values = times[::-1], values[::-1]
    order = np.argsort(times, kind="stable")
    for first in range(0, len(order), CHUNK_SAMPLES):
        rows = order[first : first + CHUNK_SAMPLES]
        yield [times[rows], values[rows]]


def _without_repeats(blocks: Blocks, seconds: float) -> Blocks:
    """Drop a row that stands twice, unless stamps are so coarse that rows often share one."""
    coarse, last = None, (np.nan, np.nan)
    for times, values in blocks:
        same_time = np.diff(times, prepend=last[0]) == 0
        same_row = same_time & (values == np.r_[last[1], values[:-1]])
        if coarse is None:
            coarse = np.count_nonzero(same_time & ~same_row) * 50 > len(times)
        keep = slice(None) if coarse else ~same_row
        last = times[-1], values[-1]
        if len(kept := values[keep]):
            yield [times[keep].astype(np.float64) * seconds, kept]


def _in_runs(
    channel: str, rate: float, runs: list[tuple[float, int]], blocks: Iterator[NDArray[Any]]
) -> Iterator[Chunk]:
    values: NDArray[Any] | None = np.empty(0)
    for gps, count in runs:
        done = 0
        while done < count and values is not None:
            part = values[: count - done]
            if len(part):
                yield Chunk(channel, gps + done / rate, rate, part)
            done += len(part)
            values = values[len(part) :] if len(part) < len(values) else next(blocks, None)
