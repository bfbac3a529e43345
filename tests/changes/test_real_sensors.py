"""The long records, with default settings. `benchmarks.alarms_real` has whole days, and steps."""

import numpy as np
import obspy
import pytest
from scipy import signal

from testbed import records, scores
from testbed.alarms import Watcher, standing
from testbed.ppsd import obspy_data
from testbed.slow_faults import bearing, rms_rule, unreturned, watched_bearing

pytestmark = [pytest.mark.usefixtures("real_data"), pytest.mark.slow]


def alarm_hours(events):
    return [e.gps / 3600 for e in standing(events, "change") if not e.details["reverts"]]


def events_of(name):
    samples, rate = records.record(name)
    return Watcher(rate).push(samples)


def test_kw1_raises_its_disturbance_and_its_fall_and_little_else():
    hours = alarm_hours(events_of("KW1"))
    assert len(hours) <= 3
    for real in (0.52, 1.65):
        assert any(abs(hour - real) < 0.02 for hour in hours)


def test_a_noisy_site_and_the_mains_are_quiet():
    assert len(alarm_hours(events_of("STS2"))) <= 2
    assert len(standing(events_of("mains"), "line")) <= 3


def test_the_large_earthquake_is_one_alarm_and_is_closed():
    samples, rate = records.record("ANMO 122")
    watcher = Watcher(rate)
    events = watcher.push(samples[1400 * 1024 : 2200 * 1024])
    hours = np.add(alarm_hours(events), 1400 * 25.6 / 3600)
    assert hours[hours > 13] == pytest.approx([13.2], abs=0.02)
    assert watcher.state.book.standing == ()


def test_an_earthquake_that_fills_every_block_of_long_segments_is_raised():
    (trace,) = obspy.read(obspy_data() / "IUANMO.seed")
    hours = alarm_hours(Watcher(1.0).push(trace.data.astype(float)))
    assert any(abs(hour - 15.27) < 0.2 for hour in hours)


def test_all_the_strain_raises_at_most_one_alarm():
    assert len(records.STRAIN) == 16
    assert sum(len(alarm_hours(events_of(name))) for name in records.STRAIN) <= 1


def test_the_rolling_psd_beats_every_welch_at_the_noisy_site():
    samples, rate = records.record("STS2")
    results = [result for result, _ in scores.followed(samples[: 300 * 1024], rate)]
    frames = scores.hann_frames(samples[: 300 * 1024], Watcher(rate).plan)
    psds = 10 ** np.array([result.row.log10_rolling_psd[1] for result in results])
    assert min(scores.gains(psds, frames, 32).values()) > 0.17


def test_the_earthquake_does_not_return_while_its_surface_waves_last():
    samples, rate = records.record("ANMO 122")
    (alarm,) = (e for e in Watcher(rate, fmin=0.005).push(samples) if e.kind in ("change", "drift"))
    assert alarm.gps / 3600 == pytest.approx(13.2, abs=0.2)


def test_a_bearing_is_quiet_while_it_is_healthy_and_is_raised_as_soon_as_by_its_rms():
    events = watched_bearing("ims-2-bearing4")
    numbers = [number for number, event in events if event.alarm]
    assert 500 < numbers[0] <= rms_rule(bearing("ims-2-bearing4")[0]) + 20
    assert len(numbers) <= 12
    assert "drift" in {event.kind for event in unreturned([event for _, event in events])}


def test_a_step_while_a_bearing_runs_in_does_not_hide_its_slow_rise():
    drifts = [
        n for n, event in watched_bearing("femto-2_2") if event.kind == "drift" and event.alarm
    ]
    assert 200 < drifts[0] < 450


def test_the_hopping_lines_of_the_mains_do_not_hide_a_new_tone():
    samples, rate = records.record("mains")
    samples, times = samples[: 200 * 1024], np.arange(200 * 1024) / rate
    frequencies, psd = signal.welch(samples, rate, nperseg=1024)
    floor = np.median(psd[np.abs(frequencies - 138) < 2])
    tone = np.sqrt(3 * 200 * floor * rate / 1024) * np.sin(2 * np.pi * 138 * times)
    events = Watcher(rate).push(samples + tone * (times > 170 * 1024 / rate))
    (alarm,) = (event for event in standing(events, "line") if event.alarm)
    assert alarm.details["frequency"] == pytest.approx(138, abs=0.1)
