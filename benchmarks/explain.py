"""How often `explain` finds a driver among wandering channels, and how often it invents one.

    python -m benchmarks.explain [--decoys 200] [--ratio 3] [--trials 100] [--keep FOLDER]

Every row and event comes from the real Monitor. One pool of decoys serves all trials; each trial
has a new target and a new driver, and a change at a new time. With --keep, a second run reuses
what the first analysed.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from streampsd.site.explain import Explanation, explain
from streampsd.store.reader import open_monitor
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


def trial(store, number, ratio, pools):
    """For each pool of decoys: whether the driver is first, is named too, and a decoy is named."""
    event, driver, band = pair(store, number, ratio)
    if event is None:
        return None
    # A monitor's evidence does not depend on the others, so one pass serves every pool.
    names = {driver, *(name for pool in pools for name in pool)}
    weighed = {each.monitor: each for each in explain(store, event, names).witnesses}
    outcomes = []
    for pool in pools:
        best = Explanation.ranking(event, map(weighed.get, [*pool[1:], driver])).witnesses[0]
        invented = bool(Explanation.ranking(event, map(weighed.get, pool)).suspects)
        outcomes.append((best.monitor == driver, best.monitor == driver and best.suspect, invented))
    return number % 2, band, outcomes


def main(store, decoys, trials, ratio):
    numbers = range(decoys + decoys // 9 + 1)
    stepping = [decoy(store, number) for number in numbers if number % 10 == 0]
    wandering = [decoy(store, number) for number in numbers if number % 10][:decoys]
    pools = {
        f"{len(wandering)} wandering channels": wandering,
        "A tenth of them also take a threefold step": [*wandering[len(stepping) :], *stepping],
    }
    done = [trial(store, number, ratio, pools.values()) for number in range(trials)]
    case, band, outcomes = map(np.array, zip(*filter(None, done), strict=True))
    print(f"The driver rises by a factor of {ratio:g}. {done.count(None)} changes were not raised.")
    rows = [(words, case == number) for number, words in enumerate(CASES)]
    rows += [("is in a lower band", band < 2), ("does any", case >= 0)]
    for title, (first, named, invented) in zip(pools, outcomes.transpose(1, 2, 0), strict=True):
        print(title)
        for words, chosen in rows:
            print(
                f"  the driver {words}: first {first[chosen].sum()}, "
                f"first and a suspect {named[chosen].sum()}, of {chosen.sum()}"
            )
        print(f"  no driver: a suspect is named {invented.sum()} times of {len(invented)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--decoys", type=int, default=200)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--ratio", type=float, default=3.0)
    parser.add_argument("--keep", type=Path)
    args = parser.parse_args()
    with TemporaryDirectory() as scratch:
        main((args.keep or Path(scratch)) / "site.zarr", args.decoys, args.trials, args.ratio)
