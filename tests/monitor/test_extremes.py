"""Spikes, steps, values and rates at the ends of what is accepted."""

import json

import numpy as np
import pytest

from streampsd import InputError, Monitor

SIZE = 256
NOISE = np.random.default_rng(0).normal(size=SIZE * 24)


def analysed(samples, rate=64):
    """The results and the events. Everything must be finite, and fit for JSON."""
    monitor = Monitor("m", rate, segment=SIZE / rate)
    results = monitor.push(samples) + monitor.finish()
    events = [event for result in results for event in result.events]
    json.dumps([event.to_json() for event in events], allow_nan=False)
    for row in (result.row for result in results):
        assert np.isfinite([row.log10_psd, row.log10_rolling_psd]).all()
    return results, events


def level(result):
    """The rolling PSD's median over frequency, as the log10 of the samples' variance."""
    return np.median(result.row.log10_rolling_psd[1]) + np.log10(result.sample_rate / 2)


@pytest.mark.slow
@pytest.mark.parametrize("at", [0, 128, 250, 255])
@pytest.mark.parametrize(("noise", "spike"), [(1, 1e11), (1, 1e30), (1e-90, 1e99)])
def test_a_spike_of_any_size_stays_out_of_the_rolling_psd(noise, spike, at):
    samples = noise * NOISE[: SIZE * 20]
    samples[SIZE * 14 + at] = spike
    results, events = analysed(samples)
    assert [event.kind for event in events] == ["transient"]
    assert list(map(level, results[12:])) == pytest.approx([2 * np.log10(noise)] * 8, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("spike", "at"), [(1e3, 128), (1e11, 128), (1e99, 255)])
def test_a_spike_is_not_taken_for_the_power_of_a_tone(spike, at):
    samples = NOISE + 3 * np.sin(2 * np.pi * 7.3 / 64 * np.arange(len(NOISE)))
    samples[SIZE * 16 + at] = spike
    results, events = analysed(samples)
    assert [event.kind for event in events] == ["transient"]
    for result in results[16:]:
        moved = result.row.log10_rolling_psd[1] - results[15].row.log10_rolling_psd[1]
        assert np.abs(moved).max() < 0.5
        assert [line.rms for line in result.lines] == pytest.approx([3 / 2**0.5], rel=0.1)


@pytest.mark.parametrize(("before", "after"), [(1e-109, 1e99), (1e99, 1e-109)])
def test_a_step_across_the_whole_range_is_one_alarm(before, after):
    results, events = analysed(NOISE * np.repeat([before, after], SIZE * 12))
    (alarm,) = (event for event in events if event.alarm)
    assert alarm.details["power_ratio"] == pytest.approx(
        1e300 if after > 1 else 1e-300, rel=1e-9, abs=0
    )
    assert level(results[-1]) == pytest.approx(2 * np.log10(after), abs=0.2)


def test_values_too_small_to_analyse_are_a_gap():
    results, (gap,) = analysed(NOISE[: SIZE * 6] * np.repeat([1, 1e-130, 1], SIZE * 2))
    assert [result.row.gps_start for result in results] == [0, 4, 16, 20]
    assert (gap.gps, gap.details["duration"], gap.details["cause"]) == (8, 8, "underflow")


@pytest.mark.parametrize("rate", [1e-300, 1e-20, 1e20, 1e300])
def test_an_absurd_rate_is_refused(rate):
    with pytest.raises(InputError, match="check its unit"):
        analysed(NOISE, rate)


def test_a_row_has_the_mean_of_its_samples():
    results, _ = analysed(NOISE[: SIZE * 2] + 20)
    means = (NOISE[: SIZE * 2] + 20).reshape(2, -1).mean(axis=1)
    assert [result.row.mean for result in results] == pytest.approx(means)
