"""The short cuts of the two posteriors, each against the long way."""

import numpy as np
import pytest

from streampsd import engines
from streampsd.conditioning.periodogram import HANN_CORRELATION
from streampsd.conditioning.plan import plan_for
from streampsd.core.rows import QUANTILES
from streampsd.demo.simulator import detector_floor
from streampsd.inference.laplace import fit_path
from streampsd.inference.protocol import Ordinates
from streampsd.inference.sampling import sample
from streampsd.posteriors import segment, shape
from streampsd.posteriors.cells import cell_ratios, cells_for
from streampsd.settings.analysis import Analysis

PLAN = plan_for(Analysis(), 4096)
BINS = len(PLAN.frequencies)


@pytest.mark.slow
def test_summing_bins_into_cells_moves_the_posterior_by_a_small_share_of_its_width():
    rng = np.random.default_rng(0)
    cells = cells_for(PLAN)
    low, high = np.log([PLAN.first_bin - 0.5, PLAN.last_bin + 0.5])
    position = (np.log(PLAN.frequencies * PLAN.duration) - low) / (high - low)
    log_ratio = np.sin(9 * position) + np.log(rng.exponential(size=BINS))
    summed, scale, lines = cell_ratios(log_ratio, np.zeros(BINS, bool), cells)
    assert not lines.any()
    count = np.full(BINS, 1 / HANN_CORRELATION)
    single = Ordinates(position, np.exp(log_ratio - scale), count)
    engine = engines.create("logspline", stream=True, ess=1500.0)
    exact = np.quantile(sample(engine, single, rng).log_psd, QUANTILES, axis=0)
    at_cells = segment.cell_quantiles(sample(engine, summed, rng).log_psd.T)
    ours = at_cells[:, cells.below] + cells.share * np.diff(at_cells)[:, cells.below]
    misses = np.abs(ours - exact) / (exact[2] - exact[0])
    assert misses.mean() < 0.03
    assert misses.max() < 0.15


def test_the_fast_quantiles_are_numpys():
    draws = np.random.default_rng(1).standard_normal((317, 9))
    expected = np.quantile(draws, QUANTILES, axis=0)
    np.testing.assert_allclose(segment.cell_quantiles(draws.T), expected)


def metropolis_draws(model, penalty, power, count, fit, rng, chains=2000, steps=40):
    """Of the exact posterior, by Crank-Nicolson steps that leave the Laplace fit invariant."""
    design = model.cell_basis.dense()
    lower = sum(np.diag(penalty[lag:, lag], -lag) for lag in range(penalty.shape[1]))
    precision = lower + np.tril(lower, -1).T
    hessian = design.T * (count * power * np.exp(-design @ fit.mode)) @ design + precision
    root = np.linalg.cholesky(np.linalg.inv(hessian))

    def excess(z):
        c = fit.mode + z @ root.T
        curve = c @ design.T
        misfit = (curve + power * np.exp(-curve)) @ count
        return misfit + np.sum(c @ precision * c, axis=1) / 2 - np.sum(z * z, axis=1) / 2

    z = rng.standard_normal((chains, len(fit.mode)))
    level = excess(z)
    for _ in range(steps):
        proposed = 0.8 * z + 0.6 * rng.standard_normal(z.shape)
        reached = excess(proposed)
        taken = rng.exponential(size=chains) > reached - level
        z[taken], level[taken] = proposed[taken], reached[taken]
    return (fit.mode + z @ root.T) @ design.T


@pytest.mark.parametrize("segments", [1, 32])
@pytest.mark.slow
def test_the_rolling_laplace_fit_agrees_with_mcmc(segments):
    rng = np.random.default_rng(segments)
    plan = plan_for(Analysis(fmax=100), 4096)
    model, bins = shape.spline_for(plan), len(plan.frequencies)
    power = 1e47 * detector_floor(plan.frequencies) * rng.gamma(segments, 1 / segments, bins)
    power, count = model.cells.mean(power), model.cells.sizes * segments / HANN_CORRELATION
    penalty = model.bends.penalty(np.full(len(model.bends.spacing), 30.0))
    fit = fit_path(model.cell_basis, power, count, penalty[None], None, 1e-6)[0]
    draws = metropolis_draws(model, penalty, power, count, fit, rng)
    deviation = np.sqrt(fit.variance(model.cell_basis))
    shift = (model.cell_basis.evaluate(fit.mode) - np.median(draws, axis=0)) / deviation
    assert np.abs(shift).max() < 0.3
    np.testing.assert_allclose(draws.std(axis=0), deviation, rtol=0.1)
