"""The memory of the daemon and of its workers while many channels run faster than real time.

python -m benchmarks.soak [--channels 50] [--rate 256] [--minutes 60]

It fails if either grows by more than 2% between the last two quarters of the run.
"""

import argparse

import numpy as np

from benchmarks.many_channels import noise, site
from testbed.streams import SEGMENT_SECONDS

PARTS = 12
FLAT = 1.02
SAVE_SECONDS = 5.0
"""Rows are stored and states saved this often, since the clock is sped up."""


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--channels", type=int, default=50)
    parser.add_argument("--rate", type=int, default=256)
    parser.add_argument("--minutes", type=float, default=60, help="of data from each channel")
    args = parser.parse_args()
    segments, sizes = round(60 * args.minutes / PARTS / SEGMENT_SECONDS), []
    print("minutes  daemon MB  workers MB")
    with site(noise(args.rate), args.rate, SAVE_SECONDS) as running:
        running.sent += [0] * args.channels
        for _ in range(PARTS):
            for _ in range(segments):
                for _ in range(SEGMENT_SECONDS):
                    running.send(range(args.channels), 1)
                running.settle()
            own, total = np.array(running.memory_bytes()) / 1e6
            sizes.append((own, total - own))
            print(f"{running.sent[0] / 60:7.0f} {own:10.1f} {total - own:11.1f}", flush=True)
    third, last = np.reshape(sizes, (4, -1, 2)).mean(axis=1)[2:]
    print("Last quarter over the one before: daemon {:.3f}, workers {:.3f}".format(*last / third))
    if (last / third).max() > FLAT:
        raise SystemExit("not flat")


if __name__ == "__main__":
    main()
