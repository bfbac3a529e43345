"""The lines that a real monitor lists, against the truth."""

import pickle

import numpy as np
import pytest

from streampsd import InputError, Monitor
from streampsd.conditioning.blocks import layout_for
from streampsd.conditioning.condition import condition
from streampsd.conditioning.plan import plan_for
from streampsd.core.samples import Segment
from streampsd.lines.catalogue import MOST_LINES, Catalogue
from streampsd.settings.analysis import Analysis
from testbed.alarms import Watcher
from testbed.lines import LineStream, coverage, events_of, heterodyned, nearest
from testbed.public_data import DATA
from testbed.records import record
from testbed.spectra import read_strain

pytestmark = pytest.mark.slow
needs_data = pytest.mark.skipif(not DATA.exists(), reason="needs the public data")


def test_white_noise_has_no_lines():
    assert not any(result.lines for result in LineStream(60).results())


def test_tones_and_a_resonance_are_measured_and_keep_their_ids():
    stream = LineStream(120)
    truths = [(20.1, 0, stream.tone(20.1, 5)), (31.37, 0, stream.tone(31.37, 1e5))]
    truths.append((70, 1.4, stream.resonance(70, 1.4, 50)))
    results = stream.results()
    assert len({tuple(line.id for line in result.lines) for result in results[40:]}) == 1
    for line, (frequency, width, rms) in zip(results[-1].lines, truths, strict=True):
        assert abs(line.frequency - frequency) < 3 * line.frequency_sd < 0.04 + width / 10
        assert abs(line.rms - rms[-1]) < 3 * line.rms_sd < 0.2 * line.rms
        assert line.width == pytest.approx(width, rel=0.2, abs=0.05)
    assert events_of(results, "line", "comb") == []


@pytest.mark.parametrize(("width", "contrast"), [(0, 30), (0.25, 30)])
def test_the_intervals_cover(width, contrast):
    stream, truths = LineStream(80, 1024), []
    for frequency in np.arange(30, 400, 5) + stream.rng.random(74):
        rms = (
            stream.resonance(frequency, width, contrast)
            if width
            else stream.tone(frequency, contrast)
        )
        truths.append((stream.by_segment(frequency)[24:], rms[24:]))
    for share in coverage([result.lines for result in stream.results()[24:]], truths):
        assert 0.85 <= share <= 0.95


def test_the_catalogue_is_bounded_and_keeps_the_strongest():
    stream = LineStream(10, 2048)
    for number, frequency in enumerate(np.arange(30, 810, 1.5)):
        stream.tone(frequency, 3000 if number % 2 else 200)
    lines = stream.results()[-1].lines
    assert 400 < len(lines) <= MOST_LINES
    assert sum(line.contrast > 1000 for line in lines) > 240


@pytest.mark.filterwarnings("error")
def test_a_huge_change_of_scale_does_not_overflow():
    plan, noise = plan_for(Analysis(segment=4), 256), LineStream(2).samples.reshape(2, -1)
    quiet, loud = (
        condition(Segment(0.0, 0, 256, gain * each, np.empty(0)), plan)
        for gain, each in zip((1e-110, 1e110), noise, strict=True)
    )
    catalogue, _, _ = Catalogue.first(quiet, plan).updated(loud, plan)
    assert np.isfinite(catalogue.floor.nodes).all()


def test_only_narrow_and_strong_peaks_are_masked_and_a_new_one_at_once():
    stream, watcher = LineStream(41), Watcher(256, segment=4)
    stream.tone(20.1, 100)
    stream.tone(35.1, 2)
    stream.resonance(60, 4, 20)
    stream.tone(90.1, 100, stream.times > 40)
    watcher.push(stream.samples)
    hertz, lines = layout_for(watcher.plan).middle_hz, watcher.detection.lines
    assert len(watcher.state.catalogue.lines(watcher.plan)) == 4
    assert set(np.round(hertz[lines.peak_cells], -1)) == {20, 90}
    assert set(np.round(hertz[lines.lasting_cells], -1)) == {20}


def test_the_lines_of_a_result_act_as_a_tuple():
    stream = LineStream(2)
    stream.tone(40.1, 1000)
    first, second = (result.lines for result in stream.results())
    assert first[0].frequency == pytest.approx(40.1, abs=0.02) and first[0].id == second[0].id
    assert first == tuple(first) == pickle.loads(pickle.dumps(first)) != second


def test_known_lines_get_their_names():
    stream = LineStream(8)
    for frequency in (24.9, 49.8, 61.0, 74.7):
        stream.tone(frequency, 300)
    known = [{"name": "shaft", "frequency": 25, "tolerance": 0.2, "harmonics": 2}]
    lines = stream.results(known_lines=known)[-1].lines
    assert [line.name for line in lines] == ["shaft", "shaft x2", "", ""]
    with pytest.raises(InputError, match="two of known_lines have the name 'shaft'"):
        Monitor("m", 256, known_lines=known * 2)


@pytest.mark.parametrize("speed", [0.2, 1, 3])
def test_the_rolling_psd_follows_a_sweep_and_leaves_no_trail(speed):
    stream = LineStream(60)
    frequency = 20 + speed / 4 * np.maximum(stream.times - 20, 0)
    rms, truth = stream.tone(frequency, 1000), stream.by_segment(frequency)
    results = stream.results()
    assert len({line.id for result in results for line in result.lines}) == 1
    for result, now, size in list(zip(results, truth, rms, strict=True))[-10:]:
        psd, away = 10 ** result.row.log10_rolling_psd[1], result.frequencies - now
        assert abs(away[psd.argmax()]) < 0.2
        assert psd[np.abs(away) < 1].sum() / 4 == pytest.approx(size**2, rel=0.25)
        assert psd[(away < -1.5) & (result.frequencies > 19)].mean() < 1.5 * stream.floor


def test_the_rolling_psd_follows_a_tone_that_swings():
    stream = LineStream(60)
    rms = stream.tone(40.1, 1e4, 1 + 0.7 * np.sin(stream.times / 2))
    for result, size in zip(stream.results()[30:], rms[30:], strict=True):
        psd = 10 ** result.row.log10_rolling_psd[1, np.abs(result.frequencies - 40.1) < 1]
        assert psd.sum() / 4 == pytest.approx(size**2, rel=0.25)


@needs_data
@pytest.mark.parametrize(("site", "wanted"), [("H-H1", (331.9, 1083.7)), ("L-L1", (331.3, 1083.1))])
def test_calibration_lines_are_found_in_32_seconds(site, wanted):
    samples, rate = read_strain(DATA / "strain" / f"{site}_LOSC_4_V2-1126259446-32.hdf5")
    results = Monitor("m", rate).push(samples)
    found = [nearest(results[-1].lines, each).frequency for each in wanted]
    assert found == pytest.approx(wanted, abs=0.02)
    assert events_of(results, "line", "comb") == []


@needs_data
def test_the_mains_frequency_is_that_of_a_heterodyne():
    samples, rate = record("mains")
    lines = [nearest(result.lines, 50) for result in Monitor("m", rate).push(samples[: 100 * 1024])]
    errors = heterodyned(samples, rate, 1024, 50)[:100] - [line.frequency for line in lines]
    assert np.sqrt(np.mean(errors**2)) < 1e-3
    assert len({line.id for line in lines}) == 1
