"""How many channels this machine follows in real time through Mosquitto, and what a site needs.

python -m benchmarks.channels [--only 4096 256 workers] [--channels N] [--seconds 120]
python -m benchmarks.channels --beside CHECKOUT

It needs an idle machine and about five minutes for each part, and prints the tables of
docs/benchmarks.md and docs/deploy.md. The broker has the shipped settings, with persistence on.
`--beside` compares the daemon's own CPU time with that of another release.
"""

import argparse
import math
import os
import pickle
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.many_channels import noise, site
from streampsd.assembly.assembler import Assembler
from streampsd.core.samples import Chunk
from streampsd.settings.analysis import Analysis
from streampsd.workers.steps import MonitorStepper
from testbed.streams import SEGMENT_SECONDS, START

AIMS = {4096: 500, 256: 1200}
PROBES = {4096: 100, 256: 200}
"""A short trial of so many channels tells how many are worth trying."""
HISTORY_SECONDS = Analysis().memory_segments * SEGMENT_SECONDS
PROBE_SECONDS = 12
FLUSH_SECONDS = 60.0
STEP_DOWN = 0.85
"""After a trial that fails, the next has this share of its channels."""
PARTS = ("daemon", "workers", "broker", "sender")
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
        cores = " / ".join(f"{self.cores[part]:.2f}" for part in PARTS)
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
    """What crosses to a worker and back for a row, with its share of the saved states."""
    stored_row: float
    second: int


def step_sizes(samples, rate):
    chunk = Chunk("x", START, rate, samples[: (HISTORY_SECONDS + 8) * rate])
    stepper = MonitorStepper("x", Analysis())
    for segment in Assembler("x", Analysis()).push(chunk):
        stepped = stepper.run([segment])
    state, saves = len(stepper.saved()), SEGMENT_SECONDS / FLUSH_SECONDS
    return state, len(pickle.dumps(segment)) + len(pickle.dumps(stepped)) + round(saves * state)


def live(running, channels, seconds, idle_bytes):
    running.grow(channels)
    before, began = running.cpu_seconds(), time.monotonic()
    lags = running.follow(seconds, channels, most_lag=SEGMENT_SECONDS)
    assert len(lags) == seconds // SEGMENT_SECONDS or lags.max() >= SEGMENT_SECONDS
    took = time.monotonic() - began
    cores = {part: (now - before[part]) / took for part, now in running.cpu_seconds().items()}
    _, memory = running.memory_bytes()
    each = (memory - idle_bytes) / len(running.sent)
    trial = Trial(running.rate, channels, lags, cores, memory, each)
    worst = " ".join(f"{lag:.1f}" for lag in lags.max(axis=1))
    print(*trial.row(), f"most lag by segment: {worst}", sep="; ", file=sys.stderr)
    return trial


def follow_many(rate, seconds, channels=None):
    """Tries as many as we aim for or as a probe promises, and then fewer until it keeps up."""
    samples = noise(rate)
    state, step = step_sizes(samples, rate)
    with site(samples, rate, FLUSH_SECONDS) as running:
        running.learn(HISTORY_SECONDS)
        # Every worker has loaded its code once it has made a row.
        running.grow(1 + 2 * os.cpu_count())
        _, idle_bytes = running.memory_bytes()
        if channels is None:
            probe = live(running, PROBES[rate], PROBE_SECONDS, idle_bytes)
            channels = min(AIMS[rate], _promised(probe))
        trials = [live(running, channels, seconds, idle_bytes)]
        while not trials[-1].keeps_up and (channels := int(STEP_DOWN * channels)):
            trials.append(live(running, channels, seconds, idle_bytes))
        running.daemon.stop()
        rows = (sum(running.sent) - (len(running.sent) - 1) * HISTORY_SECONDS) / SEGMENT_SECONDS
        return trials, Sizes(state, step, running.spectra_bytes() / rows, rate * samples.itemsize)


def _promised(trial):
    """The daemon's own process is Python, so it can fill one core at most."""
    busiest = max(sum(trial.cores.values()) / os.cpu_count(), trial.cores["daemon"])
    return int(0.9 * trial.channels / busiest)


def compare_releases(checkout, seconds):
    """The two daemons take turns, so that any other load falls on both alike."""
    rows = []
    for rate, channels in PROBES.items():
        samples, turns = noise(rate), max(seconds // PROBE_SECONDS, 1)
        with (
            site(samples, rate, FLUSH_SECONDS, checkout=checkout) as theirs,
            site(samples, rate, FLUSH_SECONDS) as ours,
        ):
            for running in (theirs, ours):
                running.learn(HISTORY_SECONDS)
                running.grow(channels)
            before = np.array([each.cpu_seconds()["daemon"] for each in (theirs, ours)])
            for running in (theirs, ours) * turns:
                running.follow(PROBE_SECONDS)
            spent = [each.cpu_seconds()["daemon"] for each in (theirs, ours)] - before
            costs = 1e3 * spent / (channels * turns * PROBE_SECONDS)
            cells = [f"{value:.2f}" for value in (*costs, costs[1] / costs[0])]
            rows.append([f"{channels} at {rate} Hz", *cells])
            print(*rows[-1], sep="; ", file=sys.stderr)
    show(["channels", "that release, CPU ms a message", "this one", "ratio"], rows)


def rows_a_second(samples, workers, engine, channels, seconds):
    """While the channels work off a backlog, with every worker already started."""
    with site(samples, 4096, FLUSH_SECONDS, workers, engine=engine) as running:
        running.learn(2 * SEGMENT_SECONDS)
        running.grow(channels)
        began = time.monotonic()
        for done in range(0, seconds, 16):
            running.send(range(channels), min(16, seconds - done))
        running.settle()
        ended = max(heard[-1][1] for heard in running.done.values())
        return channels * seconds / SEGMENT_SECONDS / (ended - began)


def compare_workers():
    samples, rows = noise(4096), []
    for engine, channels, segments in [("logspline", 12, 144), ("bspline", 4, 12)]:
        seconds = segments * SEGMENT_SECONDS
        pairs = [
            [rows_a_second(samples, n, engine, channels, seconds) for n in (1, 2)] for _ in range(3)
        ]
        one, two = np.median(pairs, axis=0)
        ratios = " / ".join(f"{ratio:.2f}" for ratio in sorted(b / a for a, b in pairs))
        rows.append([f"`{engine}`", f"{one:.3g}", f"{two:.3g}", ratios])
    show(["engine", "rows a second, one worker", "two workers", "ratio, in three runs"], rows)


def sizing(trial, sizes):
    """From the trial that kept up, in proportion."""
    times = SITE_CHANNELS / trial.channels
    rows = SITE_CHANNELS / SEGMENT_SECONDS
    return {
        "a monitor's saved state": f"{sizes.state / 1e3:.0f} kB",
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
    parser.add_argument("--channels", type=int, help="how many to try first, with no probe")
    parser.add_argument("--seconds", type=int, default=120, help="the length of a trial")
    parser.add_argument("--beside", type=Path, help="the folder of another release")
    args = parser.parse_args()
    if args.beside:
        compare_releases(args.beside, args.seconds)
        return
    rates = [rate for rate in AIMS if str(rate) in args.only]
    found = {rate: follow_many(rate, args.seconds, args.channels) for rate in rates}
    if found:
        head = ["channels", "keeps up", "lag: median / most", "cores: " + " / ".join(PARTS)]
        rows = [trial.row() for trials, _ in found.values() for trial in trials]
        show([*head, "memory", "for each channel"], rows)
        needs = [sizing(trials[-1], sizes) for trials, sizes in found.values()]
        head = [f"{SITE_CHANNELS:,} channels", *(f"at {rate} Hz" for rate in found)]
        show(head, [[what, *(need[what] for need in needs)] for what in needs[0]])
    if "workers" in args.only:
        compare_workers()


if __name__ == "__main__":
    main()
