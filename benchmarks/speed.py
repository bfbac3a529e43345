"""What `analyze` costs, as ratios of CPU times taken in one run.

A floor is SciPy's downsample of 4 s from 16384 to 4096 Hz plus one Hann periodogram.
"""

import argparse
import contextlib
import io
import math
import os
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import signal
from threadpoolctl import threadpool_limits

from streampsd.cli import main as streampsd
from streampsd.demo.simulator import Simulator
from streampsd.store.reader import open_monitor
from testbed.processor_time import process_seconds

RATE = 16384
GWPY_SCRIPT = """
import sys
from gwpy.timeseries import TimeSeries
TimeSeries.read(sys.argv[1], format="hdf5.gwosc").psd(4, 2, method="median")
"""


def floor_seconds():
    samples, times = np.random.default_rng(0).standard_normal(4 * RATE), []
    window = signal.get_window("hann", 4 * 4096)
    for _ in range(200):
        start = time.process_time()
        np.abs(np.fft.rfft(signal.resample_poly(samples, 1, 4) * window)) ** 2
        times.append(time.process_time() - start)
    return float(np.median(times))


def analyzed(file, *flags):
    """CPU seconds a row, from the file to the store, and the rows' ESS."""
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder) / "psd.zarr"
        start = time.process_time()
        with contextlib.redirect_stdout(io.StringIO()):
            assert (
                streampsd(["analyze", str(file), "--rate", str(RATE), "--out", str(store), *flags])
                == 0
            )
        seconds = time.process_time() - start
        ess = open_monitor(store).values("ess", -math.inf, math.inf)
    return seconds / len(ess), ess[1:]


def start_up(folder):
    helping = np.median([process_seconds("-m", "streampsd", "--help") for _ in range(5)])
    print(f"--help: {helping:.3f} s")
    data = Path(os.environ.get("STREAMPSD_TEST_DATA", "../shared/data"))
    file = data / "strain" / "H-H1_LOSC_4_V2-1126259446-32.hdf5"
    if not file.exists():
        print(f"no {file}: set STREAMPSD_TEST_DATA")
        return
    pairs = [
        (
            process_seconds("-m", "streampsd", "analyze", file, "--out", folder / f"{i}.zarr"),
            process_seconds("-c", GWPY_SCRIPT, file),
        )
        for i in range(5)
    ]
    ours, theirs = np.median(pairs, axis=0)
    print(f"analyze of 32 s: {ours:.2f} s, {ours / theirs:.2f} times gwpy's {theirs:.2f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=2560, help="of simulated strain")
    seconds = parser.parse_args().seconds
    threadpool_limits(1)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        long, short = folder / "long.npy", folder / "short.npy"
        np.save(long, Simulator(RATE).read(seconds * RATE))
        np.save(short, Simulator(RATE).read(240 * RATE))
        for engine in ("logspline", "bspline"):
            analyzed(short, "--engine", engine, "--segment", "64")  # compiles
        floor = floor_seconds()
        print(f"floor: {floor * 1e3:.2f} ms")
        for engine, file in (("logspline", long), ("bspline", short)):
            cost, ess = analyzed(file, "--engine", engine)
            print(
                f"{engine}: {cost * 1e3:.1f} ms a segment, {cost / floor:.1f} floors, "
                f"{4 / cost:.0f} times real time; ESS least {ess.min():.0f}, "
                f"tenth percentile {np.quantile(ess, 0.1):.0f}"
            )
        costs = {n: analyzed(long, "--segment", str(n))[0] for n in (4, 8, 16, 32, 64)}
        for n, cost in costs.items():
            bound = n * math.log(n * RATE) / (4 * math.log(4 * RATE))
            print(f"{n} s segments: {cost / costs[4]:.1f} times the cost; n log n is {bound:.1f}")
        start_up(folder)


if __name__ == "__main__":
    main()
