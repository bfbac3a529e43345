"""The shape of the spectrum: a spline for log S whose smoothness is local, plus lines.

Against log frequency, the spline's slope is a random walk. Each of its steps has a variance of
its own, the *roughness*, which takes the update of Fellner and Schall (Wood and Fasiolo 2017) from
the few degrees of freedom nearest to it. The coefficients take a Laplace approximation.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.ndimage import median_filter

from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats, Mask, Singles
from streampsd.core.bins import BinGroups
from streampsd.inference import banded
from streampsd.inference.bases import BANDS, SplineBasis, spline_basis
from streampsd.inference.laplace import BandedFit, fit_path
from streampsd.posteriors.lines import find_lines, median_bias

# Knots this close carry the flanks of a resonance of Q 300. Its top is a line.
_KNOTS_AN_EFOLD = 200
_LEAST_KNOT_BINS = 2.0
# In slope squared for each e-fold. A stiffer spline would promise more than a real sensor keeps.
_SMOOTHEST, _FIRST_ROUGHNESS = 30.0, 300.0
# At this variance of a second difference, the spline already follows every bin.
_ROUGHEST_BEND = 30.0
# The degrees of freedom on either side from which a roughness is learned.
_REACHES = 0.5, 1.5
# A roughness is drawn this far towards its neighbours' in each round.
_PULL = 0.3
# The fit goes on from the last segment's, so it needs fewer rounds as the pool grows.
_FIRST_ROUNDS, _YOUNG_ROUNDS, _YOUNG_COUNT = 4, 2, 24
_MEDIAN_BINS = 21


@dataclass(frozen=True, eq=False)
class Spline:
    cells: BinGroups
    """Two for each knot, within which the bins are summed."""
    cell_basis: SplineBasis
    bin_basis: SplineBasis
    stencil: Floats
    """(3, bend): the change of slope at each bend, over the root of its spacing."""
    spacing: Floats

    def penalty(self, roughness: Floats) -> Floats:
        bands = np.zeros((len(roughness) + 2, BANDS))
        for a, b in _PAIRS:
            bands[a : len(roughness) + a, a - b] += self.stencil[a] * self.stencil[b] / roughness
        return bands


_PAIRS = [(a, b) for a in range(3) for b in range(a + 1)]


@lru_cache
def spline_for(plan: Plan) -> Spline:
    bins = np.arange(plan.first_bin, plan.last_bin + 1)
    density = 1 / np.maximum(bins / _KNOTS_AN_EFOLD, _LEAST_KNOT_BINS)
    place, logs = np.cumsum(density) - density[0], np.log(bins)
    knots = np.interp(np.linspace(0, place[-1], round(place[-1]) + 1), place, logs)
    starts = np.unique(np.floor(2 * place + 1e-6), return_index=True)[1]
    cells = BinGroups.starting_at(starts, len(bins))
    # At Greville's places a power law's coefficients lie on a line, so it costs nothing.
    outer = np.pad(knots, 2, "linear_ramp", end_values=3 * knots[[0, -1]] - 2 * knots[[1, -2]])
    gaps = np.diff(np.convolve(outer, np.ones(3) / 3, "valid"))
    spacing = (gaps[1:] + gaps[:-1]) / 2
    stencil = np.array([1 / gaps[:-1], -1 / gaps[:-1] - 1 / gaps[1:], 1 / gaps[1:]])
    bases = spline_basis(cells.mean(logs), knots), spline_basis(logs, knots)
    return Spline(cells, *bases, stencil / np.sqrt(spacing), spacing)


@dataclass(frozen=True)
class Shape:
    fit: BandedFit
    scale: float
    """The spline is log S less this."""
    lines: Mask
    """The bins that have a level of their own."""
    roughness: Floats
    """For the next fit."""

    def log_smooth(self, spline: Spline) -> Floats:
        return _curve(spline, self.fit.mode) + self.scale

    def variance(self, spline: Spline) -> Floats:
        return np.repeat(self.fit.variance(spline.cell_basis), spline.cells.sizes)

    def variance_of_sums(self, spline: Spline, weights: Floats) -> Floats:
        """Of sum(weights * log S) on the spline, for each row of weights."""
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
) -> Shape:
    """`logs` is the log of a mean of `counts` periodograms. Lines and spline take turns."""
    scale = float(logs.mean())
    logs = np.clip(logs - scale, -300, 300)
    power, weights, typical = np.exp(logs), counts / correlation, logs - median_bias(counts)
    if before:
        roughness, mode = before.roughness, before.fit.mode
        smooth = _curve(spline, mode)
        shift = np.median((typical - smooth)[:: 1 + len(logs) // 512])
        mode, smooth = mode + shift, smooth + shift
    else:
        roughness = np.full(len(spline.spacing), _FIRST_ROUGHNESS)
        robust = np.exp(median_filter(typical, _MEDIAN_BINS, mode="nearest"))
        mode = _fit(spline, robust, weights, roughness, None).mode
        smooth = _curve(spline, mode)
    later_rounds = _YOUNG_ROUNDS if counts.min() < _YOUNG_COUNT else 1
    for _ in range(later_rounds if before else _FIRST_ROUNDS):
        lines = find_lines(logs - smooth, counts)
        fit = _fit(spline, power, weights * ~lines, roughness, mode)
        mode, roughness = fit.mode, _relearned(spline, fit, roughness)
        smooth = _curve(spline, mode)
    return Shape(fit, scale, lines, roughness)


def _curve(spline: Spline, coefficients: Floats) -> Floats:
    basis = spline.bin_basis
    curve = np.empty(len(basis.first))
    banded.expand(basis.first, basis.values, coefficients, curve)
    return curve


def _fit(
    spline: Spline, power: Floats, weights: Floats, roughness: Floats, start: Floats | None
) -> BandedFit:
    total = spline.cells.sum(weights)
    means = np.divide(
        spline.cells.sum(power * weights), total, np.ones_like(total), where=total > 0
    )
    return fit_path(spline.cell_basis, means, total, spline.penalty(roughness)[None], start, 1e-2)[
        0
    ]


def _relearned(spline: Spline, fit: BandedFit, roughness: Floats) -> Floats:
    covariance, stencil, count = fit.covariance(), spline.stencil, len(roughness)
    bends = sum(stencil[a] * fit.mode[a : count + a] for a in range(3))
    variance = sum(
        stencil[a] * stencil[b] * covariance[a : count + a, a - b] * (1 if a == b else 2)
        for a, b in _PAIRS
    )
    freedom = np.clip(1 - variance / roughness, 1e-6, 1)
    place = np.append(0, np.cumsum(freedom))
    ends = (place[1:] + place[:-1]) / 2 + np.multiply.outer([1, -1], _REACHES)[:, :, None]

    def nearby(values: Floats) -> Floats:
        above, below = np.interp(ends, place, np.append(0, np.cumsum(values))).sum(axis=1)
        return above - below

    logs, total = np.log(roughness), nearby(freedom)
    logs += _PULL * (nearby(freedom * logs) / total - logs)
    learned = np.exp(logs) * nearby(bends**2 / roughness) / total
    return np.clip(learned, _SMOOTHEST, np.maximum(_ROUGHEST_BEND / spline.spacing**3, _SMOOTHEST))
