"""Times for the samples of a sensor that sends none."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace

from streampsd.core.samples import Chunk

HOLD_SECONDS = 1.0
"""A late message waits this long for others, which would show it to be the head of a backlog."""

_JITTER_SECONDS = 0.5
"""Less than this is the network's usual delay, which the monitor's own clock sees through."""
_STEERING = 0.1
"""The count follows the arrivals by this share of the time that passes: twice the 5% by which
a sensor may be fast or slow."""
_SETTLE_SECONDS = 3.0
"""An offset that has lasted this long without changing is no burst."""
_LEARNING_SECONDS, _MEMORY_SECONDS = 10.0, 3600.0
"""The sensor's true rate is used after the first, and is the mean over about the second."""
_MOST_HELD = 10
"""A broker sends as few as 20 messages ahead of their acknowledgements."""


@dataclass(frozen=True)
class _Held:
    chunk: Chunk
    late: float
    safe: asyncio.Future[None]


class ArrivalClock:
    """It stamps one channel's messages by their arrival, unless they were held up on the way.

    After an outage the broker sends minutes of messages within a second. So the clock also counts
    samples, and a message that comes in a burst goes on where the one before it ended.
    """

    def __init__(self, put: Callable[[Chunk], Awaitable[None]], end_gps: float | None) -> None:
        self._put = put
        self._end_gps = end_gps
        self._arrived_gps = -math.inf
        self._off_since: tuple[float, float] | None = None
        self._stated_seconds = self._true_seconds = 0.0
        self._counting = False
        self._held: list[_Held] = []
        self._timer: asyncio.TimerHandle | None = None

    def put(self, chunk: Chunk) -> Awaitable[None]:
        """Takes a chunk that ends at its arrival. The result is done once the chunk is safe."""
        length = _length(chunk)
        pause, self._arrived_gps = _end(chunk) - self._arrived_gps, _end(chunk)
        end = chunk.gps_start if self._end_gps is None else self._end_gps
        late = chunk.gps_start - end - sum(self._lasts(each.chunk) for each in self._held)
        usual = max(_JITTER_SECONDS, length / 2)
        in_burst = 0 <= pause < length / 2
        if abs(late) <= usual:
            self._off_since = None
        elif not self._held and self._stays_off(late):
            end, late = chunk.gps_start, 0.0
        self._end_gps = end
        if self._held or (late > usual and not in_burst):
            return self._hold(chunk, late, usual)
        if abs(late) > usual:
            return self._count(chunk)
        # Only a long burst is counted to its end. Otherwise the monitor must see the true jitter,
        # since it would take smoothed stamps for exact ones.
        self._counting &= in_burst
        safe = self._count(chunk) if self._counting else self._put(chunk)
        steered = math.copysign(min(abs(late), _STEERING * abs(pause)), late)
        lasted = self._lasts(chunk) + steered
        self._end_gps = end + lasted
        kept = math.exp(-length / _MEMORY_SECONDS)
        self._stated_seconds = kept * self._stated_seconds + length
        self._true_seconds = kept * self._true_seconds + lasted
        return safe

    def close(self) -> None:
        """Forgets what is held. It was never acknowledged, so the broker sends it again."""
        if self._timer is not None:
            self._timer.cancel()
        for each in self._held:
            each.safe.cancel()
        self._held = []

    def _lasts(self, chunk: Chunk) -> float:
        """Gives the chunk's length at the true rate, without which a backlog would end off time."""
        if self._stated_seconds < _LEARNING_SECONDS:
            return _length(chunk)
        return _length(chunk) * self._true_seconds / self._stated_seconds

    def _stays_off(self, late: float) -> bool:
        """Whether messages come at the pace of real time, but away from the count."""
        self._off_since = since, before = self._off_since or (self._arrived_gps, late)
        elapsed = abs(self._arrived_gps - since)
        if elapsed < _SETTLE_SECONDS:
            return False
        self._off_since = self._arrived_gps, late
        return abs(late - before) < elapsed / 2

    def _count(self, chunk: Chunk) -> Awaitable[None]:
        assert self._end_gps is not None
        self._counting = True
        counted = replace(chunk, gps_start=self._end_gps)
        self._end_gps += self._lasts(chunk)
        return self._put(counted)

    def _hold(self, chunk: Chunk, late: float, usual: float) -> asyncio.Future[None]:
        loop = asyncio.get_running_loop()
        if not self._held:
            self._timer = loop.call_later(HOLD_SECONDS, self._release_after_hole)
        self._held.append(held := _Held(chunk, late, loop.create_future()))
        gained = self._held[0].late - late
        faster = gained > _end(chunk) - _end(self._held[0].chunk)
        if late <= usual or (faster and (gained > usual or len(self._held) >= _MOST_HELD)):
            self._release()
        return held.safe

    def _release_after_hole(self) -> None:
        assert self._end_gps is not None
        self._end_gps += min(each.late for each in self._held)
        self._off_since = None
        self._release()

    def _release(self) -> None:
        held, self._held = self._held, []
        self.close()
        for each in held:
            _pass_on(asyncio.ensure_future(self._count(each.chunk)), each.safe)


def _pass_on(source: asyncio.Future[None], target: asyncio.Future[None]) -> None:
    def done(_: object) -> None:
        if source.cancelled():
            target.cancel()
        elif (error := source.exception()) is not None:
            target.set_exception(error)
        else:
            target.set_result(None)

    source.add_done_callback(done)


def _length(chunk: Chunk) -> float:
    return len(chunk.samples) / chunk.sample_rate


def _end(chunk: Chunk) -> float:
    return chunk.gps_start + _length(chunk)
