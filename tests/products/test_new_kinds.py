"""A new kind of alarm needs one description, and neither a band nor a ratio of power."""

import csv
import json

import pytest

from streampsd.core import events as core
from streampsd.core.events import KINDS, Event
from streampsd.core.rows import Flag
from streampsd.products.text.events import DESCRIPTIONS, Description, detail
from streampsd.products.text.quantities import FLAG_TEXT, power_ratio_text
from streampsd.site.alarms import STANDING_SECONDS, standing
from streampsd.store import eventlog
from streampsd.web.history import history
from streampsd.web.metrics import exposition
from streampsd.web.page_data import MonitorView
from streampsd.web.wire import When
from testbed.results import START, change, results, write
from testbed.statuses import live_monitor, status_of

WORDS = "the oil is at 90 K"
HOT = Event("h1", "heat", START + 22, START + 24, {"kelvin": 90, "reverts": None})


@pytest.fixture
def store(tmp_path, monkeypatch):
    for module in (core, eventlog):
        monkeypatch.setattr(module, "ALARM_KINDS", (*module.ALARM_KINDS, "heat"))
    entry = Description(
        lambda event: f"the oil is at {event.details['kelvin']} K", "alarm", columns={"kelvin": "K"}
    )
    monkeypatch.setitem(DESCRIPTIONS, "heat", entry)
    write(tmp_path / "psd.zarr", results(range(20)), name="l1")
    return write(tmp_path / "psd.zarr", results(range(20)), [HOT])


def test_every_kind_and_flag_has_its_words():
    assert DESCRIPTIONS.keys() == set(KINDS) and FLAG_TEXT.keys() == set(Flag)


def test_the_commands_show_it(command, store, tmp_path):
    assert WORDS in command("events", store)[1]
    incident = json.loads(command("events", store, "--incidents", "--json")[1])
    assert incident["events"] == [HOT.id]
    assert WORDS in command("explain", store, "--event", incident["id"])[1]
    out = tmp_path / "out"
    command("export", store, "--format", "csv", "--out", out)
    (row,) = csv.DictReader(out.read_text().splitlines())
    assert (row["kelvin"], row["alarm"], row["description"]) == ("90", "True", WORDS)
    flags = command("export", store, "--format", "segments", "--out", out)[1]
    assert "H1_ALARM:1  active for 58 s" in flags


@pytest.mark.slow
def test_the_report_shows_and_draws_it(command, store, tmp_path):
    assert command("report", store, "--out", tmp_path / "a.html") == (0, "", "")
    text = (tmp_path / "a.html").read_text()
    assert f"1 standing: {WORDS}" in text and "1 heat" in text and text.count("<img") == 2


def test_the_page_and_the_metrics_count_it(store):
    view = MonitorView(store, "h1", None)
    stored = view.stored(When(), "heat", "", 0)
    assert (stored["standing"], stored["counts"]["heat"]) == (1, 1)
    (mark,) = view.over_span(history, When(), "start")["events"]
    assert (mark["headline"], mark["style"], mark["band"]) == (WORDS, "alarm", None)
    monitor = live_monitor()
    monitor.record([HOT])
    assert (monitor.alarms, monitor.alarms_raised) == ((HOT,), 1)
    scrape = exposition(status_of(store, monitor), 0).decode()
    assert 'streampsd_changes_total{monitor="h1"} 1.0' in scrape
    assert "\nstreampsd_last_change_timestamp_seconds{" in scrape
    assert "\nstreampsd_last_change_power_ratio{" not in scrape


def test_an_alarm_stands_until_its_return(store):
    back = Event("h1", "heat", START + 50, START + 52, {"kelvin": 20, "reverts": HOT.id})
    assert [standing([HOT, back], START + t) for t in (21, 22, 49, 50)] == [[], [HOT], [HOT], []]
    assert standing([HOT], HOT.gps + 400 * STANDING_SECONDS) == [HOT]
    # An alarm of the first release is replaced by the next of its own kind, and by no other.
    first, second = change(START), change(START + 30)
    assert standing([first, HOT]) == [first, HOT]
    assert standing([first, HOT, second]) == [HOT, second]


def test_a_kind_from_a_later_release_is_still_listed():
    assert detail(Event("h1", "hum", START, START, {"f_low": 1, "f_high": 2})) == "hum 1-2 Hz"


@pytest.mark.parametrize(
    ("ratio", "words"),
    [
        (2, "power rose by 100% (+3.0 dB)"),
        (3.94, "power rose by a factor of 3.94 (+6.0 dB)"),
        (0.1, "power fell by a factor of 10 (-10.0 dB)"),
        (None, "power changed"),
    ],
)
def test_a_ratio_says_that_it_is_of_power_and_gives_decibels(ratio, words):
    assert power_ratio_text(ratio) == words
