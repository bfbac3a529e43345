"""What each engine's defaults cost on 512 samples: python -m benchmarks.defaults"""

import argparse
import time
import warnings

import numpy as np

import streampsd
from streampsd import engines
from testbed.processes import series

_PROCESSES = ("AR(1)", "AR(2)", "AR(4)", "Percival-Walden", "white", "bump", "power law")
_SAMPLES = 512


def fit(engine: str, process: str, index: int) -> tuple[float, bool]:
    """The CPU seconds, and whether it converged."""
    x, began = series(process, _SAMPLES, index), time.process_time()
    posterior = streampsd.estimate(x, engine=engine, seed=index)
    return time.process_time() - began, posterior.diagnostics.converged


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=15, help="of each process")
    args = parser.parse_args()
    warnings.simplefilter("ignore", streampsd.ConvergenceWarning)
    cases = [(process, index) for process in _PROCESSES for index in range(args.series)]
    fits = {}
    for engine in engines.NAMES:
        fit(engine, *cases[0])  # compiles
        fits[engine] = np.array([fit(engine, *case) for case in cases]).T
    floor = np.median(fits["logspline"][0])
    print("| engine | median (s) | over `logspline`'s | slowest (s) | converged |")
    print("|---|---|---|---|---|")
    for engine, (seconds, converged) in fits.items():
        median = np.median(seconds)
        print(
            f"| `{engine}` | {median:.2f} | {median / floor:.1f} | {seconds.max():.1f} "
            f"| {converged.sum():.0f} of {len(cases)} |"
        )


if __name__ == "__main__":
    main()
