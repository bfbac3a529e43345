"""Each fault, against the real process, broker and store."""

import signal
import time

import pytest

from testbed import disks, streams
from testbed.daemon import Daemon
from testbed.kills import kill_run
from testbed.mixed_faults import KINDS, mixed_run

pytestmark = pytest.mark.slow


def test_kills_lose_nothing_and_repeat_nothing(tmp_path):
    tally = kill_run(tmp_path, kills=5)
    assert tally["events"] >= 10
    assert all(tally[f"kills while {what}"] for what in ("storing", "receiving", "starting"))
    assert tally["journal bytes left"] < tally["messages"] * streams.RATE * 8 / 2


def test_every_kind_of_fault_in_one_run_leaves_the_rows_of_an_unbroken_one(tmp_path):
    tally = mixed_run(tmp_path, list(KINDS))
    assert [tally[kind] for kind in KINDS] == [1] * len(KINDS)


def test_the_comparison_notices_one_lost_message(tmp_path):
    chunks = streams.cut(streams.quiet(24))
    streams.unbroken(tmp_path / "whole", "a", chunks)
    streams.unbroken(tmp_path / "holed", "a", chunks[:8] + chunks[9:])
    with pytest.raises(AssertionError):
        streams.assert_same(tmp_path / "whole", tmp_path / "holed", "a")


def test_the_broker_absent_or_restarted_and_the_daemon_down(tmp_path, broker):
    chunks = streams.cut(streams.quiet(36))
    broker.stop()
    daemon = Daemon(tmp_path, broker.url, {"a": "X:A"}).start(ready=False)
    try:
        daemon.wait_for(lambda: daemon.get("/healthz")[0] == 200)
        assert daemon.get("/readyz")[0] == 503
        broker.start()
        daemon.wait_for(lambda: daemon.ready)
        streams.send(broker, chunks[:10])
        broker.stop()
        daemon.wait_for(lambda: daemon.get("/readyz")[0] == 503)
        broker.start()
        streams.send(broker, chunks[10:22])
        daemon.wait_for_rows("a", 5)
        assert daemon.ready
        assert daemon.stop() == 0
        streams.send(broker, chunks[22:])
        # Another monitor must not cost it the session that holds those messages.
        daemon.settings["monitors"]["b"] = {"feed": "site", "channel": "X:B"}
        daemon.start().wait_for_rows("a", 9)
    finally:
        daemon.kill()
    streams.unbroken(tmp_path / "unbroken.zarr", "a", chunks)
    streams.assert_same(daemon.store, tmp_path / "unbroken.zarr", "a")


def test_a_backlog_waits_on_disk_and_outlives_its_worker(tmp_path, broker):
    chunks = streams.cut(streams.quiet(80))
    with Daemon(tmp_path, broker.url, {"a": "X:A"}) as daemon:
        (worker,) = daemon.workers
        worker.send_signal(signal.SIGSTOP)
        try:
            streams.send(broker, chunks)
            daemon.wait_for(lambda: daemon.metric("backlog_seconds") == 80)
            daemon.wait_for(lambda: daemon.metric("journal_bytes") > 80 * streams.RATE * 8)
            assert daemon.rows("a") == 0
        finally:
            worker.kill()
        daemon.wait_for_rows("a", 20)
        daemon.wait_for(lambda: daemon.metric("worker_restarts_total") == 1)
        assert daemon.metric("backlog_seconds") == 0
    streams.unbroken(tmp_path / "unbroken.zarr", "a", chunks)
    streams.assert_same(daemon.store, tmp_path / "unbroken.zarr", "a")


def test_a_monitor_that_cannot_store_stops_no_other_and_catches_up(tmp_path, broker):
    samples = streams.quiet(24)
    with Daemon(tmp_path, broker.url, {"a": "X:A", "b": "X:B"}) as daemon:
        group = daemon.store / "a"
        group.rename(tmp_path / "away")
        group.touch()
        streams.send(broker, streams.cut(samples, "X:A"))
        daemon.wait_for(lambda: daemon.metric("monitor_state", monitor="a", state="failed"))
        streams.send(broker, streams.cut(samples, "X:B"))
        daemon.wait_for_rows("b", 6)
        assert daemon.metric("segments_total", monitor="a") == 0
        # Paused, or it might make a folder of its own between the two steps.
        daemon.process.send_signal(signal.SIGSTOP)
        group.unlink()
        (tmp_path / "away").rename(group)
        daemon.process.send_signal(signal.SIGCONT)
        daemon.wait_for_rows("a", 6)
        daemon.wait_for(lambda: daemon.ready)
        assert daemon.metric("monitor_state", state="failed") == 0
    streams.unbroken(tmp_path / "unbroken.zarr", "a", streams.cut(samples))
    streams.assert_same(daemon.store, tmp_path / "unbroken.zarr", "a")


@pytest.fixture
def small_disk(tmp_path):
    with disks.small_disk(tmp_path / "disk", megabytes=16) as full:
        yield tmp_path / "disk", full


def test_a_full_disk_stops_acknowledgements_until_there_is_room(tmp_path, broker, small_disk):
    folder, full = small_disk
    chunks = streams.cut(streams.quiet(120))
    with Daemon(tmp_path, broker.url, {"a": "X:A"}, store={"path": folder / "psd.zarr"}) as daemon:
        daemon.store = folder / "psd.zarr"
        streams.send(broker, chunks[:22])
        daemon.wait_for_rows("a", 5)
        with full(daemon):
            streams.send(broker, chunks[22:60])
            daemon.wait_for(lambda: "cannot be written" in daemon.get("/readyz")[1])
            assert streams.rows_of(daemon.store, "a").sizes["time"] == 5
        daemon.wait_for_rows("a", 15)
        assert daemon.ready
        with full(daemon):
            streams.send(broker, chunks[60:])
            daemon.wait_for(lambda: not daemon.ready)
            # Whatever it acknowledged in this time would now be lost.
            time.sleep(0.5)
            daemon.kill()
            daemon.start(ready=False).wait_for(lambda: daemon.get("/healthz")[0] == 200)
        daemon.wait_for_rows("a", 30)
    said = [entry["message"] for entry in daemon.log()]
    assert {"cannot write, and will keep trying", "writing again"} <= set(said)
    streams.unbroken(tmp_path / "unbroken.zarr", "a", chunks)
    streams.assert_same(daemon.store, tmp_path / "unbroken.zarr", "a")
