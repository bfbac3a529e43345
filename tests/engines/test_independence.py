"""The independence sampler, which a monitor tries before `logspline`'s Hamiltonian one."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import kstest

from streampsd import engines
from streampsd.engines.gaussian import independence
from streampsd.inference.diagnostics import ess_and_rhat
from streampsd.inference.protocol import Ordinates
from streampsd.inference.sampling import sample
from testbed import calibration
from testbed.calibration import disagreement, moderate, segment_ratio

ENGINE = engines.create("logspline", stream=True)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_the_truth_ranks_uniformly_among_the_draws(rng):
    engine, quick = moderate("logspline", ess=20.0, burn_in=10), []

    def fit(engine, data, rng):
        quick.append(engine.quick_fit(data, rng))
        return quick[-1] or sample(engine, data, rng)

    right = calibration.ranks(engine, 600, rng, fit=fit)
    assert np.mean([each is not None for each in quick]) > 0.9
    overconfident = calibration.ranks(engine, 100, rng, weight=2.0, fit=fit)
    assert np.abs(calibration.rank_scores(right)).max() < 4.5
    assert np.abs(calibration.rank_scores(overconfident)).max() > 4.5


def test_a_skewed_posterior_is_the_hamiltonian_samplers_only_if_proposals_are_weighed(
    rng, monkeypatch
):
    count = np.array([1, 0.5, 1, 1, 0, 1])
    data = Ordinates(np.linspace(0, 1, 6), np.array([4.0, 3, 0.5, 0.2, 0.3, 1]), count)
    engine = moderate("logspline", size=5, ess=20_000.0, max_sweeps=200_000)

    def skew(draws):
        return (draws - draws.mean(axis=0)) ** 3

    def worst_score(ours):
        variance = sum(skew(x).var(axis=0) / ess_and_rhat(skew(x))[0] for x in (ours, exact))
        return np.max(np.abs(skew(ours).mean(axis=0) - skew(exact).mean(axis=0)) / variance**0.5)

    exact, ours = sample(engine, data, rng).log_psd, engine.quick_fit(data, rng).log_psd
    assert disagreement(ours, exact) < 3
    assert worst_score(ours) < 4
    monkeypatch.setattr(independence, "_accept", lambda log_weights, *_: len(log_weights))
    assert worst_score(engine.quick_fit(data, rng).log_psd) > 4


def test_the_reported_ess_is_that_of_the_draws_and_their_means_scatter_no_more(rng):
    data, _ = segment_ratio(rng)
    data = replace(data, count=data.count / 16, power=data.power**2)
    fits = [ENGINE.quick_fit(data, rng) for _ in range(200)]
    fits = [fit for fit in fits if fit]
    assert len(fits) > 190
    for fit in fits[:10]:
        ess, rhat = ess_and_rhat(fit.log_psd.astype(float))
        assert (fit.diagnostics.ess, fit.diagnostics.rhat) == pytest.approx(
            (ess.min(), rhat.max()), rel=1e-3
        )
    assert min(fit.diagnostics.ess for fit in fits) >= 200
    variance = np.mean([fit.log_psd.var(axis=0) for fit in fits], axis=0)
    assert np.min(variance / np.var([fit.log_psd.mean(axis=0) for fit in fits], axis=0)) > 200


@pytest.mark.parametrize("rise", [1.0, 1.5, 4.0, 100.0, 1e8, 1e-6])
@pytest.mark.parametrize("band", [(100, 300), (40, 46)])
def test_after_a_step_there_is_the_right_posterior_or_none(rise, band, rng):
    data, _ = segment_ratio(rng, rise, band)
    quick = ENGINE.quick_fit(data, rng)
    assert quick or rise > 1.5 or rise < 1
    assert not quick or disagreement(quick.log_psd, sample(ENGINE, data, rng).log_psd) < 3


@pytest.mark.parametrize("options", [{"temperatures": 2}, {"max_sweeps": 100}])
def test_it_is_not_used_against_the_options(options, rng):
    assert replace(ENGINE, **options).quick_fit(segment_ratio(rng)[0], rng) is None


def test_the_normals_are_normal_and_independent(rng):
    draws = np.empty(400_000, np.float32)
    independence._box_muller(rng.random((1, 200_000)), draws.reshape(2, -1))
    assert kstest(draws, "norm").pvalue > 1e-3
    assert np.mean(np.abs(draws) > 3) == pytest.approx(0.0027, rel=0.15)
    for power in (1, 2):
        assert abs(np.corrcoef(draws.reshape(2, -1) ** power)[0, 1]) < 0.01
