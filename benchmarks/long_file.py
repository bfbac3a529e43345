"""`analyze` on files of 1, 10 and 100 times the usual length: CPU time and peak memory.

Each tenfold step may cost at most ten times the CPU time, and a tenth more memory.
"""

import argparse
import os
import subprocess
import sys
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

_RATE = 4096
_MOST_MEMORY_RATIO = 1.1


def write(path: Path, seconds: int) -> None:
    import h5py
    import numpy as np

    from streampsd.demo.simulator import Simulator

    samples = Simulator(_RATE, seed=0).read(seconds * _RATE)
    if path.suffix == ".npy":
        np.save(path, samples)
    elif path.suffix == ".txt":
        np.savetxt(path, samples)
    else:
        with h5py.File(path, "w") as file:
            file.create_dataset("strain", data=samples, chunks=(2048,), compression="gzip")


def cost(path: Path, store: Path) -> tuple[float, float]:
    """CPU seconds and peak megabytes of the whole process."""
    command = ["streampsd", "analyze", str(path), "--rate", str(_RATE), "--out", str(store)]
    with subprocess.Popen([sys.executable, "-m", *command], stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("analyze failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=32, help="of the usual file")
    parser.add_argument("--format", choices=["hdf5", "npy", "txt"], default="hdf5")
    parser.add_argument("--write", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.write:
        write(args.write, args.seconds)
        return
    print("| data | CPU time | peak memory |\n|---|---|---|")
    costs = []
    with TemporaryDirectory() as folder:
        path = Path(folder, f"strain.{args.format}")
        for seconds in (args.seconds * factor for factor in (1, 10, 100)):
            # In a process of its own: a child's peak memory starts from its parent's.
            writing = [__file__, "--write", str(path), "--seconds", str(seconds)]
            subprocess.run([sys.executable, "-P", *writing], check=True)
            if not costs:
                cost(path, Path(folder, "compiling"))
            costs.append(cost(path, Path(folder, f"{seconds}")))
            print(f"| {seconds} s | {costs[-1][0]:.1f} s | {costs[-1][1]:.0f} MB |", flush=True)
    ratios = [(long[0] / short[0], long[1] / short[1]) for short, long in pairwise(costs)]
    for cpu, memory in ratios:
        print(f"Ten times the data: {cpu:.1f} times the CPU time, {memory:.2f} times the memory")
    sys.exit(any(cpu > 10 or memory > _MOST_MEMORY_RATIO for cpu, memory in ratios))


if __name__ == "__main__":
    main()
