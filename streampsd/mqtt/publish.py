"""Sending samples to a broker from ordinary, blocking Python."""

import asyncio
import heapq
import math
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import aiomqtt
from numpy.typing import ArrayLike

from streampsd.core.errors import InputError, StreampsdError
from streampsd.core.gpstime import gps_from_unix
from streampsd.core.samples import Chunk, unpacked
from streampsd.mqtt.broker import Broker, cause, keep_connected, run_apart
from streampsd.mqtt.uplink import Uplink, pieces
from streampsd.settings.validation import validated

PATIENCE_SECONDS = 60.0
"""How long a broker that was there may stay away."""

_MOST_UNCONFIRMED = 64


def publish(
    samples: ArrayLike,
    broker: str,
    *,
    channel: str | None = None,
    sample_rate: float | None = None,
    gps_start: float | None = None,
    unix_start: float | None = None,
    observing: bool = True,
    **access: str | Path,
) -> None:
    """Send an array or a gwpy TimeSeries to `broker`, such as "mqtt://127.0.0.1:1883".

    A TimeSeries brings its own channel, rate and start. `access` takes the keys of an MQTT feed:
    username, password_file, password_env, ca_file, cert_file and key_file.
    Returns once the broker has every sample.
    """
    if unix_start is not None:
        if gps_start is not None:
            raise InputError("give gps_start or unix_start, not both")
        gps_start = gps_from_unix(unix_start)
    chunk = _chunk(samples, channel, sample_rate, gps_start, observing)
    send(validated(Broker, {"url": broker, **access}, Path.cwd()), [chunk])


def send(broker: Broker, *channels: Iterable[Chunk], speed: float = 0.0) -> None:
    """At `speed` times real time, or at once if it is 0. Returns when the broker has it all."""
    broker.check_access()
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        # A notebook's own loop is running in this thread.
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(send, broker, *channels, speed=speed).result()
    # Few and large when fast, since a broker's queue is counted in messages.
    seconds = max(1.0, speed / 10) if speed else math.inf
    cut = [(piece for chunk in chunks for piece in pieces(chunk, seconds)) for chunks in channels]
    try:
        return asyncio.run(_send(Uplink(broker), heapq.merge(*cut, key=_end), speed))
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None


def _chunk(
    series: Any, channel: str | None, rate: float | None, start: float | None, observing: bool
) -> Chunk:
    samples, rate, start = unpacked(series, rate, start)
    if not samples.size:
        raise InputError("the samples must be one row of real numbers, not an empty one")
    if not channel and hasattr(series, "channel"):
        channel = getattr(series.channel, "name", None) or series.name
    if channel is None:
        raise InputError("the samples name no channel: give channel")
    if rate is None or not 0 < rate < math.inf:
        raise InputError("give sample_rate, a positive number of hertz")
    if start is None:
        raise InputError("give the time of the first sample, as gps_start or unix_start")
    return Chunk(channel, float(start), float(rate), samples, observing)


async def _send(uplink: Uplink, chunks: Iterator[Chunk], speed: float) -> None:
    connected = asyncio.Event()
    async with asyncio.TaskGroup() as tasks:
        link = tasks.create_task(_stay_linked(uplink, connected))
        await connected.wait()
        await _deliver(uplink, chunks, speed)
        link.cancel()


async def _stay_linked(uplink: Uplink, connected: asyncio.Event) -> None:
    """A broker that was never there is an error at once; one that restarts is waited for."""
    try:
        await run_apart(uplink.session(connected.set))
    except (aiomqtt.MqttError, ExceptionGroup) as error:
        if not connected.is_set():
            url = uplink.broker.url
            raise StreampsdError(f"cannot connect to the broker at {url}: {cause(error)}") from None
    await keep_connected(uplink.broker.url, "samples out", uplink.session)


async def _deliver(uplink: Uplink, chunks: Iterator[Chunk], speed: float) -> None:
    pace = _Pace(speed)
    unconfirmed: deque[asyncio.Future[None]] = deque()

    async def confirm(down_to: int) -> None:
        while unconfirmed and (len(unconfirmed) > down_to or unconfirmed[0].done()):
            try:
                await asyncio.wait_for(unconfirmed.popleft(), PATIENCE_SECONDS)
            except TimeoutError:
                raise StreampsdError(
                    f"the broker at {uplink.broker.url} took nothing for {PATIENCE_SECONDS:g} s"
                ) from None

    # Reading may be slow, and the connection must be kept alive meanwhile.
    while (chunk := await asyncio.to_thread(next, chunks, None)) is not None:
        await pace.until_measured(chunk)
        unconfirmed.append(uplink.put(chunk))
        await confirm(down_to=_MOST_UNCONFIRMED)
    await confirm(down_to=0)


class _Pace:
    """Samples leave as a sensor would send them, once the last is measured. Gaps take no time."""

    def __init__(self, speed: float) -> None:
        self._speed = speed
        self._due: float | None = None
        self._reached_gps = -math.inf

    async def until_measured(self, chunk: Chunk) -> None:
        if self._speed and (end := _end(chunk)) > self._reached_gps:
            now = asyncio.get_running_loop().time()
            seconds = end - max(chunk.gps_start, self._reached_gps)
            self._due = (now if self._due is None else self._due) + seconds / self._speed
            self._reached_gps = end
            await asyncio.sleep(self._due - now)


def _end(chunk: Chunk) -> float:
    return chunk.gps_start + len(chunk.samples) / chunk.sample_rate
