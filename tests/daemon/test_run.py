"""The daemon when all goes well, and what it refuses at start-up."""

import json
from contextlib import ExitStack

import numpy as np
import psutil
import pytest

from streampsd.cli import main
from streampsd.mqtt import message
from testbed import streams
from testbed.daemon import Daemon
from testbed.subscriber import send_raw, subscribed


def test_a_file_and_the_broker_give_the_same_rows_however_the_samples_are_cut(tmp_path, broker):
    samples = streams.eventful(120)
    np.save(tmp_path / "samples.npy", samples)
    cuts = {"seconds": None, "ragged": [1, 700, 33, 2900, 255], "whole": [len(samples)]}
    with (
        Daemon(tmp_path, broker.url, {n: n for n in cuts}, executor={"workers": 2}) as daemon,
        subscribed(broker, "streampsd/events/ragged") as next_event,
    ):
        assert daemon.metric("segments_total", monitor="whole") == 0
        for name, sizes in cuts.items():
            streams.send(broker, streams.cut(samples, name, sizes))
            arguments = ["--rate", "256", "--start", str(streams.START), "--name", name]
            out = ["--out", str(tmp_path / "file.zarr")]
            assert main(["analyze", str(tmp_path / "samples.npy"), *out, *arguments]) == 0
        daemon.wait_for(lambda: daemon.metric("segments_total") == 3 * 29)
        events = streams.events_of(daemon.store, "ragged")
        assert {"change", "transient", "gap"} <= {event["kind"] for event in events}
        assert sorted(json.loads(next_event().payload)["id"] for _ in events) == sorted(
            event["id"] for event in events
        )
        assert daemon.metric("changes_total", monitor="ragged") == 1
        assert daemon.metric("rejected_messages_total") == 0
        workers = daemon.workers
        assert daemon.stop() == 0
    assert not any(map(psutil.Process.is_running, workers))
    for name in cuts:
        streams.assert_same(daemon.store, tmp_path / "file.zarr", name)
    said = sorted(entry["message"] for entry in daemon.log())
    assert said == [*["analysing"] * 3, *["event"] * 3, "started", "stopped"]


def test_bad_messages_are_counted_a_twin_is_refused_and_the_stream_goes_on(tmp_path, broker):
    chunks = streams.cut(streams.quiet(16))
    too_slow = streams.cut(np.ones(8), rate=8)
    bad = [b"", b"{", b'{"gps_start": 1, "sample_rate": -4, "samples": [1]}']
    with Daemon(tmp_path, broker.url, {"a": {"channel": "X:A", "fmax": 100}}) as daemon:
        twin = Daemon(tmp_path, broker.url, {"a": "X:A"}, name="twin").start(ready=False)
        streams.send(broker, chunks[:6])
        assert twin.wait() == 2
        assert len(twin.log()) <= 2 and "second writer" in twin.log_file.read_text()
        send_raw(broker, [(message.topic(message.DATA, "X:A"), each) for each in bad * 20])
        streams.send(broker, [*too_slow, chunks[5], *chunks[6:]])
        daemon.wait_for_rows("a", 4)
        assert daemon.metric("rejected_messages_total", reason="unfit") == 1
        assert daemon.metric("rejected_messages_total", reason="duplicate") == 1
        assert daemon.metric("rejected_messages_total") == 62
        assert daemon.metric("monitor_state", state="failed") == 0
    warnings = [entry for entry in daemon.log() if entry["level"] == "warning"]
    assert len(warnings) == len({entry["reason"] for entry in warnings})
    assert "Nyquist" in warnings[-1]["cause"]


@pytest.fixture
def channels():
    return {f"X:AUX-{seed}": streams.quiet(12, seed) for seed in range(6)}


def test_a_pattern_matches_up_to_its_limit_and_is_resumed(tmp_path, broker, channels):
    monitors = {"aux": {"pattern": "X:AUX-*"}}
    with Daemon(tmp_path, broker.url, monitors, daemon={"max_channels": 2}) as daemon:
        for name in ["X:OTHER", *list(channels)[:3]]:
            streams.send(broker, streams.cut(streams.quiet(6), name))
        daemon.wait_for(lambda: daemon.metric("rejected_messages_total") == 6)
        daemon.kill()
        daemon.start()
        # With no new message to remind it of them.
        assert daemon.metric("monitor_info") == 2
        streams.send(broker, streams.cut(channels["X:AUX-2"], "X:AUX-2"))
        daemon.wait_for(lambda: daemon.metric("rejected_messages_total", reason="channel_limit"))
        for name in ("aux.X:AUX-0", "aux.X:AUX-1"):
            daemon.wait_for_rows(name, 1)
    assert {path.name for path in daemon.store.glob("aux*")} == {"aux.X:AUX-0", "aux.X:AUX-1"}


def test_two_daemons_split_the_channels_over_one_store(tmp_path, broker, channels):
    def part(number):
        tables = {"daemon": {"part": number, "parts": 2}, "executor": {"workers": 1}}
        return Daemon(tmp_path, broker.url, {"aux": {"pattern": "X:*"}}, name=number, **tables)

    with ExitStack() as stack:
        first, second = (part(number).start(ready=False) for number in (1, 2))
        for each in (first, second):
            stack.push(each)
        first.wait_for(lambda: first.ready and second.ready)
        for name, samples in channels.items():
            streams.send(broker, streams.cut(samples, name))
        first.wait_for(lambda: sum(d.metric("segments_total") or 0 for d in (first, second)) == 18)
        assert 0 < first.metric("monitor_info") == 6 - second.metric("monitor_info") < 6
    for name, samples in channels.items():
        streams.unbroken(tmp_path / "unbroken.zarr", f"aux.{name}", streams.cut(samples))
        streams.assert_same(first.store, tmp_path / "unbroken.zarr", f"aux.{name}")
