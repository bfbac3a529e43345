"""Long spans are drawn from summaries, which must agree with the rows that they stand for."""

import os
import shutil
from dataclasses import replace

import numpy as np
import pytest

from streampsd.core.rows import Flag
from streampsd.site.deviation import strip
from streampsd.store.reader import open_monitor
from streampsd.store.rows import chunks
from streampsd.store.spectrogram import even_edges, spectrogram
from streampsd.store.summaries.distribution import distribution
from streampsd.store.summaries.spectra import SpectrumBlocks
from streampsd.store.summaries.trends import envelopes, flag_counts
from streampsd.store.upkeep import repair_monitor, verify_monitor
from streampsd.web.history import history
from testbed.results import START, result, results, skip_syncs, write

pytestmark = pytest.mark.slow

EVERYTHING = -np.inf, np.inf
# Rows 1000 to 1999 are a gap, and the instrument was not observing in rows 100 to 199.
INDICES = [*range(1000), *range(2000, 2700)]
LOUD, PAUSED = 2301, range(100, 200)


def noisy_rows(seed=0):
    """A level that scatters by 1 dB, is 20 dB higher in 15% of the rows, and 70 dB in one."""
    generator, rows = np.random.default_rng(seed), []
    for index in INDICES:
        step = 7 if index == LOUD else 0.1 * generator.normal() + 2 * (2400 <= index < 2650)
        made = result(index, level=-46 + step, flags=Flag.NOT_OBSERVING * (index in PAUSED))
        scatter = 0.1 * generator.normal(size=made.frequencies.size)
        rows.append(replace(made, row=replace(made.row, log10_psd=made.row.log10_psd + scatter)))
    return rows


@pytest.fixture(scope="module")
def rows():
    return noisy_rows()


@pytest.fixture(scope="module")
def stores(tmp_path_factory, rows):
    folder = tmp_path_factory.mktemp("summaries")
    with pytest.MonkeyPatch.context() as patch:
        skip_syncs(patch)
        return {
            "whole": write(folder / "whole", rows),
            "expired": write(folder / "expired", rows, retain_gb=1e-9),
        }


@pytest.fixture
def old(stores, tmp_path):
    """A store as a release without summaries left it."""
    return shutil.copytree(
        stores["whole"], tmp_path / "old", ignore=shutil.ignore_patterns("summaries")
    )


def summaries(store):
    return {path.name: path.read_bytes() for path in (store / "h1/side/summaries").iterdir()}


def loudest(store, start=-np.inf, end=np.inf, columns=5):
    """The rows that the loudest column covers, and its level above the ordinary one in dB."""
    picture = spectrogram(open_monitor(store), start, end, columns, 256)
    ordinary = result(0).row.log10_psd[1].mean()
    levels = 10 * (picture.log10_psd.mean(axis=1) - ordinary)
    column = np.nanargmax(levels)
    return (picture.gps_edges[column : column + 2] - START) / 4, levels[column]


@pytest.mark.parametrize("kind", ["whole", "expired"])
@pytest.mark.parametrize("columns", [1, 5, 30, 240])
@pytest.mark.parametrize("first, stop", [(0, 2700), (777, 2302), (2301, 2690)])
def test_the_loudest_segment_shows_at_its_own_time(stores, kind, columns, first, stop):
    (low, high), decibels = loudest(stores[kind], START + 4 * first, START + 4 * stop, columns)
    assert low <= LOUD + 0.5 <= high and decibels == pytest.approx(70, abs=1.5)


@pytest.mark.parametrize("kind", ["whole", "expired"])
def test_a_loud_segment_just_outside_the_span_does_not_show(stores, kind):
    assert loudest(stores[kind], START, START + 4 * LOUD)[1] < 10


@pytest.mark.parametrize("kind", ["whole", "expired"])
@pytest.mark.parametrize("columns", [27, 270])
def test_a_gap_stays_empty_and_other_columns_keep_their_level(stores, kind, columns):
    reader = open_monitor(stores[kind])
    levels = spectrogram(reader, *EVERYTHING, columns, 256).log10_psd.mean(axis=1)
    rms = envelopes(reader.rows_in(*EVERYTHING), START + np.linspace(0, 10800, columns + 1))
    place = np.arange(columns) * 2700 // columns
    in_gap = (place >= 1000) & (place < 2000)
    np.testing.assert_array_equal(np.isnan(levels), in_gap)
    assert np.isnan(rms["band_rms"][in_gap]).all()
    assert np.isfinite(rms["band_rms"][place >= 2000]).all()
    ordinary = result(0).row.log10_psd[1].mean()
    assert np.median(levels[place < 1000]) - ordinary == pytest.approx(0.05, abs=0.05)
    assert np.median(levels[(place >= 2400) & (place < 2600)]) - ordinary == pytest.approx(
        2, abs=0.2
    )


@pytest.mark.parametrize("columns", [2, 40, 3000])
def test_curves_keep_the_extremes_of_the_observing_rows(stores, rows, columns):
    pieces = open_monitor(stores["whole"]).rows_in(*EVERYTHING)
    found = envelopes(pieces, even_edges(pieces, columns))["band_rms"]
    rms = np.array([each.row.band_rms[1] for each in rows if not each.row.flags])
    np.testing.assert_array_equal(np.nanmin(found[:, 0], axis=0), rms.min(axis=0))
    np.testing.assert_array_equal(np.nanmax(found[:, 2], axis=0), rms.max(axis=0))
    assert +flag_counts(pieces) == {Flag.NOT_OBSERVING: len(PAUSED)}


def test_the_page_and_the_strip_show_the_loudest_segment(stores):
    reader, span = open_monitor(stores["expired"]), (START, START + 10800)
    shown = history(reader, *span, "start")
    assert np.nanmax(np.array(shown["decibels"], float)) == pytest.approx(70, abs=4)
    assert np.nanmax(np.array(shown["rms"][0]["quantiles"], float)) == pytest.approx(-19.5)
    decibels = strip(reader, *span, 27, []).decibels
    assert decibels[23] == pytest.approx(70, abs=1) and np.nanmax(np.abs(decibels[:10])) < 1


@pytest.mark.parametrize(
    "kind, blocks, within", [("whole", 2000, 0.06), ("whole", 1, 0.5), ("expired", 2000, 0.06)]
)
def test_percentiles_agree_with_the_observing_rows(stores, rows, kind, blocks, within):
    found = distribution(open_monitor(stores[kind]).rows_in(*EVERYTHING), blocks)
    assert (found.rows, found.left_out) == (1600, 0)
    levels = np.array([each.row.log10_psd[1] for each in rows if not each.row.flags])
    np.testing.assert_allclose(found.frequencies, rows[0].frequencies)
    for percent in (5, 50, 95):
        errors = 10 * (found.percentile(percent) - np.percentile(levels, percent, axis=0))
        assert np.abs(errors).max() < within


def test_percentiles_of_deleted_rows_count_none_outside_the_span(stores, rows):
    """The span ends within a block, just before the rows that are 20 dB higher."""
    found = distribution(open_monitor(stores["expired"]).rows_in(START + 9560, START + 9600), 9)
    levels = [each.row.log10_psd[1] for each in rows[1390:1400]]
    assert found.rows == 10
    np.testing.assert_allclose(found.percentile(95), np.percentile(levels, 95, axis=0), atol=0.01)


def test_a_long_view_reads_no_whole_block(stores, monkeypatch):
    reads, read = [], chunks.read_packed
    monkeypatch.setattr(chunks, "read_packed", lambda *args: reads.append(args[1]) or read(*args))
    spectrogram(open_monitor(stores["whole"]), START, START + 4000, columns=5)
    assert min(reads) == 1000 // 64 * 64


def test_an_old_store_gains_the_same_summaries_on_demand(stores, old):
    loudest(old, columns=1)
    flag_counts(open_monitor(old).rows_in(*EVERYTHING))
    assert summaries(old) == summaries(stores["whole"])


def test_a_store_of_another_user_is_not_written(stores, old, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 54321)
    assert loudest(old)[1] == loudest(stores["whole"])[1]
    assert not (old / "h1/side/summaries").exists()


def test_retention_first_summarises_what_an_old_release_stored(old, no_syncs):
    write(old, results([2700]), retain_gb=1e-9)
    assert open_monitor(old).spectrum_at(START + 4 * LOUD) is None
    assert loudest(old)[1] == pytest.approx(70, abs=1.5)


def test_a_summary_of_other_rows_is_not_trusted(stores, tmp_path, no_syncs):
    write(tmp_path, results(range(5, 1705)))
    shutil.rmtree(tmp_path / "h1/side/summaries")
    shutil.copytree(stores["whole"] / "h1/side/summaries", tmp_path / "h1/side/summaries")
    assert loudest(tmp_path)[1] < 2


@pytest.mark.parametrize("kind", ["whole", "expired"])
def test_a_damaged_summary_is_made_again_or_else_reported(stores, tmp_path, kind):
    store = shutil.copytree(stores[kind], tmp_path / "store")
    path = SpectrumBlocks(open_monitor(store).parts[0]).path(0, 0)
    data = bytearray(path.read_bytes())
    data[100] ^= 0x40
    path.write_bytes(data)
    found = distribution(open_monitor(store).rows_in(*EVERYTHING), 1000)
    damage = verify_monitor(store, "h1")
    if kind == "whole":
        assert (found.rows, damage, summaries(store)) == (1600, [], summaries(stores[kind]))
    else:
        assert (found.rows, [each.path for each in damage]) == (1600 - 64, [path])
        repair_monitor(store, "h1", damage)
        assert not verify_monitor(store, "h1")
        assert loudest(store)[1] == pytest.approx(70, abs=1.5)
