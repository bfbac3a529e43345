"""With many monitors, messages share their syncs and are read a segment at a time."""

import asyncio
import errno
import os
from types import SimpleNamespace

import pytest

from streampsd.daemon import context, service
from streampsd.daemon.ingest import journal_writer
from streampsd.daemon.monitors import runner
from streampsd.daemon.monitors.journal_cursor import JournalCursor
from streampsd.store.files import shared_sync
from testbed import streams
from tests.daemon.test_service import settings, until

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("warm_worker")]

NAMES = "abcd"


@pytest.fixture(autouse=True)
def crowded(monkeypatch):
    monkeypatch.setattr(context, "BATCHING_MONITORS", 1)


def test_one_sync_serves_all_and_nothing_counts_if_it_fails(tmp_path, monkeypatch):
    chunks, order = streams.cut(streams.quiet(8)), []
    fsync = os.fsync

    def sizes():
        return [path.stat().st_size for path in tmp_path.glob("*.journal/monitors/*/*.log")]

    class FailingOnce(shared_sync.SharedSync):
        def sync(self):
            order.append(("sync", sum(map(bool, sizes()))))
            if len(order) == 1:
                raise OSError(errno.EIO, "Input/output error")
            super().sync()

    def note_fsync(descriptor):
        if os.readlink(f"/proc/self/fd/{descriptor}").endswith(".log"):
            order.append("fsync")
        fsync(descriptor)

    async def feed(sink):
        safe = asyncio.gather(*map(sink.put, chunks))
        monkeypatch.setattr(
            sink.context.faults,
            "cannot_write",
            lambda *_: order.append((safe.done(), sum(sizes()), sink.resume_gps("X:A"))),
        )
        await safe
        order.append("safe")

    monkeypatch.setattr(shared_sync, "syncs_as_a_whole", lambda device: True)
    monkeypatch.setattr(journal_writer, "SharedSync", FailingOnce)
    monkeypatch.setattr(os, "fsync", note_fsync)
    monkeypatch.setattr(journal_writer, "RETRY_SECONDS", 0)
    config = settings(tmp_path, feed, **{name: {"channel": "X:A"} for name in NAMES})
    service.run(config)
    assert order == [("sync", 4), (False, 0, None), ("sync", 4), "fsync", "safe"]
    for name in NAMES:
        streams.unbroken(tmp_path / "unbroken.zarr", name, chunks)
        streams.assert_same(config.store.path, tmp_path / "unbroken.zarr", name)


def test_a_file_system_that_is_not_known_to_allow_it_shares_no_sync():
    shared = shared_sync.SharedSync()
    with open("/proc/self/stat") as file:
        assert not shared.join(file.fileno(), os.fstat(file.fileno()).st_dev)


def test_messages_wait_for_their_segment_but_no_row_does_and_no_fault_for_long(
    tmp_path, monkeypatch
):
    chunks, reads, take = streams.cut(streams.quiet(14)), [], JournalCursor.take

    def counted(cursor, count):
        reads.append(cursor.journal.seconds)
        return take(cursor, count)

    async def feed(sink):
        status = sink.context.status
        await asyncio.gather(*map(sink.put, chunks[:4]))
        for second in range(4, 12):
            await until(lambda rows=second // 4: status.monitors["a"].segments == rows)
            await sink.put(chunks[second])
            await asyncio.sleep(0.02)
        await until(lambda: status.monitors["a"].segments == 3)
        monkeypatch.setattr(runner, "LONGEST_UNREAD_SECONDS", 0.1)
        await asyncio.gather(sink.put(chunks[12]), sink.put(chunks[12]))
        await until(lambda: status.rejected["duplicate"])

    monkeypatch.setattr(JournalCursor, "take", counted)
    monkeypatch.setattr(runner, "LONGEST_UNREAD_SECONDS", 1e6)
    service.run(settings(tmp_path, feed, a={"channel": "X:A"}))
    assert reads[:4] == [4, 8, 12, 14]


def test_monitors_save_at_times_of_their_own_even_after_all_have_paused(tmp_path, monkeypatch):
    clock, next_in_phase = SimpleNamespace(now=0.0), runner.next_in_phase
    shares, due = iter([0.1, 0.3, 0.6, 0.9]), []

    def noted(planned, period, now):
        due.append(next_in_phase(planned, period, now) - now)
        return now + due[-1]

    async def feed(sink):
        await asyncio.gather(*map(sink.put, streams.cut(streams.quiet(4))))
        await until(lambda: all(each.segments for each in sink.context.status.monitors.values()))
        clock.now = 570.0
        await until(lambda: len(list(tmp_path.glob("*.journal/monitors/*/state"))) == len(NAMES))

    monkeypatch.setattr(runner, "next_in_phase", noted)
    monkeypatch.setattr(runner, "random", SimpleNamespace(uniform=lambda *_: next(shares)))
    monkeypatch.setattr(
        runner, "time", SimpleNamespace(monotonic=lambda: clock.now, time=lambda: 0)
    )
    service.run(settings(tmp_path, feed, 60, **{name: {"channel": "X:A"} for name in NAMES}))
    assert sorted(due[:4]) == pytest.approx([6, 18, 36, 54])
