"""The store under kills, a full disk, a power cut and concurrent readers."""

import errno
import itertools
import os
import random
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from streampsd.store import eventlog
from streampsd.store.files import disk, shared_sync
from streampsd.store.files.disk import StoreError
from streampsd.store.reader import open_monitor
from streampsd.store.rows.schema import SHARD_ROWS
from streampsd.store.upkeep import verify_monitor
from streampsd.store.writer import MonitorWriter
from testbed.results import SETTINGS, START, gap, result, results, skip_syncs, write

pytestmark = pytest.mark.filterwarnings("error")

WRITER = """
import sys, time
from streampsd.store.writer import MonitorWriter
from testbed.results import SETTINGS, START, gap, result

with MonitorWriter(sys.argv[1], "h1", SETTINGS) as writer:
    for index in range(max(writer.rows - 3, 0), 10**6):
        writer.append([result(index, events=[gap(START + 4 * index)])])
        print(index + 1, flush=True)
"""


def checked_rows(store):
    """Opens it as an outsider would, and checks every value and the last spectra."""
    data = xr.open_zarr(store, group="h1", chunks=None)
    rows = data.sizes["time"]
    np.testing.assert_array_equal(data.ess, np.arange(rows))
    np.testing.assert_array_equal(data.gps_start, START + 4 * np.arange(rows))
    for name in ("log10_psd", "log10_rolling_psd"):
        expected = [getattr(made.row, name) for made in results(range(rows)[-8:])]
        np.testing.assert_allclose(data[name][-8:], expected, atol=5.01e-4)
    return rows


@pytest.mark.slow
def test_readers_see_whole_rows_while_writers_are_killed(tmp_path):
    rng = random.Random(0)
    for _ in range(6):
        with subprocess.Popen(
            [sys.executable, "-c", WRITER, tmp_path],
            stdout=subprocess.PIPE,
            cwd=Path(__file__).parents[2],
        ) as process:
            try:
                confirmed = int(process.stdout.readline())
                seen = [checked_rows(tmp_path) for _ in range(4)]
                assert not verify_monitor(tmp_path, "h1")
                time.sleep(rng.uniform(0, 0.01))
            finally:
                process.kill()
            confirmed = max([confirmed, *map(int, process.stdout.read().split())])
        rows = checked_rows(tmp_path)
        assert not verify_monitor(tmp_path, "h1")
        assert seen == sorted(seen) and rows >= max(confirmed, seen[-1])
        times = [event.gps for event in open_monitor(tmp_path).events()]
        assert len(times) - rows in (0, 1)
        assert times == [START + 4 * index for index in range(len(times))]


class FullDisk:
    """Lets so many calls through, then cuts a write short and fails every later call."""

    def __init__(self, patch, calls):
        self.left = calls
        for name in ("pwrite", "ftruncate", "replace", "fsync", "mkdir"):
            patch.setattr(os, name, self._guarded(getattr(os, name)))
        for module in (disk, eventlog):
            patch.setattr(module, "sync_data", self._guarded(module.sync_data))
        patch.setattr(shared_sync, "_sync_file_system", self._guarded(lambda descriptor: None))

    def _guarded(self, call):
        def guarded(*args, **options):
            self.left -= 1
            if self.left >= 0:
                return call(*args, **options)
            if self.left == -1 and call.__name__ == "pwrite":
                return call(args[0], args[1][: len(args[1]) // 2], args[2])
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        return guarded


def share_syncs(patch, shared):
    patch.setattr(shared_sync, "little_is_unwritten", lambda: shared)
    patch.setattr(shared_sync, "syncs_as_a_whole", lambda device: True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stored", "rate", "shared"),
    [(0, 32.0, True), (SHARD_ROWS - 1, 32.0, False), (2, 64.0, True)],
    ids=["first", "on", "grid"],
)
def test_a_disk_that_fills_at_any_call_damages_nothing(tmp_path, monkeypatch, stored, rate, shared):
    skip_syncs(monkeypatch)
    share_syncs(monkeypatch, shared)
    old, new = results(range(stored)), results(range(stored, stored + 2), rate=rate)
    events = [gap(START + 1), gap(START + 2)]
    for calls in itertools.count():
        store = tmp_path / str(calls)
        with MonitorWriter(store, "h1", SETTINGS) as writer:
            writer.append(old)
            with pytest.MonkeyPatch.context() as patch:
                full = FullDisk(patch, calls)
                try:
                    appended = writer.append(new, events)
                except StoreError as error:
                    assert str(error) == f"cannot write {store}: No space left on device"
                    appended = None
            assert holds(store, old) or holds(store, old + new)
            appended = appended or writer.append(new, events)
        assert holds(store, old + new)
        assert list(appended.events) == list(open_monitor(store).events()) == events
        if full.left >= 0:
            break
    assert calls > 40


def holds(store, rows):
    reader = open_monitor(store)
    return reader.values("ess").tolist() == [made.row.ess for made in rows] and all(
        np.allclose(
            reader.spectrum_at(made.row.gps_start, "segment").log10_psd,
            made.row.log10_psd,
            atol=5.01e-4,
        )
        for made in rows[-4:]
    )


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="needs /proc")
@pytest.mark.parametrize("stored", [0, 1, SHARD_ROWS])
@pytest.mark.parametrize("shared", [False, True])
def test_data_are_synced_before_the_commit_and_the_commit_after(
    tmp_path, monkeypatch, stored, shared
):
    """A power cut keeps only what was synced."""
    unsynced, commits = set(), []
    share_syncs(monkeypatch, shared)

    def watch(owner, name, note):
        call = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args: (note(*args), call(*args))[1])

    def path_of(descriptor):
        return Path(os.readlink(f"/proc/self/fd/{descriptor}"))

    def on_open(path, flags, *_):
        if flags & os.O_CREAT and not os.path.exists(path) and Path(path).name != "commit":
            unsynced.add(Path(path).parent)

    def on_write(descriptor, *_):
        if path_of(descriptor).name != "zarr.json":
            unsynced.add(path_of(descriptor))

    def on_replace(_, target):
        if target == tmp_path / "h1" / "zarr.json":
            commits.append(set(unsynced))
        elif target.name == "zarr.json":
            return  # A single array's metadata is mended on opening.
        unsynced.add(target.parent)

    with MonitorWriter(tmp_path, "h1", SETTINGS) as writer:
        writer.append(results(range(stored)))
        watch(os, "open", on_open)
        watch(os, "pwrite", on_write)
        watch(os, "replace", on_replace)
        watch(os, "fsync", lambda descriptor: unsynced.discard(path_of(descriptor)))
        for module in (disk, eventlog):
            watch(module, "sync_data", lambda descriptor: unsynced.discard(path_of(descriptor)))
        watch(shared_sync, "_sync_file_system", lambda descriptor: unsynced.clear())
        writer.append([result(stored)], [gap(START)])
        monkeypatch.undo()
    assert commits == [set()] and not unsynced


def test_an_append_makes_three_syncs_where_one_can_cover_many_files(tmp_path, monkeypatch):
    syncs = []
    share_syncs(monkeypatch, True)
    with MonitorWriter(tmp_path, "h1", SETTINGS) as writer:
        writer.append(results([0]))
        for owner, name in [(os, "fsync"), (disk, "sync_data"), (shared_sync, "_sync_file_system")]:
            monkeypatch.setattr(owner, name, lambda _, name=name: syncs.append(name))
        writer.append(results([1, 2]))
    assert syncs == ["_sync_file_system", "fsync", "fsync"]


def test_an_append_leaves_the_bytes_of_earlier_rows_alone(tmp_path):
    shard = write(tmp_path, results(range(3))) / "h1" / "log10_psd" / "c.0.0.0"
    before, index = shard.read_bytes(), 16 * SHARD_ROWS
    write(tmp_path, results([3]))
    after = shard.read_bytes()
    assert (after[:48], after[index : len(before)]) == (before[:48], before[index:])


def test_an_event_cut_short_is_ignored_and_then_written_again(tmp_path):
    events = [gap(START), gap(START + 10)]
    (log,) = write(tmp_path, [], events).glob("h1/side/events/*")
    log.write_bytes(log.read_bytes()[:-20])
    assert list(open_monitor(tmp_path).events()) == events[:1]
    assert list(open_monitor(write(tmp_path, [], events)).events()) == events


def test_opening_mends_the_metadata_of_single_arrays(tmp_path):
    write(tmp_path, results(range(3)))
    (tmp_path / "h1" / "ess" / "zarr.json").write_bytes(b"")
    write(tmp_path, [])
    assert xr.open_zarr(tmp_path, group="h1", consolidated=False).ess.size == 3
