import signal
import time

import pytest

from streampsd.core.errors import InputError
from streampsd.core.gpstime import parse_time
from streampsd.workers.executors import open_executor
from testbed import streams
from testbed.calls import wait_for_file
from testbed.cluster import Cluster
from testbed.daemon import Daemon

pytest.importorskip("distributed")


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_killed_and_a_late_worker_lose_nothing(tmp_path, broker):
    chunks = streams.cut(streams.eventful(120))
    rows = streams.unbroken(tmp_path / "unbroken.zarr", "a", chunks)
    with Cluster(tmp_path) as cluster:
        cluster.start_scheduler()
        executor = {"kind": "dask", "address": cluster.address}
        with Daemon(tmp_path, broker.url, {"a": "X:A"}, executor=executor) as daemon:
            streams.send(broker, chunks[:40])
            first = cluster.start_worker()
            daemon.wait_for_rows("a", 10)
            first.send_signal(signal.SIGSTOP)
            streams.send(broker, chunks[40:])
            daemon.wait_for(lambda: daemon.metric("backlog_seconds") > 70)
            first.kill()
            cluster.start_worker()
            daemon.wait_for_rows("a", rows)
            assert daemon.stop() == 0
    streams.assert_same(daemon.store, tmp_path / "unbroken.zarr", "a")


def test_a_call_outlasts_an_absent_and_then_a_killed_scheduler(tmp_path):
    started, gate = tmp_path / "started", tmp_path / "gate"
    with Cluster(tmp_path) as cluster, open_executor(address=cluster.address) as pool:
        call = pool.submit(wait_for_file, started, gate)
        until(lambda: pool.error)
        cluster.start_scheduler()
        cluster.start_worker()
        until(started.exists)
        cluster.kill()
        gate.touch()
        cluster.start_scheduler()
        assert cluster.start_worker().pid == call.result(timeout=240)
        with pytest.raises(InputError, match="neither GPS"):
            pool.submit(parse_time, "noon").result()
        # Leaving the block must not wait for this one.
        started.unlink()
        pool.submit(wait_for_file, started, tmp_path / "never")
        until(started.exists)
