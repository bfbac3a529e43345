"""The PSD's error in the two minutes after a step, beside the usual running estimate."""

import argparse
import math

import numpy as np

from streampsd.conditioning.plan import plan_for
from streampsd.demo.simulator import Simulator, Step, detector_floor, detector_psd
from streampsd.settings.analysis import Analysis
from testbed.scores import hann_frames, sgn
from testbed.spectra import monitor_rows

RATE, SEGMENT = 4096, 4
STEPS = [
    (1.2, 0, math.inf),
    (2, 0, math.inf),
    (0.1, 0, math.inf),
    (1e4, 0, math.inf),
    (4, 100, 300),
]
BEFORE, AFTER = 36, 30
"""Segments. The running estimate's memory is full before the step."""


def trial(step, seed):
    """(estimate, segment): the RMS error of log10 PSD in the step's band, away from lines."""
    plan = plan_for(Analysis(), RATE)
    time = (BEFORE + np.random.default_rng(seed).random()) * SEGMENT
    source = Simulator(RATE, steps=[Step(time, *step)], seed=seed)
    samples = source.read((BEFORE + AFTER) * SEGMENT * RATE)
    ours = np.array([row.log10_rolling_psd[1] for row in monitor_rows(samples, RATE)[BEFORE:]])
    frequencies = plan.frequencies
    lines = np.convolve(detector_psd(frequencies) > 1.01 * detector_floor(frequencies), np.ones(9))
    scored = (lines[4:-4] == 0) & (frequencies >= step[1]) & (frequencies <= step[2])
    errors = np.array([ours, np.log10(sgn(hann_frames(samples, plan))[2 * BEFORE :: 2])])
    errors -= np.log10(source.psd(frequencies, time))
    return np.sqrt(np.mean(errors[..., scored] ** 2, axis=-1))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=6)
    trials = parser.parse_args().trials
    print("Mean RMS error in log10, rolling posterior / running estimate")
    print("| step | 0-12 s | 12-60 s | 60-120 s | all 120 s |")
    for case, step in enumerate(STEPS):
        errors = np.mean([trial(step, [case, index]) for index in range(trials)], axis=0)
        spans = slice(0, 3), slice(3, 15), slice(15, None), slice(None)
        cells = ["{:.3f} / {:.3f}".format(*errors[:, span].mean(axis=1)) for span in spans]
        band = "" if step[2] == math.inf else f", {step[1]}-{step[2]} Hz"
        print(f"| x{step[0]:g}{band} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
