"""What the index says of a span must be what parsing every event would say."""

import shutil
from collections import Counter

import numpy as np
import pytest

from streampsd.core.events import Event
from streampsd.products.text.events import label_of
from streampsd.store import eventlog
from streampsd.store.reader import open_monitor
from streampsd.web.event_list import event_page
from streampsd.web.history import history
from testbed.results import START, change, gap, results, skip_syncs, write

MIDNIGHT = (START // 86400 + 1) * 86400
WEEK = 7 * 86400
EVERYTHING = -np.inf, np.inf


def transient(gps, snr=8.0):
    return Event("h1", "transient", gps, gps + 4, {"snr": snr, "f_low": 2.0, "f_high": 9.0})


@pytest.fixture
def store(tmp_path, no_syncs):
    """Four days of events, stored out of order within each day."""
    generator = np.random.default_rng(0)
    times = START + generator.uniform(0, 3 * 86400, 300)
    events = [transient(gps, 8 + generator.exponential(5)) for gps in times.tolist()]
    alarm = change(START + 1000)
    events += [alarm, change(START + 100_000, reverts=alarm.id), gap(START + 200_000)]
    return write(tmp_path / "store", results([0, 64_800]), events)


@pytest.mark.parametrize("span", [EVERYTHING, (START + 500, START + 150_000), (0, 1)])
def test_counts_pages_and_ranks_agree_with_the_log(store, span):
    check_against_the_log(open_monitor(store), span)


def check_against_the_log(reader, span):
    events, indexed = list(reader.events(*span)), reader.event_span(*span)
    transients = [event for event in events if event.kind == "transient"]
    assert indexed.counts == Counter(map(label_of, events))
    assert indexed.newest(120, skip=30) == events[-150:-30]
    assert indexed.newest(7, "transient") == transients[-7:]
    loudest = sorted(transients, key=lambda event: event.details["snr"])[-3:]
    assert indexed.largest(3, "transient") == sorted(loudest, key=lambda event: event.gps)
    assert reader.alarm_events(*span) == [event for event in events if event.kind == "change"]


@pytest.fixture(scope="module")
def weeks(tmp_path_factory):
    """Six weeks, each with more transients than its table keeps, and with an alarm and a gap."""
    generator, events = np.random.default_rng(0), []
    for gps in START + WEEK * np.arange(6):
        times = gps + generator.choice([0, 86400, 200_000], 250) + generator.uniform(0, 9000, 250)
        events += [transient(time, 8 + generator.exponential(5)) for time in times.tolist()]
        events += [change(gps + 10), change(gps + 20, reverts=change(gps + 10).id), gap(gps + 30)]
    with pytest.MonkeyPatch.context() as patch:
        skip_syncs(patch)
        return write(tmp_path_factory.mktemp("weeks"), results([0]), events)


@pytest.mark.parametrize("span", [EVERYTHING, (START + 5000, START + 5 * WEEK + 5000)])
def test_the_tables_of_weeks_agree_with_the_log(weeks, span):
    reader = open_monitor(weeks)
    check_against_the_log(reader, span)
    events, indexed = list(reader.events(*span)), reader.event_span(*span)
    assert indexed.newest(400, skip=700) == events[-1100:-700]
    assert indexed.newest(99, "gap") == [event for event in events if event.kind == "gap"]
    transients = [event for event in events if event.kind == "transient"]
    by_size = sorted(transients, key=lambda event: event.details["snr"])
    assert indexed.largest(100, "transient") == sorted(by_size[-100:], key=lambda e: e.gps)
    hours = 3600 * (START // 3600 + np.arange(1009))
    wanted = np.histogram([event.gps for event in transients], hours)[0]
    np.testing.assert_array_equal(indexed.densities(hours)["transient"], wanted)
    loudest = {event.gps // 3600: event.id for event in by_size}
    marked = {each.id for each in indexed.largest_between(hours) if each.kind == "transient"}
    assert marked == set(loudest.values())


def test_a_long_span_needs_no_table_of_a_day_in_a_finished_week(weeks, tmp_path):
    store = shutil.copytree(weeks, tmp_path / "copy")
    folder = store / "h1/side/event-index"
    days = [
        path for path in folder.glob("[0-9]*") if START + WEEK < int(path.name) < START + 4 * WEEK
    ]
    for path in days:
        path.unlink()
    assert open_monitor(store).event_span(*EVERYTHING).counts.total() == 6 * 253
    assert len(days) >= 9 and not any(path.exists() for path in days)


def test_a_late_event_shows_in_its_week(weeks, tmp_path, no_syncs):
    store = shutil.copytree(weeks, tmp_path / "copy")
    check_against_the_log(open_monitor(store), EVERYTHING)
    stale = {path: path.read_bytes() for path in (store / "h1/side/event-index").iterdir()}
    write(store, [], [change(START + WEEK + 40), transient(START + 2 * WEEK + 400_000, 1000)])
    check_against_the_log(open_monitor(store), EVERYTHING)
    # An earlier release adds events, and leaves the tables as they were.
    for path, data in stale.items():
        path.write_bytes(data)
    check_against_the_log(open_monitor(shutil.copytree(store, tmp_path / "again")), EVERYTHING)


def test_a_view_parses_only_what_it_shows(store, tmp_path, monkeypatch):
    reader = open_monitor(shutil.copytree(store, tmp_path / "copy"))
    last_day = len(list(reader.events(MIDNIGHT + 2 * 86400)))
    loudest = max(reader.events(kind="transient"), key=lambda event: event.details["snr"])
    parsed, parse = [], eventlog.load
    monkeypatch.setattr(eventlog, "load", lambda line: parsed.append(line) or parse(line))
    shown = history(reader, START, START + 3 * 86400, "start")
    assert loudest.id in [event["id"] for event in shown["events"]]
    assert sum(shown["densities"]["transient"]) == 300
    assert len(parsed) <= last_day + 15 < 150


@pytest.mark.parametrize("fault", ["missing", "damaged", "of another file", "outgrown"])
def test_a_bad_index_is_made_again(store, tmp_path, fault):
    store = shutil.copytree(store, tmp_path / "copy")
    first, second, _ = sorted((store / "h1/side/event-index").glob("[0-9]*"))
    if fault == "missing":
        shutil.rmtree(first.parent)
    elif fault == "damaged":
        second.write_bytes(second.read_bytes()[:-40])
    elif fault == "of another file":
        shutil.copy(first, second)
    else:
        before = first.read_bytes()
        write(store, [], [gap(START + 5)])
        first.write_bytes(before)
        store = shutil.copytree(store, tmp_path / "again")
    reader = open_monitor(store)
    assert reader.event_span(*EVERYTHING).newest(999) == list(reader.events())
    assert len(list((store / "h1/side/event-index").glob("[0-9]*"))) == 3


def test_the_newest_day_is_followed_as_it_grows(store):
    for count in (1, 2, 3):
        assert open_monitor(store).event_span(*EVERYTHING).counts["gap"] == count
        write(store, [], [gap(START + 3 * 86400 + count)])


@pytest.mark.slow
def test_a_search_finds_a_rare_event_and_says_what_it_left_out(tmp_path, no_syncs):
    events = [gap(START), *(transient(START + n) for n in range(5010))]
    reader = open_monitor(write(tmp_path, results([0]), events))
    found = event_page(reader.event_span(*EVERYTHING), "", "MISSING", 0)
    assert ([each["kind"] for each in found["events"]], found["unsearched"]) == (["gap"], 11)
