"""Plain MQTT clients that share no code with ours, to stand at the other end of a broker."""

import queue
from contextlib import contextmanager

import paho.mqtt.client as paho

PATIENCE = 60


@contextmanager
def _connected(broker, client):
    client.connect("127.0.0.1", broker.port)
    client.loop_start()
    try:
        yield client
    finally:
        client.disconnect()
        client.loop_stop()


def send_raw(broker, messages, qos=1):
    """Each message is (topic, payload)."""
    with _connected(broker, paho.Client(paho.CallbackAPIVersion.VERSION2)) as client:
        for receipt in [client.publish(topic, payload, qos) for topic, payload in messages]:
            receipt.wait_for_publish(PATIENCE)


@contextmanager
def subscribed(broker, topic):
    """Gives a function that waits for the next message. The session outlives a restart."""
    arrived, granted = queue.Queue(), queue.Queue()
    client = paho.Client(
        paho.CallbackAPIVersion.VERSION2, f"test{id(arrived)}", clean_session=False
    )
    client.reconnect_delay_set(0.1, 0.1)
    client.on_message = lambda _, __, message: arrived.put(message)
    client.on_subscribe = lambda *_: granted.put(True)
    with _connected(broker, client):
        client.subscribe(topic, 1)
        granted.get(timeout=PATIENCE)
        yield lambda: arrived.get(timeout=PATIENCE)
