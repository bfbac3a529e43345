"""The wander filter on simulated levels, with no monitor around it."""

import numpy as np
import pytest
from scipy.linalg import toeplitz

from streampsd.inference.medians import median_of_first
from streampsd.wander.allan import LAGS, AllanVariances
from streampsd.wander.basis import LinearBasis
from streampsd.wander.kalman import Levels
from streampsd.wander.measurement import Measurement, measure, noise_of
from streampsd.wander.model import WanderModel, fit_model
from streampsd.wander.running import RunningMeans
from testbed.wandering import gauss_markov

NODES, ERROR = 8, 0.1


def measurements(truth, rng):
    noisy = truth + ERROR * rng.standard_normal(truth.shape)
    return [Measurement(levels, ERROR**2 * np.eye(NODES)) for levels in noisy]


def allan_of(truth, rng):
    allan = AllanVariances.new(NODES)
    for measured in measurements(truth, rng):
        allan = allan.updated(measured)
    return allan


def filtered(truth, size, memory, rng):
    """The error and the predicted variance of each level, as (segment, node)."""
    each = np.ones(NODES)
    model = WanderModel(0 * each, size**2 * each, 0 * each, memory * each, 0 * each[1:])
    levels, errors, variances = Levels.new(np.eye(NODES)), [], []
    for true, measured in zip(truth, measurements(truth, rng), strict=True):
        levels = levels.updated(model, measured, 1 / 32)
        errors.append(levels.total - true)
        variances.append(levels.covariance.reshape(4, NODES, 4, NODES)[:3, :, :3].sum((0, 2)))
    return np.array(errors), np.array(variances).diagonal(axis1=1, axis2=2)


def test_the_filter_reaches_the_riccati_variance_and_its_errors_have_that_variance():
    rng, size, memory = np.random.default_rng(0), 0.2, 10
    errors, variances = filtered(gauss_markov(size, memory)(rng, 600, NODES), size, memory, rng)
    keep, steady = np.exp(-2 / memory), 1.0
    for _ in range(100):
        steady = 1 / (1 / (keep * steady + size**2 * (1 - keep)) + 1 / ERROR**2)
    assert np.median(variances[200:]) == pytest.approx(steady, rel=0.02)
    assert errors[200:].var() == pytest.approx(steady, rel=0.1)


def test_an_update_is_the_textbook_kalman_update():
    rng, each, eye, share = np.random.default_rng(7), np.ones(NODES), np.eye(NODES), 0.25
    model = WanderModel(0.01 * each, 0.04 * each, 0.001 * each, 5 * each, 0.5 * each[1:])
    root, mean = rng.standard_normal((2, 4 * NODES, 4 * NODES)), rng.normal(0, 0.1, (4, NODES))
    before = Levels(mean, root[0] @ root[0].T / 100)
    measured = Measurement(rng.normal(0, 0.1, NODES), root[1, :NODES] @ root[1, :NODES].T / 100)
    decay, observe = np.diag(model.decay), np.kron([1, 1, 1, 0], eye)
    noise = np.kron(np.diag([*model.process_noise[:, 0], 0]), 0.5 ** np.abs(toeplitz(range(NODES))))
    mean, covariance = decay @ mean.ravel(), decay @ before.covariance @ decay + noise
    gain = covariance @ observe.T @ np.linalg.inv(observe @ covariance @ observe.T + measured.noise)
    mix = np.kron(np.vstack([np.eye(4)[:3], [share, share, share, 1 - share]]), eye)
    after = before.updated(model, measured, share)
    expected = mix @ (mean + gain @ (measured.levels - observe @ mean))
    np.testing.assert_allclose(after.mean.ravel(), expected, atol=1e-12)
    expected = mix @ (covariance - gain @ observe @ covariance) @ mix.T
    np.testing.assert_allclose(after.covariance, expected, atol=1e-12)


@pytest.mark.parametrize("stepped", [slice(None), slice(2, 4)])
def test_a_large_step_is_followed_in_its_own_segment(stepped):
    truth = np.zeros((60, NODES))
    truth[50:, stepped] = 3
    errors, _ = filtered(truth, 0.01, 10, np.random.default_rng(1))
    assert np.abs(errors[50:]).max() < 3 * ERROR


def test_the_allan_variances_of_white_noise_fall_as_one_over_the_lag():
    allan = allan_of(np.zeros((1000, NODES)), np.random.default_rng(2))
    np.testing.assert_allclose(allan.measurement_part[:, 0, 0], 2 * ERROR**2 / LAGS, rtol=1e-3)
    np.testing.assert_allclose(allan.squares[:4, 0].mean(1), 2 * ERROR**2 / LAGS[:4], rtol=0.15)
    assert np.sqrt(fit_model(allan).size).max() < 0.02


@pytest.mark.parametrize(("size", "memory"), [(0.15, 5), (0.5, 12)])
def test_the_model_is_recovered_from_the_allan_variances(size, memory):
    rng = np.random.default_rng(3)
    model = fit_model(allan_of(gauss_markov(size, memory)(rng, 800, NODES), rng))
    assert np.sqrt(model.size.mean()) == pytest.approx(size, rel=0.25)
    assert 0.5 < np.median(model.memory) / memory < 2
    assert model.adjacent_correlation.mean() < 0.2


def test_levels_that_move_together_are_found_to_be_correlated():
    rng = np.random.default_rng(4)
    model = fit_model(allan_of(gauss_markov(0.3, 10, together=True)(rng, 400, NODES), rng))
    assert model.adjacent_correlation.min() > 0.8


def test_the_measurement_has_the_stated_errors_and_ignores_an_outlying_cell():
    rng, truth = np.random.default_rng(5), np.linspace(-1, 2, NODES)
    basis, shapes = LinearBasis.at(np.linspace(0, NODES - 1, 120), NODES), np.full(120, 10.0)
    scores = []
    for logs in basis.curve(truth) + np.log(rng.gamma(10, 0.1, (300, 120))):
        logs[60] += 8
        measured = measure(logs, shapes, np.zeros(NODES), basis)
        scores.append((measured.levels - truth) / np.sqrt(measured.noise.diagonal()))
    assert np.abs(np.mean(scores, axis=0)).max() < 0.3
    assert np.std(scores) == pytest.approx(1, abs=0.1)


def test_the_first_segments_errors_are_those_of_a_perfect_fit():
    basis, shapes = LinearBasis.at(np.linspace(0, NODES - 1, 50), NODES), np.linspace(3, 30, 50)
    measured = measure(np.zeros(50), shapes, np.zeros(NODES), basis)
    np.testing.assert_allclose(noise_of(shapes, basis), measured.noise, atol=1e-6)


@pytest.mark.parametrize("count", [1, 2, 7, 40])
def test_the_median_is_numpys_even_with_ties(count):
    for values in np.random.default_rng(count).integers(0, 9, (50, 41)) * 1.0:
        assert median_of_first(values, count) == np.median(values[:count])


def test_a_running_mean_has_the_stated_variance_and_restarts_after_a_drop():
    rng, ones, memory = np.random.default_rng(6), np.ones(4000), np.array([16.0])
    means = RunningMeans.of(0 * ones, 0 * ones, 1)
    for values in rng.exponential(size=(100, 4000)):
        means = means.added(np.log(values)[None], ones[None], memory)
    assert np.exp(means.logs).mean() == pytest.approx(1, abs=0.01)
    assert np.exp(means.logs).var() == pytest.approx(means.variances(memory)[0, 0], rel=0.1)
    for values in 1e-4 * rng.exponential(size=(20, 4000)):
        means = means.added(np.log(values)[None], ones[None], memory)
    assert np.exp(means.logs).mean() == pytest.approx(1e-4, rel=0.05)
