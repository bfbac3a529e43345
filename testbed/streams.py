"""Simulated streams, and what an unbroken run makes of them."""

from itertools import pairwise

import numpy as np
import xarray

from streampsd.assembly.assembler import Assembler
from streampsd.core.samples import Chunk, Segment
from streampsd.demo.simulator import Glitch, Simulator, Step
from streampsd.monitor.step import step
from streampsd.mqtt import message
from streampsd.settings.analysis import Analysis
from streampsd.store import reader
from streampsd.store.writer import MonitorWriter
from testbed.subscriber import send_raw

START = 1_400_000_000.0
RATE = 256
SEGMENT_SECONDS = 4


def sensor_psd(frequencies):
    return 1 + 1e3 / (1 + frequencies**2) + 200 * np.exp(-(((frequencies - 50) / 0.2) ** 2))


def quiet(seconds, seed=0, rate=RATE):
    return Simulator(rate, sensor_psd, seed=seed).read(seconds * rate)


def eventful(seconds, seed=0):
    """In every 120 s: a glitch, a change and a run of NaN."""
    marks = range(0, seconds, 120)
    steps = [Step(mark + 62, 0.25 if mark % 240 else 4) for mark in marks]
    glitches = [Glitch(mark + 33.3, snr=60, frequency=30) for mark in marks]
    samples = Simulator(RATE, sensor_psd, steps, glitches, seed).read(seconds * RATE)
    for mark in marks:
        samples[(mark + 101) * RATE : (mark + 104) * RATE] = np.nan
    return samples


def cut(samples, channel="X:A", sizes=None, rate=RATE, start=START):
    """Into seconds, or into pieces of the given sizes, over and over."""
    edges = np.cumsum([0, *np.resize(sizes or [rate], len(samples) // min(sizes or [rate]))])
    edges = [*edges[edges < len(samples)].tolist(), len(samples)]
    return [
        Chunk(channel, start + first / rate, rate, samples[first:last])
        for first, last in pairwise(edges)
    ]


def messages(chunks):
    return [(message.topic(message.DATA, each.channel), message.encode(each)) for each in chunks]


def send(broker, chunks):
    send_raw(broker, messages(chunks))


def unbroken(store, name, chunks, **settings):
    """In this process, with no journal, worker or saved state. Returns the number of rows."""
    settings = Analysis(**settings)
    assembler, state = Assembler(name, settings), None
    with MonitorWriter(store, name, settings) as writer:
        for chunk in chunks:
            for item in assembler.push(chunk):
                if isinstance(item, Segment):
                    state, result = step(name, settings, state, item)
                    writer.append([result])
                else:
                    writer.append([], [item])
        return writer.rows


def rows_of(store, name):
    with xarray.open_zarr(store, group=name, chunks=None) as rows:
        return rows.load()


def events_of(store, name):
    return [event.to_json() for event in reader.open_monitor(store, name).events()]


def assert_same(store, other, name):
    """Every value of every row, and every event."""
    xarray.testing.assert_equal(rows_of(store, name), rows_of(other, name))
    assert events_of(store, name) == events_of(other, name)
