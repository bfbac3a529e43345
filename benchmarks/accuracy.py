"""The two posteriors on real strain, and against a known spectrum."""

import argparse
import os
from pathlib import Path

import numpy as np

from streampsd.conditioning.plan import plan_for
from streampsd.demo.simulator import LINES, Simulator, detector_floor, detector_psd
from streampsd.settings.analysis import Analysis
from testbed import spectra

FREQUENCIES = plan_for(Analysis(), 4096).frequencies


def real_strain(data):
    print("| file | over mean Welch | over median Welch |")
    rolling = {}
    for name in (*spectra.QUIET_FILES, "V-V1_GWOSC_4KHZ_R1-1186741846-32.hdf5"):
        strain = spectra.read_strain(data / "strain" / name)
        print("| {} | {:.3f} | {:.3f} |".format(name, *spectra.gains_over_welch(*strain)))
        rolling[name] = 10 ** spectra.monitor_rows(*strain)[-1].log10_rolling_psd
    hanford, fast, livingston = (rolling[name] for name in spectra.QUIET_FILES[:3])
    print(f"16384 Hz against 4096 Hz, median: {np.median(np.abs(fast / hanford - 1)[1]):.2%}")
    published = np.loadtxt(data / "psd" / "GWTC1_GW150914_PSDs.dat").T
    for site, ours, theirs in (("H1", hanford, published[1]), ("L1", livingston, published[2])):
        ratio = np.interp(published[0], FREQUENCIES, ours[1]) / theirs
        print(f"{site} over BayesWave, quartiles:", np.quantile(ratio, [0.25, 0.5, 0.75]).round(3))


def known_spectrum(engine, segments):
    truth = spectra.windowed_log10_psd(detector_psd, FREQUENCIES)
    away = np.abs(np.subtract.outer(FREQUENCIES, [line[0] for line in LINES])).min(axis=1) > 2
    at_lines = truth > np.log10(2 * detector_floor(FREQUENCIES))
    samples = Simulator(16384, seed=1).read(16384 * 4 * (segments + 32))
    rows = spectra.monitor_rows(samples, 16384, engine=engine)[32:]
    print(f"| {engine} | covers | covers at lines | width | bias |")
    for name in ("log10_rolling_psd", "log10_psd"):
        quantiles = spectra.stacked(rows, name)
        covered = spectra.covered(quantiles, truth)
        low, median, high = quantiles.swapaxes(0, 1)
        print(
            f"| {name} | {covered[:, away].mean():.1%} | {covered[:, at_lines].mean():.1%} "
            f"| {(high - low)[:, away].mean():.3f} | {(median - truth)[:, away].mean():+.4f} |"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--segments", type=int, default=640)
    parser.add_argument("--engine", default="logspline")
    args = parser.parse_args()
    data = Path(os.environ.get("STREAMPSD_TEST_DATA", "../shared/data"))
    if data.is_dir():
        real_strain(data)
    else:
        print(f"no real data in {data}: set STREAMPSD_TEST_DATA")
    known_spectrum(args.engine, args.segments)


if __name__ == "__main__":
    main()
