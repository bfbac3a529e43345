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
from streampsd.mqtt.sender import DEFAULT_MESSAGE_BYTES, Sender
from streampsd.mqtt.uplink import Refused, Uplink, pieces
from streampsd.settings.validation import validated

PATIENCE_SECONDS = 60.0
"""After a first connection, the broker may be unreachable for this long before we give up."""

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
    client_id: str | None = None,
    max_message_bytes: int = DEFAULT_MESSAGE_BYTES,
    **access: str | Path,
) -> None:
    """Sends samples to an MQTT broker, and returns once the broker has them all.

    Args:
        samples: An array of real numbers, or a gwpy TimeSeries, which brings its own channel,
            rate and start.
        broker: The broker's address, such as "mqtt://127.0.0.1:1883".
        channel: The name by which a monitor asks for these samples.
        sample_rate: The rate in Hz.
        gps_start: The time of the first sample, in GPS seconds.
        unix_start: The same time in Unix seconds, in place of `gps_start`.
        observing: False marks the samples as taken while the sensor was not observing.
        client_id: The name to connect under, for a broker that admits only known clients.
        max_message_bytes: The samples are cut into messages of at most this size.
        **access: The keys of an MQTT feed: `username`, `password_file`, `password_env`,
            `ca_file`, `cert_file` and `key_file`.

    Raises:
        InputError: The samples, their time or the address are missing or bad.
        StreampsdError: The broker cannot be reached, refuses the samples, or takes nothing for
            a minute.

    Example:
        >>> import numpy as np, streampsd
        >>> samples = np.random.default_rng(0).standard_normal(1024)
        >>> broker = "mqtt://127.0.0.1:1883"
        >>> streampsd.publish(samples, broker, channel="pump", sample_rate=256, gps_start=1.4e9)
    """
    if unix_start is not None:
        if gps_start is not None:
            raise InputError("give gps_start or unix_start, not both")
        gps_start = gps_from_unix(unix_start)
    chunk = _chunk(samples, channel, sample_rate, gps_start, observing)
    keys = {"url": broker, "client_id": client_id, "max_message_bytes": max_message_bytes}
    send(validated(Sender, {**keys, **access}, Path.cwd()), [chunk])


def send(broker: Broker, *channels: Iterable[Chunk], speed: float = 0.0) -> None:
    """Sends at `speed` times real time, or at once for 0. Returns when the broker has it all."""
    broker.check_access()
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        # A notebook's own loop is running in this thread.
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(send, broker, *channels, speed=speed).result()
    # At high speed, send few large messages, since a broker limits its queue by their number.
    seconds = max(1.0, speed / 10) if speed else math.inf
    uplink = Uplink(broker)
    cut = [
        (piece for chunk in chunks for piece in pieces(chunk, uplink.most_bytes, seconds))
        for chunks in channels
    ]
    try:
        return asyncio.run(_send(uplink, heapq.merge(*cut, key=lambda chunk: chunk.gps_end), speed))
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
    """Fails at once if the first connection fails. After that, it reconnects."""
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
            except Refused as error:
                raise StreampsdError(f"{error}; {error.cure}") from None
            except TimeoutError:
                raise StreampsdError(
                    f"the broker at {uplink.broker.url} took nothing for {PATIENCE_SECONDS:g} s"
                ) from None

    # Reading may be slow, and the connection must be kept alive meanwhile.
    while (chunk := await asyncio.to_thread(next, chunks, None)) is not None:
        await pace.until_measured(chunk)
        unconfirmed.append(delivered := uplink.put(chunk))
        # Mark each error as retrieved: only the first is raised, and asyncio would print the rest.
        delivered.add_done_callback(lambda done: done.cancelled() or done.exception())
        await confirm(down_to=_MOST_UNCONFIRMED)
    await confirm(down_to=0)


class _Pace:
    """Delays each chunk until its last sample would have been measured. Gaps take no time."""

    def __init__(self, speed: float) -> None:
        self._speed = speed
        self._due: float | None = None
        self._reached_gps = -math.inf

    async def until_measured(self, chunk: Chunk) -> None:
        if self._speed and (end := chunk.gps_end) > self._reached_gps:
            now = asyncio.get_running_loop().time()
            seconds = end - max(chunk.gps_start, self._reached_gps)
            self._due = (now if self._due is None else self._due) + seconds / self._speed
            self._reached_gps = end
            await asyncio.sleep(self._due - now)
