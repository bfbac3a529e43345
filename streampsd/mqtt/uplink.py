"""Samples on their way to an MQTT broker, in order, each kept until the broker has it."""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import aiomqtt

from streampsd.core.samples import Chunk
from streampsd.mqtt import message
from streampsd.mqtt.broker import Broker, until_lost

MESSAGE_BYTES = 2**18
"""The most that we put in one message: well within what brokers take by default."""

_AT_ONCE = 100


def pieces(chunk: Chunk, seconds: float = math.inf) -> Iterator[Chunk]:
    """The chunk cut into messages, none longer than `seconds` unless it is a single sample."""
    most = MESSAGE_BYTES // chunk.samples.itemsize
    size = max(round(min(seconds * chunk.sample_rate, most)), 1)
    for first in range(0, len(chunk.samples), size):
        yield replace(
            chunk,
            gps_start=chunk.gps_start + first / chunk.sample_rate,
            samples=chunk.samples[first : first + size],
        )


@dataclass(frozen=True)
class _Parcel:
    topic: str
    payload: bytes
    delivered: asyncio.Future[None] | None
    """Only a chunk's last message has one."""


class Uplink:
    """What a lost connection left unconfirmed, the next `session` sends again."""

    def __init__(self, broker: Broker) -> None:
        self.broker = broker
        self._parcels: deque[_Parcel] = deque()
        self._added = asyncio.Event()

    def put(self, chunk: Chunk) -> asyncio.Future[None]:
        """Done once the broker has the chunk. Raises Rejected if no daemon would take it."""
        delivered = asyncio.get_running_loop().create_future()
        topic = message.topic(message.DATA, chunk.channel)
        *others, last = [message.encode(piece) for piece in list(pieces(chunk)) or [chunk]]
        self._parcels.extend(_Parcel(topic, payload, None) for payload in others)
        self._parcels.append(_Parcel(topic, last, delivered))
        self._added.set()
        return delivered

    async def session(self, connected: Callable[[], None]) -> None:
        async with self.broker.client() as client, asyncio.TaskGroup() as tasks:
            connected()
            tasks.create_task(until_lost(client))
            tasks.create_task(self._send_all(client))

    async def _send_all(self, client: aiomqtt.Client) -> None:
        while True:
            while not self._parcels:
                self._added.clear()
                await self._added.wait()
            batch = list(islice(self._parcels, _AT_ONCE))
            async with asyncio.TaskGroup() as tasks:
                for parcel in batch:
                    # A slow link is no fault, and the keep-alive finds a dead one.
                    tasks.create_task(
                        client.publish(parcel.topic, parcel.payload, qos=1, timeout=math.inf)
                    )
            for parcel in batch:
                self._parcels.popleft()
                if parcel.delivered is not None and not parcel.delivered.done():
                    parcel.delivered.set_result(None)
