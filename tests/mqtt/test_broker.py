import asyncio
from contextlib import suppress

import aiomqtt
import pytest

from streampsd.mqtt.broker import Broker, until_lost


def test_a_socket_that_closes_with_a_write_pending_is_never_watched(broker):
    faults = []

    async def scenario():
        asyncio.get_running_loop().set_exception_handler(lambda _, fault: faults.append(fault))
        with suppress(aiomqtt.MqttError):
            async with Broker(url=broker.url).client() as client:
                await client.publish("t", b"", qos=1)
                client._client.publish("t", b"x")
                client._client._sock_close()
                client.timeout = 0.1
                await asyncio.sleep(0.05)

    asyncio.run(scenario())
    assert faults == []


def test_a_fault_in_reading_closes_the_socket(broker):
    def fail(*_):
        raise ValueError("an odd packet")

    async def scenario():
        with pytest.raises(aiomqtt.MqttError):
            async with Broker(url=broker.url).client() as client:
                link, client._client.on_publish = client._client.socket(), fail
                client._client.publish("t", b"", qos=1)
                await until_lost(client)
        assert link.fileno() == -1

    asyncio.run(scenario())
