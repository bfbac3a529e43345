import errno
import logging
import os
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from streampsd.core.rows import Snippet, Whitened
from streampsd.settings.analysis import Analysis
from streampsd.store import snippets
from streampsd.store.reader import open_monitor
from streampsd.store.rows.schema import SHARD_ROWS
from streampsd.store.upkeep import repair_monitor, verify_monitor
from streampsd.store.writer import MonitorWriter
from testbed.results import SETTINGS, START, gap, result, results, write

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("no_syncs")]

SHARD_DAYS = SHARD_ROWS * 4 / 86400


def spectra_bytes(store):
    files = [*store.glob("*/log10_*/c.*"), *store.glob("*/lines/c.*")]
    return sum(path.stat().st_size for path in files)


def kept(store):
    reader = open_monitor(store)
    return [reader.spectrum_at(gps) is not None for gps in reader.values("gps_start")]


def test_old_spectra_read_as_nan_and_the_rest_stays(tmp_path):
    count = 3 * SHARD_ROWS + 20
    write(tmp_path, results(range(count)), [gap(START)], retain_days=1.5 * SHARD_DAYS)
    data = xr.open_zarr(tmp_path, group="h1", chunks=None).load()
    expected = np.arange(count) >= SHARD_ROWS
    for name in ("log10_psd", "log10_rolling_psd"):
        np.testing.assert_array_equal(data[name].notnull().any(["quantile", "frequency"]), expected)
    np.testing.assert_array_equal(kept(tmp_path), expected)
    np.testing.assert_array_equal(data.ess, np.arange(count))
    assert len(list(open_monitor(tmp_path).events())) == 1


def with_snippet(made):
    gps = made.row.gps_start + 1
    return replace(made, snippets=(Snippet(gps, 9.0, (1, 9), Whitened(gps, 32, np.ones(10_000))),))


@pytest.mark.parametrize("rows_an_append", [SHARD_ROWS, 5 * SHARD_ROWS])
def test_snippets_count_towards_the_size_and_go_with_their_spectra(tmp_path, rows_an_append):
    rows = results(range(5 * SHARD_ROWS))
    rows[::16] = map(with_snippet, rows[::16])
    whole = write(tmp_path / "whole", rows)
    snippet_bytes = sum(path.stat().st_size for path in whole.rglob("*.npz"))
    limit = 0.5 * (spectra_bytes(whole) + snippet_bytes)
    assert spectra_bytes(whole) < limit
    for first in range(0, len(rows), rows_an_append):
        store = write(tmp_path / "cut", rows[first : first + rows_an_append], retain_gb=limit / 1e9)
    np.testing.assert_array_equal(kept(store), np.arange(len(rows)) >= 3 * SHARD_ROWS)
    times = [entry.gps for entry in snippets.entries(store / "h1/side")]
    assert times == [each.row.gps_start + 1 for each in rows[3 * SHARD_ROWS :: 16]]


def test_a_damaged_snippet_is_found_and_set_aside(tmp_path):
    write(tmp_path, [with_snippet(result(0)), with_snippet(result(1))])
    side = tmp_path / "h1/side"
    first, second = (entry.path for entry in snippets.entries(side))
    whole = first.read_bytes()
    for place in [*range(500), *range(-200, 0)]:
        data = bytearray(whole)
        data[place] ^= 1 << place % 8
        first.write_bytes(data)
        found = snippets.read_snippet(side, START + 1)
        assert found is None or (found.band == (1, 9) and (found.data.samples == 1).all())
    first.write_bytes(whole[:900] + b"\xff" + whole[901:])
    damage = verify_monitor(tmp_path, "h1")
    assert [each.path for each in damage] == [first]
    repair_monitor(tmp_path, "h1", damage)
    assert not verify_monitor(tmp_path, "h1") and second.exists()
    assert len(list((side / "damaged").iterdir())) == 1


@pytest.mark.slow
def test_size_stays_just_under_the_limit_across_restarts_and_grids(tmp_path):
    limit = 100_000
    for first, rate in [(0, 32.0), (300, 32.0), (600, 40.0)]:
        with MonitorWriter(tmp_path, "h1", SETTINGS, retain_gb=limit / 1e9) as writer:
            for index in range(first, first + 300, 30):
                writer.append(results(range(index, index + 30), rate=rate))
                assert spectra_bytes(tmp_path) <= limit
    assert spectra_bytes(tmp_path) > limit * 0.6
    flags = kept(tmp_path)
    assert flags == sorted(flags) and flags[-1] and not flags[599]


def test_a_new_limit_applies_on_opening_and_spares_the_newest_rows(tmp_path):
    write(tmp_path, results(range(SHARD_ROWS + 2)))
    MonitorWriter(tmp_path, "h1", SETTINGS, retain_gb=1e-9).close()
    assert sum(kept(tmp_path)) == 2


def test_a_wrong_stamp_neither_ages_the_store_nor_stops_retention(tmp_path):
    with MonitorWriter(tmp_path, "h1", SETTINGS, retain_days=2 * SHARD_DAYS) as writer:
        writer.append([*results(range(2 * SHARD_ROWS - 1)), result(10**7)])
        assert all(kept(tmp_path))
        writer.append(results(range(2 * SHARD_ROWS, 6 * SHARD_ROWS)))
    assert sum(kept(tmp_path)) == 3 * SHARD_ROWS


@pytest.mark.slow
@pytest.mark.parametrize("years", [1, -50])
@pytest.mark.parametrize("wrong", [30, 300])
def test_no_stamp_ages_other_rows_however_long_it_stays_wrong(tmp_path, years, wrong):
    offsets = [0] * 300 + [years * 365 * 86400] * wrong + [0] * 70
    rows = [result(index, start=START + offset) for index, offset in enumerate(offsets)]
    for first in range(0, len(rows), 110):
        write(tmp_path, rows[first : first + 110], retain_days=30)
    assert kept(tmp_path) == [True] * len(rows)


def test_a_wrong_rate_does_not_age_other_rows(tmp_path):
    default = Analysis()
    rows = results(range(130), settings=default) + results([1, 2], rate=1e-4, settings=default)
    assert all(kept(write(tmp_path, rows, settings=default, retain_days=30)))


def test_a_deletion_is_logged_and_is_not_damage(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    earlier = open_monitor(write(tmp_path, results(range(2 * SHARD_ROWS + 1))))
    size = spectra_bytes(tmp_path)
    write(tmp_path, [], retain_days=SHARD_DAYS)
    assert earlier.spectrum_at(START) is None and "retention" in earlier.why_no_spectrum(START)
    assert not earlier.damage and not verify_monitor(tmp_path, "h1")
    (entry,) = caplog.records
    assert (entry.message, entry.monitor) == ("retention deleted spectra", "h1")
    assert (entry.rows, entry.first_gps, entry.last_gps) == (SHARD_ROWS, START, START + 4 * 63)
    assert (entry.setting, entry.bytes) == ("retain_days", size - spectra_bytes(tmp_path))
    (tmp_path / "h1" / "log10_psd" / "c.1.0.0").unlink()
    assert "c.1.0.0 is damaged: it is missing" in str(*verify_monitor(tmp_path, "h1"))


def test_on_a_full_disk_it_makes_room_first(tmp_path, monkeypatch):
    write(tmp_path, results(range(3)) + results(range(3, 6), rate=64.0))
    oldest, pwrite = tmp_path / "h1" / "log10_psd" / "c.0.0.0", os.pwrite

    def write_if_room(*arguments):
        if oldest.exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return pwrite(*arguments)

    monkeypatch.setattr(os, "pwrite", write_if_room)
    write(tmp_path, results([6], rate=64.0), retain_gb=1e-9)
    assert kept(tmp_path) == [False] * 3 + [True] * 4 and not verify_monitor(tmp_path, "h1")
