"""The rolling PSD on the long real records: its gain over running averages, and its forecasts."""

import argparse

import numpy as np

from streampsd.conditioning.plan import plan_for
from streampsd.settings.analysis import Analysis
from testbed import records, scores

# The signal-to-noise ratios and the lengths in seconds of the bursts that `--bursts` adds.
BURSTS = (12, 0.3), (20, 0.3), (20, 1.0), (60, 0.3)


def figures(samples, rate, skipped):
    """The gains over the best Welch and over SGN, and the share of forecasts that held."""
    plan, rng = plan_for(Analysis(), rate), np.random.default_rng(0)
    members, psds, ranks, before = scores.octaves(plan.frequencies), [], [], None
    for result, state in scores.followed(samples, rate):
        psds.append(10 ** result.row.log10_rolling_psd[1])
        if len(psds) > skipped:
            ranks.append(scores.forecast_ranks(before, 10**result.log10_periodogram, members, rng))
        before = state
    gains = scores.gains(np.array(psds), scores.hann_frames(samples, plan), skipped)
    held = np.mean(np.abs(np.array(ranks) - 0.5) < 0.45)
    return min(gains[name] for name in scores.WELCHES), gains["SGN"], held


def plain(names):
    print("| record | gain over the best Welch | over SGN | forecasts covered |")
    for name in names:
        found = figures(*records.record(name), 16 if name in records.STRAIN else 32)
        print("| {} | {:+.4f} | {:+.3f} | {:.0%} |".format(name, *found), flush=True)


def with_bursts():
    print("| bursts | gain over the best Welch: median | least | greatest | stretches lost |")
    for snr, seconds in BURSTS:
        gains = []
        for seed, (samples, rate) in enumerate(map(records.record, records.STRAIN)):
            added = records.with_bursts(samples, rate, snr, seconds, seed=seed)
            gains.append(figures(added, rate, 16)[0])
        print(
            f"| SNR {snr}, {seconds} s | {np.median(gains):+.3f} | {min(gains):+.3f} "
            f"| {max(gains):+.3f} | {np.sum(np.less(gains, 0))} of {len(gains)} |",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    every = [name for name in (*records.SENSORS, *records.STRAIN) if name != "building"]
    parser.add_argument("records", nargs="*", default=every)
    parser.add_argument(
        "--bursts", action="store_true", help="add a burst near 22 Hz every 10 s to the strain"
    )
    options = parser.parse_args()
    if options.bursts:
        with_bursts()
    else:
        plain(options.records)


if __name__ == "__main__":
    main()
