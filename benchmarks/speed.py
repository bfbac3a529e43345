"""What `analyze` costs, as ratios of CPU times taken in one run.

A *floor* is the least that any method must do for 4 s of strain: SciPy's downsample from 16384 to
4096 Hz, and one Hann periodogram.
"""

import argparse
import contextlib
import io
import math
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import signal
from threadpoolctl import threadpool_limits

from streampsd.cli import main as streampsd
from streampsd.demo.simulator import Simulator
from streampsd.store.reader import open_monitor

RATE = 16384


def floor_seconds():
    """The CPU time of a floor, as a share of one call on 800 s of strain."""
    segments = 200
    samples = np.random.default_rng(0).standard_normal(segments * 4 * RATE)
    window = signal.get_window("hann", 4 * 4096)
    start = time.process_time()
    np.abs(np.fft.rfft(signal.resample_poly(samples, 1, 4).reshape(segments, -1) * window)) ** 2
    return (time.process_time() - start) / segments


def analyzed(file):
    """CPU seconds a row, from the file to the store, and the rows' ESS."""
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder) / "psd.zarr"
        start = time.process_time()
        with contextlib.redirect_stdout(io.StringIO()):
            assert streampsd(["analyze", str(file), "--rate", str(RATE), "--out", str(store)]) == 0
        seconds = time.process_time() - start
        ess = open_monitor(store).values("ess", -math.inf, math.inf)
    return seconds / len(ess), ess[1:]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=2560, help="of simulated strain")
    seconds = parser.parse_args().seconds
    threadpool_limits(1)
    with tempfile.TemporaryDirectory() as folder:
        long, short = Path(folder, "long.npy"), Path(folder, "short.npy")
        np.save(long, Simulator(RATE).read(seconds * RATE))
        np.save(short, Simulator(RATE).read(240 * RATE))
        analyzed(short)  # This compiles.
        floor, (cost, ess) = floor_seconds(), analyzed(long)
    print(
        f"{cost * 1e3:.1f} ms a segment, {cost / floor:.1f} floors of {floor * 1e3:.2f} ms, "
        f"{4 / cost:.0f} times real time; ESS least {ess.min():.0f}, median {np.median(ess):.0f}"
    )


if __name__ == "__main__":
    main()
