"""What a segment costs beside an earlier release, as CPU times taken in turn in one run.

git worktree add ../release 58c6c5c && python -m benchmarks.against_release ../release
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

SETTLING, TIMED = 40, 200
"""Segments."""
PUSH = f"""
import sys, time, numpy, streampsd
segments = numpy.load(sys.argv[1]).reshape({SETTLING + TIMED}, -1)
monitor = streampsd.Monitor("m", float(sys.argv[2]))
for index, segment in enumerate(segments):
    if index == {SETTLING}:
        start = time.process_time()
    monitor.push(segment)
print((time.process_time() - start) / {TIMED})
"""


def seconds(checkout, file, rate):
    command = [sys.executable, "-c", PUSH, str(file), str(rate)]
    alone = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    return float(subprocess.check_output(command, cwd=checkout, env=alone))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path, help="a checkout of the release")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    streams = {16384: (Simulator(16384), 65536), 40: (Simulator(40, sensor_floor), 1024)}
    print("| rate | release, floors | now, floors | ratio |")
    for rate, (source, size) in streams.items():
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder) / "samples.npy"
            np.save(file, source.read((SETTLING + TIMED) * size))
            checkouts = options.release, Path(__file__).parents[1]
            rounds = [
                [floor_seconds(), *(seconds(each, file, rate) for each in checkouts)]
                for _ in range(options.rounds)
            ]
        floor, then, now = np.median(rounds, axis=0)
        print(f"| {rate} Hz | {then / floor:.1f} | {now / floor:.1f} | {now / then:.2f} |")


if __name__ == "__main__":
    main()
