"""Cost and error beside other programs, on the same series: python -m benchmarks.peers

LogPSplinePSD needs an environment of its own, named by --peer-python:
    python3.11 -m venv peer && peer/bin/pip install LogPSplinePSD==0.0.14 multimethod==1.12
"""

import argparse
import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

import streampsd
from streampsd.core.arrays import Floats
from streampsd.inference.diagnostics import ess_and_rhat
from streampsd.series.measures import rmse
from testbed.processes import PROCESSES, series

PROCESS = "AR(4)"
OURS = {
    "logspline": {},
    "logspline, not prewhitened": {"prewhiten": False},
    "smoothing-spline": {"engine": "smoothing-spline"},
    "gp": {"engine": "gp"},
    "pspline, knots from the periodogram": {"engine": "pspline", "knots": "periodogram"},
}


@dataclass(frozen=True)
class Run:
    frequencies: Floats
    psd: Floats
    seconds: float
    ess: float = np.nan

    @property
    def error(self) -> float:
        inside = (self.frequencies > 0) & (self.frequencies < 0.5)
        truth = PROCESSES[PROCESS].psd(self.frequencies[inside])
        return rmse(np.log(self.psd[inside]), np.log(truth))


def ours(x: Floats, **options: object) -> Run:
    began = time.process_time()
    posterior = streampsd.estimate(x, **options)
    seconds = time.process_time() - began
    return Run(posterior.frequencies, posterior.median, seconds, _ess(np.log(posterior.draws)))


def welch(x: Floats, length: int) -> Run:
    from gwpy.timeseries import TimeSeries

    began = time.process_time()
    psd = TimeSeries(x, sample_rate=1).psd(length, length // 2, window="hann", method="median")
    return Run(psd.frequencies.value, psd.value, time.process_time() - began)


def logpspline(data: Floats, python: str) -> Iterator[Run]:
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "series.npy"), Path(folder, "fits.npz")
        np.save(source, data)
        script = Path(__file__).with_name("peer_logpspline.py")
        subprocess.run([python, "-P", script, source, target], check=True)
        with np.load(target) as fits:
            each = zip(fits["medians"], fits["seconds"], fits["log_draws"], strict=True)
            for median, seconds, log_draws in each:
                yield Run(fits["frequencies"], median, seconds, _ess(log_draws))


def _ess(log_draws: Floats) -> float:
    return float(ess_and_rhat(log_draws)[0].min())


def _warmed(fit: Callable[[Floats], Run], data: Floats) -> list[Run]:
    fit(data[0])
    return [fit(x) for x in data]


def report(name: str, runs: list[Run]) -> None:
    seconds = np.median([run.seconds for run in runs])
    per_200 = np.median([200 * run.seconds / run.ess for run in runs])
    cost = "no draws" if np.isnan(per_200) else f"{per_200:.2g}"
    print(f"| {name} | {seconds:.2g} | {cost} | {np.mean([run.error for run in runs]):.3f} |")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--samples", type=int, default=16384)
    parser.add_argument("--series", type=int, default=3)
    parser.add_argument("--peer-python", help="an interpreter that has LogPSplinePSD")
    args = parser.parse_args()
    data = np.array([series(PROCESS, args.samples, index) for index in range(args.series)])
    print(f"{args.series} series of {PROCESS}, n = {args.samples}; CPU time, compilation apart.\n")
    print("| | seconds a fit | seconds per 200 effective draws | RMSE of the log |")
    print("|---|---|---|---|")
    for name, options in OURS.items():
        report(name, _warmed(partial(ours, **options), data))
    lengths = [2**k for k in range(5, args.samples.bit_length() - 2)]
    tries = {length: _warmed(partial(welch, length=length), data) for length in lengths}
    best = min(tries, key=lambda length: np.mean([run.error for run in tries[length]]))
    report(f"gwpy median Welch, at its best length ({best})", tries[best])
    if args.peer_python:
        report("LogPSplinePSD, 40 knots", list(logpspline(data, args.peer_python)))
    else:
        print("\nLogPSplinePSD was not run: pass --peer-python.")


if __name__ == "__main__":
    main()
