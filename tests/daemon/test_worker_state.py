"""A monitor's state lives in a worker, and no fate of that worker changes a row."""

import math
import os
import signal
from collections import Counter
from functools import partial

import pytest

from streampsd.daemon import dispatch, service
from streampsd.daemon.monitors import monitor_runner, runner
from streampsd.workers.executors import open_executor
from testbed import streams
from testbed.cursed import CursedStepper
from tests.daemon.test_service import edited, sending, settings, until

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("warm_worker")]

CHUNKS = streams.cut(streams.quiet(24))


@pytest.fixture(scope="module")
def pool():
    with open_executor(2) as opened:
        yield opened


@pytest.fixture
def curses(tmp_path, monkeypatch):
    monkeypatch.setattr(monitor_runner, "MonitorStepper", partial(CursedStepper, tmp_path))
    monkeypatch.setattr(runner, "_FIRST_PAUSE", 0.1)
    return tmp_path


def pids(curses, name):
    """The worker of each of the monitor's batches."""
    return [int(pid) for pid in (curses / f"{name}.pids").read_text().split()]


def run(folder, feed, names):
    config = settings(folder, feed, **{name: {"channel": "X:A"} for name in names})
    status = service.run(config)
    for name in names:
        assert (status.monitors[name].error, status.monitors[name].segments) == (None, 6)
        streams.unbroken(folder / "unbroken.zarr", name, CHUNKS)
        streams.assert_same(config.store.path, folder / "unbroken.zarr", name)


async def analysed(sink, seconds, names):
    def done(name):
        latest = sink.context.status.monitors[name].latest
        return latest and latest.row.gps_start == streams.START + seconds - 4

    await until(lambda: all(map(done, names)))


def test_monitors_are_spread_over_the_workers_and_share_calls(curses, monkeypatch, pool):
    names, sizes = "abcdef", []
    monkeypatch.setattr(dispatch, "_LEAST_GAIN_SECONDS", math.inf)
    monkeypatch.setattr(dispatch, "_CALL_SECONDS", 1e9)

    def counted(call, tasks, limit):
        sizes.append(len(tasks))
        return call(tasks, limit)

    async def feed(sink):
        for end in range(4, 25, 4):
            await sending(CHUNKS[end - 4 : end])(sink)
            await analysed(sink, end, names)

    for worker in map(pool.worker, range(2)):
        monkeypatch.setattr(worker, "run", partial(counted, worker.run))
    run(curses, feed, names)
    assert sorted(Counter(frozenset(pids(curses, name)) for name in names).values()) == [3, 3]
    assert max(sizes) == 3
    # A monitor that has stopped leaves nothing behind.
    for worker in map(pool.worker, range(2)):
        assert worker.queue(worker.run, [len], None).result() == [(0, None)]


def test_a_hung_step_holds_up_no_monitor_that_waits_behind_it(curses, monkeypatch):
    async def feed(sink):
        await sending(CHUNKS[:8])(sink)
        await analysed(sink, 8, "abc")
        # Every monitor now fills a call by itself.
        monkeypatch.setattr(dispatch, "_CALL_SECONDS", 0.0)
        (curses / "a").write_text("hang")
        batches = len(pids(curses, "a"))
        await sending(CHUNKS[8:12])(sink)
        await until(lambda: len(pids(curses, "a")) > batches)
        monkeypatch.setattr(dispatch, "_LEAST_GAIN_SECONDS", 0.0)
        await sending(CHUNKS[12:])(sink)
        await analysed(sink, 24, "bc")
        (curses / "a").unlink()

    monkeypatch.setattr(dispatch, "_LEAST_GAIN_SECONDS", math.inf)
    run(curses, feed, "abc")
    assert pids(curses, "a")[0] == pids(curses, "c")[0] != pids(curses, "c")[-1]


def test_a_step_that_fails_or_kills_its_worker_stops_only_its_monitor(curses):
    names, errors = ("fatal", "raising", "sound"), []

    async def feed(sink):
        fatal, raising, sound = map(sink.context.status.monitors.get, names)
        await sending(CHUNKS[:8])(sink)
        await analysed(sink, 8, names)
        (curses / "fatal").write_text("kill")
        (curses / "raising").write_text("raise")
        await sending(CHUNKS[8:])(sink)
        await analysed(sink, 24, ["sound"])
        await until(lambda: fatal.error and raising.error)
        errors.extend([fatal.error, raising.error, sound.error, fatal.backlog_seconds])
        for name in names[:2]:
            (curses / name).unlink()

    run(curses, feed, names)
    assert "killed 3 workers" in errors[0]
    assert errors[1:] == ["ZeroDivisionError: cursed", None, 16]
    # From its third attempt on, the fatal step had a worker to itself.
    assert len(set(pids(curses, "sound"))) <= 3


def test_a_rebuilt_state_leaves_out_the_segments_that_were_shed(curses):
    chunks = streams.cut(streams.quiet(48), sizes=[streams.RATE * each for each in (4, 40, 4)])

    def rows(name, kill):
        async def feed(sink):
            for chunk, end in zip(chunks, (4, 44, 48), strict=True):
                if kill and end == 48:
                    os.kill(pids(curses, "a")[-1], signal.SIGKILL)
                await sink.put(chunk)
                await analysed(sink, end, "a")

        config = edited(
            settings(curses / name, feed, a={"channel": "X:A"}), "daemon", shed_after=10
        )
        assert service.run(config).monitors["a"].segments == 5
        return config.store.path

    streams.assert_same(rows("calm", kill=False), rows("killed", kill=True), "a")
