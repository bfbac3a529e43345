"""Times for the samples of a sensor that sends none."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace

from streampsd.clock.fit import RunningFit
from streampsd.core.samples import Chunk

HOLD_SECONDS = 1.0
"""A late message waits this long for others, which would show it to be the head of a backlog."""

_JITTER_SECONDS = 0.5
"""A shorter delay is ordinary network jitter, which the assembler's fitted clock removes."""
_MAX_SLEW = 0.1
"""Counted times are slewed towards the arrivals by at most this fraction of the time that
passes. It is twice the 5% by which a sensor may be fast or slow."""
_SETTLE_SECONDS = 3.0
"""An offset that has lasted this long without changing is no burst."""
_LEARNING_SECONDS, _MEMORY_SECONDS = 10.0, 3600.0
"""The fitted rate is used once the fit spans the first, and the fit remembers about the second."""
_MAX_HELD = 10
"""A broker sends as few as 20 messages ahead of their acknowledgements."""


@dataclass(frozen=True)
class _Held:
    chunk: Chunk
    late: float
    safe: asyncio.Future[None]


class ArrivalClock:
    """Stamps one channel's messages by their arrival, unless they were delayed on the way.

    After an outage the broker sends minutes of messages within a second. So the clock also counts
    samples, and a message that comes in a burst starts where the one before it ended.
    """

    def __init__(self, put: Callable[[Chunk], Awaitable[None]], end_gps: float | None) -> None:
        self._put = put
        self._end_gps = end_gps
        self._arrived_gps = -math.inf
        self._off_since: tuple[float, float] | None = None
        self._fit, self._count_seconds = RunningFit(), 0.0
        self._counting = False
        self._held: list[_Held] = []
        self._timer: asyncio.TimerHandle | None = None

    def put(self, chunk: Chunk) -> Awaitable[None]:
        """Take a chunk stamped to end at its arrival. The result is done once it is stored."""
        length = chunk.seconds
        self._count_seconds += length
        pause, self._arrived_gps = chunk.gps_end - self._arrived_gps, chunk.gps_end
        end = chunk.gps_start if self._end_gps is None else self._end_gps
        late = chunk.gps_start - end - sum(self._true_length(each.chunk) for each in self._held)
        tolerance = max(_JITTER_SECONDS, length / 2)
        in_burst = 0 <= pause < length / 2
        if abs(late) <= tolerance:
            self._off_since = None
        elif not self._held and self._stays_off(late):
            end, late = chunk.gps_start, 0.0
            self._fit = self._fit.with_new_group()
        self._end_gps = end
        if self._held or (late > tolerance and not in_burst):
            return self._hold(chunk, late, tolerance)
        if abs(late) > tolerance:
            return self._put_counted(chunk)
        # Only a long burst is counted to its end. Otherwise the monitor must see the true jitter,
        # since it would take smoothed stamps for exact ones.
        self._counting &= in_burst
        safe = self._put_counted(chunk) if self._counting else self._put(chunk)
        slewed = math.copysign(min(abs(late), _MAX_SLEW * abs(pause)), late)
        self._end_gps = end + self._true_length(chunk) + slewed
        # The slewed times are fitted, because messages sent in bunches would bias the raw ones.
        offset = end + slewed + length - self._count_seconds
        self._fit = self._fit.updated(self._count_seconds, offset, _MEMORY_SECONDS / length)
        return safe

    def close(self) -> None:
        """Forget the held messages. They were not acknowledged, so the broker resends them."""
        if self._timer is not None:
            self._timer.cancel()
        for each in self._held:
            each.safe.cancel()
        self._held = []

    def _true_length(self, chunk: Chunk) -> float:
        """The chunk's seconds at the fitted rate. At the stated rate, a backlog would drift."""
        drift = self._fit.drift if self._fit.span >= _LEARNING_SECONDS else 0.0
        return chunk.seconds * (1 + drift)

    def _stays_off(self, late: float) -> bool:
        """Whether messages come at the pace of real time, but away from the count."""
        self._off_since = since, before = self._off_since or (self._arrived_gps, late)
        elapsed = abs(self._arrived_gps - since)
        if elapsed < _SETTLE_SECONDS:
            return False
        self._off_since = self._arrived_gps, late
        return abs(late - before) < elapsed / 2

    def _put_counted(self, chunk: Chunk) -> Awaitable[None]:
        assert self._end_gps is not None
        self._counting = True
        counted = replace(chunk, gps_start=self._end_gps)
        self._end_gps += self._true_length(chunk)
        return self._put(counted)

    def _hold(self, chunk: Chunk, late: float, tolerance: float) -> asyncio.Future[None]:
        loop = asyncio.get_running_loop()
        if not self._held:
            self._timer = loop.call_later(HOLD_SECONDS, self._release_after_gap)
        self._held.append(held := _Held(chunk, late, loop.create_future()))
        gained = self._held[0].late - late
        faster = gained > chunk.gps_end - self._held[0].chunk.gps_end
        if late <= tolerance or (faster and (gained > tolerance or len(self._held) >= _MAX_HELD)):
            self._release()
        return held.safe

    def _release_after_gap(self) -> None:
        assert self._end_gps is not None
        self._end_gps += min(each.late for each in self._held)
        self._off_since, self._fit = None, self._fit.with_new_group()
        self._release()

    def _release(self) -> None:
        held, self._held = self._held, []
        self.close()
        for each in held:
            _pass_on(asyncio.ensure_future(self._put_counted(each.chunk)), each.safe)


def _pass_on(source: asyncio.Future[None], target: asyncio.Future[None]) -> None:
    def done(_: object) -> None:
        if source.cancelled():
            target.cancel()
        elif (error := source.exception()) is not None:
            target.set_exception(error)
        else:
            target.set_result(None)

    source.add_done_callback(done)
