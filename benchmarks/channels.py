"""How many channels this machine follows in real time through Mosquitto, and what a site needs.

python -m benchmarks.channels [--only 4096 256 workers] [--scale 1.0]

It needs an idle machine and about eight minutes, and prints the tables of docs/scaling.md.
The broker has the shipped settings, with persistence on.
"""

import argparse
import math
import os
import pickle
import time
from dataclasses import dataclass

import numpy as np

from benchmarks.many_channels import noise, site
from streampsd.assembly.assembler import Assembler
from streampsd.core.samples import Chunk
from streampsd.settings.analysis import Analysis
from streampsd.workers import steps
from testbed.streams import SEGMENT_SECONDS, START

AIMS = {4096: 100, 256: 300}
HISTORY_SECONDS = Analysis().memory_segments * SEGMENT_SECONDS
LIVE_SECONDS = 20
FLUSH_SECONDS = 10.0
SITE_CHANNELS = 10_000
LOAD = 0.7
"""The share of a core that we plan to use."""


@dataclass
class Trial:
    rate: int
    channels: int
    lags: np.ndarray
    cores: dict[str, float]
    memory_bytes: int
    bytes_a_channel: float

    @property
    def keeps_up(self):
        """Every channel's row is done before its next segment is whole."""
        return self.lags.max() < SEGMENT_SECONDS

    def row(self):
        cores = " / ".join(f"{self.cores[part]:.2f}" for part in ("daemon", "workers", "broker"))
        return [
            f"{self.channels} at {self.rate} Hz",
            "yes" if self.keeps_up else "no",
            f"{np.median(self.lags):.1f} / {self.lags.max():.1f} s",
            cores,
            f"{self.memory_bytes / 1e6:.0f} MB",
            f"{self.bytes_a_channel / 1e6:.2f} MB",
        ]


@dataclass
class Sizes:
    """In bytes."""

    state: int
    step: int
    """What crosses to a worker and back."""
    stored_row: float
    second: int


def step_sizes(samples, rate):
    chunk = Chunk("x", START, rate, samples[: (HISTORY_SECONDS + 8) * rate])
    state = None
    for segment in Assembler("x", Analysis()).push(chunk):
        stepped = steps.advance("x", Analysis(), state, [segment])
        state = stepped.state
    return len(state), len(pickle.dumps((state, segment))) + len(pickle.dumps(stepped))


def live(running, channels, idle_bytes):
    running.grow(channels, HISTORY_SECONDS)
    before = running.cpu_seconds()
    lags = running.follow(LIVE_SECONDS)
    cores = {
        part: (now - before[part]) / LIVE_SECONDS for part, now in running.cpu_seconds().items()
    }
    own, memory = running.memory_bytes()
    return Trial(running.rate, channels, lags, cores, memory, (own - idle_bytes) / channels)


def follow_many(rate, scale):
    """First as many as we aim for, then up to as many as that trial's costs promise."""
    samples = noise(rate)
    state, step = step_sizes(samples, rate)
    with site(samples, rate, FLUSH_SECONDS) as running:
        idle_bytes, _ = running.memory_bytes()
        trials = [live(running, max(round(AIMS[rate] * scale), 1), idle_bytes)]
        for share in (0.7, 1.0):
            most = round(share * scale * _promised(trials[0]))
            if most > 1.1 * trials[-1].channels and trials[-1].keeps_up:
                trials.append(live(running, most, idle_bytes))
        running.daemon.stop()
        rows = sum(running.sent) / SEGMENT_SECONDS
        return trials, Sizes(state, step, running.spectra_bytes() / rows, rate * samples.itemsize)


def _promised(trial):
    """The daemon's own process is Python, so it can fill one core at most."""
    busiest = max(sum(trial.cores.values()) / os.cpu_count(), trial.cores["daemon"])
    return LOAD * trial.channels / busiest


def rows_a_second(samples, workers, engine, channels, seconds):
    """While the channels work off a backlog, with every worker already started."""
    with site(samples, 4096, FLUSH_SECONDS, workers, engine=engine) as running:
        running.grow(channels, 2 * SEGMENT_SECONDS)
        began = time.monotonic()
        for done in range(0, seconds, 16):
            for channel in range(channels):
                running.send(channel, min(16, seconds - done))
        running.settle()
        ended = max(heard[-1][1] for heard in running.done.values())
        return channels * seconds / SEGMENT_SECONDS / (ended - began)


def compare_workers(scale):
    samples, rows = noise(4096), []
    for engine, channels, segments in [("logspline", 12, 144), ("bspline", 4, 12)]:
        seconds = max(round(segments * scale), 1) * SEGMENT_SECONDS
        pairs = [
            [rows_a_second(samples, n, engine, channels, seconds) for n in (1, 2)] for _ in range(3)
        ]
        one, two = np.median(pairs, axis=0)
        ratios = " / ".join(f"{ratio:.2f}" for ratio in sorted(b / a for a, b in pairs))
        rows.append([f"`{engine}`", f"{one:.3g}", f"{two:.3g}", ratios])
    show(["engine", "rows a second, one worker", "two workers", "ratio, in three runs"], rows)


def sizing(trial, sizes):
    """From the largest trial, in proportion."""
    times = SITE_CHANNELS / trial.channels
    rows = SITE_CHANNELS / SEGMENT_SECONDS
    return {
        "a step's state": f"{sizes.state / 1e3:.0f} kB",
        "worker cores": math.ceil(times * trial.cores["workers"] / LOAD),
        "daemons, one core each": math.ceil(times * trial.cores["daemon"] / LOAD),
        "brokers, one core each": math.ceil(times * trial.cores["broker"] / LOAD),
        "memory for the channels": f"{SITE_CHANNELS * trial.bytes_a_channel / 1e9:.0f} GB",
        "samples into the journals": f"{SITE_CHANNELS * sizes.second / 1e6:.0f} MB/s",
        "traffic to and from workers": f"{rows * sizes.step / 1e6:.0f} MB/s",
        "growth of the store": f"{rows * 86400 * sizes.stored_row / 1e9:.0f} GB a day",
    }


def show(head, rows):
    for cells in [head, ["---"] * len(head), *rows]:
        print(f"| {' | '.join(map(str, cells))} |")
    print(flush=True)


def main():
    parts = [*map(str, AIMS), "workers"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--scale", type=float, default=1.0, help="less than 1 for a quick try")
    args = parser.parse_args()
    found = {rate: follow_many(rate, args.scale) for rate in AIMS if str(rate) in args.only}
    if found:
        head = ["channels", "keeps up", "lag: median / most", "cores: daemon / workers / broker"]
        rows = [trial.row() for trials, _ in found.values() for trial in trials]
        show([*head, "memory", "for each channel"], rows)
        needs = [sizing(trials[-1], sizes) for trials, sizes in found.values()]
        head = [f"{SITE_CHANNELS:,} channels", *(f"at {rate} Hz" for rate in found)]
        show(head, [[what, *(need[what] for need in needs)] for what in needs[0]])
    if "workers" in args.only:
        compare_workers(args.scale)


if __name__ == "__main__":
    main()
