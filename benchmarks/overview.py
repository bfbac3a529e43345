"""How long a large site takes to answer: the overview, its strips, and `explain`.

    python -m benchmarks.overview [--monitors 1000] [--rows 600] [--keep FOLDER]

The rows are made up, since only their number matters here. One monitor in twenty has an alarm.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import urlencode

import numpy as np
import pytest

from testbed.results import START, change, skip_syncs
from testbed.sites import made_up_levels, write_levels
from testbed.statuses import get, serving

EXPLAINED = 201
IN_VIEW = 100


def build(store, count, rows):
    """Returns the first monitor's alarm."""
    at = rows * 4 // 5
    alarms = [change(START + 4 * at + n % 7 / 4, f"m{n}", reverts=None) for n in range(count)]
    for number, alarm in enumerate(alarms):
        if not (store / alarm.monitor).exists():
            levels = made_up_levels(np.random.default_rng(number), rows)
            levels[at:, 1] += 2 * (number % 20 == 0)
            write_levels(store, alarm.monitor, levels, [alarm] * (number % 20 == 0))
    return alarms[0]


def timed(words, action):
    def clocks():
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        cpu = time.process_time() + children.ru_utime + children.ru_stime
        return np.array([time.perf_counter(), cpu])

    began, answer = clocks(), action()
    wall, cpu = clocks() - began
    print(f"{words}: {wall:.2f} s, {cpu:.2f} s of CPU")
    return answer


def answer(url):
    code, text = get(url)
    assert code == 200, text
    return json.loads(text)


def main(folder, count, rows):
    alarm = build(folder / "few.zarr", EXPLAINED, rows)
    command = [sys.executable, "-m", "streampsd", "explain", folder / "few.zarr", "--event"]
    timed(
        f"the command explain, among {EXPLAINED - 1} monitors",
        lambda: subprocess.run([*command, alarm.id], check=True, capture_output=True),
    )
    build(folder / "many.zarr", count, rows)
    with serving(folder / "many.zarr") as url:
        timed("the header", lambda: answer(f"{url}/api/status"))
        site = timed(f"the overview of {count} monitors", lambda: answer(f"{url}/api/site"))
        timed("the same for a second screen", lambda: answer(f"{url}/api/site"))
        names = [("monitor", each["name"]) for each in site["monitors"][:IN_VIEW]]
        query = urlencode([*names, ("start", START), ("end", START + 4 * rows)])
        timed(f"the {len(names)} strips in view", lambda: answer(f"{url}/api/strips?{query}"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--monitors", type=int, default=1000)
    parser.add_argument("--rows", type=int, default=600)
    parser.add_argument("--keep", type=Path)
    args = parser.parse_args()
    with TemporaryDirectory() as scratch, pytest.MonkeyPatch.context() as patch:
        skip_syncs(patch)
        main(args.keep or Path(scratch), args.monitors, args.rows)
