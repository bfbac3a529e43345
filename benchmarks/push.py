"""What a push costs, as ratios of CPU times taken in one run, for docs/benchmarks.md."""

import argparse
import time

import numpy as np

import streampsd
from streampsd.assembly.assembler import Assembler
from streampsd.conditioning.plan import plan_for
from streampsd.settings.analysis import Analysis
from testbed.clocks import Sensor

ROUNDS = 3


def segment_seconds(samples, rate, pieces):
    """The CPU time of a segment, when the samples are pushed in so many pieces."""
    monitor, parts = streampsd.Monitor(sample_rate=rate), np.array_split(samples, pieces)
    start = time.process_time()
    rows = sum(len(monitor.push(part)) for part in parts)
    return (time.process_time() - start) / rows


def message_seconds(sensor, count=4000):
    """The CPU time that the assembler alone spends on a message."""
    messages = sensor.messages(np.random.default_rng(0).standard_normal(count * sensor.size))
    assembler = Assembler("m", Analysis())
    start = time.process_time()
    for message in messages:
        assembler.push(message)
    return (time.process_time() - start) / count


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--segments", type=int, default=600)
    segments = parser.parse_args().segments
    for rate in (256, 4096):
        size = plan_for(Analysis(), rate).segment_samples
        samples = np.random.default_rng(0).standard_normal(segments * size)
        segment_seconds(samples[: 8 * size], rate, 1)
        times = [[segment_seconds(samples, rate, n) for n in (1, segments)] for _ in range(ROUNDS)]
        whole, cut = np.min(times, axis=0)
        print(f"{rate} Hz, {segments} segments: one push costs {whole / cut:.2f} of one a segment")
        for stamping in ("true", "gaussian 50 ms"):
            cost = min(message_seconds(Sensor(rate, 0, stamping, rate)) for _ in range(ROUNDS))
            share = cost * size / rate / cut
            print(f"  1 s messages, {stamping} stamps: {1e6 * cost:.0f} us, {share:.1%} of a row")


if __name__ == "__main__":
    main()
