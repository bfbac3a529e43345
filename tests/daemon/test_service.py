"""The daemon inside this process, where a step or a feed can be made to fail."""

import asyncio
import os
import shutil
import signal
import time
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace
from typing import Any
from unittest.mock import Mock

import numpy as np
import pytest

from streampsd.conditioning.plan import Plan
from streampsd.config import Config, MonitorSettings
from streampsd.core.errors import InputError
from streampsd.core.gpstime import gps_from_unix
from streampsd.core.rows import Flag
from streampsd.daemon import service, upkeep
from streampsd.daemon.ingest import disk_room
from streampsd.daemon.monitors import recovery, supervisor
from streampsd.daemon.monitors.registry import MonitorRegistry
from streampsd.feeds import supervision
from streampsd.feeds.protocol import Feed, FeedSettings
from streampsd.store.files.disk import StoreError
from streampsd.store.state import checkpoint
from streampsd.store.state.journal import FILE_BYTES
from streampsd.store.state.monitor_state import decode_state, encode_state
from streampsd.store.writer import MonitorWriter
from testbed import results, streams

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("warm_worker")]


class Scripted(FeedSettings, Feed):
    kind: str = "scripted"
    script: Any

    def create(self, selections, identity):
        return self

    async def run(self, sink):
        await self.script(sink)


def settings(folder, script, checkpoint_interval=1e9, **monitors):
    return Config(
        store={"path": folder / "psd.zarr"},
        http={"listen": "127.0.0.1:0"},
        executor={"workers": 1},
        # No state is saved by the clock, so a slow machine does the same as a fast one.
        daemon={"checkpoint_interval": checkpoint_interval},
        feeds={"site": Scripted(script=script)},
        monitors={name: MonitorSettings(feed="site", **entry) for name, entry in monitors.items()},
    )


async def until(condition):
    async with asyncio.timeout(240):
        while not condition():
            await asyncio.sleep(0.05)


@pytest.mark.parametrize("fault", ["undecodable", "unsound"])
def test_saved_state_that_is_of_no_use_gives_a_cold_start(tmp_path, caplog, fault):
    chunks = streams.cut(streams.quiet(16))

    async def feed(sink):
        await asyncio.gather(*map(sink.put, chunks[:8]))
        del chunks[:8]

    config = settings(tmp_path, feed, a={"channel": "X:A"})
    service.run(config)
    path = tmp_path / "psd.zarr.journal" / "monitors" / "a" / "state"
    saved = checkpoint.load(path)
    unsound = encode_state(reshaped(decode_state(saved.monitor)))
    spoiled = {"undecodable": saved.monitor[:-100], "unsound": unsound}
    checkpoint.save(path, replace(saved, monitor=spoiled[fault]))
    service.run(config)
    flags = streams.rows_of(config.store.path, "a").flags.values
    assert [bool(each & Flag.COLD) for each in flags] == [True, False, True, False]
    (warning,) = (record for record in caplog.records if record.levelno >= 30)
    assert warning.message == "the monitor starts cold"
    assert ("decoded" if fault == "undecodable" else "used") in warning.cause


def test_what_was_learned_outlasts_restarts_and_edits_of_the_alarms(tmp_path):
    samples = streams.quiet(160)
    samples[120 * streams.RATE :] *= 3
    chunks = streams.cut(samples)
    runs = [(0, 60, {"least_change": 2}), (60, 120, {}), (120, 160, {"false_alarms_per_day": 1})]
    for first, stop, edit in runs:

        async def feed(sink, part=chunks[first:stop]):
            await asyncio.gather(*map(sink.put, part))

        config = settings(tmp_path, feed, a={"channel": "X:A", **edit})
        status = service.run(config)
    streams.unbroken(tmp_path / "unbroken.zarr", "a", chunks[:120])
    ours, unbroken = (streams.rows_of(tmp_path / n, "a") for n in ("psd.zarr", "unbroken.zarr"))
    assert (ours.flags[1:] & Flag.COLD == 0).all()
    (alarm,) = status.monitors["a"].alarms
    assert abs(alarm.gps - streams.START - 120) < 4
    for name in ("log10_rolling_psd", "wander_sd", "wander_seconds"):
        np.testing.assert_array_equal(ours[name][:30], unbroken[name])


def reshaped(value):
    """Gives a state whose arrays all lack their last value."""
    if isinstance(value, np.ndarray) and value.ndim:
        return value[..., :-1]
    if isinstance(value, Plan) or not is_dataclass(value):
        return value
    names = [field.name for field in fields(value) if field.init]
    return replace(value, **{name: reshaped(getattr(value, name)) for name in names})


def test_chunks_are_safe_only_after_one_shared_sync(tmp_path, monkeypatch):
    chunks, order = streams.cut(streams.quiet(3)), []
    sync = os.fsync

    def slow_sync(descriptor):
        if os.readlink(f"/proc/self/fd/{descriptor}").endswith(".log"):
            time.sleep(0.2)
            order.append("synced")
        sync(descriptor)

    async def feed(sink):
        order.append(sink.resume_gps("X:A"))
        for safe in [sink.put(chunk) for chunk in chunks]:
            await safe
            order.append("safe")
        order.append(sink.resume_gps("X:A"))

    monkeypatch.setattr(os, "fsync", slow_sync)
    service.run(settings(tmp_path, feed, a={"channel": "X:A"}))
    assert order == [None, "synced", "safe", "safe", "safe", streams.START + 3]


def test_a_crashed_feed_starts_again_and_a_taken_channel_is_refused_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(supervision, "RESTART_SECONDS", 0)
    faults = [KeyError("a fault of the feed's own")]

    async def feed(sink):
        if faults:
            raise faults.pop()
        for channel in ("X:TAKEN", "X:FREE"):
            await asyncio.gather(*map(sink.put, streams.cut(streams.quiet(4), channel)))

    config = settings(tmp_path, feed, aux={"pattern": "X:*"})
    with MonitorWriter(config.store.path, "aux.X:TAKEN", config.monitors["aux"].analysis):
        status = service.run(config)
    assert status.monitors["aux.X:FREE"].segments == 1
    assert "another writer" in status.monitors["aux.X:TAKEN"].error
    assert status.rejected["refused"] == 4


def test_an_unwritable_journal_is_a_short_error(tmp_path):
    (tmp_path / "psd.zarr.journal").touch()
    with pytest.raises(OSError, match=r"cannot write .*psd\.zarr\.journal"):
        service.run(settings(tmp_path, None, a={"channel": "X:A"}))


def test_a_monitor_that_stays_failed_leaves_room_and_then_tells_its_gap(tmp_path, monkeypatch):
    """Its store cannot be opened, on a disk with room for four files of journal."""
    rate, open_writer, broken = 16384, recovery.open_writer, {"a"}
    chunks = streams.cut(streams.quiet(48, rate=rate), rate=rate)
    journal, sizes = tmp_path / "psd.zarr.journal" / "monitors" / "a", []

    def used():
        return sum(path.stat().st_size for path in journal.glob("*.log"))

    def open_unless_broken(config, name, *arguments):
        if name in broken:
            raise StoreError("its group is beyond repair")
        return open_writer(config, name, *arguments)

    async def feed(sink):
        for chunk in chunks:
            await sink.put(chunk)
        await asyncio.gather(*map(sink.put, streams.cut(streams.quiet(8), "X:B")))
        sizes.append(used())
        broken.clear()

    def free_and_reserve(_):
        with suppress(FileNotFoundError):
            return 4 * FILE_BYTES - used(), 1
        return 0, 1

    monkeypatch.setattr(recovery, "open_writer", open_unless_broken)
    monkeypatch.setattr(disk_room, "free_and_reserved_bytes", free_and_reserve)
    monkeypatch.setattr(upkeep, "TICK_SECONDS", 0.02)
    monkeypatch.setattr(upkeep, "FAILED_SECONDS", 0)
    monkeypatch.setattr(supervisor, "LONGEST_PAUSE", 0.2)
    config = settings(tmp_path, feed, a={"channel": "X:A", "fmax": 100}, b={"channel": "X:B"})
    results.write(config.store.path, [results.result(-1)], name="a")
    status = service.run(config)
    assert status.monitors["b"].segments == 2
    assert 2 * FILE_BYTES <= sizes[0] <= 4 * FILE_BYTES
    (gap,) = (each for each in streams.events_of(config.store.path, "a") if each["kind"] == "gap")
    assert gap["gps"] == streams.START
    assert gap["duration"] + 4 * status.monitors["a"].segments == 48


def test_a_brief_failure_on_a_full_disk_costs_no_samples(tmp_path, monkeypatch):
    rate, ticks, tick = 16384, [], MonitorRegistry.tick
    chunks = streams.cut(streams.quiet(20, rate=rate), rate=rate)

    async def feed(sink):
        await sending(chunks)(sink)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(disk_room, "free_and_reserved_bytes", lambda _: (0, 1 << 30))
            patch.setattr(MonitorRegistry, "tick", lambda self: ticks.append(tick(self)))
            await until(lambda: len(ticks) > 2)
        monkeypatch.undo()

    monkeypatch.setattr(recovery, "open_writer", Mock(side_effect=StoreError("not now")))
    monkeypatch.setattr(upkeep, "TICK_SECONDS", 0.02)
    status = service.run(settings(tmp_path, feed, a={"channel": "X:A", "fmax": 100}))
    assert status.monitors["a"].segments == 5


def test_the_status_says_why_a_channel_shows_nothing(tmp_path, caplog):
    tomorrow = gps_from_unix(time.time()) + 86400

    async def feed(sink):
        for _ in range(3):
            sink.reject("json", "it is not JSON", channel="X:BAD", cure="send JSON")
        for number in range(200):
            sink.reject("time", "it has no stamp", channel=f"Y:{number}", cure="add one")
        chunks = streams.cut(np.zeros(80 * streams.RATE), "X:FLAT")
        chunks += streams.cut(streams.quiet(4), "X:AHEAD", start=tomorrow)
        await asyncio.gather(*map(sink.put, chunks))

    monitors = {name: {"channel": f"X:{name.upper()}"} for name in ("bad", "flat", "ahead")}
    status = service.run(settings(tmp_path, feed, **monitors, aux={"pattern": "Y:*"}))
    bad, _, ahead = map(status.monitors.get, monitors)
    assert (bad.rejection.cause, bad.rejection.cure, bad.rejection.count) == (
        "it is not JSON", "send JSON", 3,
    )  # fmt: skip
    assert (len(status.rejections), status.rejections[-1].channel) == (50, "Y:199")
    assert (ahead.segments, ahead.measured_rate) == (1, streams.RATE)
    assert "in the future" in ahead.warnings[0]
    said = [(record.message, record.channel) for record in caplog.records if record.levelno == 30]
    assert len(said) < 40
    assert {
        ("input skipped", "X:BAD"),
        ("time stamps lie in the future", "X:AHEAD"),
    } <= set(said)


def sending(chunks):
    async def feed(sink):
        await asyncio.gather(*map(sink.put, chunks))

    return feed


def edited(config, table, **keys):
    return config.model_copy(update={table: getattr(config, table).model_copy(update=keys)})


def test_start_up_refuses_a_monitor_that_is_open_elsewhere_and_an_unknown_engine(tmp_path):
    config = settings(tmp_path, None, a={"channel": "X:B"})
    with (
        MonitorWriter(config.store.path, "a", config.monitors["a"].analysis),
        pytest.raises(InputError, match="another writer"),
    ):
        service.run(config)
    with pytest.raises(InputError, match="did you mean 'bspline'"):
        service.run(settings(tmp_path, None, a={"channel": "X:A", "engine": "bsplin"}))


def test_a_deleted_store_is_filled_again_from_the_same_samples(tmp_path):
    config = settings(tmp_path, sending(streams.cut(streams.quiet(12))), a={"channel": "X:A"})
    service.run(config)
    shutil.move(config.store.path, tmp_path / "first.zarr")
    assert service.run(config).monitors["a"].segments == 3
    streams.assert_same(config.store.path, tmp_path / "first.zarr", "a")


def test_rows_wait_for_the_flush_interval_but_not_past_a_stop(tmp_path):
    chunks, stored = streams.cut(streams.quiet(12)), []

    async def feed(sink):
        monitor = sink.context.status.monitors["a"]
        await sending(chunks[:4])(sink)
        await until(lambda: monitor.segments == 1)
        await sending(chunks[4:])(sink)
        await until(lambda: monitor.latest.row.gps_start == streams.START + 8)
        stored.append(streams.rows_of(config.store.path, "a").sizes["time"])
        signal.raise_signal(signal.SIGTERM)
        await asyncio.Event().wait()

    config = edited(settings(tmp_path, feed, a={"channel": "X:A"}), "store", flush_interval=3600)
    service.run(config)
    assert (stored, streams.rows_of(config.store.path, "a").sizes["time"]) == ([1], 3)


def test_shedding_keeps_the_newest_data_and_is_flagged(tmp_path):
    feed = sending(streams.cut(streams.quiet(80), sizes=[80 * streams.RATE]))
    config = edited(settings(tmp_path, feed, a={"channel": "X:A"}), "daemon", shed_after=10)
    service.run(config)
    rows = streams.rows_of(config.store.path, "a")
    assert (rows.gps_start - streams.START).values.tolist() == [68, 72, 76]
    assert (rows.flags.values & Flag.SHED).tolist() == [Flag.SHED, 0, 0]
    (gap,) = streams.events_of(config.store.path, "a")
    assert (gap["gps"], gap["duration"], gap["cause"]) == (streams.START, 68, "shed")
