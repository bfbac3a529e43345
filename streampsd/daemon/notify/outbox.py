"""Publishes events, spectra, whitened data and monitor states over MQTT. It never blocks."""

import asyncio
import json
import logging
import math
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from hashlib import sha256
from itertools import islice

import aiomqtt
import numpy as np
from numpy.typing import NDArray
from pydantic_core import to_json

from streampsd.core.arrays import Floats
from streampsd.core.events import Event
from streampsd.core.rows import QUANTILES, Result, Whitened
from streampsd.core.samples import Chunk
from streampsd.feeds.protocol import FeedSettings
from streampsd.mqtt import message
from streampsd.mqtt.broker import Broker, keep_connected, until_lost

MOST_EVENTS = 10_000
"""The most events queued for one broker. Beyond it the oldest are dropped, but remain stored."""
MOST_WHITENED_BYTES = 64 * 2**20
"""The most whitened data queued for one broker. Beyond it the oldest are dropped."""
STATE = "streampsd/state/"
DAEMON = "streampsd/daemon/"

_AT_ONCE = 16
"""So many messages are sent before their acknowledgements are awaited."""
_PAUSE_SECONDS = 0.1
_DRAIN_SECONDS = 3.0
_MOST_TABLED = 60
"""The lookup table covers log10 PSD values within this of zero. Strain reaches -48."""

log = logging.getLogger(__name__)


class Outbox:
    """Routes results to the broker of the monitor's feed, or to every broker if it has none."""

    def __init__(self, feeds: Mapping[str, FeedSettings], identity: str = "") -> None:
        """`identity` is the same after a restart, and no other daemon has it."""
        self._daemon = sha256(identity.encode()).hexdigest()[:8]
        self._queues: dict[str, _BrokerQueue] = {}
        self._routes: dict[str, list[_BrokerQueue]] = {}
        self._states: dict[str, tuple[str, bytes]] = {}
        self._changed = asyncio.Event()
        self.apply_settings(feeds)

    def apply_settings(self, feeds: Mapping[str, FeedSettings]) -> None:
        """Applies new settings. A broker that remains keeps its queue."""
        brokers = {name: feed.broker for name, feed in feeds.items() if feed.broker}
        before, self._queues = self._queues, {}
        for name, broker in brokers.items():
            if name in before and before[name].broker == broker:
                self._queues[name] = before[name]
            elif feeds[name].publishes_results:
                self._queues[name] = _BrokerQueue(broker, self._daemon, name)
                if name in before:
                    self._queues[name].take_over(before[name])
        self._routes = {
            name: [self._queues[to] for to in self._queues if to == name or name not in brokers]
            for name in feeds
        }
        for monitor, (name, payload) in self._states.items():
            for queue in self._routes.get(name, ()):
                queue.retain(message.topic(STATE, monitor), payload)
        self._changed.set()

    def send(
        self, feed: str, monitor: str, events: Iterable[Event], latest: Result | None = None
    ) -> None:
        """Queues `events`, and the rolling PSD of `latest`. The events in `latest` are ignored."""
        events = list(events)
        for queue in self._routes.get(feed, ()):
            queue.add(monitor, events, latest)

    def send_whitened(self, feed: str, monitor: str, whitened: Whitened) -> None:
        """Queues the samples, in the binary form in which samples come in."""
        samples, rate = whitened.samples, whitened.sample_rate
        for first in range(0, len(samples), message.MOST_SAMPLES):
            part = samples[first : first + message.MOST_SAMPLES]
            chunk = Chunk("whitened", whitened.gps_start + first / rate, rate, part)
            with suppress(message.Rejected):  # A rate or a time that no message can hold.
                payload = message.encode(chunk)
                for queue in self._routes.get(feed, ()):
                    queue.add_whitened(message.topic(message.WHITENED, monitor), payload)

    def send_state(
        self, feed: str, monitor: str, state: str, cause: str | None, alarms: Sequence[str]
    ) -> None:
        fields = {"monitor": monitor, "state": state, "cause": cause, "alarms": alarms}
        payload = json.dumps({"version": 1, **fields, "daemon": self._daemon}).encode()
        self._states[monitor] = feed, payload
        for queue in self._routes.get(feed, ()):
            queue.retain(message.topic(STATE, monitor), payload)

    def clear_state(self, monitor: str) -> None:
        """An empty retained message takes the state of a removed monitor off the broker."""
        self._states.pop(monitor, None)
        for queue in self._queues.values():
            if (topic := message.topic(STATE, monitor)) in queue.retained:
                queue.retain(topic, b"")

    async def run(self) -> None:
        """Runs until it is cancelled."""
        running: dict[_BrokerQueue, asyncio.Task[None]] = {}
        async with asyncio.TaskGroup() as tasks:
            while await self._changed.wait():
                self._changed.clear()
                if leaving := [each for each in running if each not in self._queues.values()]:
                    await _announce_stop(leaving, _DRAIN_SECONDS)
                    for queue in leaving:
                        running[queue].cancel()
                    await asyncio.wait([running.pop(queue) for queue in leaving])
                for queue in set(self._queues.values()) - running.keys():
                    link = keep_connected(queue.broker.url, "results out", queue.session)
                    running[queue] = tasks.create_task(link)

    async def drain(self, seconds: float = _DRAIN_SECONDS) -> None:
        """Gives connected brokers a moment to take what is left. Call it before `run` ends."""
        await _announce_stop(list(self._queues.values()), seconds)


async def _announce_stop(queues: Sequence["_BrokerQueue"], seconds: float) -> None:
    """Publishes "stopped", since a clean disconnect cancels the MQTT last will."""
    for queue in queues:
        queue.retain(*queue.daemon_state("stopped"))
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            for queue in queues:
                await queue.idle.wait()


def psd_payload(monitor: str, result: Result) -> bytes:
    row, frequencies = result.row, result.frequencies
    step = float(frequencies[-1] - frequencies[0]) / (len(frequencies) - 1)
    fields = {
        "version": 1,
        "monitor": monitor,
        "gps_start": float(row.gps_start),
        "pool_segments": int(row.pool_segments),
        "flags": [str(flag.name).lower() for flag in row.flags],
        "frequency_start": float(frequencies[0]),
        "frequency_step": step,
    }
    median = _json_list(row.log10_rolling_psd[QUANTILES.index(0.5)].astype(float))
    return b'%s,"log10_psd":%s}' % (to_json(fields)[:-1], median)


def _json_list(values: Floats) -> bytes:
    """Formats values as a JSON list with three decimals, by table lookup for speed."""
    if not np.abs(values).max() < _MOST_TABLED:
        return to_json(values.round(3).tolist(), inf_nan_mode="null")
    places = np.rint(1000 * values).astype(int) + 1000 * _MOST_TABLED
    return b"[%s]" % _numerals()[places].tobytes().replace(b"\0", b"")[:-1]


@cache
def _numerals() -> NDArray[np.bytes_]:
    thousandths = range(-1000 * _MOST_TABLED, 1000 * _MOST_TABLED + 1)
    return np.fromiter((b"%.3f," % (each / 1000) for each in thousandths), "S8")


class _BrokerQueue:
    """Holds what waits for one broker, and sends it while there is a connection."""

    def __init__(self, broker: Broker, daemon: str, feed: str) -> None:
        self.broker = broker
        self.retained: dict[str, bytes] = {}
        """The latest state on each topic. All are sent again after each reconnection."""
        self._unsent: set[str] = set()
        self._daemon = daemon
        # With a fixed id, a new connection replaces a dead one before its last will is sent.
        self._client_id = f"streampsd{daemon}{sha256(feed.encode()).hexdigest()[:6]}"
        self.idle = asyncio.Event()
        """This is set while nothing waits, or nothing can be sent."""
        self.idle.set()
        self._events: deque[Event] = deque(maxlen=MOST_EVENTS)
        self._latest: dict[str, Result] = {}
        self._whitened: deque[tuple[str, bytes]] = deque()
        self._whitened_bytes = 0
        self._dropping_whitened = False
        self._added = asyncio.Event()
        self._dropping = self._refused = False
        self.retain(*self.daemon_state("running"))

    def daemon_state(self, state: str) -> tuple[str, bytes]:
        payload = json.dumps({"version": 1, "daemon": self._daemon, "state": state})
        return DAEMON + self._daemon, payload.encode()

    def take_over(self, other: "_BrokerQueue") -> None:
        self._events.extend(other._events)
        other._events.clear()

    def retain(self, topic: str, payload: bytes) -> None:
        self.retained[topic] = payload
        self._unsent.add(topic)
        self._note_addition()

    def add(self, monitor: str, events: list[Event], latest: Result | None) -> None:
        if len(self._events) + len(events) > MOST_EVENTS and not self._dropping:
            self._dropping = True
            log.warning("old events will not reach the broker", extra={"broker": self.broker.url})
        self._events.extend(events)
        if latest is not None:
            self._latest[monitor] = latest
        self._note_addition()

    def add_whitened(self, topic: str, payload: bytes) -> None:
        self._whitened.append((topic, payload))
        self._whitened_bytes += len(payload)
        while self._whitened_bytes > MOST_WHITENED_BYTES:
            self._whitened_bytes -= len(self._whitened.popleft()[1])
            if not self._dropping_whitened:
                self._dropping_whitened = True
                fields = {"broker": self.broker.url}
                log.warning("old whitened data will not reach the broker", extra=fields)
        self._note_addition()

    def _note_addition(self) -> None:
        self._added.set()
        if not self._refused:
            self.idle.clear()

    async def session(self, connected: Callable[[], None]) -> None:
        will = aiomqtt.Will(*self.daemon_state("lost"), qos=1, retain=True)
        try:
            client = self.broker.client(identifier=self._client_id, will=will)
            async with client, asyncio.TaskGroup() as tasks:
                connected()
                self._unsent = set(self.retained)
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
            await self._send_retained(client)
            await self._send_whitened(client)
            waiting = list(self._latest)
            for first in range(0, len(waiting), _AT_ONCE):
                await self._send_psds(client, waiting[first : first + _AT_ONCE])
                await self._send_events(client)
            if not self._added.is_set():
                self.idle.set()
            # A monitor that is catching up makes spectra faster than anyone needs them.
            await asyncio.sleep(_PAUSE_SECONDS)
            await self._added.wait()

    async def _send_events(self, client: aiomqtt.Client) -> None:
        while self._events:
            batch = list(islice(self._events, _AT_ONCE))
            topics = [message.topic(message.EVENTS, event.monitor) for event in batch]
            payloads = [json.dumps(event.to_json()).encode() for event in batch]
            await _publish(client, zip(topics, payloads, strict=True))
            for event in batch:
                # A full queue may have dropped the event meanwhile.
                if self._events and self._events[0] is event:
                    self._events.popleft()
        self._dropping = False

    async def _send_whitened(self, client: aiomqtt.Client) -> None:
        """Sends about what is waiting now, so that a steady stream cannot hold up the spectra."""
        for _ in range(0, len(self._whitened), _AT_ONCE):
            batch = list(islice(self._whitened, _AT_ONCE))
            await _publish(client, batch)
            for sent in batch:
                if self._whitened and self._whitened[0] is sent:
                    self._whitened_bytes -= len(self._whitened.popleft()[1])
            await self._send_events(client)
        if not self._whitened:
            self._dropping_whitened = False

    async def _send_retained(self, client: aiomqtt.Client) -> None:
        while self._unsent:
            topics = [self._unsent.pop() for _ in range(min(len(self._unsent), _AT_ONCE))]
            await _publish(client, [(each, self.retained[each]) for each in topics], retain=True)
            for topic in topics:
                if not self.retained[topic] and topic not in self._unsent:
                    del self.retained[topic]

    async def _send_psds(self, client: aiomqtt.Client, monitors: list[str]) -> None:
        sent = {name: self._latest[name] for name in monitors}
        messages = [(message.topic(message.PSD, n), psd_payload(n, sent[n])) for n in monitors]
        await _publish(client, messages, retain=True)
        for name, result in sent.items():
            if self._latest[name] is result:
                del self._latest[name]


async def _publish(
    client: aiomqtt.Client, messages: Iterable[tuple[str, bytes]], retain: bool = False
) -> None:
    """Sends each topic and payload at QoS 1, and waits until the broker has them all."""
    async with asyncio.TaskGroup() as tasks:
        for topic, payload in messages:
            tasks.create_task(client.publish(topic, payload, 1, retain, timeout=math.inf))
