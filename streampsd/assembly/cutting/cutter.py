"""Samples in time order, cut into clean segments and gaps.

Samples are examined one segment at a time, from a position that depends only on the samples, so the
result does not depend on how they were split into messages. `seen` is the GPS time up to which data
had been examined when an event was raised.
"""

from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np

from streampsd.assembly.cutting import bad_samples
from streampsd.assembly.cutting.burst import burst_in
from streampsd.assembly.ordering.block import joined
from streampsd.conditioning.plan import plan_for
from streampsd.core.arrays import Floats, Mask
from streampsd.core.events import Event
from streampsd.core.samples import Segment
from streampsd.core.saved import Key
from streampsd.settings.analysis import Analysis

# Faults closer than this many segments are one gap, which bounds the rate of events.
_MERGED = 1 / 8
# A run of bad samples is reported after this many segments, and again whenever it has doubled.
_FIRST_REPORT = 8
# A snapshot may lack this share of a segment. The Hann window there is below 0.004.
_MOST_PADDING = 0.02
_NOT_QUIET = bad_samples.QuietSensor()


@dataclass(frozen=True)
class OpenGap:
    began: Annotated[float, Key("began")]
    reported_until: Annotated[float, Key("told_until")]
    end: Annotated[float, Key("end")]
    cause: Annotated[str, Key("cause")]


@dataclass(frozen=True)
class CutterState:
    origin_gps: Annotated[float, Key("origin_gps")]
    rate: Annotated[float, Key("rate")]
    run_start: Annotated[int, Key("run_start")]
    position: Annotated[int, Key("position")]
    """The index of the first waiting sample. It and `run_start` count from `origin_gps`."""
    skew: Annotated[float, Key("skew")]
    """Seconds by which the sender's clock leads the sample count, at the first waiting sample."""
    samples: Annotated[Floats, Key("samples")]
    observing: Annotated[Mask, Key("observing")]
    history: Annotated[Floats, Key("history")]
    repeat_limit: Annotated[int, Key("repeat_limit")]
    stuck_at: Annotated[float | None, Key("stuck_at")]
    gap: Annotated[OpenGap | None, Key("gap")]
    end_skew: Annotated[float | None, Key("end_skew")] = None
    """The skew after the last waiting sample."""
    quiet: Annotated[bad_samples.QuietSensor, Key("quiet")] = _NOT_QUIET
    clock_gaps: Annotated[int, Key("clock_gaps")] = 0


class Cutter:
    """Cuts one stream. Finished segments and events collect in `out`."""

    def __init__(self, name: str, settings: Analysis, state: CutterState) -> None:
        self.out: list[Segment | Event] = []
        self.last_cause: str | None = None
        """The cause of the latest gap, if no segment has come since."""
        self._name = name
        self._settings = settings
        self._load(state)

    @classmethod
    def start(cls, name: str, settings: Analysis, gps: float, rate: float) -> "Cutter":
        return cls(name, settings, _fresh(settings, gps, rate, None))

    def _load(self, state: CutterState) -> None:
        self._origin, self._rate = state.origin_gps, state.rate
        self._run_start, self._position = state.run_start, state.position
        self._size = plan_for(self._settings, state.rate).segment_samples
        self._duration = self._size / state.rate
        self._parts = [(state.samples, state.observing)] if len(state.samples) else []
        self._waiting = len(state.samples)
        self._skew, self._history, self._gap = state.skew, state.history, state.gap
        self._limit, self._stuck_at = state.repeat_limit, state.stuck_at
        self._end_skew = state.skew if state.end_skew is None else state.end_skew
        self._quiet, self._clock_gaps = state.quiet, state.clock_gaps
        whole = (self._position - self._run_start) % self._size == 0
        if not whole or len(self._history) not in (0, self._size // 2):
            # The state was saved under another length of segment.
            self._begin_run()

    @property
    def state(self) -> CutterState:
        self._parts = [joined(self._parts)]
        return CutterState(
            self._origin, self._rate, self._run_start, self._position, self._skew,
            *self._parts[0], self._history, self._limit, self._stuck_at, self._gap,
            self._end_skew, self._quiet, self._clock_gaps,
        )  # fmt: skip

    @property
    def samples_needed(self) -> int:
        """The number of further samples that could complete a segment."""
        return max(self._size - self._waiting, 1)

    def add(self, parts: list[tuple[Floats, Mask]], skew: float) -> None:
        """Take the next samples. At their end, the clock leads the count by `skew` seconds."""
        self._parts += parts
        for samples, _ in parts:
            self._waiting += len(samples)
        self._end_skew = skew
        while self._waiting >= self._size and self._cut(final=False):
            pass

    def resume(self, gps: float, rate: float) -> None:
        """End the run. The next samples start at `gps`."""
        end = self._flush()
        if not self._settings.snapshots:
            self._report_burst(self._waiting, max(end, gps))
        if gps - end < -1 / min(rate, self._rate):
            self._close_gap(end)
            self._clock_gaps += 1
            self._report_gap(end, end, end, "clock", step=gps - end, number=self._clock_gaps)
            self.last_cause = "clock"
        elif self._settings.snapshots:
            self._close_gap(end)
        else:
            self._extend_gap(min(end, gps), gps, "missing" if rate == self._rate else "rate", gps)
        fresh = _fresh(self._settings, gps, rate, self._gap)
        self._load(replace(fresh, quiet=self._quiet, clock_gaps=self._clock_gaps))

    def finish(self) -> None:
        self._close_gap(self._flush())

    def _flush(self) -> float:
        """Examine every waiting sample, and return the GPS time at which they end."""
        is_short = self._settings.snapshots and not self._position and self._waiting < self._size
        if is_short and self._waiting:
            return self._flush_short_snapshot()
        while self._waiting and self._cut(final=True):
            pass
        return self._time(self._waiting)

    def _flush_short_snapshot(self) -> float:
        """Mirror the end of a snapshot that nearly fills a segment, or else report it as a gap."""
        end, missing = self._time(self._waiting), self._size - self._waiting
        if missing > _MOST_PADDING * self._size:
            self._extend_gap(self._time(0), end, "short", end)
        else:
            samples, observing = joined(self._parts)
            padded = (
                np.pad(samples, (0, missing), "reflect"),
                np.pad(observing, (0, missing), "edge"),
            )
            self._parts, self._waiting = [padded], self._size
            self._cut(final=True)
        return end

    def _cut(self, final: bool) -> bool:
        """Remove a segment, or samples up to the last bad one. Return False if more are needed."""
        self._parts = [joined(self._parts)]
        samples = self._parts[0][0]
        block = samples[: self._size]
        watched = self._stuck_at is not None or self._settings.fill_value is not None
        if len(block) == self._size and not watched and bad_samples.is_ordinary(block):
            self._limit, self._quiet = bad_samples.STUCK_FACTOR, _NOT_QUIET
            self._emit(clipped=False)
            return True
        quiet = self._quiet.updated(block)
        limit = min(bad_samples.repeat_limit(block, self._limit), self._size)
        longest = quiet.longest_repeat(self._size) or limit
        # A segment that ends in a suspect repeat waits to see whether it lasts.
        seen = bad_samples.with_last_repeat(samples, self._size, longest, final)
        if seen is None:
            return False
        bad, clipped = bad_samples.find_bad(
            seen, self._size, longest, self._stuck_at, quiet.repeats, self._settings.fill_value
        )
        if bad.any():
            self._skip(block, bad)
        elif len(block) < self._size:
            return False
        else:
            self._limit, self._quiet = limit, quiet.ending_in(block)
            self._emit(clipped)
        return True

    def _emit(self, clipped: bool) -> None:
        if self._gap:
            self._close_gap(self._time(self._size))
        samples, mask = self._parts[0]
        if len(samples) > self._size or samples.base is not None:
            # A view would keep a longer array alive for as long as the segment.
            samples, mask = samples[: self._size].copy(), mask[: self._size]
        observing = int(np.count_nonzero(mask)) == self._size
        first = self._position - self._run_start
        run_gps = self._origin + self._skew + self._run_start / self._rate
        drift = self._skew_over(self._size) / self._duration
        self.out.append(
            Segment(run_gps, first, self._rate, samples, self._history, observing, clipped, drift)
        )
        self._history = samples[self._size - self._size // 2 :].copy()
        self._stuck_at = self.last_cause = None
        self._drop(self._size)

    def _report_burst(self, count: int, seen: float) -> None:
        """Look for a burst in the next `count` samples, which no segment will hold."""
        samples, observing = joined(self._parts)
        count = int(np.argmin(np.r_[observing[:count], False]))
        plan = plan_for(self._settings, self._rate)
        data = np.r_[self._history, samples[:count]]
        if burst := burst_in(data, self._size // 2, plan, self._settings.transient_snr):
            peak, low, high = (self._time(at - len(self._history)) for at in burst.places)
            details = {"gps_low": low, "gps_high": high, **burst.details}
            self.out.append(Event(self._name, "transient", peak, seen, details))

    def _skip(self, block: Floats, bad: Mask) -> None:
        places = np.flatnonzero(bad)
        breaks = np.flatnonzero(np.diff(places) > _MERGED * self._size)
        starts, stops = places[np.r_[0, breaks + 1]], places[np.r_[breaks, -1]] + 1
        seen = self._time(len(block))
        self._report_burst(int(starts[0]), seen)
        for start, stop in zip(starts.tolist(), stops.tolist(), strict=True):
            cause = bad_samples.cause_of(block[start], self._settings.fill_value)
            self._extend_gap(self._time(start), self._time(stop), cause, seen)
        last = float(block[stop - 1])
        self._stuck_at = last if np.isfinite(last) else None
        self._quiet = replace(self._quiet, repeats=0)
        self._drop(stop)
        self._begin_run()

    def _extend_gap(self, start: float, end: float, cause: str, seen: float) -> None:
        """Note bad or missing time. It is reported when it ends, or when it has lasted long."""
        if self._gap and start - self._gap.end >= _MERGED * self._duration:
            self._close_gap(seen)
        gap = self._gap or OpenGap(start, start, start, cause)
        lasted = start - gap.began
        if lasted >= max(_FIRST_REPORT * self._duration, 2 * (gap.reported_until - gap.began)):
            self._report_gap(gap.reported_until, start, seen, gap.cause, ongoing=True)
            gap = replace(gap, reported_until=start, cause=cause)
        self._gap, self.last_cause = replace(gap, end=end), cause

    def _close_gap(self, seen: float) -> None:
        if self._gap:
            self._report_gap(self._gap.reported_until, self._gap.end, seen, self._gap.cause)
            self._gap = None

    def _report_gap(self, start: float, end: float, seen: float, cause: str, **more: Any) -> None:
        details = {"duration": max(end - start, 0.0), "cause": cause, **more}
        self.out.append(Event(self._name, "gap", start, max(seen, end), details))

    def _time(self, index: int) -> float:
        skew = self._skew + self._skew_over(index)
        return self._origin + skew + (self._position + index) / self._rate

    def _skew_over(self, count: int) -> float:
        """The skew gained over `count` samples, if it grows evenly over all waiting samples."""
        return (self._end_skew - self._skew) * count / max(self._waiting, 1)

    def _drop(self, count: int) -> None:
        samples, observing = self._parts[0]
        self._parts = [(samples[count:], observing[count:])] if count < len(samples) else []
        self._skew += self._skew_over(count)
        self._waiting -= count
        self._position += count

    def _begin_run(self) -> None:
        self._run_start, self._history = self._position, np.empty(0)


def _fresh(settings: Analysis, gps: float, rate: float, gap: OpenGap | None) -> CutterState:
    limit = plan_for(settings, rate).segment_samples // 2
    return CutterState(gps, rate, 0, 0, 0.0, *joined([]), np.empty(0), limit, None, gap)
