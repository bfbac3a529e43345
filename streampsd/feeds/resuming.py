"""The common part of feeds that stream from a server, and resume by time after an interruption."""

import asyncio
import logging
import time
from abc import abstractmethod
from collections import deque
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from typing import Self

from pydantic import Field, model_validator

from streampsd.core.backoff import Backoff
from streampsd.core.errors import StreampsdError
from streampsd.core.gpstime import gps_from_unix, utc_text
from streampsd.core.samples import Chunk
from streampsd.feeds.protocol import Feed, FeedSettings, Sink, Time
from streampsd.mqtt.broker import run_apart
from streampsd.settings.selection import Selection

log = logging.getLogger(__name__)

FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 1.0, 60.0
_MOST_UNSTORED = 512
"""Reading stops while this many chunks wait for the sink, so that TCP holds the server back."""
_FUTURE_SECONDS = 60.0
"""A resume time further ahead of our clock than this came from a wrong time stamp."""
_CURE = "check the name, and that the server carries the channel; for a slow one, raise patience"


class ServerFault(StreampsdError):
    """The connection to the server failed or ended. The feed connects again."""


class ResumingSettings(FeedSettings):
    start: Time | None = None
    backfill: float = Field(0.0, ge=0, le=1e9)
    max_backlog: float | None = Field(None, gt=0)
    patience: float = Field(60.0, gt=0)
    timeout: float = Field(300.0, gt=0, le=86400)

    @model_validator(mode="after")
    def _has_one_start(self) -> Self:
        if self.start is not None and self.backfill:
            raise ValueError("takes start or backfill, not both")
        return self


def now_gps() -> float:
    return gps_from_unix(time.time())


def _latest_gps() -> float:
    return now_gps() + _FUTURE_SECONDS


class ResumingFeed(Feed):
    """Reconnects with back-off, drops what a reconnection repeats, and reports absent channels."""

    def __init__(
        self, settings: ResumingSettings, selections: Sequence[Selection], server: str
    ) -> None:
        self._settings, self._selections, self._server = settings, selections, server
        self._first_gps = now_gps() - settings.backfill if settings.backfill else settings.start
        """Where a channel with no samples yet begins. None means the server's newest data."""
        self._ends: dict[str, float] = {}
        """The end of the latest chunk of each channel, whether or not the sink has stored it."""
        self._unheard = list(selections)
        self._unstored: deque[asyncio.Future[None]] = deque()
        self._backoff = Backoff(FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS)
        self._fault: str | None = None

    @abstractmethod
    def _stream(self, sink: Sink, ends: dict[str, float]) -> AsyncGenerator[list[Chunk], None]:
        """Connects, and yields chunks from each channel's time in `ends` or earlier.

        The first list, which may be empty, means that the server has answered. Raises ServerFault.
        """

    async def run(self, sink: Sink) -> None:
        while True:
            try:
                # A client library may swallow one cancellation, and `run_apart` repeats it.
                await run_apart(self._receive(sink))
            except (ServerFault, TimeoutError) as error:
                cause = str(error) or f"nothing came in {self._settings.timeout:g} s"
                if cause != self._fault:
                    fields = {"server": self._server, "error": cause}
                    log.warning("no connection; trying again", extra=fields)
                self._fault = cause
            sink.set_ready(False)
            await asyncio.sleep(self._backoff.next_pause())

    def _not_before(self, gps: float) -> float:
        """Moves a requested start forward, if it lies more than `max_backlog` in the past."""
        most = self._settings.max_backlog
        return gps if most is None else max(gps, now_gps() - most)

    def _report_unknown(self, sink: Sink, selection: Selection, cause: str) -> None:
        """Reports that the server denies having a channel, which says more than its silence."""
        self._unheard = [each for each in self._unheard if each != selection]
        self._report_absent(sink, selection, cause)

    def _report_absent(self, sink: Sink, selection: Selection, cause: str) -> None:
        name = selection.channel or selection.pattern or ""
        sink.reject("channel", f"{self._server} {cause} {name}", channel=name, cure=_CURE)

    async def _receive(self, sink: Sink) -> None:
        stored = {name: sink.resume_gps(name) for name in sink.known_channels()}
        latest = _latest_gps()
        ends = {n: t for n, t in (stored | self._ends).items() if t is not None and t < latest}
        async with aclosing(self._stream(sink, dict(ends))) as stream:
            chunks = await asyncio.wait_for(anext(stream), self._settings.timeout)
            sink.set_ready(True)
            resumed = {"resuming_from": utc_text(min(ends.values()))} if ends else {}
            log.info("connected", extra={"server": self._server, **resumed})
            watching = asyncio.create_task(self._watch_for_absent(sink))
            try:
                while True:
                    for chunk in chunks:
                        self._unheard = [s for s in self._unheard if not s.matches(chunk.channel)]
                        if sink.wants(chunk.channel) and (new := _unrepeated(chunk, ends)):
                            await self._put(sink, new)
                    async with asyncio.timeout(self._settings.timeout):
                        chunks = await anext(stream)
            finally:
                watching.cancel()

    async def _put(self, sink: Sink, chunk: Chunk) -> None:
        if self._first_gps is None:
            self._first_gps = min(chunk.gps_start, now_gps())
        if (end := chunk.gps_end) < _latest_gps():
            self._ends[chunk.channel] = end
        # Only new data prove that the server works: a broken one may accept every connection.
        self._backoff.reset()
        self._fault = None
        unstored = self._unstored
        unstored.append(asyncio.ensure_future(sink.put(chunk)))
        while unstored and (unstored[0].done() or len(unstored) > _MOST_UNSTORED):
            await unstored.popleft()

    async def _watch_for_absent(self, sink: Sink) -> None:
        seconds = 0.0
        while self._unheard:
            await asyncio.sleep(self._settings.patience)
            seconds += self._settings.patience
            for selection in self._unheard:
                self._report_absent(sink, selection, f"has sent nothing in {seconds:g} s for")


def _unrepeated(chunk: Chunk, ends: dict[str, float]) -> Chunk | None:
    """Returns the part of a chunk after its channel's time in `ends`, or None if there is none.

    A channel leaves `ends` once it has reached that time. Later chunks all pass, so that one wrong
    time stamp cannot hide the data after it.
    """
    if chunk.channel not in ends:
        return chunk
    repeated = round((ends[chunk.channel] - chunk.gps_start) * chunk.sample_rate)
    if repeated <= len(chunk.samples):
        del ends[chunk.channel]
    if repeated >= len(chunk.samples):
        return None
    return chunk.part(repeated) if repeated > 0 else chunk
