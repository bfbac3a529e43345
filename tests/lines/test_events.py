"""Lines that grow, weaken and slide, and combs, as a real monitor tells them."""

import numpy as np
import pytest

from streampsd import Monitor
from testbed.lines import SECONDS, LineStream, alarms_of, events_of, nearest

pytestmark = pytest.mark.slow


def test_a_ring_up_is_one_alarm_which_is_reverted_and_is_not_learnt_as_wander():
    stream = LineStream(260)
    decibels = np.interp(stream.times, [40, 160, 170, 240], [0, 30, 30, 0])
    rms = stream.tone(80.1, 100, 10 ** (decibels / 20))
    results = stream.results()
    grew, back = events_of(results, "line")
    assert alarms_of(results) == [grew] and grew.details["what"] == "grew"
    assert stream.by_segment(decibels)[round(grew.raised_gps / SECONDS)] < 8.5
    assert (back.reverts, back.details["line_id"]) == (grew.id, grew.details["line_id"])
    assert back.gps / SECONDS > 225
    found = [nearest(result.lines, 80.1).rms for result in results[20:]]
    np.testing.assert_allclose(found, rms[20:], rtol=0.12)
    assert results[-1].row.wander_sd[-1] < 0.05


def test_a_line_that_weakens_is_no_alarm_and_is_reverted():
    stream = LineStream(70)
    stream.tone(40.1, 3000, np.where((stream.times > 30) & (stream.times < 50), 0.2, 1))
    weakened, back = events_of(stream.results(), "line")
    assert (weakened.details["what"], weakened.alarm) == ("weakened", False)
    assert weakened.details["power_ratio"] == pytest.approx(0.04, rel=0.3)
    assert back.reverts == weakened.id


def test_a_resonance_that_slides_is_raised_and_reverted():
    stream = LineStream(340)
    shift = np.interp(stream.times, [60, 180, 200, 300], [0, 0.03, 0.03, 0])
    stream.resonance(50 * (1 + shift), 1, 50)
    slid, back = events_of(stream.results(), "line")
    assert slid.details["what"] == "slid" and back.reverts == slid.id
    assert stream.by_segment(shift)[round(slid.raised_gps / SECONDS)] < 0.025
    assert slid.details["previous_frequency"] == pytest.approx(50, abs=0.2)


@pytest.mark.parametrize(
    ("spacing", "offset", "ramp"), [(1, 0, 0), (1, 0.125, 0), (2.03, 0, 100), (1, 0, 300)]
)
def test_a_comb_is_one_alarm_with_its_spacing(spacing, offset, ramp):
    stream = LineStream(90 + ramp // 2 + ramp // 5)
    for tooth in range(10, 50):
        stream.tone(
            offset + spacing * tooth, 40, np.clip((stream.times - 40.3) / (ramp + 1e-3), 0, 1)
        )
    results = stream.results()
    (comb,) = events_of(results, "line", "comb")
    assert alarms_of(results) == [comb] and comb.kind == "comb"
    assert comb.details["spacing"] == pytest.approx(spacing, rel=0.004)
    assert comb.details["offset"] == pytest.approx(offset, abs=0.03)
    assert comb.details["teeth"] >= 30
    place = (results[0].frequencies - offset) / spacing
    between = (place > 11) & (place < 48) & (np.abs(place - np.round(place)) * spacing > 0.49)
    # Teeth that grow slowly count as floor while they are too faint to find.
    first = round(comb.raised_gps / SECONDS) if ramp else 40
    for result in results[first:] if between.any() else ():
        floor = np.median(10 ** result.row.log10_rolling_psd[1, between])
        assert floor == pytest.approx(stream.floor, rel=0.3)


def test_harmonics_that_come_and_go_are_one_alarm_and_one_return():
    stream = LineStream(60)
    for order in (1, 2, 3):
        stream.tone(11.3 * order, 300 / order, (stream.times > 20) & (stream.times < 45))
    comb, back = events_of(stream.results(), "line", "comb")
    assert (comb.alarm, comb.details["teeth"], back.reverts) == (True, 3, comb.id)


def test_restless_lines_fall_silent_and_hide_no_new_line_elsewhere():
    stream = LineStream(200)
    for frequency, period in ((15.2, 17), (33.7, 22), (52.9, 26)):
        stream.tone(frequency, 1000, stream.times % period > period / 2)
    stream.tone(85.3, 100, stream.times > 180)
    late = events_of(stream.results()[140:], "line", "comb")
    assert [(round(e.details["frequency"], 1), e.alarm) for e in late] == [(85.3, True)]


def test_a_drive_that_hops_is_told_once_and_hides_no_new_tone():
    stream = LineStream(130, seed=11)
    speed = np.array([14.0, 15.3, 12.9, 14.6])[np.searchsorted([30.4, 55.7, 90.1], stream.times)]
    for order, contrast in ((1, 800), (2.37, 90), (3.81, 300), (4.9, 1500)):
        stream.tone(order * speed, contrast)
    stream.tone(97.3, 200, stream.times > 110)
    moved, new = events_of(stream.results(), "line", "comb")
    assert (moved.details["what"], moved.alarm) == ("moved", False)
    assert new.alarm and new.details["frequency"] == pytest.approx(97.3, abs=0.1)


def test_passing_tones_fall_silent_and_hide_no_new_line_elsewhere():
    stream = LineStream(150, seed=5)
    for start in range(10, 110, 10):
        on = (stream.times > start) & (stream.times < start + 5)
        stream.tone(stream.rng.uniform(57, 63) + 0.1 * (stream.times - start), 100, on)
    stream.tone(20.2, 100, stream.times > 125)
    (alarm,) = alarms_of(stream.results()[60:])
    assert round(alarm.details["frequency"], 1) == 20.2 and alarm.raised_gps < 130 * SECONDS


def test_a_change_of_gain_is_not_the_growth_of_its_lines():
    stream = LineStream(80)
    stream.tone(40.1, 300)
    stream.resonance(70, 0.5, 100)
    stream.samples *= np.where((stream.times > 40) & (stream.times < 60), 5, 1)
    assert events_of(stream.results(), "line", "comb") == []


def test_an_accepted_line_is_usual_until_it_grows_again():
    stream = LineStream(90)
    stream.tone(40.1, 100, 4.0 ** ((stream.times > 25) * 1 + (stream.times > 70)))
    monitor, half = Monitor("m", stream.rate, segment=SECONDS), 40 * stream.size
    (first,) = alarms_of(monitor.push(stream.samples[:half]))
    monitor.accept(first.id)
    (second,) = alarms_of(monitor.push(stream.samples[half:]))
    assert second.gps / SECONDS == pytest.approx(70, abs=1.5)
    assert second.details["power_ratio"] == pytest.approx(16, rel=0.2)


@pytest.mark.slow
def test_a_comb_with_wide_gaps_is_never_taken_for_a_step_that_comes_back():
    rng, times = np.random.default_rng(1), np.arange(140 * 1024) / 1024
    amplitude = np.sqrt(3 * 30 * (2 / 1024) / SECONDS)
    for _ in range(8):
        phases = 2 * np.pi * np.outer(range(20, 121, 8), times) + rng.uniform(0, 6, (13, 1))
        teeth = amplitude * np.sin(phases).sum(axis=0) * (times >= 100)
        results = Monitor("x", 1024).push(rng.standard_normal(len(times)) + teeth)
        assert [event.kind for event in events_of(results, "change", "comb")] == ["comb"]
