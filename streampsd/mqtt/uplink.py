"""Samples on their way to an MQTT broker, in order, each kept until the broker has it."""

import asyncio
import logging
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from streampsd.core.errors import StreampsdError
from streampsd.core.samples import Chunk
from streampsd.mqtt import message
from streampsd.mqtt.broker import Broker, until_lost
from streampsd.mqtt.sender import LEAST_MESSAGE_BYTES, Sender
from streampsd.mqtt.transmitter import Transmitter, transmitter

_AT_ONCE = 100
_HEADER_BYTES = 128
"""No header that `message.encode` writes is longer."""

log = logging.getLogger(__name__)


class Refused(StreampsdError):
    """The broker has answered that it does not take a channel's messages."""

    cure = "let this user write the topic in the broker's access list, and check its limits"


def pieces(chunk: Chunk, most_bytes: int, seconds: float = math.inf) -> Iterator[Chunk]:
    """Cuts a chunk into messages, none longer than `seconds` unless it is a single sample."""
    most = min((most_bytes - _HEADER_BYTES) // chunk.samples.itemsize, message.MOST_SAMPLES)
    size = max(round(min(seconds * chunk.sample_rate, most)), 1)
    return chunk.parts(size)


@dataclass(frozen=True)
class _Queued:
    channel: str
    payload: bytes
    delivered: asyncio.Future[None]
    """All the messages of one chunk share it."""
    last: bool

    @property
    def topic(self) -> str:
        return message.topic(message.DATA, self.channel)


class Uplink:
    """A queue of messages for a broker. After a reconnection, unconfirmed ones are sent again."""

    def __init__(self, broker: Broker) -> None:
        self.set_broker(broker)
        self._queue: deque[_Queued] = deque()
        self._added = asyncio.Event()

    def set_broker(self, broker: Broker) -> None:
        """Sends the next session, with all queued messages, to this broker."""
        self.broker = broker if isinstance(broker, Sender) else Sender(**dict(broker))
        self.most_bytes = self.broker.max_message_bytes

    def put(self, chunk: Chunk) -> asyncio.Future[None]:
        """The result is done once the broker has the chunk, or fails with Refused.

        Raises Rejected if no daemon would take the chunk.
        """
        delivered = asyncio.get_running_loop().create_future()
        self._queue += self._packed(chunk, delivered, last=True)
        self._added.set()
        return delivered

    async def session(self, connected: Callable[[], None]) -> None:
        async with transmitter(self.broker) as link:
            connected()
            try:
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(until_lost(link.client))
                    tasks.create_task(self._send_all(link))
            finally:
                if link.too_large and self._queue:
                    self._shrink(len(self._queue[0].payload) // 2)

    def _packed(self, chunk: Chunk, delivered: asyncio.Future[None], last: bool) -> list[_Queued]:
        payloads = [message.encode(each) for each in [*pieces(chunk, self.most_bytes)] or [chunk]]
        return [
            _Queued(chunk.channel, payload, delivered, last and count == len(payloads))
            for count, payload in enumerate(payloads, start=1)
        ]

    def _shrink(self, most_bytes: int) -> None:
        """Cuts all that waits into smaller messages."""
        self.most_bytes = max(min(most_bytes, self.most_bytes), LEAST_MESSAGE_BYTES)
        fields = {"broker": self.broker.url, "max_message_bytes": self.most_bytes}
        log.warning("the broker needs smaller messages, so they are cut smaller", extra=fields)
        self._queue = deque(
            smaller
            for each in self._queue
            for smaller in self._packed(
                message.decode(each.channel, each.payload), each.delivered, each.last
            )
        )

    async def _send_all(self, link: Transmitter) -> None:
        proven_bytes = 0
        while True:
            while not self._queue:
                self._added.clear()
                await self._added.wait()
            batch = self._next_batch(min(_AT_ONCE, link.most_in_flight), proven_bytes)
            if len(batch[0].payload) > (room := link.room(batch[0].topic)) >= LEAST_MESSAGE_BYTES:
                self._shrink(room)
                continue
            async with asyncio.TaskGroup() as tasks:
                answers = [tasks.create_task(link.send(each.topic, each.payload)) for each in batch]
            for queued, answer in zip(batch, answers, strict=True):
                self._queue.popleft()
                self._settle(queued, answer.result())
                if answer.result() is None:
                    proven_bytes = max(proven_bytes, len(queued.payload))

    def _next_batch(self, most: int, proven_bytes: int) -> list[_Queued]:
        """A message larger than any that the broker has taken goes alone.

        If it were refused and then split, smaller messages in its batch would have overtaken it.
        """
        batch: list[_Queued] = []
        for queued in self._queue:
            if len(batch) == most or len(queued.payload) > proven_bytes:
                break
            batch.append(queued)
        return batch or [self._queue[0]]

    def _settle(self, queued: _Queued, refusal: str | None) -> None:
        if queued.delivered.done():
            return
        if refusal is not None:
            cause = f"the broker at {self.broker.url} refuses {queued.topic}: {refusal}"
            queued.delivered.set_exception(Refused(cause))
        elif queued.last:
            queued.delivered.set_result(None)
