"""What each engine costs on a stream, warm and cold, and how the B-spline mixes on a step."""

import argparse
import time
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from streampsd import Flag, Monitor, engines
from streampsd.conditioning.plan import plan_for
from streampsd.demo.simulator import LINES, Simulator, Step, detector_psd
from streampsd.inference.sampling import sample
from streampsd.settings.analysis import Analysis
from testbed.calibration import segment_ratio
from testbed.spectra import covered, stacked, windowed_log10_psd

RATE = 4096
SEGMENT_SECONDS = 4
STEP_BANDS = ((100, 300), (40, 58), (300, 1000), (200, 260), (60, 120), (500, 700))


def timed(function, *args):
    start = time.process_time()
    return function(*args), time.process_time() - start


def warm_and_cold(engine, segments, rng):
    """Mean CPU seconds to reach the engine's ESS on quiet segments, and the share that did."""
    warm, rows = sample(engine, segment_ratio(rng)[0], rng).warm, []
    for _ in range(segments):
        data, _ = segment_ratio(rng)
        fit, seconds = timed(sample, engine, data, rng, warm)
        rows.append((seconds, timed(sample, engine, data, rng)[1], fit.diagnostics.converged))
        warm = fit.warm
    return np.mean(rows, axis=0)


def on_steps(engine, segments, rng):
    """Fits of a fourfold rise in one band, each warm from a quiet segment, with their cost."""
    warm = sample(engine, segment_ratio(rng)[0], rng).warm
    for index in range(segments):
        data, _ = segment_ratio(rng, 4.0, STEP_BANDS[index % len(STEP_BANDS)])
        yield timed(sample, engine, data, rng, warm)


def in_monitor(name, segments):
    """The rows of a simulated detector once the pool has filled a little, and each one's cost."""
    simulator, monitor = Simulator(RATE, seed=1), Monitor("m", RATE, engine=name)
    monitor.push(simulator.read(RATE * (SEGMENT_SECONDS * 16 + 2)))
    pushes = [timed(monitor.push, simulator.read(RATE * SEGMENT_SECONDS)) for _ in range(segments)]
    return [result.row for results, _ in pushes for result in results], [s for _, s in pushes]


def coverage_and_width(rows):
    """Of the 90% intervals, away from lines."""
    frequencies = plan_for(Analysis(), RATE).frequencies
    away = np.abs(np.subtract.outer(frequencies, [line[0] for line in LINES])).min(axis=1) > 2
    quantiles = stacked(rows, "log10_psd")
    inside = covered(quantiles, windowed_log10_psd(detector_psd, frequencies))[:, away].mean(axis=1)
    error = inside.std() / np.sqrt(len(rows))
    return inside.mean(), error, (quantiles[:, 2] - quantiles[:, 0])[:, away].mean()


def costs(names, segments, rng):
    print("| engine | ESS | warm (ms) | cold (ms) | reached | on a step (ms) | reached |")
    print("|---|---|---|---|---|---|---|")
    for name in names:
        engine = engines.create(name, stream=True)
        warm, cold, reached = warm_and_cold(engine, segments, rng)
        fits, seconds = zip(*on_steps(engine, len(STEP_BANDS), rng), strict=True)
        print(
            f"| `{name}` | {engine.ess:g} | {1e3 * warm:.1f} | {1e3 * cold:.1f} | {reached:.0%} "
            f"| {1e3 * np.mean(seconds):.0f} "
            f"| {sum(fit.diagnostics.converged for fit in fits)} of {len(fits)} |"
        )


def streams(names, segments):
    print("| engine | times real time | slowest segment | ESS reached | covers | width |")
    print("|---|---|---|---|---|---|")
    for name in names:
        rows, seconds = in_monitor(name, segments)
        reached = np.mean(stacked(rows, "ess") >= engines.create(name, stream=True).ess)
        covers, error, width = coverage_and_width(rows)
        print(
            f"| `{name}` | {SEGMENT_SECONDS / np.mean(seconds):.0f} | {max(seconds):.2f} s "
            f"| {reached:.0%} | {100 * covers:.1f} ± {100 * error:.1f}% | {width:.3f} |"
        )


def judged(fit, truth):
    low, median, high = np.quantile(fit.log_psd, [0.05, 0.5, 0.95], axis=0)
    error, found = np.sqrt(np.mean((median - truth) ** 2)), fit.diagnostics
    covers = np.mean((low < truth) & (truth < high))
    return not found.converged, error, covers, min(found.swap_rates), found.sweeps


def mixing(segments):
    """The stream's prior beside the paper's, on the same segments and with the same budget."""
    print("| prior | rise | unconverged | error | covers | least swap rate | sweeps |")
    print("|---|---|---|---|---|---|---|")
    for prior, options, rises in (
        ("the stream's", {}, (1, 4, 30)),
        ("the paper's", {"concentration": 1.0}, (1, 4)),
    ):
        engine = engines.create("bspline", stream=True, **options)
        for rise in rises:
            noise, rng, rows = np.random.default_rng(rise), np.random.default_rng(0), []
            warm = sample(engine, segment_ratio(noise)[0], rng).warm
            for index in range(segments):
                data, truth = segment_ratio(noise, rise, STEP_BANDS[index % len(STEP_BANDS)])
                rows.append(judged(sample(engine, data, rng, warm), truth))
            missed, error, covers, swaps, sweeps = np.array(rows).T
            print(
                f"| {prior} | {rise} | {missed.sum():.0f} of {segments} | {error.mean():.3f} "
                f"| {covers.mean():.0%} | {np.median(swaps):.0%} | {sweeps.mean():.0f} |",
                flush=True,
            )


def steps_in_monitor(segments):
    """How many rows of a real monitor are flagged, just after a fourfold step in one band."""
    flagged = []
    for index in range(segments):
        step = Step(8 * SEGMENT_SECONDS, 4, *STEP_BANDS[index % len(STEP_BANDS)])
        samples = Simulator(RATE, steps=[step], seed=index).read(11 * SEGMENT_SECONDS * RATE)
        results = Monitor("m", RATE, engine="bspline").push(samples)[8:]
        flagged.append([Flag.UNCONVERGED in result.row.flags for result in results])
    first, *later = np.sum(flagged, axis=0)
    print(f"Unconverged: {first} of {segments} first rows, and {sum(later)} in the next two.")


def threads(segments, rng):
    """Wall time, so only on an idle machine."""
    engine, data = engines.create("bspline", stream=True), segment_ratio(rng)[0]
    warm, seconds = sample(engine, data, rng).warm, []
    for count in (1, 2):
        start = time.perf_counter()
        for seed in range(segments):
            sample(replace(engine, threads=count), data, np.random.default_rng(seed), warm)
        seconds.append(time.perf_counter() - start)
    print(f"`bspline` on two threads runs {seconds[0] / seconds[1]:.2f} times as fast as on one.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ("costs", "streams", "mixing", "steps", "threads")
    parser.add_argument("--part", nargs="+", choices=parts, default=parts)
    parser.add_argument("--engine", nargs="+", choices=engines.NAMES, default=engines.NAMES)
    parser.add_argument("--segments", type=int, default=30, help="four times as many for streams")
    args = parser.parse_args()
    runs = {
        "costs": lambda rng: costs(args.engine, args.segments, rng),
        "streams": lambda _: streams(args.engine, 4 * args.segments),
        "mixing": lambda _: mixing(args.segments),
        "steps": lambda _: steps_in_monitor(args.segments),
        "threads": lambda rng: threads(args.segments, rng),
    }
    with threadpool_limits(1):
        for part in args.part:
            runs[part](np.random.default_rng(0))
            print(flush=True)


if __name__ == "__main__":
    main()
