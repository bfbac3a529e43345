"""An aiomqtt client that receives as a daemon must.

It reaches behind aiomqtt and paho, which have no public way to do this, as `transmitter` does.
The feed's tests pin each part against a real broker.
"""

import asyncio
import ssl
from collections.abc import Callable

import aiomqtt
import paho.mqtt.client as paho

from streampsd.mqtt import message
from streampsd.mqtt.broker import Broker

Acknowledge = Callable[[int, int], object]
"""It takes a message's id and QoS."""

_READ_BYTES = 2**20
_TOPIC_BYTES = 2**17
_SHUT_SECONDS = 3.0


def receiver(
    broker: Broker, client_id: str, take: Callable[[aiomqtt.Message], None]
) -> tuple[aiomqtt.Client, Acknowledge]:
    """Its session persists. It hands each message to `take` at once, and acknowledges none."""

    class Handing(asyncio.Queue[aiomqtt.Message]):
        """It stands in for a queue that would either grow without bound or discard."""

        def put_nowait(self, item: aiomqtt.Message) -> None:
            take(item)

    client = broker.client(identifier=client_id, clean_session=False, queue_type=Handing)
    inner = client._client
    inner.manual_ack_set(True)
    _cut_oversized(inner)
    return client, inner.ack


class Valve:
    """Stops reading for a moment, so that TCP holds the broker back.

    Mosquitto 2.0 overruns its own limit on messages in flight once it has a long queue.
    """

    def __init__(self, client: aiomqtt.Client) -> None:
        self._client = client
        self._timer: asyncio.TimerHandle | None = None

    def shut(self) -> None:
        """It stays shut only briefly, since the broker's answers to pings must be read too."""
        if self._timer is None and (link := self._client._client.socket()) is not None:
            loop = asyncio.get_running_loop()
            loop.remove_reader(link.fileno())
            self._timer = loop.call_later(_SHUT_SECONDS, self._listen)

    def open(self) -> None:
        """Only after this can it be shut again."""
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
            self._listen()

    def _listen(self) -> None:
        if (link := self._client._client.socket()) is not None:
            asyncio.get_running_loop().add_reader(link.fileno(), self._read)

    def _read(self) -> None:
        """This does the work of aiomqtt's own reader, which cannot be put back."""
        inner, ended = self._client._client, self._client._disconnected
        try:
            inner.loop_read()
            while isinstance(link := inner.socket(), ssl.SSLSocket) and link.pending():
                inner.loop_read()
        except Exception as error:
            if not ended.done():
                ended.set_exception(error)


def _cut_oversized(client: paho.Client) -> None:
    """Keep only enough of such a message to refuse it.

    paho would hold three copies of up to 256 MB. A daemon that died of that would be sent the
    same message after every restart.
    """
    receive = client._sock_recv

    def receive_and_cut(bufsize: int) -> bytes:
        del client._in_packet["packet"][message.MOST_BYTES + _TOPIC_BYTES :]
        return receive(min(bufsize, _READ_BYTES))

    client._sock_recv = receive_and_cut  # type: ignore[method-assign]
