"""The two posteriors against a known spectrum that wanders or has resonances."""

import argparse

import numpy as np

from testbed import spectra
from testbed.wandering import Wandering, cycle, gauss_markov, ramps, resonant

STILL = gauss_markov(0, 1)
WANDERS = {
    "none": STILL,
    "0.15, memory 10": gauss_markov(0.15, 10),
    "0.3, memory 30": gauss_markov(0.3, 30),
    "0.6, memory 5": gauss_markov(0.6, 5),
    "ramps of 0.01 a segment": ramps(0.01),
    "cycles of 0.7 in 200 segments": cycle(0.7, 200),
    "0.3, memory 10, kicks of Student's t3": gauss_markov(0.3, 10, tails=3),
    "0.3, memory 10, all bands together": gauss_markov(0.3, 10, together=True),
}


def cells(rate, segments, wander, strength, seeds):
    """The rolling posterior's coverage and RMS error, the segment's coverage, and the first of
    these on the resonances. All leave out the first 31 segments."""
    psd, figures = resonant(rate, strength), []
    for seed in seeds:
        noise = Wandering(rate, segments, wander, psd, seed)
        rows, truth = spectra.monitor_rows(noise.samples, rate)[31:], noise.log10_psd[31:]
        rolling, own = (spectra.stacked(rows, name) for name in ("log10_rolling_psd", "log10_psd"))
        inside, frequencies = spectra.covered(rolling, truth), noise.plan.frequencies
        peaks = resonant(rate)(frequencies) > 1.25 * resonant(rate, 0)(frequencies)
        error = np.mean((rolling[:, 1] - truth) ** 2)
        figures.append([inside, error, spectra.covered(own, truth), inside[:, peaks]])
    inside, error, own, peaks = (np.mean(each) for each in zip(*figures, strict=True))
    return f"{inside:.0%} | {np.sqrt(error):.3f} | {own:.0%} |" + (f" {peaks:.0%} |" * strength)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=int, default=100)
    parser.add_argument("--segments", type=int, default=400)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    seeds = range(20, 20 + options.seeds)
    print("| wander | rolling covers | RMS error | segment covers |")
    for name, wander in WANDERS.items():
        print(f"| {name} |", cells(options.rate, options.segments, wander, 0, seeds), flush=True)
    for segments in (32, 96):
        seeds = range(20, 20 + 4 * options.seeds)
        print(f"| resonances, to {segments} |", cells(options.rate, segments, STILL, 1, seeds))


if __name__ == "__main__":
    main()
