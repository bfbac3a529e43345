"""What each engine costs in a monitor on simulated strain, and how its segment PSD covers."""

import argparse
import time

import numpy as np
from threadpoolctl import threadpool_limits

from streampsd import Flag, Monitor, engines
from streampsd.conditioning.plan import plan_for
from streampsd.demo.simulator import LINES, Simulator, detector_psd
from streampsd.settings.analysis import Analysis
from testbed.spectra import covered, stacked, windowed_log10_psd

RATE = 4096
SEGMENT_SECONDS = 4
SETTLING_SEGMENTS = 16


def timed_rows(name, segments):
    """The rows after the rolling PSD has settled a little, and the CPU seconds of each."""
    simulator, monitor = Simulator(RATE, seed=1), Monitor("m", RATE, engine=name)
    monitor.push(simulator.read(RATE * (SEGMENT_SECONDS * SETTLING_SEGMENTS + 2)))
    rows, seconds = [], []
    for _ in range(segments):
        samples, start = simulator.read(RATE * SEGMENT_SECONDS), time.process_time()
        rows += [result.row for result in monitor.push(samples)]
        seconds.append(time.process_time() - start)
    return rows, seconds


def coverage_and_width(rows):
    """The coverage of the 90% intervals away from lines, its standard error, and their width."""
    frequencies = plan_for(Analysis(), RATE).frequencies
    away = np.abs(np.subtract.outer(frequencies, [line[0] for line in LINES])).min(axis=1) > 2
    quantiles = stacked(rows, "log10_psd")
    inside = covered(quantiles, windowed_log10_psd(detector_psd, frequencies))[:, away].mean(axis=1)
    error = inside.std() / np.sqrt(len(rows))
    return inside.mean(), error, (quantiles[:, 2] - quantiles[:, 0])[:, away].mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--engine", nargs="+", choices=engines.NAMES, default=engines.NAMES)
    parser.add_argument("--segments", type=int, default=120)
    options = parser.parse_args()
    threadpool_limits(1)
    print("| engine | times real time | slowest segment | converged | covers | width in log10 |")
    print("|---|---|---|---|---|---|")
    for name in options.engine:
        rows, seconds = timed_rows(name, options.segments)
        converged = np.mean([Flag.UNCONVERGED not in row.flags for row in rows])
        covers, error, width = coverage_and_width(rows)
        print(
            f"| `{name}` | {SEGMENT_SECONDS / np.mean(seconds):.0f} | {max(seconds):.2f} s "
            f"| {converged:.0%} | {100 * covers:.1f} ± {100 * error:.1f}% | {width:.3f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
