"""Fixed limits. White noise of unit power at 100 Hz has an RMS of 0.632 in 10 to 30 Hz."""

import numpy as np
import pytest

from streampsd import InputError, Monitor
from streampsd.changes.book import AlarmBook
from streampsd.changes.limits import check_limits
from streampsd.settings.analysis import Limit
from testbed.slow_faults import runs

LIMIT = {"name": "unbalance", "band": [10, 30], "above": 1.0}


def followed(values, **options):
    """Each event as (segment, whether it is an alarm)."""
    limit, book, counts, found = Limit(**LIMIT | options), AlarmBook(), {}, []
    for number, value in enumerate(values):
        counts, findings = check_limits([limit], [value], counts, book, float(number))
        book, events = book.updated("m", findings, number + 1.0)
        found += [(number, event.alarm) for event in events]
    return found


def limit_events(results):
    return [event for result in results for event in result.events if event.kind == "limit"]


def test_a_limit_holds_before_it_trips_and_before_it_clears():
    values = [2, 2, 0, 2, 2, 2, 2, 0, 0, 2, 0, 0, 0]
    assert followed(values) == [(5, True), (12, False)]


def test_a_value_that_hovers_at_the_limit_is_one_alarm():
    assert followed([1.01, 0.95] * 5 + [0.89], hold=1) == [(0, True), (10, False)]
    assert len(followed([1.01, 0.95] * 5, hold=1, hysteresis=0)) == 10


def test_a_limit_may_have_two_sides():
    found = followed([0.7, 0.4, 0.52, 0.6, 2], below=0.5, hold=1)
    assert found == [(1, True), (3, False), (4, True)]


def test_a_limit_that_is_removed_returns():
    _, findings = check_limits([Limit(**LIMIT, hold=1)], [2], {}, AlarmBook(), 0.0)
    book, (alarm,) = AlarmBook().updated("m", findings, 1.0)
    _, (back,) = book.updated("m", check_limits([], [], {}, book, 1.0)[1], 2.0)
    assert (back.reverts, back.details["removed"]) == (alarm.id, True)


def test_an_accepted_limit_that_is_removed_and_put_back_is_raised_anew():
    limits = [Limit(**LIMIT, hold=1)]
    book, _ = AlarmBook().updated("m", check_limits(limits, [2], {}, AlarmBook(), 0.0)[1], 1.0)
    book, _ = book.accepting("m", {book.alarms[0].subject}, 1.0)
    book, ended = book.updated("m", check_limits([], [], {}, book, 1.0)[1], 2.0)
    _, raised = book.updated("m", check_limits(limits, [2], {}, book, 2.0)[1], 3.0)
    assert (ended, [event.alarm for event in raised]) == ([], [True])


def test_limits_work_from_the_first_row_and_each_is_its_own_alarm():
    limits = [LIMIT | {"hold": 1}, LIMIT | {"name": "trip", "hold": 1, "severity": "critical"}]
    first, second = limit_events(Monitor("m", 100, limits=limits).push(runs([4], 1)))
    assert first.id != second.id
    assert (first.details["severity"], second.details["severity"]) == ("warning", "critical")
    assert first.details["value"] == pytest.approx(2 * 0.632, rel=0.1)
    assert (first.details["name"], first.details["threshold"]) == ("unbalance", 1)


@pytest.mark.parametrize("steady", [0, 20])
def test_a_tone_counts_in_full(steady):
    times = np.arange((steady + 3) * 1024)
    tone = 2 * np.sqrt(2) * np.sin(0.4321 * np.pi * times) * (times >= steady * 1024)
    (alarm,) = limit_events(Monitor("m", 100, limits=[LIMIT]).push(runs([0.01], steady + 3) + tone))
    assert alarm.details["value"] == pytest.approx(2, rel=0.1)


def test_an_accepted_limit_is_silent_until_it_has_cleared():
    monitor = Monitor("m", 100, limits=[LIMIT])
    (alarm,) = limit_events(monitor.push(runs([4], 4)))
    monitor.accept(alarm.id)
    (again,) = limit_events(monitor.push(runs([4, 1, 4], 5, seed=1)))
    assert again.alarm
    assert again.gps == pytest.approx(14 * 10.24)


@pytest.mark.slow
def test_a_limit_on_the_range_ignores_time_that_is_not_observing():
    quiet = 1e-22 * np.random.default_rng(0).standard_normal(48 * 1024)
    usual = Monitor("m", 1024).push(quiet)[-1].row.bns_range_mpc[1]
    limit = {"name": "range", "quantity": "bns_range_mpc", "below": usual / 2}
    monitor = Monitor("m", 1024, limits=[limit])
    assert limit_events(monitor.push(quiet) + monitor.push(1e3 * quiet, observing=False)) == []
    (alarm,) = limit_events(monitor.push(4 * quiet))
    assert alarm.details["value"] == pytest.approx(usual / 4, rel=0.2)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"band": [60, 70]}, "outside the band"),
        ({"band": [10, 45]}, "outside the band"),
        ({"band": [10, 10.01]}, "narrower than a bin"),
        ({"band": [30, 10]}, "low below high"),
        ({"band": None}, "needs either band"),
        ({"above": None}, "needs above or below"),
        ({"above": "4.5 mm/s"}, "number"),
        ({"above": True}, "number"),
        ({"below": 2}, "less than above"),
        ({"hold": 0}, "hold"),
        ({"abov": 1}, "above"),
        ({"quantity": "range"}, "bns_range_mpc"),
    ],
)
def test_a_bad_limit_is_refused_with_its_name(changes, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        Monitor("m", 100, limits=[LIMIT | changes])
    assert "unbalance" in str(refusal.value)
