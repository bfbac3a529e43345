"""Noise that leaves and comes back, on channels that stand still or wander. Times are segments."""

import numpy as np
import pytest

from streampsd import Monitor
from streampsd.core.rows import Flag
from streampsd.demo.simulator import Glitch, Step
from testbed import records
from testbed.alarms import SLOW_RATE, STRAIN_RATE, Stream, Watcher, standing, with_step
from testbed.wandering import Wandering, gauss_markov

both_rates = pytest.mark.parametrize("rate", [STRAIN_RATE, SLOW_RATE])


def told(events, duration):
    """The time of each alarm, and of its return if there was one."""
    changes = standing(events, "change")
    returns = {each.details["reverts"]: each.gps / duration for each in changes}
    alarms = [each for each in changes if not each.details["reverts"]]
    assert len(changes) == len(alarms) + sum(each.id in returns for each in alarms)
    return [(each.gps / duration, returns.get(each.id)) for each in alarms]


@pytest.mark.slow
@both_rates
def test_one_change_closes_an_alarm(rate):
    stream = Stream(rate, 56, steps=[Step(30.4, 8, 0.1, 0.5), Step(45.7, 1 / 8, 0.1, 0.5)])
    alarm, back = standing(stream.events(), "change")
    assert (alarm.details["reverts"], back.details["reverts"]) == (None, alarm.id)
    assert back.gps / stream.duration == pytest.approx(45.7, abs=0.5)
    assert back.details["power_ratio"] == pytest.approx(1 / 8, rel=0.25)
    assert back.details["probability"] > 0.9
    assert stream.watcher.state.book.standing == ()


@pytest.mark.slow
@both_rates
@pytest.mark.parametrize(("peak", "decay"), [(1e4, 1), (1e3, 4), (30, 8)])
def test_an_earthquake_is_one_alarm_and_is_closed(rate, peak, decay):
    stream = Stream(rate, 100)
    age = np.maximum(stream.times - 30.3, 0)
    envelope = 1 + peak * np.minimum(age / 0.7, 1) * np.exp(-age / decay)
    ((start, end),) = told(stream.events(stream.samples * np.sqrt(envelope)), stream.duration)
    assert start == pytest.approx(30.5, abs=1)
    assert 1 < 1 + peak * np.exp(-(end - 30.3) / decay) < 8


@pytest.mark.slow
@both_rates
@pytest.mark.parametrize("second", [(6, 0.6, 0.9), (6, 0.1, 0.4), (0.25, 0, 1), (0.2, 0.1, 0.4)])
def test_a_new_step_during_a_disturbance_is_heard(rate, second):
    stream = Stream(rate, 90, steps=[Step(60.3, 30, 0.1, 0.4), Step(72.6, *second)])
    times = [start for start, _ in told(stream.events(), stream.duration)]
    assert times == pytest.approx([60.3, 72.6], abs=0.5)


@pytest.mark.slow
def test_a_wide_step_is_not_taken_for_the_end_of_a_narrow_fault(real_data):
    """The step goes against the fault, and leaves every band within its wide usual range."""
    samples, rate = records.record("ANMO 122")
    watcher = Watcher(rate)
    size, duration = watcher.plan.segment_samples, watcher.plan.duration
    samples = samples[: 760 * size] - samples[: 760 * size].mean()
    events = watcher.push(with_step(samples, rate, 740.5 * duration, 2))
    *_, fall, rise = (event for event in events if event.alarm)
    assert fall.details["power_ratio"] < 1 and fall.details["f_high"] < 4
    assert fall.id not in {event.reverts for event in events}
    assert rise.gps / duration == pytest.approx(740.5, abs=2)


@pytest.mark.slow
def test_a_cluster_of_glitches_leaves_no_alarm_standing():
    times = 15 + np.random.default_rng(0).uniform(0, 5, 30)
    glitches = [Glitch(time, 100 + 70 * (i % 9), 0.05 + 0.01 * i) for i, time in enumerate(times)]
    stream = Stream(STRAIN_RATE, 32, glitches=glitches)
    found = told(stream.events(), stream.duration)
    assert len(found) <= 1
    assert all(end for _, end in found)


@pytest.mark.slow
@pytest.mark.parametrize("gap", [0, 20, 5000])
def test_a_step_across_a_gap_is_raised(gap):
    before, after = np.split(Stream(SLOW_RATE, 48).samples, [40 * 1024])
    monitor = Monitor("m", SLOW_RATE)
    results = monitor.push(before, gps_start=0.0)
    results += monitor.push(3 * after, gps_start=(40 + gap) * 10.24) + monitor.finish()
    (change,) = standing([event for result in results for event in result.events], "change")
    assert change.details["power_ratio"] == pytest.approx(9, rel=0.2)
    assert change.details["gps_low"] - 5 < 409.6 + gap * 5.12 < change.details["gps_high"] + 5
    assert (Flag.COLD in results[40].row.flags) == (gap > 32)


@pytest.mark.slow
def test_the_same_step_is_news_only_where_nothing_wanders():
    def alarms(size):
        samples = Wandering(SLOW_RATE, 220, gauss_markov(size, 5), seed=4).samples
        events = Watcher(SLOW_RATE).push(with_step(samples, SLOW_RATE, 200.4 * 10.24, 1.6))
        return [round(start) for start, _ in told(events, 10.24) if start > 32]

    assert (alarms(0), alarms(0.6)) == ([200], [])


def test_a_larger_step_is_rarer():
    def rarity(ratio):
        (change,) = standing(Stream(SLOW_RATE, 76, steps=[Step(64.4, ratio)]).events(), "change")
        return change.details["usual_per_day"]

    assert rarity(30) < rarity(1.6) <= 0.1
