from itertools import pairwise

import numpy as np
import pytest
from scipy import ndimage, signal

from streampsd import InputError
from streampsd.conditioning import filters
from streampsd.conditioning.blocks import blocks_of, layout_for
from streampsd.conditioning.condition import condition, differencing_order
from streampsd.conditioning.periodogram import HANN_CORRELATION, hann, periodograms
from streampsd.conditioning.plan import plan_for
from streampsd.core.samples import Segment
from streampsd.settings.analysis import Analysis


def periodogram(samples, rate):
    return signal.periodogram(samples, rate, "hann")[1]


def conditioned(samples, plan, history=0):
    segment = Segment(0.0, 0, plan.sample_rate, samples[history:], samples[:history])
    return condition(segment, plan)


@pytest.mark.parametrize(
    ("rate", "factor", "duration", "low", "high"),
    [
        (16384, 4, 4, 20, 1600),
        (8191, 1, 4, 20, 1600),
        (44100, 10, 4, 20, 1600),
        (48000, 10, 4, 20, 1600),
        (1024, 1, 4, 20, 409.5),
        (256, 1, 4, 1.25, 102.25),
        (1, 1, 1024, 5 / 1024, 409 / 1024),
    ],
)
def test_defaults_follow_from_the_rate(rate, factor, duration, low, high):
    plan = plan_for(Analysis(), rate)
    assert (plan.factor, plan.duration) == (factor, duration)
    assert (plan.frequencies[0], plan.frequencies[-1]) == (low, high)


def test_a_high_band_is_not_downsampled_away():
    plan = plan_for(Analysis(fmax=3000), 16384)
    assert (plan.rate, plan.frequencies[-1]) == (8192, 3000)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"fmax": 3000}, "Nyquist"),
        ({"segment": 0.001}, "holds 4 samples"),
        ({"segment": 1e6}, "has over"),
        ({"fmin": 1700}, "widen the band"),
        ({"rms_bands": ((1, 10),)}, "holds no frequency"),
    ],
)
def test_settings_that_do_not_fit_the_rate_say_why(settings, cause):
    with pytest.raises(InputError, match=cause):
        plan_for(Analysis(**settings), 4096)


def test_the_correlation_of_bins_is_that_of_the_hann_window():
    window = hann(512)
    assert 512 * np.sum(window**4) / np.sum(window**2) ** 2 == pytest.approx(HANN_CORRELATION)


@pytest.mark.parametrize("antialias", ["fir", "butterworth"])
@pytest.mark.parametrize("rate", [16384, 4096, 100])
def test_responses_are_divided_out(rate, antialias):
    plan = plan_for(Analysis(antialias=antialias), rate)
    x = np.random.default_rng(1).standard_normal(plan.segment_samples)
    direct = periodogram(x, rate)[plan.bins]
    ours = conditioned(x + 1e6, plan).periodogram
    for part in np.array_split(np.arange(len(ours)), 8):
        assert ours[part].sum() / direct[part].sum() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("rate", [8192, 16384, 44100])
def test_the_default_filter_rejects_80_db_of_what_would_fold_in(rate):
    plan = plan_for(Analysis(), rate)
    folding = np.linspace(plan.rate - plan.frequencies[-1], rate / 2, 60)
    times = np.arange(4000 * plan.factor) / rate
    left = [filters.downsample([np.cos(2 * np.pi * f * times)], plan)[50:-50] for f in folding]
    assert np.abs(left - np.mean(left, axis=1, keepdims=True)).max() < 1e-4


@pytest.mark.parametrize(("antialias", "tolerance"), [("fir", 1e-4), ("butterworth", 0.01)])
def test_the_group_delay_is_taken_out_up_to_the_ends(antialias, tolerance):
    plan = plan_for(Analysis(antialias=antialias), 16384)
    wave = np.sin(2 * np.pi * 20 * np.arange(16384) / 16384)
    errors = filters.downsample([wave[:1000], wave[1000:]], plan) - wave[::4]
    np.testing.assert_allclose(errors, errors.mean(), atol=tolerance)


def test_downsampling_matches_scipys_with_the_same_kaiser_filter():
    samples = np.random.default_rng(2).standard_normal(1003)
    taps = signal.firwin(2 * 4 * filters.FIR_REACH + 1, 1 / 4, window=("kaiser", 10.06))
    expected = np.convolve(samples, taps, "same")[:1000:4]
    ours = filters.downsample([samples], plan_for(Analysis(), 16384))
    inner = slice(filters.FIR_REACH, -filters.FIR_REACH)
    np.testing.assert_allclose(np.diff(ours[inner]), np.diff(expected[inner]), atol=1e-12)


@pytest.mark.parametrize("length", [64, 65])
def test_the_periodograms_are_scipys_for_the_hann_window_and_for_its_cube(length):
    frames, window = np.random.default_rng(4).standard_normal((2, length)), hann(length)
    frames += 1e5 * np.sin(0.34 * np.arange(length))
    plain, cubed, differ = periodograms(np.fft.rfft(frames * window), length, 100.0)
    centred = frames - (frames @ window**3 / np.sum(window**3))[:, None]
    for ours, samples, taper in ((plain, frames, window), (cubed, centred, window**3)):
        expected = signal.periodogram(samples, 100.0, taper, detrend=False)[1]
        np.testing.assert_allclose(ours[:, 1:-1], expected[:, 1:-1], rtol=1e-6)
    excess = ndimage.correlate1d(plain - 30 * cubed, np.ones(9), mode="mirror")
    assert 0 < differ.sum() < len(differ)
    np.testing.assert_array_equal(differ, (excess > 0).all(axis=0))


@pytest.mark.parametrize(("integrations", "orders"), [(0, [1]), (1, [1]), (4, [2, 3]), (7, [4])])
def test_redder_noise_is_differenced_more_often(integrations, orders):
    """It stops at about f^-4, which four integrations reach just at the second difference."""
    plan, samples = plan_for(Analysis(), 100), np.random.default_rng(5).standard_normal(1024)
    for _ in range(integrations):
        samples = np.cumsum(samples)
    segment = Segment(0.0, 0, 100.0, samples, samples[:0])
    assert differencing_order(segment, plan) in orders
    assert condition(segment, plan).further_differences == differencing_order(segment, plan) - 1


def test_a_block_holds_the_mean_power_of_each_cell_after_a_quadratic_is_removed():
    plan = plan_for(Analysis(), 4096)
    data = conditioned(np.random.default_rng(6).standard_normal(6 * 4096), plan, 2 * 4096)
    layout, last, times = layout_for(plan), data.samples[-4096:], np.linspace(-1, 1, 4096)
    trend = np.polyval(np.polyfit(times, last, 2, w=np.sqrt(hann(4096))), times)
    power = np.abs(np.fft.rfft((last - trend) * hann(4096))[layout.first_bin :]) ** 2
    expected = [power[low:high].mean() for low, high in pairwise(layout.cell_edges)]
    np.testing.assert_allclose(blocks_of(data, plan).power[-1], expected, rtol=1e-9)


def test_history_hardly_touches_the_periodogram():
    plan = plan_for(Analysis(), 16384)
    x = np.random.default_rng(3).standard_normal(6 * 16384)
    with_history = conditioned(x, plan, history=2 * 16384)
    alone = conditioned(x[2 * 16384 :], plan)
    assert (with_history.history, alone.history) == (2 * 4096, 0)
    np.testing.assert_allclose(with_history.periodogram, alone.periodogram, rtol=1e-3)
