"""The rolling posterior: a penalised cubic spline for log S against log frequency, plus lines.

The spline's coefficients take a Laplace approximation, at the smoothing of greatest evidence.
"""

from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from streampsd.conditioning.periodogram import HANN_CORRELATION
from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats, Ints, Mask
from streampsd.inference import banded
from streampsd.inference.bases import SplineBasis, difference_penalty, spline_basis
from streampsd.inference.laplace import BandedFit, fit_banded, fit_path
from streampsd.inference.reference import Reference
from streampsd.posteriors.cells import Cells, cells_for
from streampsd.posteriors.lines import GammaTable, find_lines, gamma_table
from streampsd.posteriors.marginals import NORMAL_SCORES, Marginals

_KNOTS_PER_DECADE = 36
_LEAST_KNOTS = 12
_CELLS_PER_KNOT = 6
# Stiffer splines would suit a featureless curve, but promise more than a real sensor keeps.
_SMOOTHINGS = np.geomspace(30, 0.03, 7)
_FIRST_SMOOTHING = 10.0
_ROUNDS = 3
_MEDIAN_REACH = 8


@dataclass(frozen=True)
class _Model:
    cells: Cells
    cell_basis: SplineBasis
    bin_basis: SplineBasis
    penalty: Floats


def rolling_posterior(power: Floats, counts: Ints, plan: Plan) -> tuple[Marginals, Reference]:
    """`power` is the mean of `counts` periodograms in each bin."""
    model, table = _model(plan), gamma_table(int(counts.max()))
    logs = np.log(power)
    scale = logs.mean()
    logs -= scale
    scaled = np.exp(logs)
    fit, log_smooth, lines = _fit(model, table, scaled, logs, counts)

    deviation = model.cells.at_bins(np.sqrt(fit.variance(model.cell_basis)))
    log_psd = log_smooth + NORMAL_SCORES * deviation
    log_psd[:, lines] = logs[lines] + table.log_quantiles[:, counts[lines]]
    log_psd += scale
    variance = partial(_variance, model.cell_basis, fit)
    reference = Reference(np.exp(log_psd[1]), np.exp(log_smooth + scale), lines, int(counts.max()))
    return Marginals(log_psd, lines, model.cells, variance), reference


def _fit(
    model: _Model, table: GammaTable, power: Floats, logs: Floats, counts: Ints
) -> tuple[BandedFit, Floats, Mask]:
    """Find lines against the spline and fit the spline around them, in turn."""
    cells, basis = model.cells, model.cell_basis
    typical = np.exp(cells.typical(logs - table.log_mean[counts], _MEDIAN_REACH))
    weights = counts / HANN_CORRELATION
    fit = fit_banded(basis, typical, cells.sum(weights), _FIRST_SMOOTHING * model.penalty)
    log_smooth = model.bin_basis.evaluate(fit.mode)
    unbiased = power / table.kept_mean[counts]
    for _ in range(_ROUNDS):
        lines = find_lines(power * np.exp(-log_smooth), counts, table)
        if lines.mean() > 0.9:  # no smooth level to speak of
            lines[:] = False
        fit = _best_smoothing(model, *cells.mean(unbiased, weights * ~lines), fit.mode)
        log_smooth = model.bin_basis.evaluate(fit.mode)
    return fit, log_smooth, lines


def _best_smoothing(model: _Model, power: Floats, count: Floats, start: Floats) -> BandedFit:
    precisions = _SMOOTHINGS[:, None, None] * model.penalty
    fits = fit_path(model.cell_basis, power, count, precisions, start, 1e-3)
    rank = model.cell_basis.size - 2
    evidence = [fit.log_integral for fit in fits] + rank * np.log(_SMOOTHINGS) / 2
    return fits[np.argmax(evidence)]


def _variance(basis: SplineBasis, fit: BandedFit, weights: Floats) -> Floats:
    projected = np.zeros((len(weights), basis.size))
    for row, coefficients in zip(weights, projected, strict=True):
        banded.add_projection(basis.first, basis.values, row, coefficients)
        banded.solve_lower(fit.factor, coefficients)
    return np.sum(projected**2, axis=1)


@lru_cache
def _model(plan: Plan) -> _Model:
    count = max(round(_KNOTS_PER_DECADE * np.log10(plan.last_bin / plan.first_bin)), _LEAST_KNOTS)
    cells = cells_for(plan, _CELLS_PER_KNOT * count)
    knots = np.linspace(0, 1, count)
    cell_basis = spline_basis(cells.position, knots)
    penalty = difference_penalty(cell_basis.size, 2)
    return _Model(cells, cell_basis, spline_basis(cells.bin_position, knots), penalty)
