"""An aiomqtt client that receives as a daemon must.

This is the only place that reaches behind aiomqtt and paho, which have no public way to do it.
The feed's tests pin each part against a real broker.
"""

import asyncio
from collections.abc import Callable

import aiomqtt
import paho.mqtt.client as paho

from streampsd.feeds import message
from streampsd.feeds.broker import Broker

Acknowledge = Callable[[int, int], object]
"""Takes a message's id and QoS."""

_READ_BYTES = 2**20
_TOPIC_BYTES = 2**17


def receiver(
    broker: Broker, client_id: str, take: Callable[[aiomqtt.Message], None]
) -> tuple[aiomqtt.Client, Acknowledge]:
    """Its session persists. It hands each message to `take` at once, and acknowledges none."""

    class Handing(asyncio.Queue[aiomqtt.Message]):
        """In place of a queue that would either grow without bound or discard."""

        def put_nowait(self, item: aiomqtt.Message) -> None:
            take(item)

    client = broker.client(identifier=client_id, clean_session=False, queue_type=Handing)
    inner = client._client
    inner.manual_ack_set(True)
    _cut_oversized(inner)
    return client, inner.ack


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
