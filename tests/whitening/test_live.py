"""A monitor's whitened stream, and the snippets that it keeps around events."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import streampsd
from streampsd.cli import main
from streampsd.core.rows import Snippet, Whitened
from streampsd.core.samples import Segment
from streampsd.monitor.step import step
from streampsd.products.time_frequency import sample_times, time_frequency_map
from streampsd.settings.analysis import Analysis
from streampsd.store import snippets
from streampsd.store.layout import side_folder
from streampsd.store.reader import open_monitor
from streampsd.store.state.monitor_state import decode_state, encode_state
from streampsd.store.writer import MonitorWriter

RATE, LENGTH, START = 256, 1024, 1_400_000_000
TIMES = np.arange(200 * RATE) / RATE
NOISE = signal.lfilter([1], [1, -0.9], np.random.default_rng(0).standard_normal(len(TIMES)))
GLITCHES = (61.0, 82.95, 103.5)
"""Early in a segment, at the end of its whitened output, and in the part that comes later."""
STEP = 150.5


def burst(time, height=60):
    return height * np.exp(-(((TIMES - time) / 0.04) ** 2)) * np.cos(80 * np.pi * (TIMES - time))


EVENTFUL = NOISE * np.where(TIMES < STEP, 1, 4) + sum(map(burst, GLITCHES))


def live(pieces, **settings):
    monitor = streampsd.Monitor("whiten", RATE, whiten=True, **settings)
    return [result for piece in pieces for result in monitor.push(piece)]


def joined(results):
    return np.concatenate([each.whitened.samples for each in results if each.whitened])


@pytest.fixture(scope="module")
def results():
    return streampsd.Monitor("m", RATE).push(EVENTFUL, gps_start=START)


@pytest.fixture(scope="module")
def store(results, tmp_path_factory):
    path = tmp_path_factory.mktemp("whitened") / "psd.zarr"
    with MonitorWriter(path, "m", Analysis()) as writer:
        writer.append(results)
    return path


@pytest.mark.slow
@pytest.mark.parametrize("gate", [None, 10])
def test_the_stream_is_that_of_whiten_however_it_is_cut_and_comes_in_time(gate):
    x = EVENTFUL[: 72 * RATE]
    whole = live([x], whiten_gate_above=gate)
    cuts = np.sort(np.random.default_rng(1).integers(len(x), size=50))
    np.testing.assert_array_equal(
        joined(live(np.split(x, cuts), whiten_gate_above=gate)), joined(whole)
    )
    offline = streampsd.whiten(x, RATE, gate_above=gate)[LENGTH:]
    np.testing.assert_allclose(joined(whole), offline[: len(joined(whole))], atol=1e-6)
    assert whole[0].whitened is None
    end = 4.0
    for result in whole[1:]:
        assert result.whitened.gps_start == end
        assert result.row.gps_start + 4 - end <= (5.375 if gate else 5)
        end += len(result.whitened.samples) / RATE


def test_gaps_and_time_that_is_not_observing_give_no_samples():
    monitor, found = streampsd.Monitor("m", RATE, whiten=True), []
    for start, stop, observing in ((0, 16, True), (20, 32, True), (32, 40, False), (40, 48, True)):
        found += monitor.push(
            NOISE[start * RATE : stop * RATE], gps_start=start, observing=observing
        )
    parts = [each.whitened for each in found + monitor.finish() if each.whitened]
    seconds = {
        each.gps_start + second for each in parts for second in range(len(each.samples) // RATE)
    }
    assert seconds == {*range(4, 15), *range(21, 31), *range(41, 47)}


def test_a_gain_changes_nothing():
    x = NOISE[: 20 * RATE]
    np.testing.assert_allclose(joined(live([x], gain=1e3, unit="m")), joined(live([x])), atol=1e-3)


def test_a_saved_state_goes_on_with_the_same_samples_and_snippets():
    settings, outputs = Analysis(whiten=True, whiten_gate_above=10), []
    for restored in (lambda state: state, lambda state: decode_state(encode_state(state))):
        state, found = None, []
        for first in range(40 * RATE, 92 * RATE, LENGTH):
            history = EVENTFUL[first - LENGTH // 2 : first]
            state, result = step(
                "m", settings, state, Segment(0, first, RATE, EVENTFUL[first:][:LENGTH], history)
            )
            state = restored(state)
            found.append(result)
        kept = [snippet.data.samples for result in found for snippet in result.snippets]
        outputs.append(np.concatenate([joined(found), *kept]))
    np.testing.assert_array_equal(*outputs)
    assert max(map(np.max, kept)) > 20 and joined(found).max() <= 10


@pytest.mark.slow
def test_each_transient_and_alarm_has_its_stretch_in_the_store(store):
    events = list(open_monitor(store).events())
    for time in (*GLITCHES, STEP):
        near = [each for each in events if abs(each.gps - START - time) < 0.5]
        event = max(near, key=lambda each: each.alarm)
        snippet = snippets.read_snippet(side_folder(store, "m"), event.gps)
        times, samples = sample_times(snippet) + event.gps - START, snippet.data.samples
        assert len(samples) == 2 * RATE and times[0] == pytest.approx(
            event.gps - START - 1, abs=0.01
        )
        assert event.alarm == (snippet.snr is None) == (time == STEP)
        if event.alarm:
            assert samples[times > time].std() / samples[times < time].std() == pytest.approx(
                4, rel=0.25
            )
        else:
            assert times[samples.argmax()] == pytest.approx(time, abs=1 / RATE)
            assert samples[np.abs(times - time) > 0.2].std() == pytest.approx(1, abs=0.15)


def test_snippets_can_be_turned_off_and_the_stream_is_off_by_default(results):
    assert all(result.whitened is None for result in results)
    off = streampsd.Monitor("m", RATE, snippets_mb_per_day=0).push(EVENTFUL[: 72 * RATE])
    assert any(result.events for result in off) and not any(result.snippets for result in off)


def test_the_map_shows_a_burst_where_it_is_and_noise_at_an_energy_of_one():
    white = streampsd.whiten(NOISE[: 64 * RATE] + burst(61, 10)[: 64 * RATE], RATE)

    def mapped(start):
        data = Whitened(start, RATE, white[start * RATE :][:400])
        return time_frequency_map(Snippet(start + 1, 10.0, (1.25, 102.25), data))

    found = mapped(60)
    row, column = np.unravel_index(found.energy.argmax(), found.energy.shape)
    assert found.frequency_edges[row] == pytest.approx(40, rel=0.15)
    assert found.time_edges[column] == pytest.approx(0, abs=0.02)
    quiet = [mapped(start).energy[40:, 50:-50] for start in range(20, 58, 2)]
    assert np.mean(quiet) == pytest.approx(1, abs=0.15)


def test_a_day_keeps_its_alarms_and_loudest_transients_within_its_size(tmp_path):
    one = Snippet(0.0, None, (1.0, 100.0), Whitened(0.0, RATE, np.ones(1000)))
    snrs = [12.0, 50.0, None, 11.0, 30.0, 20.0]
    day = [replace(one, gps=100.0 + k, snr=snr) for k, snr in enumerate(snrs)]
    for _ in range(2):
        snippets.write_snippets(tmp_path, [*day, replace(one, gps=90_000.0, snr=10.0)], 0.008)
        assert [each.snr for each in snippets.entries(tmp_path)] == [50, np.inf, 30, 10]
    assert sum(each.path.stat().st_size for each in snippets.entries(tmp_path, 0, 86_000)) <= 8000
    path = snippets.entries(tmp_path)[0].path
    whole = path.read_bytes()
    for damaged in (b"", whole[:500], whole[:900] + b"\xff" + whole[901:]):
        path.write_bytes(damaged)
        assert snippets.read_snippet(tmp_path, 101.0) is None
    for before, kept in ((103, [104, 90_000]), (89_000, [90_000])):
        snippets.delete_snippets_before(tmp_path, before)
        assert [each.gps for each in snippets.entries(tmp_path)] == kept


@pytest.mark.slow
def test_a_padded_asd_whitens_in_gwpy_and_an_export_names_its_window(store, tmp_path):
    from gwpy.timeseries import TimeSeries

    bare, padded = (
        streampsd.read_psd(store, START + 50, asd=True, pad=pad) for pad in (False, True)
    )
    np.testing.assert_allclose(padded.frequencies.value, np.arange(513) / 4)
    np.testing.assert_array_equal(padded.value[np.isfinite(padded.value)], bare.value)
    assert padded.value[5] == bare.value[0]
    white = TimeSeries(NOISE, sample_rate=RATE).whiten(asd=padded).crop(4, 196)
    np.testing.assert_allclose(white.psd(0.5).value[2:50] * RATE / 2, 1, atol=0.25)
    assert main(["export", str(store), f"--gps={START + 50}", "--out", str(tmp_path / "p")]) == 0
    assert "Hann window of 4 s" in (tmp_path / "p").read_text()


@pytest.mark.slow
def test_an_event_table_has_the_columns_of_glitch_tools(store, tmp_path):
    from gwpy.table import EventTable

    assert main(["export", str(store), "--format=ecsv", "--out", str(tmp_path / "e.ecsv")]) == 0
    glitches = EventTable.read(tmp_path / "e.ecsv").filter("kind == 'transient'", "snr > 50")[:3]
    np.testing.assert_allclose(glitches["time"].value - START, GLITCHES, atol=0.1)
    np.testing.assert_allclose(glitches["frequency"].value, 40, rtol=0.35)


@pytest.mark.slow
def test_plot_draws_an_events_stretch_or_says_why_not(store, tmp_path, capsys):
    alarm = next(event for event in open_monitor(store).events() if event.alarm)
    words = ["plot", str(store), "--out", str(tmp_path / "e.svg"), "--event", alarm.id]
    assert main(words) == 0
    assert "Normalised energy" in (tmp_path / "e.svg").read_text()
    with MonitorWriter(tmp_path / "bare.zarr", "m", Analysis()) as writer:
        writer.append([], [alarm])
    assert main(["plot", str(tmp_path / "bare.zarr"), *words[2:]]) == 2
    assert "no whitened data are kept" in capsys.readouterr().err


def test_retention_deletes_the_snippets_whose_spectra_are_gone(results, tmp_path):
    one = next(snippet for result in results for snippet in result.snippets)
    rows = [
        replace(
            results[1],
            row=replace(results[1].row, gps_start=start + 4.0 * index),
            snippets=(replace(one, gps=start + 4.0 * index),) * (index in (0, 129)),
        )
        for start, count in ((START, 10), (START + 3 * 86400, 130))
        for index in range(count)
    ]
    times = [START, START + 3 * 86400, START + 3 * 86400 + 4 * 129]
    for days, kept in ((None, times), (1e-3, times[2:])):
        with MonitorWriter(tmp_path / f"{days}", "m", Analysis(), retain_days=days) as writer:
            writer.append(rows)
        found = snippets.entries(side_folder(tmp_path / f"{days}", "m"))
        assert [each.gps for each in found] == kept
