"""A simulated day through Mosquitto and the daemon: its memory and its CPU time for each row.

python -m benchmarks.day [--hours 24] [--rate 4096] [--paced]
"""

import argparse
import time
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from streampsd.demo.simulator import Glitch, Simulator, Step
from testbed import streams
from testbed.broker import Mosquitto
from testbed.daemon import Daemon

PARTS = 8
WARM_UP_SECONDS = 160
BURST_SECONDS = 240
FLAT = 1.25


@dataclass(frozen=True)
class Usage:
    rows: int
    daemon_seconds: float
    worker_seconds: float
    simulator_seconds: float
    """The same work for every row, so it tells how the machine's own speed varies."""
    megabytes: float


class Day:
    def __init__(self, daemon, broker, rate, seconds):
        hours = range(1800, seconds, 3600)
        steps = [Step(at, 0.5 if n % 2 else 2.0, 100, 300) for n, at in enumerate(hours)]
        glitches = [Glitch(at + 0.4, snr=40) for at in range(300, seconds, 600)]
        psd = {} if rate >= 1024 else {"psd": streams.sensor_psd}
        self._simulator = Simulator(rate, steps=steps, glitches=glitches, **psd)
        self._daemon, self._broker, self._rate = daemon, broker, rate
        self._sent = 0
        self._simulator_seconds = 0.0

    def run(self, seconds, paced):
        """In messages of one second. Paced, each is dealt with before the next comes."""
        for first in range(0, seconds, BURST_SECONDS):
            count = min(BURST_SECONDS, seconds - first)
            began = time.thread_time()
            samples = self._simulator.read(count * self._rate)
            self._simulator_seconds += time.thread_time() - began
            chunks = streams.cut(samples, rate=self._rate, start=streams.START + self._sent)
            if paced:
                self._pace(chunks)
            else:
                streams.send(self._broker, chunks)
            self._sent += count
            self._daemon.wait_for_rows("a", self._sent // streams.SEGMENT_SECONDS)
        return self._usage()

    def _pace(self, chunks):
        for chunk in chunks:
            streams.send(self._broker, [chunk])
            time.sleep(0.05)

    def _usage(self):
        daemon, workers = psutil.Process(self._daemon.process.pid), self._daemon.workers
        return Usage(
            self._daemon.rows("a"),
            sum(daemon.cpu_times()[:2]),
            sum(sum(worker.cpu_times()[:2]) for worker in workers),
            self._simulator_seconds,
            sum(process.memory_info().rss for process in (daemon, *workers)) / 1e6,
        )


def megabytes_in(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e6


def follow(daemon, broker, args):
    part = round(args.hours * 3600 / PARTS / streams.SEGMENT_SECONDS) * streams.SEGMENT_SECONDS
    day = Day(daemon, broker, args.rate, WARM_UP_SECONDS + PARTS * part)
    before, costs, sizes = day.run(WARM_UP_SECONDS, args.paced), [], []
    print(
        "  hours    rows  daemon ms/row  worker ms/row  simulator ms/row  RSS MB  journal MB"
        "  store MB"
    )
    for number in range(1, PARTS + 1):
        now = day.run(part, args.paced)
        own = 1e3 * (now.daemon_seconds - before.daemon_seconds) / (now.rows - before.rows)
        steps = 1e3 * (now.worker_seconds - before.worker_seconds) / (now.rows - before.rows)
        yardstick = (now.simulator_seconds - before.simulator_seconds) / (now.rows - before.rows)
        print(
            f"{number * part / 3600:7.2f} {now.rows:7} {own:14.2f} {steps:14.2f} "
            f"{1e3 * yardstick:17.2f} {now.megabytes:7.0f} {megabytes_in(daemon.journal):11.1f} "
            f"{megabytes_in(daemon.store):9.1f}",
            flush=True,
        )
        before = now
        costs.append((own + steps) / yardstick)
        sizes.append(now.megabytes)
    return costs, sizes


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--rate", type=int, default=4096, choices=(256, 4096, 16384))
    parser.add_argument("--paced", action="store_true", help="no batches, as in real time")
    args = parser.parse_args()
    tables = {}
    if args.paced:
        # The default intervals, shortened as the clock is sped up.
        tables = {"store": {"flush_interval": 0}, "daemon": {"checkpoint_interval": 3}}
    with (
        TemporaryDirectory() as folder,
        Mosquitto(folder) as broker,
        Daemon(Path(folder), broker.url, {"a": "X:A"}, **tables) as daemon,
    ):
        costs, sizes = follow(daemon, broker, args)
    if args.hours < 1:
        return
    cost, size = (sum(values[-2:]) / sum(values[:2]) for values in (costs, sizes))
    print(f"Last quarter over first: cost against the simulator {cost:.2f}, memory {size:.2f}")
    if max(cost, size) > FLAT:
        raise SystemExit("not flat")


if __name__ == "__main__":
    main()
