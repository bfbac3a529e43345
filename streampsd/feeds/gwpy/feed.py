"""The `gwpy` feed: it polls GWOSC, a datafind server or NDS2, catching up and then following."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from importlib.util import find_spec
from typing import Literal, Self, TypeVar

from pydantic import Field, model_validator

from streampsd.core.backoff import Backoff
from streampsd.core.errors import InputError
from streampsd.core.gpstime import gps_from_unix
from streampsd.core.threads import in_abandonable_thread
from streampsd.feeds.gwpy.datafind import Datafind
from streampsd.feeds.gwpy.gwosc import Gwosc
from streampsd.feeds.gwpy.nds2 import Nds2
from streampsd.feeds.gwpy.sources import Fetched, Patience, Source, Unreadable
from streampsd.feeds.protocol import Feed, FeedSettings, Sink, Time
from streampsd.readers import gating
from streampsd.readers.track import CHUNK_SAMPLES
from streampsd.settings.selection import Selection

T = TypeVar("T")

log = logging.getLogger(__name__)

_GWOSC_FILE_SECONDS = 4096
_STRIDE_SECONDS = 64
_LONGEST_PAUSE_SECONDS = 300.0
_PUTS_IN_FLIGHT = 16
_PROBES_PER_STRIDE = 16
_CURE = "mend it at the source, or raise the feed's patience if it comes right by itself"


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
    patience: float = Field(600.0, ge=0)
    timeout: float = Field(120.0, gt=0, le=86400)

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
        usual = _GWOSC_FILE_SECONDS if self.source == "gwosc" else _STRIDE_SECONDS
        stride, host = self.stride or usual, self.host or "https://gwosc.org"
        source: Source
        if self.source == "gwosc":
            source = Gwosc(host, self.sample_rate or 4096, self.timeout)
        elif self.source == "datafind":
            source = Datafind(host, self.frametype, self.timeout)
        else:
            source = Nds2(host, self.port, max(stride // _PROBES_PER_STRIDE, 1))
        return GwpyFeed(self, selections, source, stride)


class GwpyFeed(Feed):
    """Polls a source for each channel. A server that fails is retried, and no time is skipped.

    Time that the source lacks, or cannot read within `patience`, is skipped once later data exist.
    """

    def __init__(
        self, settings: GwpySettings, selections: Sequence[Selection], source: Source, stride: int
    ) -> None:
        self._settings, self._selections = settings, selections
        self._source, self._stride = source, stride
        self._one_request = asyncio.Lock()
        self._unanswered: set[str] = set()
        self._took_seconds = 0.0

    async def run(self, sink: Sink) -> None:
        named = (each.channel for each in self._selections if each.channel)
        channels = list(filter(sink.wants, dict.fromkeys(named)))
        self._unanswered = set(channels)
        async with asyncio.TaskGroup() as tasks:
            for channel in channels:
                tasks.create_task(self._follow(channel, sink))
        sink.set_ready(True)

    def _limit(self) -> int:
        """Returns the GPS second up to which the source should have data by now."""
        now = math.floor(gps_from_unix(time.time()) - self._settings.latency)
        return now if self._settings.end is None else min(now, math.ceil(self._settings.end))

    async def _follow(self, channel: str, sink: Sink) -> None:
        start, end = self._settings.start, self._settings.end
        known = [gps for gps in (start, sink.resume_gps(channel)) if gps is not None]
        cursor = math.floor(max(known, default=self._limit()) + 1e-6)
        patience = Patience(self._settings.patience)
        while end is None or cursor < end:
            limit, before = self._limit(), cursor
            if cursor < limit:
                cursor = await self._advance(channel, cursor, limit, patience, sink)
            if end is not None and cursor == before and limit >= end:
                fields = {"channel": channel, "start": cursor, "end": end}
                log.warning("the source has no data for the rest of the span", extra=fields)
                return
            if not before < cursor < limit and (end is None or cursor < end):
                await asyncio.sleep(self._settings.poll_interval)

    async def _advance(
        self, channel: str, start: int, limit: int, patience: Patience, sink: Sink
    ) -> int:
        """Delivers up to one stride, or skips a gap. Returns the GPS second to continue from."""
        patience.given_up.clear()
        end = min(limit, start + self._stride - start % self._stride)
        read = partial(self._source.read, channel, start, end, patience, False)
        batch, found = await self._ask(read, channel, sink), None
        if not batch.chunks:
            search = partial(self._source.next_data, channel, start, limit, patience)
            found = await self._ask(search, channel, sink)
        if found is not None:
            # The source may have recovered during the search, so try the gap once more.
            causes, patience.given_up = patience.given_up, {}
            batch = await self._ask(read, channel, sink)
            if not batch.chunks:
                patience.given_up |= causes
        if batch.chunks:
            await self._deliver(channel, start, batch, patience, sink)
            # Do not wait again for files that were given up while the rest is being read.
            if not patience.given_up:
                patience.renew()
            return batch.end
        for file in patience.given_up.keys() - patience.reported:
            detail = f"{patience.given_up[file]}; given up after {patience.seconds:g} s"
            sink.reject("damaged", detail, channel=channel, cure=_CURE)
        patience.reported = set(patience.given_up)
        if found is not None:
            patience.renew()
        return found or start

    async def _deliver(
        self, channel: str, start: int, batch: Fetched, patience: Patience, sink: Sink
    ) -> None:
        chunks = [part for each in batch.chunks for part in each.parts(CHUNK_SAMPLES)]
        if gate := gating.gate_for(self._selections, channel):
            read = partial(self._source.read, gate.channel, start, batch.end, patience, True)
            known = set(patience.given_up)
            spans = gating.observing_spans((await self._ask(read, channel, sink)).chunks, gate.bits)
            for file in patience.given_up.keys() - known:
                detail = (
                    f"its gate cannot be read, so it is not observing: {patience.given_up[file]}"
                )
                sink.reject("damaged", detail, channel=channel, cure=_CURE)
            chunks = [part for chunk in chunks for part in gating.gated(chunk, spans)]
        # A normal pause includes the other channels' requests, and the writing of the next file.
        asking = 2 * self._took_seconds * len(self._selections)
        sink.set_pace(self._settings.poll_interval + self._source.file_seconds + asking)
        for first in range(0, len(chunks), _PUTS_IN_FLIGHT):
            await asyncio.gather(*map(sink.put, chunks[first : first + _PUTS_IN_FLIGHT]))

    async def _ask(self, call: Callable[[], T], channel: str, sink: Sink) -> T:
        """Calls the source until it answers."""
        poll, patience = self._settings.poll_interval, self._settings.patience
        backoff = Backoff(min(1.0, poll), _LONGEST_PAUSE_SECONDS)
        # A client's own time-out comes first, since it leaves no thread behind.
        allowed = 2 * max(self._settings.timeout, self._took_seconds)
        while True:
            try:
                async with self._one_request:
                    began = time.monotonic()
                    async with asyncio.timeout(allowed if self._source.can_hang else None) as timer:
                        answer = await in_abandonable_thread(call)
                    self._took_seconds = time.monotonic() - began
            except Exception as error:  # The clients raise errors of many kinds.
                cause, pause = f"{type(error).__name__}: {error}", backoff.next_pause()
                if timer.expired():
                    # The request may only have been slow, so the next one gets longer.
                    cause, allowed = f"no answer in {allowed:g} s", 2 * allowed
                elif isinstance(error, Unreadable):
                    pause = min(pause, max(poll, patience / 8))
                self._unanswered.add(channel)
                sink.set_ready(False)
                fields = {"channel": channel, "error": cause, "retry_seconds": pause}
                log.warning("the source failed, and will be asked again", extra=fields)
                await asyncio.sleep(pause)
            else:
                self._unanswered.discard(channel)
                sink.set_ready(not self._unanswered)
                return answer
