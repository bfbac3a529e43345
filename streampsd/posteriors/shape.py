"""The long-term shape of the spectrum: an adaptive penalised spline for log S, plus lines.

The posterior of the coefficients is a Laplace approximation, under the prior of `roughness`.

Bins that a smooth curve cannot describe are left out of the spline and get a level of their own.
They are called lines here, though they include sidebands, notches and the tops of resonances, which
the catalogue of lines does not hold. The test for them uses that the cube root of a mean of m
periodograms, over the true level, is nearly normal, with the mean 1 - 1 / 9m and the variance
1 / 9m (Wilson and Hilferty 1931).
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Annotated

import numpy as np
from scipy.special import ndtri

from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats, Ints, Mask, Singles
from streampsd.core.bins import BinGroups
from streampsd.core.saved import Key
from streampsd.inference import banded
from streampsd.inference.bases import SplineBasis, spline_basis
from streampsd.inference.compiled import kernel
from streampsd.inference.laplace import BandedFit, fit_path
from streampsd.inference.medians import median_of_first, running_median
from streampsd.inference.vector_math import vector_exp, vector_log
from streampsd.posteriors.roughness import FIRST_ROUGHNESS, SlopeChanges

# Knots this close carry the flanks of a resonance of Q 300. Its top is a line.
_KNOTS_AN_EFOLD = 200
_LEAST_KNOT_BINS = 2.0
# Each fit starts from the last, so it needs fewer iterations once the average has settled.
_FIRST_ROUNDS, _YOUNG_ROUNDS, _YOUNG_COUNT = 4, 2, 24
# The first fit is to a running median of so many bins, which lines do not move.
_MEDIAN_BINS = 21
# Each later fit starts from the last, shifted to match at most so many bins.
_ALIGNED_BINS = 512
# The normal scores that a bin of smooth noise passes with these probabilities.
_PEAK, _SHOULDER, _NOTCH = -ndtri(3e-5), -ndtri(0.15), ndtri(1e-6)
# With a greater share of lines than this, there is no smooth level to speak of.
_MOST_LINES = 0.9
# Logs are kept within this of their mean, so that sums of powers stay finite.
_WIDEST_LOG = 300.0


@dataclass(frozen=True, eq=False)
class Spline:
    cells: BinGroups
    """The groups in which bins are summed, two for each knot."""
    cell_basis: SplineBasis
    bin_basis: SplineBasis
    bends: SlopeChanges


@lru_cache
def spline_for(plan: Plan) -> Spline:
    bins = np.arange(plan.first_bin, plan.last_bin + 1)
    density = 1 / np.maximum(bins / _KNOTS_AN_EFOLD, _LEAST_KNOT_BINS)
    place, logs = np.cumsum(density) - density[0], np.log(bins)
    knots = np.interp(np.linspace(0, place[-1], round(place[-1]) + 1), place, logs)
    starts = np.unique(np.floor(2 * place + 1e-6), return_index=True)[1]
    cells = BinGroups.starting_at(starts, len(bins))
    # At the Greville abscissae a power law's coefficients lie on a line, and are not penalised.
    outer = np.pad(knots, 2, "linear_ramp", end_values=3 * knots[[0, -1]] - 2 * knots[[1, -2]])
    bends = SlopeChanges.between(np.convolve(outer, np.ones(3) / 3, "valid"))
    return Spline(cells, spline_basis(cells.mean(logs), knots), spline_basis(logs, knots), bends)


@dataclass(frozen=True)
class Shape:
    fit: Annotated[BandedFit, Key("fit")]
    scale: Annotated[float, Key("scale")]
    """The constant to add to the spline to get log S."""
    lines: Annotated[Mask, Key("lines")]
    """The bins that have a level of their own."""
    roughness: Annotated[Floats, Key("roughness")]
    """(bend,): the prior variances for the next fit."""

    @cached_property
    def covariance(self) -> Floats:
        """The covariance of the coefficients, in banded form."""
        return self.fit.covariance()

    def log_smooth(self, spline: Spline) -> Floats:
        """Return (bin,): the spline's log S."""
        return _curve(spline, self.fit.mode + self.scale)

    def variance(self, spline: Spline) -> Floats:
        """Return (bin,): the variance of the spline's log S."""
        basis, variance = spline.cell_basis, np.empty(len(spline.cells.sizes))
        banded.expand_variance(basis.first, basis.values, self.covariance, variance)
        return variance.repeat(spline.cells.sizes)

    def variance_of_sums(self, spline: Spline, weights: Floats) -> Floats:
        """Return the variance of sum(weights * spline) for each row of (row, bin) weights."""
        basis = spline.cell_basis
        projected = np.zeros((len(weights), basis.size))
        for row, coefficients in zip(spline.cells.sum(weights), projected, strict=True):
            banded.add_projection(basis.first, basis.values, row, coefficients)
            banded.solve_lower(self.fit.factor, coefficients)
        return np.sum(projected**2, axis=1)


def fit_shape(
    logs: Floats,
    counts: Floats,
    correlation: Floats | Singles,
    spline: Spline,
    before: Shape | None,
    known: Mask | None = None,
) -> Shape:
    """Fit `logs`, the log of a mean of `counts` periodograms, starting from the fit `before`.

    The arrays are (bin,). `known` marks the bins of catalogued lines. Marking the lines and
    fitting the spline to the other bins alternate.
    """
    centred, weights = np.empty(len(logs)), counts / correlation
    scale, logs = _centre(logs, centred), centred
    if before:
        roughness, smooth = before.roughness, _curve(spline, before.fit.mode)
        mode = before.fit.mode + _align(logs, counts, np.empty(_ALIGNED_BINS), smooth)
        rounds = _YOUNG_ROUNDS if counts.min() < _YOUNG_COUNT else 1
    else:
        roughness, rounds = np.full(len(spline.bends.spacing), FIRST_ROUGHNESS), _FIRST_ROUNDS
        robust = running_median(logs - 3 * np.log1p(-1 / 9 / counts), _MEDIAN_BINS)
        mode = _fit(spline, robust, weights, np.zeros(len(logs), bool), roughness, None).mode
    for round_ in range(rounds):
        smooth = smooth if before and not round_ else _curve(spline, mode)
        lines = np.zeros(len(logs), bool) if known is None else known.copy()
        _mark_lines(logs, smooth, counts, np.empty(len(logs)), lines)
        fit = _fit(spline, logs, weights, lines, roughness, mode)
        mode, covariance = fit.mode, fit.covariance()
        roughness = spline.bends.updated_roughness(mode, covariance, roughness)
    shape = Shape(fit, scale, lines, roughness)
    # This fills the cache, which spares the rolling posterior a second inversion.
    vars(shape)["covariance"] = covariance
    return shape


def _curve(spline: Spline, coefficients: Floats) -> Floats:
    basis = spline.bin_basis
    curve = np.empty(len(basis.first))
    banded.expand(basis.first, basis.values, coefficients, curve)
    return curve


def _fit(
    spline: Spline,
    logs: Floats,
    weights: Floats,
    lines: Mask,
    roughness: Floats,
    start: Floats | None,
) -> BandedFit:
    """Fit the spline to the bins outside `lines`, from the coefficients `start`."""
    sizes, penalty = spline.cells.sizes, spline.bends.penalty(roughness)
    means, totals = np.empty(len(sizes)), np.empty(len(sizes))
    _fill_cells(logs, weights, lines, sizes, np.empty(len(logs)), means, totals)
    return fit_path(spline.cell_basis, means, totals, penalty[None], start, 1e-2)[0]


@kernel
def median_bias(variance: float) -> float:
    """Return log(median / true level) for a mean of 1 / `variance` periodograms."""
    return 3 * vector_log(1 - variance / 9)


@kernel
def _centre(logs: Floats, centred: Floats) -> float:
    """Fill `centred` with `logs` minus their mean, and return that mean."""
    mean = 0.0
    for i in range(logs.size):
        mean += logs[i]
    mean /= logs.size
    for i in range(logs.size):
        centred[i] = min(max(logs[i] - mean, -_WIDEST_LOG), _WIDEST_LOG)
    return mean


@kernel
def _align(logs: Floats, counts: Floats, scratch: Floats, smooth: Floats) -> float:
    """Shift the last fit, `smooth`, by the median residual of a sample of bins, and return that."""
    stride, taken = 1 + logs.size // scratch.size, 0
    for i in range(0, logs.size, stride):
        scratch[taken] = logs[i] - smooth[i] - median_bias(1 / counts[i])
        taken += 1
    shift = median_of_first(scratch, taken)
    for i in range(logs.size):
        smooth[i] += shift
    return shift


@kernel
def _mark_lines(logs: Floats, smooth: Floats, counts: Floats, scores: Floats, lines: Mask) -> None:
    """Mark notches, and peaks with the raised bins beside them. `scores` is scratch space.

    `lines` comes with the catalogued bins marked, and those that are raised stay so.
    """
    for i in range(logs.size):
        root = vector_exp(min(max((logs[i] - smooth[i]) / 3, -100.0), 100.0))
        scores[i] = (root - 1 + 1 / (9 * counts[i])) * 3 * math.sqrt(abs(counts[i]))
    start = count = 0
    peak = False
    for i in range(logs.size):
        raised = scores[i] > _SHOULDER
        start = start if raised else i + 1
        peak = raised & (peak | (scores[i] > _PEAK))
        lines[i] = (lines[i] & raised) | (scores[i] < _NOTCH)
        while peak and start <= i:
            lines[start], start = True, start + 1
    for i in range(logs.size):
        count += lines[i]
    for i in range(logs.size if count > _MOST_LINES * logs.size else 0):
        lines[i] = False


@kernel
def _fill_cells(
    logs: Floats,
    weights: Floats,
    lines: Mask,
    sizes: Ints,
    terms: Floats,
    means: Floats,
    totals: Floats,
) -> None:
    """Fill in each cell's weighted mean power outside `lines`, and its total weight."""
    for i in range(logs.size):
        terms[i] = weights[i] * vector_exp(logs[i])
    i = 0
    for cell in range(sizes.size):
        power, total, stop = 0.0, 0.0, i + sizes[cell]
        while i < stop:
            if not lines[i]:
                power, total = power + terms[i], total + weights[i]
            i += 1
        means[cell], totals[cell] = power / total if total > 0 else 1.0, total
