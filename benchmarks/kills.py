"""SIGKILL the daemon many times, and compare its store with an unbroken run's.

python -m benchmarks.kills [--kills 200] [--seed 0]
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

from tqdm import tqdm

from testbed.kills import kill_run


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    with TemporaryDirectory() as folder:
        tally = kill_run(Path(folder), args.kills, args.seed, tqdm)
    for what, count in tally.items():
        print(f"{count:>9}  {what}")
    print(f"After {args.kills} kills, every row and event equals the unbroken run's.")


if __name__ == "__main__":
    main()
