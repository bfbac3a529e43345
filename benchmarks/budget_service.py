"""What a noise budget with many witnesses costs the daemon, and how much it stores.

A strain-like target at 4096 Hz has 100 witnesses at 1024 Hz, in messages of one second. Five of
them couple at all frequencies.
"""

import tempfile
import time
from pathlib import Path

import numpy as np

from streampsd.assembly.joining.joiner import Joiner
from streampsd.core.samples import Chunk
from streampsd.settings.analysis import Analysis
from streampsd.store.budgets.writer import BudgetWriter
from streampsd.store.state.codec import encode
from streampsd.store.state.journal import Journal
from streampsd.workers.budget_steps import BudgetStepper

WITNESSES, COUPLED, ROWS, EVERY = 100, 5, 12, 8
RATE, WITNESS_RATE, SEGMENT_SECONDS, GPS = 4096, 1024, 4, 1.4e9
NAMES = [f"w{number:03d}" for number in range(WITNESSES)]


def chunks_of_a_row(row, rng):
    seconds = EVERY * SEGMENT_SECONDS
    witnesses = rng.standard_normal((WITNESSES, seconds * WITNESS_RATE), np.float32)
    coupled = np.fft.irfft(np.fft.rfft(witnesses[:COUPLED].sum(axis=0)), seconds * RATE)
    channels = {"z": rng.standard_normal(seconds * RATE) + 2 * coupled}
    channels |= dict(zip(NAMES, witnesses, strict=True))
    return [
        Chunk(name, GPS + row * seconds + second, len(samples) / seconds, part)
        for second in range(seconds)
        for name, samples in channels.items()
        for part in [samples.reshape(seconds, -1)[second]]
    ]


def main():
    rng, settings = np.random.default_rng(0), Analysis()
    stepper = BudgetStepper("z", settings, EVERY)
    joiner, daemon_cpu, worker_cpu = Joiner("z", settings, NAMES), 0.0, 0.0
    with tempfile.TemporaryDirectory() as scratch:
        journal = Journal(Path(scratch, "journal"), "z", mixed=True)
        with BudgetWriter(Path(scratch, "store"), "z", settings) as writer:
            for row in range(ROWS):
                chunks, position = chunks_of_a_row(row, rng), journal.end
                started = time.process_time()
                while chunks:
                    del chunks[: journal.append(chunks[: WITNESSES + 1])]
                records = journal.read(position)
                segments = [each for record in records for each in joiner.push(record.chunk)]
                daemon_cpu += time.process_time() - started
                while segments:
                    stepped = stepper.run(segments)
                    worker_cpu += stepped.cpu_seconds
                    writer.append(stepped.rows)
                    del segments[: stepped.segments]
    state = stepper.saved()
    seconds = ROWS * EVERY * SEGMENT_SECONDS
    row_bytes = sum(len(data) for _, data in stepped.rows[-1].encoded.values())
    print(f"journal and join: {daemon_cpu / seconds:.1%} of a core")
    print(f"worker: {worker_cpu / seconds:.1%} of a core")
    print(f"saved state: {(len(state) + len(encode(joiner.joined_state))) / 1e6:.0f} MB")
    day_bytes = row_bytes * ROWS / seconds * 86400
    print(f"store: {row_bytes / 1e3:.0f} kB a row, {day_bytes / 1e9:.2f} GB a day")


if __name__ == "__main__":
    main()
