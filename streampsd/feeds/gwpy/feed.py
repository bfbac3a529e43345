"""The `gwpy` feed: it polls GWOSC, a datafind server or NDS2, catching up and then following."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from datetime import date
from importlib.util import find_spec
from threading import Thread
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import BeforeValidator, Field, model_validator

from streampsd.core.errors import InputError
from streampsd.core.gpstime import gps_from_unix, parse_time
from streampsd.core.samples import Chunk
from streampsd.feeds.gwpy.sources import Source, SourceError
from streampsd.feeds.protocol import Feed, FeedSettings, Sink
from streampsd.readers import gating
from streampsd.readers.track import sliced
from streampsd.settings.selection import Selection

T = TypeVar("T")

log = logging.getLogger(__name__)

_GWOSC_FILE_SECONDS = 4096
_STRIDE_SECONDS = 64
_LONGEST_PAUSE_SECONDS = 300.0
_PUTS_IN_FLIGHT = 16


def _gps(value: Any) -> Any:
    return parse_time(str(value)) if isinstance(value, str | date) else value


Time = Annotated[float, BeforeValidator(_gps), Field(ge=0, lt=1e11)]


class GwpySettings(FeedSettings):
    kind: Literal["gwpy"]
    source: Literal["gwosc", "datafind", "nds2"]
    host: str | None = Field(None, min_length=1)
    port: int | None = Field(None, ge=1, le=65535)
    frametype: str | None = Field(None, min_length=1)
    sample_rate: Literal[4096, 16384] | None = None
    start: Time | None = None
    end: Time | None = None
    stride: int | None = Field(None, ge=1, le=65536)
    latency: float = Field(30.0, ge=0)
    poll_interval: float = Field(10.0, gt=0)

    @model_validator(mode="after")
    def _fits_the_source(self) -> Self:
        for key, source in (("port", "nds2"), ("frametype", "datafind"), ("sample_rate", "gwosc")):
            if getattr(self, key) is not None and self.source != source:
                raise ValueError(f"{key} is only for the source {source!r}")
        if self.source != "gwosc" and self.host is None:
            raise ValueError(f"the source {self.source!r} needs a host")
        if self.start is None and (self.source == "gwosc" or self.end is not None):
            raise ValueError("needs a start, since it reads data of the past")
        if self.start is not None and self.end is not None and self.start >= self.end:
            raise ValueError("start must be before end")
        return self

    def check(self, selection: Selection) -> None:
        super().check(selection)
        if selection.pattern is not None:
            raise InputError("a gwpy feed cannot list channels, so it takes no pattern")
        if find_spec("gwpy") is None:
            raise InputError("a gwpy feed needs an extra: pip install 'streampsd[gwf]'")
        if self.source == "nds2" and find_spec("nds2") is None:
            raise InputError("the source 'nds2' needs the NDS2 client, python-nds2-client in conda")

    def create(self, selections: Sequence[Selection], identity: str) -> Feed:
        gating.check_gates(selections)
        source = Source(self.source, self.host, self.port, self.frametype, self.sample_rate)
        return GwpyFeed(self, selections, source)


class GwpyFeed:
    """A source that fails is asked again for ever. Only time that it says it lacks is skipped."""

    def __init__(
        self, settings: GwpySettings, selections: Sequence[Selection], source: Source
    ) -> None:
        self._settings, self._selections, self._source = settings, selections, source
        usual = _GWOSC_FILE_SECONDS if settings.source == "gwosc" else _STRIDE_SECONDS
        self._stride = settings.stride or usual
        self._one_request = asyncio.Lock()
        self._unanswered: set[str] = set()

    async def run(self, sink: Sink) -> None:
        named = (each.channel for each in self._selections if each.channel)
        channels = list(filter(sink.wants, dict.fromkeys(named)))
        self._unanswered = set(channels)
        async with asyncio.TaskGroup() as tasks:
            for channel in channels:
                tasks.create_task(self._follow(channel, sink))
        sink.set_ready(True)

    def _limit(self) -> int:
        """The end of the data that should exist by now."""
        now = math.floor(gps_from_unix(time.time()) - self._settings.latency)
        return now if self._settings.end is None else min(now, math.ceil(self._settings.end))

    async def _follow(self, channel: str, sink: Sink) -> None:
        start, end = self._settings.start, self._settings.end
        known = [gps for gps in (start, sink.resume_gps(channel)) if gps is not None]
        cursor = searched = math.floor(max(known, default=self._limit()) + 1e-6)
        while end is None or cursor < end:
            limit = self._limit()
            if cursor < limit and (after := await self._deliver(channel, cursor, limit, sink)):
                cursor = after
                if cursor < limit or (end is not None and cursor >= end):
                    continue
            elif cursor < limit:
                if found := await self._after_hole(channel, cursor, searched, limit, sink):
                    cursor = found
                    continue
                if end is not None and limit >= end:
                    fields = {"channel": channel, "start": cursor, "end": end}
                    log.warning("the source has no data for the rest of the span", extra=fields)
                    return
                searched = limit - 1
            await asyncio.sleep(self._settings.poll_interval)

    async def _deliver(self, channel: str, start: int, limit: int, sink: Sink) -> int | None:
        """As much as the source has from `start` on, up to a stride. Gives where that ends."""
        length = min(limit - start, self._stride - start % self._stride)
        while (data := await self._ask(self._source.samples, channel, start, length, sink)) is None:
            if length == 1:
                return None
            length //= 2
        chunks = sliced(
            channel, data.gps_start, data.sample_rate, len(data.samples), data.samples.__getitem__
        )
        if gate := gating.gate_for(self._selections, channel):
            states = await self._ask(self._source.states, gate.channel, start, length, sink)
            spans = gating.observing_spans([states] if states else [], gate.bits)
            chunks = (part for chunk in chunks for part in gating.gated(chunk, spans))
        waiting = list(chunks)
        for first in range(0, len(waiting), _PUTS_IN_FLIGHT):
            await asyncio.gather(*map(sink.put, waiting[first : first + _PUTS_IN_FLIGHT]))
        return start + length

    async def _after_hole(
        self, channel: str, start: int, searched: int, limit: int, sink: Sink
    ) -> int | None:
        """The first second with data after a hole. Steps grow with the hole, which may be years."""

        async def has(second: int) -> bool:
            return await self._ask(self._source.samples, channel, second, 1, sink) is not None

        empty, probe = start, max(start, searched)
        while probe < limit - 1:
            probe = min(probe + max(self._stride // 16, (probe - start) // 32, 1), limit - 1)
            if await has(probe):
                while probe - empty > 1:
                    middle = (empty + probe) // 2
                    empty, probe = (empty, middle) if await has(middle) else (middle, probe)
                return probe
            empty = probe
        return None

    async def _ask(
        self,
        get: Callable[[str, int, int], Chunk | None],
        channel: str,
        start: int,
        length: int,
        sink: Sink,
    ) -> Chunk | None:
        pause = min(1.0, self._settings.poll_interval)
        while True:
            try:
                async with self._one_request:
                    data = await _abandonable(lambda: get(channel, start, start + length))
            except SourceError as error:
                self._unanswered.add(channel)
                sink.set_ready(False)
                fields = {"channel": channel, "error": str(error), "retry_seconds": pause}
                log.warning("the source failed, and will be asked again", extra=fields)
                await asyncio.sleep(pause)
                pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
            else:
                self._unanswered.discard(channel)
                sink.set_ready(not self._unanswered)
                return data


async def _abandonable(call: Callable[[], T]) -> T:
    """Like `asyncio.to_thread`, but a download that hangs does not hold up the process's exit."""
    outcome: Future[T] = Future()
    outcome.set_running_or_notify_cancel()

    def work() -> None:
        try:
            outcome.set_result(call())
        except Exception as error:
            outcome.set_exception(error)

    Thread(target=work, daemon=True).start()
    return await asyncio.wrap_future(outcome)
