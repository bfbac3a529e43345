import json
import subprocess
import sys
from urllib.parse import urlencode

import numpy as np
import pytest

from streampsd.core.gpstime import unix_from_gps
from streampsd.core.rows import Flag
from streampsd.store.baseline import pin_baseline
from streampsd.store.layout import side_folder
from streampsd.store.reader import open_monitor
from streampsd.web.status import MonitorStatus
from testbed import results
from testbed.results import START
from testbed.statuses import flat_result, get, live_monitor, serving, status_of


@pytest.fixture
def url(status):
    with serving(status) as url:
        yield url


def ask(url, route, monitor="h1", **query):
    code, text = get(f"{url}/api/{route}?{urlencode({'monitor': monitor, **query})}")
    assert code == 200, text
    return json.loads(text, parse_constant=pytest.fail)


def levels(url, reference):
    """The spectrogram's mean over frequency."""
    history = ask(url, "history", segments=150, reference=reference)
    return np.array(history["decibels"], dtype=float).mean(axis=0)


def test_the_spectrogram_is_relative_to_the_chosen_reference(url, status):
    # The made-up segments lie up to 1 dB over their rolling spectra. Column 10 is the gap.
    before, after = [*range(10), *range(11, 19)], range(19, 41)
    start, rolling = levels(url, "start"), levels(url, "rolling")
    assert np.isnan(start[10]) and np.isnan(rolling[10])
    np.testing.assert_allclose(start[before], 0, atol=1)
    np.testing.assert_allclose(start[after], 6.5, atol=0.5)
    assert np.flatnonzero(rolling > 1).tolist() == [19]
    pin_baseline(status.store, "h1", open_monitor(status.store).latest())
    np.testing.assert_allclose(levels(url, "baseline"), start - 6.0, atol=0.15)


def test_the_start_of_a_span_ends_at_its_first_change(url):
    history = ask(url, "history", segments=24, reference="start")
    np.testing.assert_allclose(np.mean(history["decibels"], axis=0)[[0, -1]], [0.4, 6.8], atol=0.1)


def test_trends_break_at_a_gap_and_a_short_span_holds_the_newest_rows(url):
    history = ask(url, "history", segments=150, reference="start")
    assert history["range_mpc"][1] == [100] * 10 + [None] + [100] * 30
    assert history["rms"][0]["quantiles"][1][0] == -23
    short = ask(url, "history", segments=5, reference="start")
    assert short["time_edges"] == [unix_from_gps(START + 4 * row) for row in range(37, 43)]
    assert short["events"] == []


def test_time_that_is_not_observing_has_no_range(url, status):
    row = status.monitors["h1"].latest = results.result(42, flags=Flag.NOT_OBSERVING)
    results.write(status.store, [row])
    history = ask(url, "history", segments=2, reference="start")
    assert history["range_mpc"][1] == [100, None]
    assert ask(url, "status")["monitor"]["row"]["flags"] == ["not observing"]
    metrics = get(f"{url}/metrics")[1]
    assert 'streampsd_observing{monitor="h1"} 0.0' in metrics
    assert "streampsd_bns_range_mpc{" not in metrics and "streampsd_band_rms{" in metrics


def test_a_row_from_a_wrong_clock_does_not_hold_the_history_in_the_future(url, status):
    newest = status.monitors["h1"].latest = results.result(42)
    results.write(status.store, [results.result(10**6), newest])
    history = ask(url, "history", segments=3, reference="start")
    assert history["time_edges"] == [unix_from_gps(START + 4 * row) for row in range(40, 44)]
    assert history["range_mpc"][1] == [100] * 3


@pytest.mark.slow
def test_a_long_span_is_thinned_and_keeps_its_changes(tmp_path):
    events = [results.change(START + 10), *(results.gap(START + 20 + n) for n in range(400))]
    store = results.write(tmp_path / "psd.zarr", results.results(range(1000)), events)
    with serving(status_of(store, MonitorStatus("h1", "X1:A", results.SETTINGS))) as url:
        history = ask(url, "history", segments=21600, reference="rolling")
    assert len(history["time_edges"]) == 241
    assert (len(history["times"]), history["times"][-1]) == (
        240,
        pytest.approx(unix_from_gps(START + 4000 - 4000 / 480), abs=0.01),
    )
    assert [event["kind"] for event in history["events"]] == ["change"] + ["gap"] * 10
    assert sum(history["densities"]["gap"]) == 400


def test_a_standing_alarm_does_not_hide_the_largest_other_one(url, status):
    quake = results.change(START + 8, power_ratio=3.0, reverts=None)
    results.write(status.store, [], [quake, results.change(START + 16, reverts=quake.id)])
    stored = ask(url, "stored")
    assert (stored["last_change"]["gps"], stored["largest"]["id"]) == (START + 80.5, quake.id)


def test_a_long_span_marks_only_the_alarms_that_do_not_cover_each_other(url, status):
    alarms = [results.change(START + 8 + n / 1000, power_ratio=2.0 + n) for n in range(100)]
    results.write(status.store, [], alarms)
    marks = ask(url, "history", reference="start")["events"]
    assert [each["gps"] for each in marks if each["alarm"]] == [alarms[-1].gps, START + 80.5]


def test_a_change_is_listed_with_its_onset_and_has_spectra_on_both_sides(url):
    events = ask(url, "stored")["events"]
    assert [event["kind"] for event in events] == ["transient", "gap", "transient", "change"]
    found = ask(url, "event", id=events[-1]["id"], gps=events[-1]["gps"])
    np.testing.assert_allclose(found["after"]["decibels"], 6.02, atol=0.1)
    assert ask(url, "event", id="change-0", gps=START) is None


def test_after_a_restart_the_spectrum_comes_from_the_store(url, status):
    live = ask(url, "spectrum")
    status.monitors["h1"].latest = None
    stored = ask(url, "spectrum")
    np.testing.assert_allclose(stored["rolling"], live["rolling"], atol=0.0011)
    assert live.keys() - stored.keys() == {"segment", "periodogram"}


def test_a_long_segment_is_thinned_without_losing_a_line(tmp_path):
    monitor = live_monitor(segment=64)
    line = np.where(monitor.plan.frequencies == 1234.5, -40.0, -46.0)
    monitor.latest = flat_result(monitor.plan, log10_psd=line)
    with serving(status_of(tmp_path / "none.zarr", monitor)) as url:
        spectrum = ask(url, "spectrum")
    assert len(spectrum["frequencies"]) <= 8192
    assert spectrum["frequencies"][np.argmax(spectrum["rolling"][1])] == 1234.5


@pytest.mark.parametrize(
    ("route", "code", "words"),
    [
        ("spectrum?monitor=l1", 404, "there is no monitor 'l1'"),
        ("history?monitor=h1&segments=nan&reference=start", 400, "segments must be a number"),
        ("history?monitor=h1&segments=0&reference=start", 400, "segments must be from 1"),
        ("history?monitor=h1&segments=9&reference=x", 400, "reference must be"),
        ("site?start=yesterday", 400, "'yesterday' is neither GPS seconds nor an ISO date"),
        ("stored?monitor=h1&start=9&end=8", 400, "the start must be before the end"),
        ("strips?monitor=h1", 400, "strips need a start and an end"),
        ("event?monitor=h1&id=x", 400, "gps must be a number"),
    ],
)
def test_a_bad_request_names_the_cause(url, route, code, words):
    answer = get(f"{url}/api/{route}")
    assert answer[0] == code and words in answer[1]


def test_a_damaged_baseline_is_named_and_spares_the_scrape(url, status):
    (side_folder(status.store, "h1") / "baseline.json").write_text("{")
    (damage,) = ask(url, "stored")["damage"]
    assert "baseline.json is damaged" in damage
    assert 'streampsd_baseline_pinned{monitor="h1"} 0.0' in get(f"{url}/metrics")[1]


@pytest.mark.slow
def test_the_server_imports_no_heavy_library():
    code = (
        "import pathlib, sys, streampsd.web.server, streampsd.web.page as page;"
        "page.Page(pathlib.Path(), None, None).routes();"
        "print(*{'plotly', 'xarray', 'matplotlib', 'numba'} & sys.modules.keys(), end='')"
    )
    assert subprocess.check_output([sys.executable, "-c", code]) == b""
