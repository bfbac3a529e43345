"""The daemon on a Dask cluster of several hosts, with one worker's cable pulled midway.

sudo python -m benchmarks.dask_partition

The hosts are network namespaces, made and removed here, with no route to the machine's own
network. The hub holds the broker, the daemon and the scheduler; each worker has a link to it.
"""

import os
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from distributed import Client

from testbed import streams
from testbed.broker import Mosquitto
from testbed.daemon import Daemon

CHANNELS = [f"X1:AUX-{index}" for index in range(6)]
SECONDS = 480
PORT = 8786
WORKERS = (1, 2)


def ip(words):
    subprocess.run(["ip", *words.split()], check=True)


@contextmanager
def hosts(name):
    with ExitStack() as made:
        for host in ("hub", *WORKERS):
            ip(f"netns add {name}-{host}")
            made.callback(ip, f"netns delete {name}-{host}")
            ip(f"-n {name}-{host} link set lo up")
        for n in WORKERS:
            ip(f"-n {name}-hub link add to{n} type veth peer name uplink netns {name}-{n}")
            for host, link, end in (("hub", f"to{n}", 1), (n, "uplink", 2)):
                ip(f"-n {name}-{host} address add 10.0.{n}.{end}/24 dev {link}")
                ip(f"-n {name}-{host} link set {link} up")
        yield


@contextmanager
def dask_on(host, program, words, folder):
    command = ["ip", "netns", "exec", host, sys.executable, "-m", f"distributed.cli.dask_{program}"]
    with (folder / f"{host}.log").open("w") as log:
        process = subprocess.Popen(
            [*command, *words.split(), "--no-dashboard"], stdout=log, stderr=log, cwd=folder
        )
    try:
        yield
    finally:
        process.kill()
        process.wait()


def steps_held(client, worker):
    """None if the scheduler no longer counts on the worker."""
    held = client.processing()
    return next((len(held[address]) for address in held if f"10.0.{worker}.2" in address), None)


def run_on_hub(name, folder):
    chunks = {
        channel: streams.cut(streams.eventful(SECONDS, seed), channel, [4 * streams.RATE])
        for seed, channel in enumerate(CHANNELS)
    }
    expected = {
        f"aux.{channel}": streams.unbroken(folder / "one.zarr", f"aux.{channel}", chunks[channel])
        for channel in CHANNELS
    }
    total, address = sum(expected.values()), f"tcp://127.0.0.1:{PORT}"
    with ExitStack() as running:
        running.enter_context(dask_on(f"{name}-hub", "scheduler", f"--port {PORT}", folder))
        for n in WORKERS:
            words = f"tcp://10.0.{n}.1:{PORT} --host 10.0.{n}.2 --nthreads 1 --no-nanny"
            running.enter_context(dask_on(f"{name}-{n}", "worker", words, folder))
        client = running.enter_context(Client(address, timeout=120))
        client.wait_for_workers(len(WORKERS), timeout=120)
        broker = running.enter_context(Mosquitto(folder))
        executor = {"kind": "dask", "address": address}
        daemon = Daemon(folder, broker.url, {"aux": {"pattern": "X1:*"}}, executor=executor)
        running.enter_context(daemon)

        def rows():
            return sum(map(daemon.rows, expected))

        streams.send(
            broker, [chunk for both in zip(*chunks.values(), strict=True) for chunk in both]
        )
        daemon.wait_for(lambda: rows() > total / 3 and steps_held(client, 2), "work on worker 2")
        # Nothing closes its connections: to the hub, it just falls silent.
        ip(f"-n {name}-2 link set uplink down")
        cut_at, rows_at_cut = time.monotonic(), rows()
        time.sleep(2)
        stranded = steps_held(client, 2)
        daemon.wait_for(lambda: steps_held(client, 2) is None, "the scheduler to notice", 600)
        noticed = time.monotonic() - cut_at
        daemon.wait_for(lambda: rows() == total, "all rows")
        assert daemon.stop() == 0
    assert stranded, "the worker held no step when it was cut off, so this run shows nothing"
    for monitor in expected:
        streams.assert_same(daemon.store, folder / "one.zarr", monitor)
    events = sum(len(streams.events_of(daemon.store, monitor)) for monitor in expected)
    print(
        f"A worker was cut off after {rows_at_cut} of {total} rows, with {stranded} steps stranded."
    )
    print(f"The scheduler gave it up after {noticed:.0f} s, and the other worker finished.")
    print(f"All {total} rows and {events} events equal those of a run in one process.")


def main():
    if sys.argv[1:2] == ["--on-hub"]:
        with TemporaryDirectory() as folder:
            return run_on_hub(sys.argv[2], Path(folder))
    if sys.argv[1:] or os.geteuid() != 0:
        sys.exit(__doc__)
    name = f"streampsd{os.getpid()}"
    with hosts(name):
        itself = [sys.executable, "-m", "benchmarks.dask_partition", "--on-hub", name]
        sys.exit(subprocess.run(["ip", "netns", "exec", f"{name}-hub", *itself]).returncode)


if __name__ == "__main__":
    main()
