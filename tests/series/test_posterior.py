import sys

import numpy as np
import pytest

from streampsd.core.errors import InputError, StreampsdError
from streampsd.inference.protocol import Diagnostics
from streampsd.series.posterior import Posterior

F = np.linspace(0, 1, 51)
NOISE = np.random.default_rng(0).standard_normal((2000, F.size))


def posterior_of(draws):
    diagnostics = Diagnostics(2000.0, 1.0, 1.0, (), 2000, True)
    return Posterior(F, draws, draws[0], diagnostics, "logspline", 0.0)


def held(band, draws):
    return (band[0] <= draws) & (draws <= band[1])


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("level", [0.5, 0.9])
def test_a_uniform_band_holds_whole_curves_and_an_interval_single_values(level, log):
    draws = 1e-46 * np.exp(NOISE * (0.1 + F))
    posterior = posterior_of(draws)
    band, interval = posterior.uniform_band(level, log=log), posterior.interval(level)
    assert held(band, draws).all(axis=1).mean() == pytest.approx(level, abs=0.001)
    assert np.allclose(held(interval, draws).mean(axis=0), level, atol=0.001)
    assert held(interval, draws).all(axis=1).mean() < 0.02
    assert band[0].min() > 0 if log else band[0].min() == 0


def test_a_stuck_chain_has_a_band_of_no_width():
    assert np.array_equal(posterior_of(np.ones((20, F.size))).uniform_band(), np.ones((2, F.size)))


def test_peaks_come_highest_first_with_the_spread_of_their_place():
    def bump(centre):
        return np.exp(-(((F - centre) / 0.08) ** 2))

    moving = bump(0.6 + 0.03 * NOISE[:, :1])
    posterior = posterior_of(1 + 5 * bump(0) + 0.5 * bump(0.3) + 20 * moving)
    top, end = posterior.peaks()
    assert (top.frequency, end.frequency, top.probability) == (0.6, 0, 1)
    assert (top.low, top.high) == pytest.approx((0.55, 0.65), abs=0.011)
    assert top.prominence == pytest.approx(top.psd, rel=0.01)
    assert [peak.frequency for peak in posterior.peaks(1.2)] == [0.6, 0, 0.3]
    assert posterior_of(np.exp(0.1 * NOISE)).peaks() == []


def test_draws_convert_to_arviz(monkeypatch):
    posterior = posterior_of(np.exp(NOISE))
    psd = posterior.to_arviz().posterior["psd"]
    assert psd.dims == ("chain", "draw", "frequency")
    assert np.array_equal(psd.sel(frequency=0.5, chain=0), posterior.draws[:, 25])
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(StreampsdError, match=r"streampsd\[arviz\]"):
        posterior.to_arviz()


@pytest.mark.parametrize("level", [90, 0, 1, np.nan, "0.9"])
def test_a_level_is_a_probability(level):
    with pytest.raises(InputError, match="between 0 and 1"):
        posterior_of(np.exp(NOISE)).interval(level)
