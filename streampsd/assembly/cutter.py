"""Samples in time order, cut into clean segments and gaps.

Samples are looked at a segment at a time, from a place that only the samples decide.
That is why the result does not depend on how they arrived.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streampsd.assembly import screen
from streampsd.assembly.stretch import joined
from streampsd.conditioning.plan import plan_for
from streampsd.core.arrays import Floats, Mask
from streampsd.core.events import Event
from streampsd.core.samples import Segment
from streampsd.settings.analysis import Analysis

# In segments. Faults closer than this are one gap, which bounds the rate of events.
_MERGED = 1 / 8
# A bad run is told at this length, and again whenever it has doubled.
_FIRST_TOLD = 8
# Rows go back to the sender's clock when it has drifted this far.
_MOST_SKEW = 1 / 4


@dataclass(frozen=True)
class OpenGap:
    began: float
    told_until: float
    end: float
    cause: str


@dataclass(frozen=True)
class CutterState:
    origin_gps: float
    rate: float
    run_start: int
    position: int
    """Of the first waiting sample. Like `run_start`, counted from `origin_gps`."""
    skew: float
    samples: Floats
    observing: Mask
    history: Floats
    repeat_limit: int
    stuck_at: float | None
    gap: OpenGap | None


class Cutter:
    """Cuts one stream. What is finished collects in `out`."""

    def __init__(self, name: str, settings: Analysis, state: CutterState) -> None:
        self.out: list[Segment | Event] = []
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
        self._parts = [(state.samples, state.observing)]
        self._waiting = len(state.samples)
        self._skew, self._history, self._gap = state.skew, state.history, state.gap
        self._limit, self._stuck_at = state.repeat_limit, state.stuck_at

    @property
    def state(self) -> CutterState:
        self._parts = [joined(self._parts)]
        return CutterState(
            self._origin, self._rate, self._run_start, self._position, self._skew,
            *self._parts[0], self._history, self._limit, self._stuck_at, self._gap,
        )  # fmt: skip

    def add(self, parts: list[tuple[Floats, Mask]], skew: float) -> None:
        """The next samples, with the sender's drift since the last break."""
        self._parts += parts
        self._waiting += sum(len(samples) for samples, _ in parts)
        while self._waiting >= self._size and self._cut(final=False):
            if abs(skew - self._skew) > _MOST_SKEW * self._duration:
                self._skew = skew
                self._begin_run()

    def resume(self, gps: float, rate: float, step: float) -> None:
        """Break the run. The next samples start at `gps`, `step` seconds after the last."""
        end = self._flush()
        if step < -1 / min(rate, self._rate):
            self._close_gap(end)
            self._tell(end, end, end, "clock", step=step)
        else:
            cause = "missing" if rate == self._rate else "rate"
            self._mark(min(end, gps - max(step, 0)), gps, cause, gps)
        self._load(_fresh(self._settings, gps, rate, self._gap))

    def finish(self) -> None:
        self._close_gap(self._flush())

    def _flush(self) -> float:
        """Look at every waiting sample, and give the time at which they end."""
        while self._waiting and self._cut(final=True):
            pass
        return self._time(self._waiting)

    def _cut(self, final: bool) -> bool:
        """Take a segment, or samples up to the last bad one. False if more are needed."""
        self._parts = [joined(self._parts)]
        samples = self._parts[0][0]
        block = samples[: self._size]
        limit = min(screen.repeat_limit(block, self._limit), self._size)
        bad = screen.bad_samples(block, limit, self._stuck_at)
        if not bad.any():
            if len(block) < self._size:
                return False
            # A segment that ends in a suspect repeat waits to see whether it lasts.
            repeats = screen.final_repeats(block)
            ahead = limit - repeats
            if repeats * 8 >= limit and ahead <= self._size // 2:
                after = samples[self._size : self._size + ahead]
                if (after == block[-1]).all():
                    if len(after) == ahead:
                        bad[-repeats:] = True
                    elif not final:
                        return False
        if bad.any():
            self._skip(block, bad)
        else:
            self._limit = limit
            self._emit(block.copy())
        return True

    def _emit(self, samples: Floats) -> None:
        self._close_gap(self._time(self._size))
        observing = bool(self._parts[0][1][: self._size].all())
        first = self._position - self._run_start
        self.out.append(
            Segment(self._time(-first), first, self._rate, samples, self._history, observing)
        )
        self._history = samples[self._size - self._size // 2 :].copy()
        self._stuck_at = None
        self._drop(self._size)

    def _skip(self, block: Floats, bad: Mask) -> None:
        places = np.flatnonzero(bad)
        breaks = np.flatnonzero(np.diff(places) > _MERGED * self._size)
        starts, stops = places[np.r_[0, breaks + 1]], places[np.r_[breaks, -1]] + 1
        seen = self._time(len(block))
        for start, stop in zip(starts.tolist(), stops.tolist(), strict=True):
            self._mark(self._time(start), self._time(stop), screen.cause_of(block[start]), seen)
        last = float(block[stop - 1])
        self._stuck_at = last if np.isfinite(last) else None
        self._drop(stop)
        self._begin_run()

    def _mark(self, start: float, end: float, cause: str, seen: float) -> None:
        """Note bad or missing time. It is told once it is over, or has lasted long."""
        if self._gap and start - self._gap.end >= _MERGED * self._duration:
            self._close_gap(seen)
        gap = self._gap or OpenGap(start, start, start, cause)
        lasted = start - gap.began
        if lasted >= max(_FIRST_TOLD * self._duration, 2 * (gap.told_until - gap.began)):
            self._tell(gap.told_until, start, seen, gap.cause, ongoing=True)
            gap = replace(gap, told_until=start, cause=cause)
        self._gap = replace(gap, end=end)

    def _close_gap(self, seen: float) -> None:
        if self._gap:
            self._tell(self._gap.told_until, self._gap.end, seen, self._gap.cause)
            self._gap = None

    def _tell(self, start: float, end: float, seen: float, cause: str, **more: Any) -> None:
        details = {"duration": max(end - start, 0.0), "cause": cause, **more}
        self.out.append(Event(self._name, "gap", start, max(seen, end), details))

    def _time(self, index: int) -> float:
        return self._origin + self._skew + (self._position + index) / self._rate

    def _drop(self, count: int) -> None:
        samples, observing = self._parts[0]
        self._parts = [(samples[count:], observing[count:])]
        self._waiting -= count
        self._position += count

    def _begin_run(self) -> None:
        self._run_start, self._history = self._position, np.empty(0)


def _fresh(settings: Analysis, gps: float, rate: float, gap: OpenGap | None) -> CutterState:
    limit = plan_for(settings, rate).segment_samples // 2
    return CutterState(gps, rate, 0, 0, 0.0, *joined([]), np.empty(0), limit, None, gap)
