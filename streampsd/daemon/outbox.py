"""Events and the newest rolling PSD on their way out over MQTT. No caller ever waits."""

import asyncio
import json
import logging
import math
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from itertools import islice

import aiomqtt
from pydantic_core import to_json

from streampsd.core.events import Event
from streampsd.core.rows import QUANTILES, Result
from streampsd.feeds.mqtt import MqttSettings
from streampsd.feeds.protocol import FeedSettings
from streampsd.mqtt import message
from streampsd.mqtt.broker import Broker, keep_connected, until_lost

MOST_EVENTS = 10_000
"""That wait for one broker. Past this the oldest go, and stay in the store only."""

_AT_ONCE = 16
_PAUSE_SECONDS = 0.2

log = logging.getLogger(__name__)


class Outbox:
    """An MQTT feed's broker gets its own monitors' results, and those of feeds with no broker."""

    def __init__(self, feeds: Mapping[str, FeedSettings]) -> None:
        brokers = {name: feed for name, feed in feeds.items() if isinstance(feed, MqttSettings)}
        self._outlets = {name: _Outlet(feed) for name, feed in brokers.items() if feed.publish}
        self._routes = {
            name: [self._outlets[to] for to in self._outlets if to == name or name not in brokers]
            for name in feeds
        }

    def send(
        self, feed: str, monitor: str, events: Iterable[Event], latest: Result | None = None
    ) -> None:
        """`latest` gives the rolling PSD. Its own events go out only if they are in `events`."""
        events = list(events)
        for outlet in self._routes.get(feed, ()):
            outlet.add(monitor, events, latest)

    async def run(self) -> None:
        """Until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            for outlet in self._outlets.values():
                tasks.create_task(keep_connected(outlet.broker.url, "results out", outlet.session))

    async def drain(self, seconds: float = 3.0) -> None:
        """Before `run` is cancelled: give connected brokers a moment to take what is left."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                for outlet in self._outlets.values():
                    await outlet.idle.wait()


def psd_payload(monitor: str, result: Result) -> bytes:
    row, frequencies = result.row, result.frequencies
    step = float(frequencies[-1] - frequencies[0]) / (len(frequencies) - 1)
    # Several times faster than the json module on thousands of floats.
    return to_json(
        {
            "version": 1,
            "monitor": monitor,
            "gps_start": float(row.gps_start),
            "pool_segments": int(row.pool_segments),
            "flags": [str(flag.name).lower() for flag in row.flags],
            "frequency_start": float(frequencies[0]),
            "frequency_step": step,
            "log10_psd": row.log10_rolling_psd[QUANTILES.index(0.5)]
            .astype(float)
            .round(3)
            .tolist(),
        },
        inf_nan_mode="null",
    )


class _Outlet:
    def __init__(self, broker: Broker) -> None:
        self.broker = broker
        self.idle = asyncio.Event()
        """Set while nothing waits, or nothing can be sent."""
        self.idle.set()
        self._events: deque[Event] = deque(maxlen=MOST_EVENTS)
        self._latest: dict[str, Result] = {}
        self._added = asyncio.Event()
        self._dropping = self._refused = False

    def add(self, monitor: str, events: list[Event], latest: Result | None) -> None:
        if len(self._events) + len(events) > MOST_EVENTS and not self._dropping:
            self._dropping = True
            log.warning("old events will not reach the broker", extra={"broker": self.broker.url})
        self._events.extend(events)
        if latest is not None:
            self._latest[monitor] = latest
        self._added.set()
        if not self._refused:
            self.idle.clear()

    async def session(self, connected: Callable[[], None]) -> None:
        try:
            async with self.broker.client() as client, asyncio.TaskGroup() as tasks:
                connected()
                self._refused = False
                tasks.create_task(until_lost(client))
                tasks.create_task(self._send_all(client))
        finally:
            self._refused = True
            self.idle.set()

    async def _send_all(self, client: aiomqtt.Client) -> None:
        while True:
            self._added.clear()
            await self._send_events(client)
            waiting = list(self._latest)
            for first in range(0, len(waiting), _AT_ONCE):
                async with asyncio.TaskGroup() as tasks:
                    for monitor in waiting[first : first + _AT_ONCE]:
                        tasks.create_task(self._send_psd(client, monitor))
                await self._send_events(client)
            if not self._added.is_set():
                self.idle.set()
            # A monitor that is catching up makes spectra faster than anyone needs them.
            await asyncio.sleep(_PAUSE_SECONDS)
            await self._added.wait()

    async def _send_events(self, client: aiomqtt.Client) -> None:
        while self._events:
            batch = list(islice(self._events, _AT_ONCE))
            async with asyncio.TaskGroup() as tasks:
                for event in batch:
                    topic = message.topic(message.EVENTS, event.monitor)
                    payload = json.dumps(event.to_json())
                    tasks.create_task(client.publish(topic, payload, qos=1, timeout=math.inf))
            for event in batch:
                # Unless it was pushed out meanwhile.
                if self._events and self._events[0] is event:
                    self._events.popleft()
        self._dropping = False

    async def _send_psd(self, client: aiomqtt.Client, monitor: str) -> None:
        result = self._latest[monitor]
        topic = message.topic(message.PSD, monitor)
        await client.publish(
            topic, psd_payload(monitor, result), qos=1, retain=True, timeout=math.inf
        )
        if self._latest[monitor] is result:
            del self._latest[monitor]
