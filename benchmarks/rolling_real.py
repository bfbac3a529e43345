"""The rolling PSD on the long real records: its score, its forecasts, and its worth to a search."""

import argparse
from pathlib import Path

import numpy as np
from scipy import signal, stats

from streampsd.conditioning.plan import plan_for
from streampsd.settings.analysis import Analysis
from testbed import records, scores, spectra


def follow(name):
    """The plan, the frames, our PSD after each segment, and each segment's rank in its forecast."""
    samples, rate = records.record(name)
    plan, rng = plan_for(Analysis(), rate), np.random.default_rng(0)
    members, psds, ranks, before = scores.octaves(plan.frequencies), [], [], None
    for result, state in scores.followed(samples, rate):
        psds.append(10 ** result.row.log10_rolling_psd[1])
        if before:
            ranks.append(scores.forecast_ranks(before, 10**result.log10_periodogram, members, rng))
        before = state
    return plan, scores.hann_frames(samples, plan), np.array(psds), np.array(ranks)


def filter_power(samples, plan, psds, skipped):
    """The mean square of a normalised inspiral filter's output in each second, which should be 1.

    Each segment is whitened by the PSD as it stood before, and gives its middle two seconds.
    """
    size, frequencies = plan.segment_samples, plan.frequencies
    segments = samples[skipped * size : len(psds) * size].reshape(-1, size)
    # The chirp's phase only spreads the same noise in time, so the template here has none.
    template = frequencies ** (-7 / 6)
    data = np.fft.rfft(segments * signal.windows.tukey(size, 0.5))[:, plan.bins] / plan.sample_rate
    used = psds[skipped - 1 : -1]
    norms = np.sqrt(np.sum(template**2 / used, axis=1, keepdims=True) * plan.duration / 2)
    output = np.abs(np.fft.ifft(data * template / used / norms, size, norm="forward")) ** 2
    return output.reshape(len(segments), 4, -1)[:, 1:3].mean(axis=2).ravel()


def draw(name, path):
    """The last rolling PSD over Welch's average of the whole record."""
    from matplotlib.figure import Figure

    samples, rate = records.record(name)
    plan = plan_for(Analysis(), rate)
    low, median, high = 10 ** spectra.monitor_rows(samples, rate)[-1].log10_rolling_psd
    figure = Figure(figsize=(10, 4), layout="constrained")
    axes = figure.subplots()
    welch = scores.hann_frames(samples, plan).mean(axis=0)
    axes.semilogy(plan.frequencies, welch, ".", color="0.4", markersize=3, label="Welch")
    axes.fill_between(plan.frequencies, low, high, alpha=0.35, linewidth=0)
    axes.plot(plan.frequencies, median, linewidth=1, label="rolling, 90% interval")
    axes.set(xlabel="Frequency (Hz)", ylabel="PSD", title=name)
    axes.legend()
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    every = [name for name in (*records.SENSORS, *records.STRAIN) if name != "building"]
    parser.add_argument("records", nargs="*", default=every)
    parser.add_argument("--plot", type=Path, help="only draw the first record, such as building")
    options = parser.parse_args()
    if options.plot:
        return draw(options.records[0], options.plot)
    print("| record | best Welch | gain over it | over SGN | forecast holds | in each octave |")
    powers = {}
    for name in options.records:
        plan, frames, psds, ranks = follow(name)
        skipped = 16 if name in records.STRAIN else 32
        gains = scores.gains(psds, frames, skipped)
        best = min(scores.WELCHES, key=gains.get)
        held = np.mean(np.abs(ranks[skipped - 1 :] - 0.5) < 0.45, axis=0)
        print(
            f"| {name} | {best} | {gains[best]:+.3f} | {gains['SGN']:+.3f} | {held.mean():.0%} "
            f"| {held.min():.0%} to {held.max():.0%} |",
            flush=True,
        )
        if name in records.STRAIN:
            for rival, each in {"streampsd": psds, **scores.rivals(frames)}.items():
                power = filter_power(records.record(name)[0], plan, each, skipped)
                powers.setdefault(rival, []).append(power)
    print("| whitened by | filter's mean square | its variance over time | stretches won |")
    spreads = {k: [stats.mstats.trimmed_var(p, (0.05, 0.05)) for p in v] for k, v in powers.items()}
    for rival, each in spreads.items():
        won = np.sum(np.array(each) <= np.min(list(spreads.values()), axis=0))
        level = stats.trim_mean(np.concatenate(powers[rival]), 0.05)
        print(f"| {rival} | {level:.3f} | {np.mean(each):.5f} | {won} |")
    return None


if __name__ == "__main__":
    main()
