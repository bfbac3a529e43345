"""Mix kills, lost workers, broker restarts, reloads and a full disk; compare with an unbroken run.

python -m benchmarks.faults [--faults 1000] [--seed 0]

The monitor has a noise budget, lines and standing alarms.
The seed fixes the data, the order of the faults and the edits. Run it as root for a real full disk.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

from tqdm import tqdm

from testbed.mixed_faults import mixed_run, shuffled_faults


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--faults", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--step-limit", type=float, default=1.0, help="raise it on a busy machine")
    args = parser.parse_args()
    with TemporaryDirectory() as folder:
        faults = shuffled_faults(args.faults, args.seed)
        tally = mixed_run(Path(folder), faults, args.seed, tqdm, args.step_limit)
    for what, count in sorted(tally.items()):
        print(f"{count:>9.6g}  {what}")
    print(f"After {args.faults} faults, every row and event equals the unbroken run's.")


if __name__ == "__main__":
    main()
