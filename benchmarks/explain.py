"""How often `explain` finds a driver among wandering channels, and how often it invents one.

    python -m benchmarks.explain [--decoys 200] [--ratios 3 6] [--trials 100] [--keep FOLDER]

Every row and event comes from the real Monitor. One pool of decoys serves all trials; each trial
has a new target, a new driver for each ratio, and a change at a new time. With --keep, a second
run reuses what the first analysed.
"""

import argparse
from dataclasses import replace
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


def channels(number, ratios):
    """A target whose top band rises threefold, and drivers that rise by each ratio in any band.

    The time of the rise and the drivers' band come with them.
    """
    rng = np.random.default_rng([1, number])
    at = rng.uniform(0.5, 0.85) * SECONDS
    course = wander(rng, SECONDS, rng.choice([0.15, 0.3]), rng.choice([40, 120]))
    own = course if number % 2 == 0 else wander(rng, SECONDS, 0.3, 120)
    target = Channel.wandering(f"target{number}", rng, SECONDS, 128.0)
    driver = Channel.wandering("", rng, SECONDS, *KINDS[number // 2 % len(KINDS)])
    band = rng.integers(3)
    drivers = [
        replace(driver, name=f"driver{number}x{ratio}").following(
            band, own + step(SECONDS, at, ratio)
        )
        for ratio in ratios
    ]
    return target.following(2, course + step(SECONDS, at, 3.0)), drivers, at, band


def trial(store, number, ratios, pools):
    """The case and the band, then a table for each pool. None if the change was not raised.

    The table says whether each driver is first, whether it is a suspect too, and whether a decoy
    is named when there is no driver.
    """
    target, drivers, at, band = channels(number, ratios)
    for channel in (target, *drivers):
        if not (store / channel.name).exists():
            channel.analyse(store, np.random.default_rng([2, number, channel is not target]))
    changes = open_monitor(store, target.name).events(START + at - 8, START + at + 8, "change")
    if (event := next(changes, None)) is None:
        return None
    # A monitor's evidence does not depend on the others, so one pass serves every pool.
    names = {each.name for each in drivers}.union(*pools)
    weighed = {each.monitor: each for each in explain(store, event, names).witnesses}

    def best(names):
        return Explanation.ranking(event, map(weighed.get, names)).witnesses[0]

    def outcomes(pool):
        invented = best(pool).suspect
        for driver in drivers:
            found = best([*pool[1:], driver.name])
            first = found.monitor == driver.name
            yield first, first and found.suspect, invented

    return number % 2, band, [list(outcomes(pool)) for pool in pools]


def main(store, decoys, trials, ratios):
    numbers = range(decoys + decoys // 9 + 1)
    stepping = [decoy(store, number) for number in numbers if number % 10 == 0]
    wandering = [decoy(store, number) for number in numbers if number % 10][:decoys]
    pools = {
        f"{len(wandering)} wandering channels": wandering,
        "A tenth of them also take a threefold step": [*wandering[len(stepping) :], *stepping],
    }
    done = [trial(store, number, ratios, pools.values()) for number in range(trials)]
    case, band, outcomes = map(np.array, zip(*filter(None, done), strict=True))
    print(f"{done.count(None)} of {trials} changes were not raised")
    rows = [(words, case == number) for number, words in enumerate(CASES)]
    rows += [("is in a lower band", band < 2), ("does any", case >= 0)]
    for title, tables in zip(pools, outcomes.transpose(1, 2, 3, 0), strict=True):
        print(f"{title}; with no driver, a suspect is named {tables[0, 2].sum()} times")
        for ratio, (first, named, _) in zip(ratios, tables, strict=True):
            for words, chosen in rows:
                print(
                    f"  a driver of x{ratio:g} that {words}: first {first[chosen].sum()}, "
                    f"first and a suspect {named[chosen].sum()}, of {chosen.sum()}"
                )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--decoys", type=int, default=200)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--ratios", type=float, nargs="+", default=[3.0, 6.0])
    parser.add_argument("--keep", type=Path)
    args = parser.parse_args()
    with TemporaryDirectory() as scratch:
        main((args.keep or Path(scratch)) / "site.zarr", args.decoys, args.trials, args.ratios)
