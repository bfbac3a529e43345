"""Rows against the truth, on time series of a known spectrum."""

import numpy as np
import pytest

from streampsd import Monitor
from streampsd.conditioning import condition
from streampsd.conditioning.plan import plan_for
from streampsd.demo.simulator import LINES, Simulator, Step, detector_floor, detector_psd
from streampsd.settings.analysis import Analysis
from testbed.spectra import covered, monitor_rows, stacked, windowed_log10_psd

FREQUENCIES = plan_for(Analysis(), 16384).frequencies
TRUTH = windowed_log10_psd(detector_psd, FREQUENCIES)
AWAY = np.abs(np.subtract.outer(FREQUENCIES, [centre for centre, _ in LINES])).min(axis=1) > 2
AT_LINES = np.log10(2 * detector_floor(FREQUENCIES)) < TRUTH


@pytest.fixture(scope="module")
def samples():
    return Simulator(16384, seed=11).read(16384 * 4 * 200)


@pytest.fixture(scope="module")
def rows(samples):
    return monitor_rows(samples, 16384)[32:]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "widest"), [("log10_psd", 0.13), ("log10_rolling_psd", 0.05)])
def test_intervals_cover_and_are_narrow_and_unbiased(rows, name, widest):
    quantiles = stacked(rows, name)
    assert 0.86 <= covered(quantiles, TRUTH)[:, AWAY].mean() <= 0.96
    assert 0.84 <= covered(quantiles, TRUTH)[:, AT_LINES].mean() <= 0.96
    assert (quantiles[:, 2] - quantiles[:, 0])[:, AWAY].mean() <= widest
    assert abs((quantiles[:, 1] - TRUTH)[:, AWAY].mean()) < 0.01


def test_every_row_reaches_its_ess(rows):
    assert stacked(rows, "ess").min() >= 200


@pytest.mark.slow
def test_with_too_much_weight_on_each_bin_the_intervals_are_too_narrow(samples, monkeypatch):
    monkeypatch.setattr(condition, "HANN_CORRELATION", 0.5)
    quantiles = stacked(monitor_rows(samples[: len(samples) // 3], 16384)[32:], "log10_rolling_psd")
    assert covered(quantiles, TRUTH)[:, AWAY].mean() < 0.86


@pytest.mark.slow
def test_a_slow_sensors_intervals_cover():
    def psd(frequencies):
        return 1e-3 + 1 / (1e-3 + frequencies**2)

    rows = monitor_rows(Simulator(100, psd, seed=5).read(1024 * 400), 100)[32:]
    truth = windowed_log10_psd(psd, plan_for(Analysis(), 100).frequencies)
    for name in ("log10_psd", "log10_rolling_psd"):
        assert 0.86 <= covered(stacked(rows, name), truth).mean() <= 0.97


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["logspline", "bspline"])
def test_a_fourfold_rise_shows_in_that_very_segment(engine):
    simulator = Simulator(4096, steps=[Step(16.0, 4.0, 100, 300)], seed=6)
    rise = monitor_rows(simulator.read(4096 * 20), 4096, engine=engine)[4].log10_psd[1] - TRUTH
    inside = (FREQUENCIES > 115) & (FREQUENCIES < 260)
    outside = (FREQUENCIES < 85) | (FREQUENCIES > 350)
    assert np.median(rise[inside]) == pytest.approx(np.log10(4), abs=0.08)
    assert abs(np.median(rise[outside])) < 0.03


def test_a_new_line_shows_in_its_own_bins_and_leaves_the_curve_alone():
    x = Simulator(4096, seed=7).read(4096 * 36)
    times = np.arange(4096 * 4) / 4096
    x[-len(times) :] += 1e-21 * np.sin(2 * np.pi * 777.1 * times)
    rise = Monitor("m", 4096).push(x)[-1].row.log10_psd[1] - TRUTH
    distance = np.abs(FREQUENCIES - 777.1)
    assert rise[distance.argmin()] > 4
    assert np.abs(rise[(distance > 3) & (distance < 100)]).max() < 0.08
