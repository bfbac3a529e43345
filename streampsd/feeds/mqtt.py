"""Samples from an MQTT broker, each message acknowledged only once it cannot be lost."""

import asyncio
import re
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from hashlib import sha256
from typing import Literal

import aiomqtt
from pydantic import Field

from streampsd.core.errors import InputError
from streampsd.feeds.protocol import Feed, FeedSettings, Sink
from streampsd.mqtt import message
from streampsd.mqtt.broker import Broker, keep_connected, until_lost
from streampsd.mqtt.receiver import Acknowledge, Valve, receiver
from streampsd.settings.selection import Selection

MOST_WAITING_BYTES = 64 * 2**20
"""Of messages that the sink has not yet made safe."""

_BOOKKEEPING_BYTES = 1024
_FILTERS_AT_ONCE = 200


class MqttSettings(Broker, FeedSettings):
    kind: Literal["mqtt"] = "mqtt"
    client_id: str | None = Field(default=None, min_length=1)
    publish: bool = True

    def check(self, selection: Selection) -> None:
        if selection.gate is not None:
            raise InputError(
                "an mqtt feed takes no gate: gate the channel in the feeder, "
                'or send "observing": false'
            )
        if selection.channel is not None:
            message.check_channel(selection.channel)

    def create(self, selections: Sequence[Selection], identity: str) -> Feed:
        self.check_access()
        # 23 letters and digits are what every broker must take.
        client_id = self.client_id or f"streampsd{sha256(identity.encode()).hexdigest()[:14]}"
        return MqttFeed(self, topic_filters(selections), client_id)


def topic_filters(selections: Sequence[Selection]) -> list[str]:
    """MQTT's wildcards stand for whole levels, so a pattern takes all under its fixed levels."""
    stems = {
        message.topic(message.DATA, re.sub(r"[^/]*([*?\[].*)?$", "", each.pattern, count=1))
        for each in selections
        if each.pattern
    }
    exact = {message.topic(message.DATA, each.channel) for each in selections if each.channel}
    # A broker may send a message once for each filter that it matches.
    return sorted(
        {f"{stem}#" for stem in stems if not stem.startswith(tuple(stems - {stem}))}
        | {topic for topic in exact if not topic.startswith(tuple(stems))}
    )


@dataclass(frozen=True)
class MqttFeed:
    broker: Broker
    filters: list[str]
    client_id: str

    async def run(self, sink: Sink) -> None:
        sink.set_ready(False)
        await keep_connected(self.broker.url, "samples in", partial(self._session, sink))

    async def _session(self, sink: Sink, connected: Callable[[], None]) -> None:
        inbox = _Inbox(sink)
        client, acknowledge = receiver(self.broker, self.client_id, inbox.take)
        inbox.valve = Valve(client)
        try:
            async with client, asyncio.TaskGroup() as tasks:
                tasks.create_task(until_lost(client))
                tasks.create_task(inbox.acknowledge_in_order(acknowledge))
                await self._subscribe(client)
                connected()
                sink.set_ready(True)
        except* (aiomqtt.MqttError, OSError):
            sink.set_ready(False)
            # The broker will send them again, so a stalled sink would hold ever more copies.
            await inbox.settle()
            raise
        finally:
            sink.set_ready(False)

    async def _subscribe(self, client: aiomqtt.Client) -> None:
        for first in range(0, len(self.filters), _FILTERS_AT_ONCE):
            filters = self.filters[first : first + _FILTERS_AT_ONCE]
            granted = await client.subscribe([(each, 1) for each in filters])
            for each, code in zip(filters, granted, strict=True):
                if code != 1:
                    raise aiomqtt.MqttError(f"the broker refuses {each} at QoS 1")


@dataclass(frozen=True)
class _Waiting:
    id: int
    qos: int
    size: int
    safe: asyncio.Future[None] | None
    """None for a message that is skipped."""


class _Inbox:
    """One connection's messages, from their arrival to their acknowledgement."""

    valve: Valve

    def __init__(self, sink: Sink) -> None:
        self._sink = sink
        self._waiting: deque[_Waiting] = deque()
        self._bytes = 0
        self._arrived = asyncio.Event()
        self._fault: Exception | None = None

    def take(self, received: aiomqtt.Message) -> None:
        """After a fault, messages are left unacknowledged, for the broker to send again."""
        if self._fault is not None or self._bytes > MOST_WAITING_BYTES:
            if received.qos == 0:
                self._sink.reject("overflow", "messages at QoS 0 come faster than they are stored")
                return
            self._fault = self._fault or aiomqtt.MqttError("too many messages are in flight")
        else:
            try:
                self._enter(received)
            except Exception as error:
                self._fault = error
        self._arrived.set()

    def _enter(self, received: aiomqtt.Message) -> None:
        safe, size = None, _BOOKKEEPING_BYTES
        topic, payload = received.topic.value, received.payload
        channel = message.channel_of(topic)
        # The session may still hold the subscriptions of earlier settings.
        if topic.startswith(message.DATA):
            try:
                message.check_channel(channel)
                if self._sink.wants(channel):
                    chunk = message.decode(channel, payload)
                    size += max(len(payload), chunk.samples.nbytes)
                    safe = asyncio.ensure_future(self._sink.put(chunk))
            except message.Rejected as error:
                self._sink.reject(error.reason, f"{channel[:80]!r}: {error}")
        self._waiting.append(_Waiting(received.mid, received.qos, size, safe))
        self._bytes += size
        if self._bytes > MOST_WAITING_BYTES / 4:
            self.valve.shut()

    async def acknowledge_in_order(self, acknowledge: Acknowledge) -> None:
        while True:
            while self._waiting:
                first = self._waiting[0]
                if first.safe is not None:
                    # The sink may share one future between messages, so it is never cancelled.
                    await asyncio.shield(first.safe)
                acknowledge(first.id, first.qos)
                self._bytes -= self._waiting.popleft().size
                if self._bytes <= MOST_WAITING_BYTES / 8:
                    self.valve.open()
            if self._fault is not None:
                raise self._fault
            self._arrived.clear()
            await self._arrived.wait()

    async def settle(self) -> None:
        self._fault = self._fault or aiomqtt.MqttError("the connection was lost")
        futures = {each.safe for each in self._waiting if each.safe is not None}
        await asyncio.shield(asyncio.gather(*futures, return_exceptions=True))
