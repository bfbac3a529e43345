"""Rows, false gaps, found holes and timing errors of cheap clocks, for docs/benchmarks.md.

Each kind of stamp is tried with messages of 1 to 1500 samples at 100 Hz, and with sensors from 5%
fast to 5% slow.
"""

import argparse
from collections import Counter
from itertools import product

import numpy as np

from testbed.clocks import STAMPINGS, Assembled, Sensor

SIZES = (1, 10, 100, 128, 1500)
DRIFTS = (-0.05, -0.003, 0.0, 0.0002, 0.01, 0.05)
SEGMENT = 1024
HOLE_SAMPLES = 300


def trial(sensor: Sensor, seed: int, tally: Counter[str], errors: list[float]) -> list[str]:
    """Streams white noise whole and then with a hole, and names what went wrong."""
    segments = 8 if sensor.size == 1 else 40
    x = np.random.default_rng(seed).standard_normal(segments * SEGMENT)
    messages = sensor.messages(x, seed)
    whole = Assembled(messages)
    firsts = {value: at for at, value in enumerate(x.tolist())}
    errors += [abs(s.gps_start - sensor.true_time(firsts[s.samples[0]])) for s in whole.segments]
    at, lost = len(messages) * (3 + seed % 4) // 9, -(-HOLE_SAMPLES // sensor.size)
    holed = Assembled(messages[:at] + messages[at + lost :])
    spans = [firsts[s.samples[-1]] - firsts[s.samples[0]] for s in holed.segments]
    found = holed.causes == ["missing"] and set(spans) == {SEGMENT - 1}
    intact = np.array_equal(whole.samples, x) and not whole.events
    tally.update(streams=1, intact=intact, found=found, rows=len(whole.segments), due=segments)
    faults = [] if intact else [f"whole: {whole.causes} {whole.dropped}"]
    return faults + ([] if found else [f"holed: {holed.causes} {holed.dropped}"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--faults", action="store_true", help="name each stream that failed")
    options = parser.parse_args()
    print("| stamps | streams intact | rows | holes found | row times: median, worst error (s) |")
    print("|---|---|---|---|---|")
    for number, stamping in enumerate(STAMPINGS):
        tally: Counter[str] = Counter()
        errors: list[float] = []
        cases = product(SIZES, DRIFTS, range(options.seeds))
        for seed, (size, drift, _) in enumerate(cases, start=1000 * number):
            sensor = Sensor(size, drift, stamping)
            if (faults := trial(sensor, seed, tally, errors)) and options.faults:
                print("   ", sensor, seed, *faults)
        print(
            f"| {stamping} | {tally['intact']} of {tally['streams']} "
            f"| {tally['rows']} of {tally['due']} | {tally['found']} of {tally['streams']} "
            f"| {np.median(errors):.3f}, {max(errors):.3f} |"
        )


if __name__ == "__main__":
    main()
