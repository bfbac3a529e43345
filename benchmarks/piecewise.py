"""find_changes on the piecewise AR(4) of James and Menzies (2022), and on stationary series."""

import argparse
import time

import numpy as np

import streampsd
from streampsd.series.measures import rmse
from testbed.piecewise import log_psd, piecewise_ar4


def random_cuts(rng, samples=3000, shortest=300):
    while True:
        cuts = np.sort(rng.integers(shortest, samples - shortest, 2))
        if cuts[1] - cuts[0] >= shortest:
            return cuts


def trial(cuts, rng):
    """Both within 50 samples; mean miss; share covered; log-PSD RMSE; CPU seconds."""
    x = piecewise_ar4(cuts, rng)
    start = time.process_time()
    found = streampsd.find_changes(x)
    seconds = time.process_time() - start
    times, frequencies, psd = found.spectrogram()
    truth = np.array([log_psd(k, frequencies) for k in range(3)])
    error = rmse(np.log(psd), truth[np.searchsorted(cuts, times, "right")])
    if found.indices.size != 2:
        return False, np.nan, np.nan, error, seconds
    misses = np.abs(found.indices - cuts)
    low, high = found.interval(0.9)
    return (
        misses.max() <= 50,
        misses.mean(),
        np.mean((low <= cuts) & (cuts <= high)),
        error,
        seconds,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=100)
    count = parser.parse_args().series
    rng = np.random.default_rng(2022)
    print("| changes at | both within 50 | mean miss | 90% interval covers | log RMSE | CPU s |")
    for label, draw in (("1000, 2000", lambda _: np.array([1000, 2000])), ("random", random_cuts)):
        trials = np.array([trial(draw(rng), rng) for _ in range(count)], float)
        cells = zip(np.nanmean(trials, 0), np.nanstd(trials, 0) / np.sqrt(count), strict=True)
        print(f"| {label} |", " | ".join(f"{m:.2f} ± {e:.2f}" for m, e in cells), "|", flush=True)
    false = sum(
        streampsd.find_changes(piecewise_ar4([], rng, 1000)).times.size > 0 for _ in range(count)
    )
    print(f"stationary AR(4), 1000 samples: a change in {false} of {count} series")


if __name__ == "__main__":
    main()
