"""The B-spline, Bernstein and P-spline priors, against SciPy and against their definitions.

The benchmark `gaps` also compares `bernstein` with its paper's own sampler.
"""

import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import BSpline

from streampsd import engines
from streampsd.engines.mixture.densities import FLOOR, likelihood_gain, write_logs
from streampsd.engines.pspline import periodogram_knots
from streampsd.inference.diagnostics import ess_and_rhat
from streampsd.inference.protocol import Ordinates
from streampsd.inference.sampling import sample
from streampsd.inference.whittle import log_likelihood
from testbed import calibration
from testbed.calibration import POSITION, moderate, segment_ratio

TAU = {"tau_shape": 4.0, "tau_scale": 4.0}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def chains(engine, data, beta, steps, rng):
    """The chain after each sweep, with the curve that the sampler reports for it."""
    sampler = engine.bind(data)
    chain, tuning = sampler.start(rng)
    for _ in range(steps):
        yield chain, sampler.advance(chain, tuning, beta, 1, rng, adapt=False).log_psd[0]


def test_the_vector_log_matches_numpy(rng):
    x, logs = 10 ** rng.uniform(-300, 300, 1001), np.empty(1001)
    write_logs(x, logs)
    np.testing.assert_allclose(logs, np.log(x), rtol=1e-15, atol=1e-13)


def test_the_likelihood_gain_matches_whittles(rng):
    data, _ = segment_ratio(rng)
    old, new = rng.lognormal(0, 3, (2, 128))
    expected = log_likelihood(np.log(new), data) - log_likelihood(np.log(old), data)
    assert likelihood_gain(old, new, data.power, data.count) == pytest.approx(expected, rel=1e-12)
    new[5] = np.inf
    assert np.isnan(likelihood_gain(old, new, data.power, data.count))


@pytest.mark.parametrize("beta", [0.0, 1.0])
def test_local_updates_keep_the_b_spline_equal_to_scipys(beta, rng):
    data, _ = segment_ratio(rng, 4.0, cells=100)
    for chain, log_psd in chains(engines.create("bspline", **TAU), data, beta, 300, rng):
        knots = np.r_[0, np.cumsum(np.pad(chain["gaps"], 3))]
        expected = BSpline(knots, chain["heights"], 3)(data.position) + FLOOR
        np.testing.assert_allclose(log_psd, np.log(expected), atol=1e-6)


def test_the_bernstein_curve_is_a_mixture_of_beta_densities(rng):
    data, _ = segment_ratio(rng, 4.0, cells=100)
    for chain, log_psd in chains(engines.create("bernstein", **TAU), data, 0.02, 100, rng):
        size = chain["size"][0]
        a = np.ceil(size * chain["atoms"])[:, None]
        expected = chain["masses"] @ stats.beta.pdf(data.position, a, size - a + 1) + FLOOR
        np.testing.assert_allclose(log_psd, np.log(expected), atol=1e-9)


@pytest.mark.parametrize("knots", ["equal", "periodogram"])
def test_the_p_spline_masses_add_up_to_the_integral(knots, rng):
    position = (np.arange(4000) + 0.5) / 4000
    data = Ordinates(position, np.exp(3 * position) * rng.exponential(size=4000), np.ones(4000))
    for chain, log_psd in chains(engines.create("pspline", knots=knots), data, 1.0, 5, rng):
        assert np.exp(log_psd).mean() == pytest.approx(np.exp(chain["log_masses"]).sum(), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("bspline", TAU),
        ("bernstein", TAU),
        ("pspline", calibration.MODERATE["pspline"] | {"order": 3}),
    ],
)
def test_the_papers_sparse_priors_are_returned_too(name, options, rng):
    engine = engines.create(name, **options)
    chain = calibration.chain_without_likelihood(engine, 8000, rng)
    scores = calibration.quantile_scores(chain, calibration.prior_draws(engine, 2500, rng))
    assert np.abs(scores).max() < 4.5


@pytest.mark.slow
def test_births_and_deaths_return_the_prior_on_the_number_of_splines(rng):
    engine = engines.create("bspline", least_size=4, most_size=14, **TAU)
    data = Ordinates(POSITION, np.ones(16), np.ones(16))
    sizes = np.array([chain["heights"].size for chain, _ in chains(engine, data, 0.0, 8000, rng)])
    possible = np.arange(4, 15)
    seen = sizes[50:, None] == possible
    error = seen.std(axis=0) / np.sqrt(ess_and_rhat(seen)[0])

    def worst_score(decay):
        probabilities = np.exp(-decay * possible**2)
        return np.abs((seen.mean(axis=0) - probabilities / probabilities.sum()) / error).max()

    assert worst_score(0.01) < 4.5 < worst_score(0.014)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bspline", "bernstein", "pspline"])
def test_the_posterior_mean_matches_weighted_prior_draws(name, rng):
    data = Ordinates(POSITION, np.geomspace(3, 0.4, 16), calibration.COUNT / 4)
    prior = calibration.prior_draws(moderate(name), 4000, rng)
    chain = sample(moderate(name, ess=500.0), data, rng).log_psd

    def worst_score(beta):
        weights = np.exp(beta * log_likelihood(prior, data))
        weights /= weights.sum()
        mean = weights @ prior
        variance = weights**2 @ (prior - mean) ** 2 + chain.var(axis=0) / ess_and_rhat(chain)[0]
        return np.abs((chain.mean(axis=0) - mean) / np.sqrt(variance)).max()

    assert worst_score(1.0) < 4.5 < worst_score(0.4)


def test_the_b_spline_finds_both_edges_of_a_step_from_a_quiet_start(rng):
    engine = engines.create("bspline", stream=True)
    warm = sample(engine, segment_ratio(rng)[0], rng).warm
    data, truth = segment_ratio(rng, 4.0, (300, 700))
    fit = sample(engine, data, rng, warm)
    error = np.abs(np.median(fit.log_psd, axis=0) - truth)
    assert fit.diagnostics.converged
    assert np.sum(error[40:] > np.log(2)) <= 2
    assert np.median(error) < 0.12


def test_periodogram_knots_gather_at_a_peak():
    position = np.linspace(0, 1, 400)
    power = 1 + 1e4 * np.exp(-(((position - 0.3) / 0.02) ** 2))
    knots = periodogram_knots(Ordinates(position, power, np.ones(400)), 38)
    assert (knots[0], knots[-1]) == (0, 1)
    assert np.sum(np.abs(knots - 0.3) < 0.05) > 15

    flat = periodogram_knots(Ordinates(position, np.ones(400), np.ones(400)), 38)
    np.testing.assert_allclose(flat, np.linspace(0, 1, 38))
