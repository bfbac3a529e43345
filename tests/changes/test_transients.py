"""Times are in segments and frequencies in shares of the band, for strain and a slow sensor."""

import numpy as np
import pytest

from streampsd.changes.transients.excess_power import _LOG_RARITY, _best_tiles
from streampsd.demo.simulator import Glitch, Step
from testbed.alarms import SLOW_RATE, STRAIN_RATE, Stream, standing
from testbed.spectra import monitor_rows

both_rates = pytest.mark.parametrize("rate", [STRAIN_RATE, SLOW_RATE])


def assert_found(stream, times, samples=None):
    events = stream.events(samples)
    assert {event.kind for event in events} == {"transient"}
    found = sorted(event.gps / stream.duration for event in events)
    assert found == pytest.approx(list(times), abs=0.25)
    return events


@both_rates
@pytest.mark.parametrize("snr", [20, 5000])
def test_glitches_are_timed_anywhere_in_a_segment(rate, snr):
    times = [0.5, 3.0, 5.98, 9.03, 11.94, 14.3, 17.8]
    shapes = [(0.1, 5), (0.2, 5), (0.5, 3), (0.1, 12), (0.8, 20), (0.15, 4), (0.3, 8)]
    glitches = [Glitch(time, snr, *shape) for time, shape in zip(times, shapes, strict=True)]
    stream = Stream(rate, 20, glitches=glitches)
    for event, (frequency, _) in zip(assert_found(stream, times), shapes, strict=True):
        assert event.details["f_low"] <= frequency * stream.top <= event.details["f_high"]
        assert 0.5 < event.details["snr"] / snr < 1.25
    spans = np.array(stream.watcher.detection.transients) / stream.duration
    assert all(((spans[:, 0] - 0.02 < time) & (time < spans[:, 1] + 0.02)).any() for time in times)


@both_rates
def test_a_cluster_is_no_change(rate):
    times = 5 + 0.4 * np.arange(9)
    glitches = [Glitch(time, 25 + 50 * (i % 3), 0.1 + 0.05 * i) for i, time in enumerate(times)]
    assert_found(Stream(rate, 14, glitches=glitches), times)


def test_a_single_wild_sample_is_found():
    stream = Stream(STRAIN_RATE, 8)
    samples = stream.samples.copy()
    samples[4 * stream.watcher.plan.segment_samples] += 10 * np.sqrt(STRAIN_RATE / 2 * 3e-46)
    samples[6 * stream.watcher.plan.segment_samples - 3] += 1e6 * samples.std()
    events = stream.events(samples)
    assert [event.kind for event in events] == ["transient"] * 2
    assert [event.gps for event in events] == pytest.approx([16, 24], abs=0.5)


def test_a_long_narrow_burst_is_a_transient():
    stream = Stream(STRAIN_RATE, 14, steps=[Step(7.1, 12, 0.1, 0.115), Step(8, 1 / 12, 0.1, 0.115)])
    events = stream.events()
    assert {event.kind for event in events} == {"transient"}
    assert all(7 < event.gps / stream.duration < 8.1 for event in events)


def test_the_setting_decides_what_is_loud_enough():
    glitches = [Glitch(2.5, 25, 0.1), Glitch(5.5, 200, 0.1)]
    assert_found(Stream(STRAIN_RATE, 8, glitches=glitches, transient_snr=50), [5.5])


def test_bursts_in_every_segment_become_the_noise():
    glitches = [Glitch(index + 0.5, 30, 0.2) for index in range(45)] + [Glitch(42, 1000, 0.3)]
    stream = Stream(SLOW_RATE, 45, glitches=glitches)
    events = stream.events()
    assert standing(events, "change") == []
    assert [round(e.gps / stream.duration) for e in events if e.gps > 32 * stream.duration] == [42]
    assert sum(low > 32 * stream.duration for low, _ in stream.watcher.detection.transients) == 1


@pytest.mark.slow
def test_loud_bursts_leave_the_rolling_psd_alone():
    times = [0.4, 6.5, 10.0, 14.97, 20.2, 20.6, 21.3, 28.5]
    quiet = Stream(STRAIN_RATE, 30)
    loud = Stream(STRAIN_RATE, 30, glitches=[Glitch(time, 300, 0.1) for time in times])
    before, after = (monitor_rows(each.samples, STRAIN_RATE)[-1] for each in (quiet, loud))
    band = np.abs(quiet.watcher.plan.frequencies - 160) < 30
    shift = (after.log10_rolling_psd - before.log10_rolling_psd)[1, band]
    assert np.abs(shift).mean() < 0.03


def test_the_kernel_agrees_with_plain_sums():
    rng, shapes, hop = np.random.default_rng(0), np.array([[1, 4], [3, 2], [6, 1]]), 4
    pixels, live = rng.exponential(12, (6, 16)), rng.uniform(0.5, 1, 6)
    level, best, plain = rng.uniform(1, 2, 6), np.zeros((4, 7)), np.zeros(4)
    _best_tiles(pixels * level[:, None], live, level, shapes, 40.0, hop, np.empty((2, 16)), best)
    for rows, ticks in shapes:
        sums = np.lib.stride_tricks.sliding_window_view(pixels, (rows, ticks)).sum(axis=(2, 3))
        expected = np.convolve(live, np.ones(rows), "valid")[:, None] * ticks
        scores = (sums - expected) / np.maximum(
            40, np.sqrt(2 * _LOG_RARITY * expected) + _LOG_RARITY
        )
        np.maximum.at(plain, (np.arange(sums.shape[1]) + ticks // 2) // hop, scores.max(axis=0))
    assert plain.min() > 1
    assert best[:, 0] == pytest.approx(plain)
