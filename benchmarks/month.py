"""A simulated month of a slow sensor through Mosquitto and the daemon, with retention on.

python -m benchmarks.month [--days 30] [--rate 4]

It fails unless memory, saved state, journal, spectra on disk and the cost of a row are flat.
"""

import argparse
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil
from scipy.signal import lfilter

from streampsd.conditioning.plan import plan_for
from streampsd.settings.analysis import Analysis
from testbed import streams
from testbed.broker import Mosquitto
from testbed.daemon import Daemon

DAY = 86400
FLAT = 1.25
RETAIN_DAYS = 3
MESSAGE_SECONDS = 60
BURSTS_A_DAY = 8
COLUMNS = ("CPU ms/row", "cost", "daemon MB", "worker MB", "state kB", "journal MB", "spectra MB")


def one_day(day, rate):
    """Red noise that swells by day, with a burst every day and a step every third."""
    rng = np.random.default_rng(day)
    samples = lfilter([1], [1, -0.9], rng.standard_normal(DAY * rate))
    samples *= 1 + 0.1 * np.sin(np.linspace(0, 2 * np.pi, len(samples), endpoint=False))
    samples[rng.integers(len(samples))] += 300
    return (samples * (3 if day % 6 >= 3 else 1)).astype(np.float32)


def yardstick_seconds():
    """The same work each time, so it tells how the machine's own speed varies."""
    began = time.thread_time()
    for _ in range(20):
        np.fft.rfft(np.sort(np.random.default_rng(0).standard_normal(1 << 14)))
    return time.thread_time() - began


def bytes_in(paths):
    total = 0
    for path in paths:
        with suppress(FileNotFoundError):
            total += path.stat().st_size
    return total


def follow_one_day(daemon, broker, day, rate):
    """Gives the day's value of each column."""
    duration = plan_for(Analysis(), rate).duration
    start, size = streams.START + day * DAY, MESSAGE_SECONDS * rate
    chunks = streams.cut(one_day(day, rate), sizes=[size], rate=rate, start=start)
    processes = [psutil.Process(daemon.process.pid), *daemon.workers]
    rows, cpu = daemon.rows("a"), sum(sum(each.cpu_times()[:2]) for each in processes)
    yardsticks, journals, states = [], [], []
    for burst in range(1, BURSTS_A_DAY + 1):
        count = len(chunks) // BURSTS_A_DAY
        streams.send(broker, chunks[(burst - 1) * count : burst * count])
        daemon.wait_for_rows("a", int((day + burst / BURSTS_A_DAY) * DAY / duration) - 1)
        yardsticks.append(yardstick_seconds())
        journals.append(bytes_in(daemon.journal.rglob("*.log")))
        states.append(bytes_in(daemon.journal.rglob("state")))
    cpu = (sum(sum(each.cpu_times()[:2]) for each in processes) - cpu) / (daemon.rows("a") - rows)
    own, *workers = (each.memory_info().rss / 1e6 for each in processes)
    spectra = bytes_in(daemon.store.glob("*/log10_*/c*"))
    sizes = own, sum(workers), max(states) / 1e3, max(journals) / 1e6, spectra / 1e6
    return 1e3 * cpu, cpu / np.mean(yardsticks), *sizes


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--rate", type=int, default=4)
    args = parser.parse_args()
    # The intervals are shortened, as the clock is sped up.
    store = {"retain_days": RETAIN_DAYS, "flush_interval": 0.1}
    tables = {"store": store, "daemon": {"checkpoint_interval": 0.5}}
    days = []
    print("day", *(f"{column:>11}" for column in COLUMNS))
    with (
        TemporaryDirectory() as folder,
        Mosquitto(folder) as broker,
        Daemon(Path(folder), broker.url, {"a": "X:A"}, **tables) as daemon,
    ):
        for day in range(args.days):
            days.append(follow_one_day(daemon, broker, day, args.rate))
            print(f"{day + 1:3}", *(f"{value:11.2f}" for value in days[-1]), flush=True)
        print(daemon.rows("a"), "rows and", len(streams.events_of(daemon.store, "a")), "events")
    # Until retention has begun, the store is meant to grow.
    settled = np.array(days[RETAIN_DAYS + 1 :])
    if (third := len(settled) // 3) == 0:
        return
    ratios = dict(zip(COLUMNS, settled[-third:].mean(0) / settled[:third].mean(0), strict=True))
    del ratios["CPU ms/row"]
    print("Last third over first:", *(f"{name.split()[0]} {x:.3f}" for name, x in ratios.items()))
    if max(ratios.values()) > FLAT:
        raise SystemExit("not flat")


if __name__ == "__main__":
    main()
