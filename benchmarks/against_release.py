"""The CPU time of `Monitor.push` for one segment, beside an earlier release's.

git worktree add ../release c9f030e && python -m benchmarks.against_release ../release

The two take turns on the same samples, so that a change in the machine's speed affects both.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.speed import floor_seconds
from streampsd.demo.simulator import Simulator
from testbed.wandering import sensor_floor

TURN, SETTLING_TURNS, TIMED_TURNS = 20, 4, 8
"""A turn is this many segments."""
PUSH = """
import logging, sys, time, numpy, streampsd
logging.disable(logging.WARNING)
turns = numpy.load(sys.argv[1], mmap_mode="r")
monitor = streampsd.Monitor("m", float(sys.argv[2]))
for turn, _ in zip(turns, sys.stdin):
    segments, start = numpy.array(turn), time.process_time()
    rows = sum(len(monitor.push(segment)) for segment in segments)
    print((time.process_time() - start) / rows, flush=True)
"""


def run(checkouts, file, rate):
    """The CPU seconds of a segment in each checkout, each in a new process."""
    command = [sys.executable, "-c", PUSH, str(file), str(rate)]
    alone = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen(command, cwd=each, env=alone, **pipes) for each in checkouts]

    def turn(process):
        print(file=process.stdin, flush=True)
        return float(process.stdout.readline())

    turns = [[turn(each) for each in processes] for _ in range(SETTLING_TURNS + TIMED_TURNS)]
    for process in processes:
        process.communicate()
    return np.mean(turns[SETTLING_TURNS:], axis=0)


def spread(values, digits):
    low, median, high = np.quantile(values, [0, 0.5, 1])
    return f"{median:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path, help="a checkout of the release")
    parser.add_argument("--runs", type=int, default=5, help="their median and range are given")
    options = parser.parse_args()
    checkouts = options.release, Path(__file__).parents[1]
    streams = {16384: (Simulator(16384), 65536), 100: (Simulator(100, sensor_floor), 1024)}
    print("| rate | release, ms | now, ms | release, floors | now, floors | now over release |")
    print("|---|---|---|---|---|---|")
    for rate, (source, size) in streams.items():
        with tempfile.TemporaryDirectory() as folder:
            file, shape = Path(folder) / "samples.npy", (SETTLING_TURNS + TIMED_TURNS, TURN, size)
            np.save(file, source.read(np.prod(shape)).reshape(shape))
            runs = [[floor_seconds(), *run(checkouts, file, rate)] for _ in range(options.runs)]
        floor, then, now = np.transpose(runs)
        costs = [spread(each, 1) for each in (1e3 * then, 1e3 * now, then / floor, now / floor)]
        print(f"| {rate} Hz | {' | '.join(costs)} | {spread(now / then, 2)} |", flush=True)


if __name__ == "__main__":
    main()
