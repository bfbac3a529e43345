"""Slow faults, returns, acceptance and baselines. Segments are of 1024 samples at 100 Hz."""

from dataclasses import replace

import numpy as np
import pytest

from streampsd import InputError, Monitor
from streampsd.changes.levels.departures import Departure
from streampsd.changes.levels.half_octaves import half_octaves
from streampsd.changes.levels.recent import RecentLevels
from streampsd.changes.levels.usual import UsualRange
from streampsd.store.state.codec import decode, encode
from testbed.alarms import Watcher
from testbed.slow_faults import runs, unreturned, with_gain
from testbed.wandering import Wandering, gauss_markov

RATE, SIZE, SECONDS = 100, 1024, 10.24


def noise(segments, decibels, band=(0, np.inf), seed=0):
    """White noise whose gain in a band runs straight between (segment, decibels) points."""
    gain = np.interp(np.arange(segments * SIZE) / SIZE, *np.transpose(decibels))
    return with_gain(runs([1], segments, seed), RATE, gain, *band)


def alarms_and_returns(events):
    return [event for event in events if event.alarm or event.is_return]


def watched(samples, **settings):
    return alarms_and_returns(Watcher(RATE, **settings).push(samples))


def pushed(monitor, samples):
    return alarms_and_returns([e for result in monitor.push(samples) for e in result.events])


def decibels(event):
    return 10 * np.log10(event.details["power_ratio"])


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_a_ramp_is_one_drift_that_is_raised_again_at_each_factor_of_four(sign):
    events = watched(noise(900, [(150, 0), (900, 16 * sign)], band=(10, 30)))
    assert [(event.kind, event.alarm) for event in events] == [("drift", True)] * 3
    assert [event.details["escalates"] for event in events] == [None, events[0].id, events[1].id]
    sizes = [sign * decibels(event) for event in events]
    true = [(event.raised_gps / SECONDS - 150) * 16 / 750 for event in events]
    assert sizes == pytest.approx(true, abs=1)
    assert sizes[0] < 3
    assert all(6 < further < 8 for further in np.diff(sizes))
    assert 130 < events[0].gps / SECONDS < 220
    assert 6 < events[-1].details["f_low"] <= 11 and events[-1].details["f_high"] > 28


@pytest.mark.slow
def test_a_drift_stands_until_the_level_is_usual_and_is_raised_again_if_it_comes_again():
    shape = [(100, 0), (200, 3), (300, 3), (400, 0), (500, 0), (600, 3)]
    alarm, back, again = watched(noise(620, shape))
    assert (alarm.kind, back.reverts, again.alarm) == ("drift", alarm.id, True)
    assert back.gps / SECONDS > 360
    assert abs(decibels(back)) < 0.6
    assert again.raised_gps / SECONDS - 500 == pytest.approx(
        alarm.raised_gps / SECONDS - 100, abs=20
    )


@pytest.mark.slow
def test_the_least_drift_can_be_raised():
    samples = noise(260, [(100, 0), (200, 2.2)])
    assert len(watched(samples)) == 1
    assert watched(samples, least_drift=2.5) == watched(samples, least_change=2.5) == []


@pytest.mark.slow
def test_a_step_that_stays_is_not_also_a_drift():
    assert [event.kind for event in watched(runs([1, 3, 3, 3], 80))] == ["change"]


@pytest.mark.slow
@pytest.mark.parametrize(("step", "kinds"), [(2, ["drift"]), (5, ["drift", "change"])])
def test_only_a_large_step_on_top_of_a_drift_is_a_new_alarm(step, kinds):
    events = watched(noise(290, [(80, 0), (180, 3), (260, 3), (260.01, 3 + step)]))
    assert [event.kind for event in events] == kinds


@pytest.mark.parametrize("time", [0.6, 1.3, 2.5, 4.5])
def test_a_step_at_the_very_start_stands_until_it_is_undone(time):
    alarm, back = watched(noise(70, [(time, 0), (time + 0.01, 20), (40, 20), (40.01, 0)]))
    assert back.reverts == alarm.id
    assert back.gps / SECONDS == pytest.approx(40, abs=1)


@pytest.mark.slow
def test_a_ramp_after_an_early_step_is_still_heard():
    step, *later = watched(noise(620, [(10, 0), (10.01, 4), (140, 4), (600, 14)]))
    assert (step.kind, [event.kind for event in later]) == ("change", ["drift"])


@pytest.mark.slow
def test_a_small_step_does_not_hide_a_larger_drift():
    step, drift = watched(noise(300, [(90, 0), (90.01, 2), (150, 2), (270, 5.5)]))
    assert (step.kind, drift.kind, drift.alarm) == ("change", "drift", True)
    assert 3.5 < decibels(drift) < 6


@pytest.mark.parametrize(("left", "over"), [(0.0, True), (0.11, False)])
def test_a_small_step_that_is_half_undone_has_not_returned(left, over):
    bands = half_octaves(Watcher(4096).plan)
    usual, top = np.zeros(len(bands.bins)), bands.shares(1200, 1600)
    bounds = UsualRange.of(np.tile(usual, (64, 1))).bounds(bands, np.log(1.25))
    recent = RecentLevels(np.arange(9.0), np.tile(left * (top > 0), (9, 1)), 9)
    step = replace(Departure.of_step("step", 0, 0.2, top, usual, 16, bands), undone_age=0)
    step = step.with_calm(recent, bounds, bands)
    assert step.calm.all()
    assert step.is_over(recent, bounds, bands) == over


@pytest.mark.slow
@pytest.mark.parametrize(("size", "memory"), [(0, 1), (0.3, 30), (0.6, 5)])
def test_wander_is_no_drift(size, memory):
    events = watched(Wandering(RATE, 600, gauss_markov(size, memory), seed=1).samples)
    assert [event for event in events if event.kind == "drift"] == []


@pytest.mark.slow
@pytest.mark.parametrize("band", [(0, 1.2), (2.5, 3.6), (20, 28)])
def test_there_is_no_return_while_one_half_octave_stays_up(band):
    samples = runs([1, 1, 30, 1, 1, 1, 1], 40)
    left = np.interp(np.arange(len(samples)) / SIZE, [119.99, 120, 220, 220.01], [0, 15, 15, 0])
    events = watched(with_gain(samples, RATE, left, *band))
    assert unreturned(events) == []
    assert sum(event.alarm for event in events) == 1
    assert 219 < events[-1].gps / SECONDS < 260


@pytest.mark.slow
def test_the_size_of_a_return_is_measured():
    alarm, back = watched(runs([1, 1, 8, 1.12], 40))
    assert back.details["power_ratio"] == pytest.approx(1.12 / 8, rel=0.08)
    assert back.details["power_ratio"] != pytest.approx(1 / alarm.details["power_ratio"], rel=0.02)


@pytest.mark.slow
def test_a_coda_that_falls_in_stairs_is_no_second_alarm():
    shape = [(60, 0), (60.5, 40), (70, 28), (90, 28), (90.01, 18), (115, 18), (115.01, 9)]
    alarm, back = watched(noise(200, [*shape, (140, 9), (140.01, 0)]))
    assert back.reverts == alarm.id
    assert back.gps / SECONDS == pytest.approx(140, abs=1)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [[(80, 0), (180, 3)], [(195, 0), (195.01, 6)]])
def test_an_accepted_level_is_usual_and_leaving_it_is_an_alarm(shape):
    top = shape[-1][1]
    before, after = np.split(noise(420, [*shape, (320, top), (420, top - 3)]), [200 * SIZE])
    monitor = Monitor("m", RATE)
    (alarm,) = pushed(monitor, before)
    (closing,) = monitor.accept(alarm.id)
    assert (closing.reverts, closing.alarm, closing.details["accepted"]) == (alarm.id, False, True)
    with pytest.raises(InputError, match=alarm.id):
        monitor.accept(alarm.id)
    (fall,) = pushed(monitor, after)
    assert fall.alarm and fall.raised_gps / SECONDS > 330 and decibels(fall) < 0


@pytest.mark.slow
@pytest.mark.parametrize(("pinned", "ratios"), [(1, []), (0.25, [4])])
def test_a_baseline_takes_the_place_of_the_learned_level(pinned, ratios):
    monitor = Monitor("m", RATE)
    monitor.pin_baseline([0, 50], [pinned * 2 / RATE] * 2)
    events = pushed(monitor, runs([1], 70))
    assert [event.details["power_ratio"] for event in events] == pytest.approx(ratios, rel=0.2)
    assert len(ratios) == sum(event.details["f_high"] > 39 for event in events)


def test_a_baseline_must_span_the_band():
    with pytest.raises(InputError, match="does not span the band"):
        Monitor("m", RATE).pin_baseline([5, 50], [1, 1])


@pytest.mark.slow
def test_saving_the_state_at_every_segment_changes_nothing():
    samples = np.concatenate([runs([1, 0.01] * 3 + [4, 1], 24), noise(120, [(0, 0), (120, 4)])])
    watcher, events = Watcher(RATE), []
    for segment in samples.reshape(-1, SIZE):
        events += watcher.push(segment)
        watcher.state = decode(type(watcher.state), encode(watcher.state))
    assert events == Watcher(RATE).push(samples)
    assert {event.kind for event in events} >= {"change", "state", "drift"}
