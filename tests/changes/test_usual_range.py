import numpy as np
import pytest
from scipy.ndimage import maximum_filter1d, median_filter

from streampsd.changes.levels import model
from streampsd.changes.levels.half_octaves import half_octaves
from streampsd.changes.levels.usual import UsualRange
from streampsd.conditioning.periodogram import hann
from streampsd.conditioning.plan import plan_for
from streampsd.settings.analysis import Analysis

PLAN = plan_for(Analysis(), 100)
BANDS = half_octaves(PLAN)


def periodograms(samples):
    window = hann(1024)
    return np.abs(np.fft.rfft(samples * window))[:, PLAN.bins] ** 2 / (window @ window)


def learned(levels, learning):
    usual = UsualRange.of(levels[:1])
    for each, free in zip(levels[1:], learning[1:], strict=True):
        usual = usual.updated(each, free)
    return usual


@pytest.mark.parametrize("settings", [{}, {"fmin": 10, "fmax": 11.6}, {"segment": 0.64}])
def test_the_half_octaves_tile_the_band(settings):
    plan = plan_for(Analysis(**settings), 100)
    bands = half_octaves(plan)
    assert bands.bins.sum() == len(plan.frequencies)
    assert bands.bins.min() >= model.LEAST_BINS


def test_the_levels_of_gaussian_noise_have_the_stated_mean_and_error():
    noise = np.random.default_rng(0).standard_normal((2000, 1024))
    levels = np.array([BANDS.levels(each) for each in periodograms(noise)])
    expected = BANDS.expected_levels(np.zeros(len(PLAN.frequencies)))
    assert np.abs(levels.mean(axis=0) - expected).max() < 4 * BANDS.error(1).max() / 2000**0.5
    assert levels.std(axis=0) == pytest.approx(BANDS.error(1), rel=0.1)


def test_a_line_is_no_part_of_the_level():
    noise = np.random.default_rng(0).standard_normal((200, 1024))
    tone = 3 * np.sin(2 * np.pi * 0.2512 * np.arange(1024))
    plain, lined = ([BANDS.levels(p) for p in periodograms(x)] for x in (noise, noise + tone))
    assert np.abs(np.mean(lined, axis=0) - np.mean(plain, axis=0)).max() < 0.4 * model.DECIBEL


def test_the_levels_agree_with_a_plain_running_median():
    logs = np.random.default_rng(0).normal(0, 1.5, len(PLAN.frequencies)).round(1)
    floor = median_filter(logs, model.FLOOR_BINS, mode="nearest")
    peaks = logs - floor > np.log(model.LINE_CONTRAST)
    peaks[: BANDS.edges[np.argmax(BANDS.bins > model.FLOOR_BINS // 2)]] = False
    sums = np.add.reduceat(np.where(maximum_filter1d(peaks, 3), floor, logs), BANDS.edges[:-1])
    assert peaks.sum() > 10
    assert BANDS.expected_levels(logs) == pytest.approx(sums / BANDS.bins - np.euler_gamma)


def test_the_range_is_that_of_the_older_half_and_its_size_is_bounded():
    ramp = np.linspace(0, 1, 5000)[:, None]
    usual = learned(ramp, np.ones(ramp.shape, bool))
    assert usual.quantiles[:, 0] == pytest.approx([0.025, 0.25, 0.475], abs=0.01)
    assert len(usual.samples) <= model.MOST_SAMPLES


def test_a_band_that_does_not_learn_keeps_its_range_however_long():
    levels = np.random.default_rng(0).standard_normal((3000, 2))
    levels[100:] += 50
    usual = learned(levels, (np.arange(3000)[:, None] < 100) | np.array([False, True]))
    assert usual.quantiles[1] == pytest.approx([0, 50], abs=0.5)
