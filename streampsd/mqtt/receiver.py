"""An aiomqtt client with manual acknowledgement and flow control.

It uses private parts of aiomqtt and paho, which have no public way to do this. The feed's tests
check each part against a real broker.
"""

import asyncio
import io
import ssl
import struct
from collections.abc import Callable, Iterable
from typing import NamedTuple

import aiomqtt
import paho.mqtt.client as paho
from paho.mqtt.enums import MQTTErrorCode

from streampsd.mqtt import message
from streampsd.mqtt.broker import Broker

_LEAST_READ_BYTES, _MOST_READ_BYTES = 2**17, 2**20
_TOPIC_BYTES = 2**17
LONGEST_PAUSE_SECONDS = 3.0
# The packet's type, the length of the rest, and the message's id.
_ACKNOWLEDGEMENT = struct.Struct("!BBH")


class Received(NamedTuple):
    topic: str
    payload: bytes
    id: int
    qos: int
    retain: bool


class Receiver:
    """A client with a persistent session, which passes messages to `take` unacknowledged."""

    def __init__(self, broker: Broker, client_id: str, take: Callable[[Received], None]) -> None:
        class PassThrough(asyncio.Queue[aiomqtt.Message]):
            """Replaces aiomqtt's queue, which either grows without bound or discards messages."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                take(Received(item.topic.value, item.payload, item.mid, item.qos, item.retain))

        self.client = broker.client(
            identifier=client_id, clean_session=False, queue_type=PassThrough
        )
        self._take = take
        self._timer: asyncio.TimerHandle | None = None
        self._paused = self._may_receive = False
        self._buffer, self._buffered = io.BytesIO(), 0
        inner = self._inner = self.client._client
        inner.manual_ack_set(True)
        self._receive, self._read_packet = inner._sock_recv, inner.loop_read
        self._paho_handle_publish = inner._handle_publish
        vars(inner).update(
            _sock_recv=self._next_bytes,
            loop_read=self._read_packets,
            _handle_publish=self._handle_publish,
        )

    def acknowledge(self, messages: Iterable[tuple[int, int]]) -> None:
        """Acknowledges messages, given as (id, QoS), in a single write."""
        packets = b"".join(
            _ACKNOWLEDGEMENT.pack(paho.PUBACK if qos == 1 else paho.PUBCOMP, 2, number)
            for number, qos in messages
            if qos
        )
        if packets:
            self._inner._packet_queue(paho.PUBACK, packets, 0, 1)

    def pause_reading(self) -> None:
        """Stops reading, so that TCP holds the broker back.

        Mosquitto 2.0 overruns its own limit on messages in flight once it has a long queue.
        The pause is brief, since the broker's answers to pings must be read too.
        """
        if self._timer is None and (link := self._inner.socket()) is not None:
            loop = asyncio.get_running_loop()
            loop.remove_reader(link.fileno())
            self._timer, self._paused = loop.call_later(LONGEST_PAUSE_SECONDS, self._listen), True

    def resume_reading(self) -> None:
        """Resumes reading, and allows `pause_reading` to take effect again."""
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
            self._listen()

    def _listen(self) -> None:
        self._paused = False
        if (link := self._inner.socket()) is not None:
            loop = asyncio.get_running_loop()
            loop.add_reader(link.fileno(), self._read)
            # Bytes that are already in our buffer will not make the socket readable.
            loop.call_soon(self._read)

    def _read(self) -> None:
        """This does the work of aiomqtt's own reader, which cannot be put back."""
        inner, ended = self._inner, self.client._disconnected
        try:
            inner.loop_read()
            while isinstance(link := inner.socket(), ssl.SSLSocket) and link.pending():
                inner.loop_read()
        except Exception as error:
            if not ended.done():
                ended.set_exception(error)

    def _read_packets(self) -> MQTTErrorCode:
        """Handles all that one read of the socket brings, where paho would take one packet."""
        self._may_receive = True
        code = self._read_packet()
        while not code and self._buffered and not self._paused:
            code = self._read_packet()
        return code

    def _next_bytes(self, count: int) -> bytes:
        """Buffers the socket for paho, which reads a packet's first bytes one at a time."""
        if not self._buffered:
            # A flood must leave the event loop time for its other work.
            if not self._may_receive:
                raise BlockingIOError
            self._may_receive = False
            # Truncate an oversized packet to just over the limit, so that it is rejected. paho
            # would hold three copies of up to 256 MB, and the broker would resend it after each
            # crash.
            del self._inner._in_packet["packet"][message.MOST_BYTES + _TOPIC_BYTES :]
            data = self._receive(min(max(count, _LEAST_READ_BYTES), _MOST_READ_BYTES))
            self._buffer, self._buffered = io.BytesIO(data), len(data)
        data = self._buffer.read(count)
        self._buffered -= len(data)
        return data

    def _handle_publish(self) -> MQTTErrorCode:
        """Parses an MQTT 3.1.1 PUBLISH packet at QoS 0 or 1, skipping paho's message objects."""
        flags, packet = self._inner._in_packet["command"], self._inner._in_packet["packet"]
        qos, topic_end = flags >> 1 & 3, 2 + int.from_bytes(packet[:2])
        start = topic_end + 2 * qos
        if qos > 1 or start > len(packet):
            return self._paho_handle_publish()
        topic, payload = packet[2:topic_end].decode(), bytes(memoryview(packet)[start:])
        number = int.from_bytes(packet[topic_end:start])
        self._take(Received(topic, payload, number, qos, bool(flags & 1)))
        return MQTTErrorCode.MQTT_ERR_SUCCESS
