"""How often `explain` finds a driver among wandering channels, and how often it invents one.

    python -m benchmarks.explain [--decoys 200] [--ratios 3 6] [--trials 100] [--keep FOLDER]

Every row and event comes from the real Monitor. One pool of decoys serves all trials; each trial
has a new target and a new driver, and a change at a new time. With --keep, a second run reuses
what the first analysed.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from streampsd.site.explain import explain
from streampsd.store.reader import monitors, open_monitor
from testbed.results import START
from testbed.sites import Channel, step, wander

SECONDS = 640
# Sample rates in Hz, each with its segment length in seconds.
KINDS = [(64.0, 4.0), (128.0, 4.0), (32.0, 8.0), (50.0, 10.0)]
CASES = ["steps and tracks", "only steps"]


def decoy(store, number):
    rng, name = np.random.default_rng([0, number]), f"decoy{number}"
    if not (store / name).exists():
        channel = Channel.wandering(name, rng, SECONDS, *KINDS[number % len(KINDS)])
        if number % 10 == 0:
            own = channel.courses[1] + step(SECONDS, rng.uniform(0, SECONDS), 3.0)
            channel = channel.following(1, own)
        channel.analyse(store, rng, START + rng.uniform(0, 4))
    return name


def pair(store, number, ratio):
    """A target whose top band rises threefold, and a driver that rises by `ratio` in any band."""
    rng = np.random.default_rng([1, number])
    at = rng.uniform(0.5, 0.85) * SECONDS
    course = wander(rng, SECONDS, rng.choice([0.15, 0.3]), rng.choice([40, 120]))
    own = course if number % 2 == 0 else wander(rng, SECONDS, 0.3, 120)
    target = Channel.wandering(f"target{number}", rng, SECONDS, 128.0)
    driver = Channel.wandering(
        f"driver{number}x{ratio}", rng, SECONDS, *KINDS[number // 2 % len(KINDS)]
    )
    band = rng.integers(3)
    for seed, channel in enumerate(
        [
            target.following(2, course + step(SECONDS, at, 3.0)),
            driver.following(band, own + step(SECONDS, at, ratio)),
        ]
    ):
        if not (store / channel.name).exists():
            channel.analyse(store, np.random.default_rng([2, number, seed]))
    events = open_monitor(store, target.name).events(START + at - 8, START + at + 8)
    changes = [event for event in events if event.kind == "change"]
    return (changes[0] if changes else None), driver.name, band


def study(store, names, trials, ratio):
    """`names` has one decoy more than a trial with a driver needs."""
    outcomes, seconds = [], []
    for number in range(trials):
        event, driver, band = pair(store, number, ratio)
        if event is None:
            continue
        began = time.process_time()
        best = explain(store, event, [*names[1:], driver]).witnesses[0]
        seconds.append(time.process_time() - began)
        first, invented = best.monitor == driver, bool(explain(store, event, names).suspects)
        outcomes.append((number % 2, band, first, first and best.suspect, invented))
        last = event
    case, band, first, named, invented = np.array(outcomes).T
    rows = [(words, case == number) for number, words in enumerate(CASES)]
    for words, chosen in [*rows, ("is in a lower band", band < 2), ("does any", case >= 0)]:
        print(
            f"  the driver {words}: first {first[chosen].sum()}, "
            f"first and a suspect {named[chosen].sum()}, of {chosen.sum()}"
        )
    print(f"  no driver: a suspect is named {invented.sum()} times of {len(invented)}")
    print(f"  {trials - len(outcomes)} changes were not raised")
    print(f"  an answer takes {np.median(seconds):.2f} s of CPU")
    return last


def main(store, decoys, trials, ratios):
    numbers = range(decoys + decoys // 9 + 1)
    stepping = [decoy(store, number) for number in numbers if number % 10 == 0]
    wandering = [decoy(store, number) for number in numbers if number % 10][:decoys]
    for ratio in ratios:
        print(f"{len(wandering)} wandering channels; the driver rises by a factor of {ratio:g}")
        event = study(store, wandering, trials, ratio)
    print("The same, but a tenth of the channels also take a threefold step of their own")
    study(store, [*wandering[len(stepping) :], *stepping], trials, ratios[-1])
    began = time.perf_counter()
    command = [sys.executable, "-m", "streampsd", "explain", store, "--event", event.id]
    subprocess.run(command, check=True, capture_output=True)
    print(f"The command, on {len(monitors(store))} monitors: {time.perf_counter() - began:.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--decoys", type=int, default=200)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--ratios", type=float, nargs="+", default=[3.0, 6.0])
    parser.add_argument("--keep", type=Path)
    args = parser.parse_args()
    with TemporaryDirectory() as scratch:
        main((args.keep or Path(scratch)) / "site.zarr", args.decoys, args.trials, args.ratios)
