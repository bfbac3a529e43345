"""Many simulated channels, a real Mosquitto and a real daemon, with their costs in view."""

import json
import math
import os
import re
import socket
import struct
import time
from collections import defaultdict
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import paho.mqtt.client as paho
import psutil

from streampsd.demo.simulator import Simulator
from streampsd.mqtt import message
from streampsd.store.state import checkpoint
from streampsd.store.state.checkpoint import Checkpoint
from testbed.broker import Mosquitto
from testbed.daemon import Daemon
from testbed.streams import SEGMENT_SECONDS, START, quiet

NOISE_SECONDS = 1200

_GPS = re.compile(rb'"gps_start":([\d.]+)')


def noise(rate):
    """Detector noise with its lines as float64, or a slow sensor's as float32."""
    if rate >= 1024:
        return Simulator(rate).read(NOISE_SECONDS * rate)
    return quiet(NOISE_SECONDS, rate=rate).astype(np.float32)


def shipped_broker_settings():
    """Gives the lines of deploy/mosquitto/mosquitto.conf, but for its port, log-in and paths."""
    lines = (Path(__file__).parents[1] / "deploy/mosquitto/mosquitto.conf").read_text().splitlines()
    ours = ("#", "listener", "allow_anonymous", "password_file", "persistence_location")
    return [line for line in lines if line and not line.startswith(ours)]


@contextmanager
def site(samples, rate, flush_interval, workers=None, checkout=None, **analysis):
    monitors = {"aux": {"pattern": "*", **analysis}}
    tables = {
        "store": {"flush_interval": flush_interval},
        "daemon": {"max_channels": 100_000, "checkpoint_interval": flush_interval},
        "executor": {"workers": workers} if workers else {},
    }
    with (
        TemporaryDirectory() as folder,
        Mosquitto(folder, settings=shipped_broker_settings()) as broker,
    ):
        daemon = Daemon(folder, broker.url, monitors, **tables)
        daemon.checkout = checkout
        with daemon:
            running = Site(broker, daemon, samples, rate)
            try:
                yield running
            finally:
                running.client.disconnect()
                running.client.loop_stop()
                running.sender.close()


class Sender:
    """Publishes at QoS 1 over a bare socket. paho would take a third of the daemon's CPU time
    from the same cores, where a site's senders have their own."""

    def __init__(self, port):
        self._link = socket.create_connection(("127.0.0.1", port))
        self._link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._count = 0
        # It connects with MQTT 3.1.1, a clean session, no keep-alive and no name.
        self._link.sendall(_packet(paho.CONNECT, b"\0\4MQTT\4\2\0\0\0\0"))
        assert self._link.recv(4, socket.MSG_WAITALL) == _packet(paho.CONNACK, b"\0\0")

    def publish(self, messages):
        """Takes pairs of a topic and a payload."""
        with self._link.makefile("wb", buffering=1 << 16) as file:
            for topic, payload in messages:
                self._count += 1
                head = struct.pack(f"!H{len(topic)}sH", len(topic), topic, self._count % 65535 + 1)
                file.write(_packet(paho.PUBLISH | 2, head + payload))
        # The rows show that the messages came, so the acknowledgements are only cleared away.
        with suppress(BlockingIOError):
            self._link.recv(1 << 16, socket.MSG_DONTWAIT)

    def close(self):
        self._link.close()


def _group(channel):
    return f"aux.X1:AUX-{channel}"


def _packet(kind, body):
    length, head = len(body), [kind]
    while length > 127:
        head.append(length & 127 | 128)
        length >>= 7
    return bytes([*head, length]) + body


class Site:
    """A segment counts as done when its rolling PSD comes back through the broker."""

    def __init__(self, broker, daemon, samples, rate):
        self.broker, self.daemon, self.samples, self.rate = broker, daemon, samples, rate
        self.sent = []
        """Seconds of data, for each channel."""
        self.done = defaultdict(list)
        """For each channel: seconds of data analysed, and when we heard so."""
        self.learned = None
        """The first channel's saved state, and the seconds of data that it has seen."""
        self.sender = Sender(broker.port)
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.client.on_message = self._heard
        self.client.connect("127.0.0.1", broker.port)
        self.client.subscribe(f"{message.PSD}#")
        self.client.loop_start()

    def _heard(self, _client, _data, received):
        seconds = float(_GPS.search(received.payload)[1]) - START + SEGMENT_SECONDS
        self.done[int(received.topic.rpartition("-")[2])].append((seconds, time.monotonic()))

    def send(self, channels, seconds):
        self.sender.publish(self._next_message(channel, seconds) for channel in channels)

    def _next_message(self, channel, seconds):
        # Each channel reads the noise from a place of its own, and starts again at its end.
        first = (channel * 997) % (len(self.samples) // 8) + self.sent[channel] * self.rate
        samples = self.samples[first : first + seconds * self.rate]
        if len(samples) < seconds * self.rate:
            samples = self.samples.take(range(first, first + seconds * self.rate), mode="wrap")
        start, dtype = START + self.sent[channel], samples.dtype.str
        header = json.dumps({"gps_start": start, "sample_rate": self.rate, "dtype": dtype})
        self.sent[channel] += seconds
        return f"{message.DATA}X1:AUX-{channel}".encode(), f"{header}\n".encode() + samples.data

    def analysed(self, channel):
        return self.done[channel][-1][0] if self.done[channel] else 0

    @property
    def waiting_seconds(self):
        return sum(sent - self.analysed(channel) for channel, sent in enumerate(self.sent))

    def learn(self, history_seconds):
        """Gives the first channel enough of a past that its state has its full size."""
        self.sent.append(0)
        self.send([0], history_seconds)
        self.settle()
        assert self.daemon.stop() == 0
        (path,) = self.daemon.journal.glob("monitors/*/state")
        bare = self.daemon.folder / "state"
        checkpoint.save(bare, Checkpoint(monitor=checkpoint.load(path).monitor))
        self.learned = bare.read_bytes(), history_seconds
        self.daemon.start()

    def grow(self, channels):
        """Adds channels. Each starts from a copy of the first one's state, and makes one row."""
        state, history_seconds = self.learned
        while (channel := len(self.sent)) < channels:
            folder = self.daemon.journal / "monitors" / _group(channel)
            folder.mkdir()
            (folder / "state").write_bytes(state)
            self.sent.append(history_seconds)
            self.done[channel].append((history_seconds, time.monotonic()))
            self.send([channel], SEGMENT_SECONDS)
            self.daemon.wait_for(lambda: self.waiting_seconds <= 100 * SEGMENT_SECONDS)
        self.settle()
        # Making a group costs as much as many appends, and is no part of following a channel.
        for channel in range(channels):
            self.daemon.wait_for((self.daemon.store / _group(channel) / "zarr.json").exists)
        assert not self.daemon.said("starts cold")

    def settle(self):
        self.daemon.wait_for(lambda: self.waiting_seconds == 0, "the daemon to catch up")

    def follow(self, seconds, channels=None, most_lag=math.inf):
        """One message a second from each channel, all at the same instant, as frames give them.

        Returns the lags, as (segment, channel): from a segment's last sample to its PSD. It ends
        early once a lag has reached `most_lag` seconds.
        """
        before, began = self.sent[:channels], time.monotonic()

        def lag(channel, end):
            """If the PSD has not come yet, this is the lag so far."""
            heard = (at for done, at in self.done[channel] if done >= before[channel] + end)
            return next(heard, time.monotonic()) - (began + end - 1)

        for second in range(seconds):
            time.sleep(max(began + second - time.monotonic(), 0))
            end = second - SEGMENT_SECONDS
            ends_a_segment = end > 0 and second % SEGMENT_SECONDS == 0
            if ends_a_segment and max(lag(each, end) for each in range(len(before))) >= most_lag:
                seconds = second
                break
            self.send(range(len(before)), 1)
        self.settle()
        ends = range(SEGMENT_SECONDS, seconds + 1, SEGMENT_SECONDS)
        return np.array([[lag(channel, end) for channel in range(len(before))] for end in ends])

    def cpu_seconds(self):
        parts = {
            "daemon": [psutil.Process(self.daemon.process.pid)],
            "workers": self.daemon.workers,
            "broker": [psutil.Process(self.broker.process.pid)],
            "sender": [psutil.Process(os.getpid())],
        }
        return {name: sum(sum(p.cpu_times()[:2]) for p in part) for name, part in parts.items()}

    def memory_bytes(self):
        """Of the daemon's own process, and of that and its workers together."""
        own = psutil.Process(self.daemon.process.pid).memory_info().rss
        return own, own + sum(worker.memory_info().rss for worker in self.daemon.workers)

    def spectra_bytes(self):
        """The rest of a store is about a hundred bytes a row, in files made ahead of need."""
        return sum(path.stat().st_size for path in self.daemon.store.glob("*/log10_*/c*"))
