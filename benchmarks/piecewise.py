"""find_changes on series with two changes, and with none: python -m benchmarks.piecewise

The truth is the piecewise AR(4) of James and Menzies (2022), or spectra that are no autoregression.
"""

import argparse
import math
import time
from functools import cache, partial
from unittest.mock import patch

import numpy as np

import streampsd
from streampsd.series.autoregression import fit_autoregression
from streampsd.series.changepoints.adaptspec import Partitions
from streampsd.series.measures import rmse
from testbed.piecewise import SPLICES, log_psd, piecewise_ar4, spliced, spliced_log_psd
from testbed.processes import series

_SAMPLES = 3000
_NEAR = 50
_STATIONARY = ("MA(2)", "ARMA(2, 2)", "bump", "power law")
_HEADER = "| | two found | both within 50 | mean miss | 90% interval covers | log RMSE | CPU s |"


def random_cuts(rng, shortest=300):
    while True:
        cuts = np.sort(rng.integers(shortest, _SAMPLES - shortest, 2))
        if cuts[1] - cuts[0] >= shortest:
            return cuts


def ours(x, **options):
    """The cuts, their 90% intervals, and the time-varying spectrum."""
    found = streampsd.find_changes(x, **options)
    return found.indices, found.interval(0.9), found.spectrogram()


def by_whittle(x):
    """The cuts stay where the chain likes them best, and are not placed in the time domain."""

    def unmoved(series, cuts, _):
        return cuts, (np.arange(series.size) == np.array(cuts, int)[:, None]).astype(float)

    with patch("streampsd.series.changepoints.find.place", unmoved):
        indices, _, spectrogram = ours(x)
    return indices, None, spectrogram


def burg(x):
    """The rival: an autoregression for each stretch, with the cuts and orders by Schwarz's rule."""
    x = x - x.mean()
    fit = cache(lambda start, stop: fit_autoregression(x[start:stop]))

    def log_evidence(start, stop):
        model, n = fit(start, stop), stop - start
        return -(n * math.log(model.variances[model.order]) + (model.order + 1) * math.log(n)) / 2

    partitions = Partitions(x.size, 40, 10, log_evidence)
    cuts = partitions.greedy()
    times, frequencies = np.linspace(0, x.size - 1, 512).round(), np.linspace(0, 0.5, 257)
    spectra = np.array(
        [
            np.interp(frequencies, np.fft.rfftfreq(stop - start), 2 * fit(start, stop).spectrum())
            for start, stop in partitions.stretches(cuts)
        ]
    )
    psd = spectra[np.searchsorted(cuts, times, "right")]
    return np.array(cuts), None, (times, frequencies, psd)


def trial(method, x, cuts, true_log_psd):
    """The columns of the table. A miss and its interval count only where two were found."""
    began = time.process_time()
    indices, interval, (times, frequencies, psd) = method(x)
    seconds = time.process_time() - began
    truth = np.array([true_log_psd(piece, frequencies) for piece in range(3)])
    error = rmse(np.log(psd), truth[np.searchsorted(cuts, times, "right")])
    if indices.size != 2:
        return False, False, np.nan, np.nan, error, seconds
    misses = np.abs(indices - cuts)
    covered = np.mean((interval[0] <= cuts) & (cuts <= interval[1])) if interval else np.nan
    return True, misses.max() <= _NEAR, misses.mean(), covered, error, seconds


def print_row(label, trials):
    columns = [column[np.isfinite(column)] for column in np.array(trials, float).T]
    cells = [f"{c.mean():.2f} ± {c.std() / c.size**0.5:.2f}" if c.size else "" for c in columns]
    print(f"| {label} |", " | ".join(cells), "|", flush=True)


def autoregressions(count):
    rng = np.random.default_rng(2022)
    print(_HEADER)
    for label, draw in (("1000, 2000", lambda _: np.array([1000, 2000])), ("random", random_cuts)):
        places = (draw(rng) for _ in range(count))
        print_row(label, [trial(ours, piecewise_ar4(c, rng), c, log_psd) for c in places])
    false = sum(ours(piecewise_ar4([], rng, 1000))[0].size > 0 for _ in range(count))
    print(f"stationary AR(4), 1000 samples: a change in {false} of {count} series")


def departures(count):
    """What is lost when each of two departures from the paper is undone."""
    rng = np.random.default_rng(2022)
    cases = [(piecewise_ar4(cuts, rng), cuts) for cuts in (random_cuts(rng) for _ in range(count))]
    methods = {
        "find_changes": ours,
        "counted by the spline alone": partial(ours, autoregression=False),
        "placed by Whittle's likelihood": by_whittle,
    }
    print(_HEADER)
    for label, method in methods.items():
        print_row(label, [trial(method, *case, log_psd) for case in cases])


def others(count):
    rng = np.random.default_rng(2022)
    print(_HEADER)
    for label, processes in SPLICES.items():
        places = (random_cuts(rng) for _ in range(count))
        cases = [(spliced(processes, cuts, rng, _SAMPLES), cuts) for cuts in places]
        truth = partial(spliced_log_psd, processes)
        for method in (ours, burg):
            print_row(f"{label}: {method.__name__}", [trial(method, *c, truth) for c in cases])
    quiet = [series(_STATIONARY[i % len(_STATIONARY)], 1000, i) for i in range(count)]
    for method in (ours, burg):
        false = sum(method(x)[0].size > 0 for x in quiet)
        print(f"stationary, 1000 samples: {method.__name__} finds a change in {false} of {count}")


def short_steps(count):
    steps = [series("white", 400, index) * np.repeat([1, 5], 200) for index in range(count)]
    for method in (ours, burg):
        wrong = sum(method(x)[0].size != 1 for x in steps)
        print(f"one step in 400 samples: {method.__name__} miscounts in {wrong} of {count}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=100, help="in each row")
    parser.add_argument("--truth", choices=["ar", "other"], help="default: both")
    parser.add_argument("--departures", action="store_true", help="measure only those")
    args = parser.parse_args()
    if args.departures:
        departures(args.series)
        return
    if args.truth != "other":
        autoregressions(args.series)
    if args.truth != "ar":
        others(args.series)
        short_steps(args.series)


if __name__ == "__main__":
    main()
