"""Samples from an MQTT broker, each message acknowledged only once it cannot be lost."""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from hashlib import sha256
from typing import Literal, NamedTuple

import aiomqtt
from pydantic import Field

from streampsd.core.errors import InputError
from streampsd.feeds.intake import Intake
from streampsd.feeds.protocol import FeedSettings, Sink
from streampsd.feeds.topics import Topics, check_axes, topic_filters
from streampsd.mqtt import message
from streampsd.mqtt.broker import Broker, keep_connected, until_lost
from streampsd.mqtt.receiver import Received, Receiver
from streampsd.settings.selection import MessageLayout, Selection

MOST_WAITING_BYTES = 64 * 2**20
"""The feed holds at most this much of messages that the sink has not yet made safe."""

_BOOKKEEPING_BYTES = 1024
_FILTERS_AT_ONCE = 200


class MqttSettings(Broker, FeedSettings):
    kind: Literal["mqtt"] = "mqtt"
    client_id: str | None = Field(default=None, min_length=1)
    publish: bool = True
    message: MessageLayout | None = None

    def check(self, selection: Selection) -> None:
        if selection.gate is not None:
            raise InputError(
                "an mqtt feed takes no gate: gate the channel in the feeder, "
                'or send "observing": false'
            )
        if selection.channel is not None:
            message.check_channel(selection.channel)
        check_axes(self._with_layout(selection))

    def create(self, selections: Sequence[Selection], identity: str) -> "MqttFeed":
        self.check_access()
        # 23 letters and digits are what every broker must take.
        client_id = self.client_id or f"streampsd{sha256(identity.encode()).hexdigest()[:14]}"
        selections = [self._with_layout(each) for each in selections]
        return MqttFeed(self, topic_filters(selections), client_id, Topics(selections))

    def _with_layout(self, selection: Selection) -> Selection:
        layout = selection.message.over(self.message) if selection.message else self.message
        return selection.model_copy(update={"message": layout})


@dataclass
class MqttFeed:
    broker: Broker
    filters: list[str]
    client_id: str
    topics: Topics
    stale: Sequence[str] = ()
    """The broker's session may still hold these filters, which are no longer wanted."""
    _changed: asyncio.Event = field(default_factory=asyncio.Event, init=False)
    _intake: Intake | None = field(default=None, init=False)

    def follow(self, other: "MqttFeed") -> None:
        """Takes over another feed's channels on the live connection, so that nothing is missed."""
        self.stale = sorted({*self.stale, *self.filters, *other.stale} - {*other.filters})
        self.filters, self.topics = other.filters, other.topics
        if self._intake is not None:
            self._intake.topics = other.topics
        self._changed.set()

    async def run(self, sink: Sink) -> None:
        sink.set_ready(False)
        intake = self._intake = Intake(self.topics, sink)
        try:
            await keep_connected(
                self.broker.url, "samples in", partial(self._session, sink, intake)
            )
        finally:
            intake.close()

    async def _session(self, sink: Sink, intake: Intake, connected: Callable[[], None]) -> None:
        inbox = _Inbox(intake)
        inbox.receiver = Receiver(self.broker, self.client_id, inbox.take)
        client = inbox.receiver.client
        try:
            async with client, asyncio.TaskGroup() as tasks:
                tasks.create_task(until_lost(client))
                tasks.create_task(inbox.acknowledge_in_order())
                granted = await self._subscribe(client, set())
                connected()
                sink.set_ready(True)
                while True:
                    await self._changed.wait()
                    granted = await self._subscribe(client, granted)
        except* (aiomqtt.MqttError, OSError):
            sink.set_ready(False)
            # The broker will send them again, so a stalled sink would hold ever more copies.
            await inbox.settle()
            raise
        finally:
            sink.set_ready(False)

    async def _subscribe(self, client: aiomqtt.Client, granted: set[str]) -> set[str]:
        """Brings the session's filters up to date, the new ones first, and gives them.

        The broker answers only after it has sent the session's backlog, which may take any time.
        The keep-alive finds a dead link.
        """
        self._changed.clear()
        wanted = set(self.filters)
        stale = {*self.stale} - wanted
        for filters in _in_groups(wanted - granted):
            codes = await client.subscribe([(each, 1) for each in filters], timeout=math.inf)
            for each, code in zip(filters, codes, strict=True):
                if code != 1:
                    raise aiomqtt.MqttError(f"the broker refuses {each} at QoS 1")
        for filters in _in_groups(stale):
            await client.unsubscribe(filters, timeout=math.inf)
        self.stale = [each for each in self.stale if each not in stale]
        return wanted


def _in_groups(filters: set[str]) -> Iterator[list[str]]:
    ordered = sorted(filters)
    for first in range(0, len(ordered), _FILTERS_AT_ONCE):
        yield ordered[first : first + _FILTERS_AT_ONCE]


class _Waiting(NamedTuple):
    id: int
    qos: int
    size: int
    promises: list[asyncio.Future[None]]
    """There is one for each chunk, and none if the message is skipped."""


class _Inbox:
    """It holds one connection's messages, from their arrival to their acknowledgement."""

    receiver: Receiver

    def __init__(self, intake: Intake) -> None:
        self._intake = intake
        self._waiting: deque[_Waiting] = deque()
        self._bytes = 0
        self._arrived = asyncio.Event()
        self._fault: Exception | None = None

    def take(self, received: Received) -> None:
        """After a fault, messages are left unacknowledged, for the broker to send again."""
        if self._fault is not None or self._bytes > MOST_WAITING_BYTES:
            if received.qos == 0:
                self._intake.overflow(received)
                return
            self._fault = self._fault or aiomqtt.MqttError("too many messages are in flight")
        else:
            try:
                self._enter(received)
            except Exception as error:
                self._fault = error
        self._arrived.set()

    def _enter(self, received: Received) -> None:
        promises, size = self._intake.take(received)
        size += _BOOKKEEPING_BYTES * max(len(promises), 1)
        self._waiting.append(_Waiting(received.id, received.qos, size, promises))
        self._bytes += size
        if self._bytes > MOST_WAITING_BYTES / 4:
            self.receiver.shut()

    async def acknowledge_in_order(self) -> None:
        while True:
            while self._waiting:
                for safe in self._waiting[0].promises:
                    # The sink may share one future between messages, so it is never cancelled.
                    await asyncio.shield(safe)
                done = [self._waiting.popleft()]
                while self._waiting and all(map(_is_kept, self._waiting[0].promises)):
                    done.append(self._waiting.popleft())
                self.receiver.acknowledge((each.id, each.qos) for each in done)
                self._bytes -= sum(each.size for each in done)
                if self._bytes <= MOST_WAITING_BYTES / 8:
                    self.receiver.open()
            if self._fault is not None:
                raise self._fault
            self._arrived.clear()
            await self._arrived.wait()

    async def settle(self) -> None:
        self._fault = self._fault or aiomqtt.MqttError("the connection was lost")
        futures = {safe for each in self._waiting for safe in each.promises}
        await asyncio.shield(asyncio.gather(*futures, return_exceptions=True))


def _is_kept(promise: asyncio.Future[None]) -> bool:
    return promise.done() and not promise.cancelled() and promise.exception() is None
