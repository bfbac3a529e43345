"""Detection rate, delay and the time interval's coverage against step size, beside CUSUM."""

import argparse
import math

import numpy as np

from streampsd import Monitor
from streampsd.conditioning.plan import plan_for
from streampsd.demo.simulator import Step
from streampsd.settings.analysis import Analysis
from testbed.alarms import SLOW_RATE, STRAIN_RATE, simulator, standing
from testbed.cusum import Cusum

ALL = 0, math.inf
STEPS = {
    STRAIN_RATE: [
        *((ratio, *ALL) for ratio in (1.05, 1.1, 1.15, 1.2, 0.7, 2, 1e4, 1e-4)),
        *((ratio, 100, 300) for ratio in (1.1, 1.2, 1.5)),
        *((ratio, 40, 58) for ratio in (1.5, 3)),
        (2, 1000, 1040),
    ],
    SLOW_RATE: [
        *((ratio, *ALL) for ratio in (1.2, 1.5, 0.7, 2, 1e4, 1e-4)),
        *((ratio, 5, 15) for ratio in (1.5, 3)),
    ],
}
BEFORE, AFTER = 32, 16
"""Segments."""


def trial(rate, step, seed, cusum, threshold):
    """The changes, the true time, and CUSUM's delay. Both answer at the end of a segment."""
    plan = plan_for(Analysis(), rate)
    duration, size = plan.duration, plan.segment_samples
    time = (BEFORE + np.random.default_rng(seed).random()) * duration
    samples = simulator(rate, [Step(time, *step)], seed=seed).read((BEFORE + 1 + AFTER) * size)
    results = Monitor("m", rate).push(samples)
    changes = standing([event for result in results for event in result.events], "change")
    delay = math.nan
    if cusum and (above := np.flatnonzero(cusum.statistic(cusum.scores(samples)) > threshold)).size:
        delay = math.ceil((above[0] / 2 + 1) / duration) * duration - time
    return changes, time, delay


def row(rate, step, trials):
    hits = [(changes[0], time) for changes, time, _ in trials if changes]
    covered = [hit.details["gps_low"] <= time <= hit.details["gps_high"] for hit, time in hits]
    delays = [delay for _, _, delay in trials if delay > 0]
    cells = [
        f"x{step[0]:g}" + ("" if step[1:] == ALL else f", {step[1]}-{step[2]} Hz"),
        f"{len(hits) / len(trials):.0%}",
        sum(len(changes) > 1 for changes, _, _ in trials),
        median([hit.raised_gps - time for hit, time in hits], ".1f"),
        median([abs(hit.gps - time) for hit, time in hits], ".2f"),
        f"{np.mean(covered):.0%}" if hits else "-",
        median([hit.details["power_ratio"] for hit, _ in hits], ".3g"),
    ]
    if rate == STRAIN_RATE:
        cells += [f"{len(delays) / len(trials):.0%}", median(delays, ".1f")]
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    return covered


def median(values, form):
    return format(np.median(values), form) if values else "-"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=40)
    parser.add_argument("--cases", type=int, nargs="+", help="only these rows, counted from 0")
    parser.add_argument("--rate", type=int, choices=list(STEPS), default=STRAIN_RATE)
    parser.add_argument(
        "--threshold", type=float, default=31.4, help="CUSUM's, from benchmarks.alarms_false"
    )
    options = parser.parse_args()
    cusum = Cusum() if options.rate == STRAIN_RATE else None
    print(
        "| step | found | twice | delay, s | time error, s | covered | ratio |"
        + (" CUSUM found | CUSUM delay, s |" if cusum else "")
    )
    covered = []
    for case, step in enumerate(STEPS[options.rate]):
        if options.cases and case not in options.cases:
            continue
        trials = [
            trial(options.rate, step, [case, index], cusum, options.threshold)
            for index in range(options.trials)
        ]
        covered += row(options.rate, step, trials)
    print(f"The 90% interval covers {np.mean(covered):.1%} of {len(covered)} changes.")


if __name__ == "__main__":
    main()
