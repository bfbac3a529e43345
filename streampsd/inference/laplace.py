"""The Laplace approximation to the posterior of a spline for the log PSD.

The model is log S = B c, with Whittle's likelihood and the prior c ~ N(0, Q^-1). B is a spline
basis, and the precision matrix Q is banded (see `bases`).
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from streampsd.core.arrays import Floats, Ints
from streampsd.core.saved import Key
from streampsd.inference import banded
from streampsd.inference.bases import SplineBasis
from streampsd.inference.compiled import kernel
from streampsd.inference.newton import LONGEST_STEP, MOST_HALVINGS, curvature_floor
from streampsd.inference.whittle import neg_log_likelihood

_MOST_ITERATIONS = 200


@dataclass(frozen=True)
class BandedFit:
    """The Gaussian approximation to likelihood * exp(-c' Q c / 2) at its mode."""

    mode: Annotated[Floats, Key("mode")]
    factor: Annotated[Floats, Key("factor")]
    """(coefficient, 4): the Cholesky factor of the Hessian, as `banded.cholesky` stores it."""
    log_integral: Annotated[float, Key("log_integral")]
    """The log evidence (marginal likelihood), without the prior's normalising constant.

    Add log det Q / 2 for the evidence itself. To compare multiples of one singular penalty, add
    rank * log(multiple) / 2.
    """

    def covariance(self) -> Floats:
        """The central diagonals of the coefficients' covariance matrix, in banded storage."""
        inverse = np.zeros_like(self.factor)
        banded.invert(self.factor, inverse)
        return inverse

    def variance(self, basis: SplineBasis) -> Floats:
        """The variance of log S at the positions of `basis`, which has the fit's knots."""
        variance = np.empty(basis.first.size)
        banded.expand_variance(basis.first, basis.values, self.covariance(), variance)
        return variance

    def draw(self, rng: np.random.Generator, draws: int) -> Floats:
        """Draws coefficients from the Gaussian, as an array (draw, coefficient)."""
        noise = rng.standard_normal((draws, self.mode.size))
        for row in noise:
            banded.solve_upper(self.factor, row)
        return self.mode + noise


def half_log_det(precision: Floats) -> float:
    """Half of the log determinant of a banded matrix, which is left as it is."""
    return banded.cholesky(precision.copy())


def fit_path(
    basis: SplineBasis,
    power: Floats,
    count: Floats,
    precisions: Floats,
    start: Floats | None = None,
    tolerance: float = 1e-6,
) -> list[BandedFit]:
    """Returns one Laplace fit for each prior in `precisions`, an array (prior, coefficient, 4).

    `power` and `count` are arrays (cell,), as in `Ordinates`. Each fit starts from the mode of the
    one before, and the first from the coefficients `start`, which may be any finite values. A
    precision matrix may be singular if the data determine the directions that it leaves free.
    Newton's method stops when it expects the log posterior to rise by less than `tolerance`.
    """
    power, count = (np.ascontiguousarray(array, np.float64) for array in (power, count))
    factors = np.array(precisions, np.float64, order="C")
    c = _log_fit(basis, power, count, factors[0]) if start is None else np.array(start, np.float64)
    cells, coefficients = np.empty((2, power.size)), np.empty((3, basis.size))
    fits = []
    for factor in factors:
        arrays = (factor.copy(), c, factor, cells, coefficients)
        log_integral = _newton(basis.first, basis.values, power, count, *arrays, tolerance)
        fits.append(BandedFit(c.copy(), factor, log_integral))
    return fits


def _log_fit(basis: SplineBasis, power: Floats, count: Floats, precision: Floats) -> Floats:
    """Fits the log of the power by penalised least squares, as a start for Newton's method."""
    weights = count * (power > 0)
    factor, c = precision.copy(), np.zeros(basis.size)
    targets = weights * np.log(np.where(weights > 0, power, 1.0))
    banded.add_gram(basis.first, basis.values, weights, factor)
    banded.add_projection(basis.first, basis.values, targets, c)
    banded.cholesky(factor)
    banded.solve_lower(factor, c)
    banded.solve_upper(factor, c)
    return c


@kernel
def energy(
    first: Ints,
    values: Floats,
    power: Floats,
    count: Floats,
    precision: Floats,
    c: Floats,
    curve: Floats,
    slope: Floats,
    gradient: Floats,
) -> float:
    """Returns minus the log posterior at the coefficients c, up to a constant.

    It also writes log S into `curve` (cell,), the derivative of minus the log likelihood with
    respect to log S into `slope` (cell,), and the gradient of the result with respect to c into
    `gradient`.
    """
    banded.expand(first, values, c, curve)
    total = neg_log_likelihood(curve, power, count, slope)
    total += banded.quadratic(precision, c, gradient)
    banded.add_projection(first, values, slope, gradient)
    return total


@kernel
def _newton(
    first: Ints,
    values: Floats,
    power: Floats,
    count: Floats,
    precision: Floats,
    c: Floats,
    factor: Floats,
    cells: Floats,
    coefficients: Floats,
    tolerance: float,
) -> float:
    """Moves c to the mode, leaves the Hessian's factor in `factor`, and returns `log_integral`.

    `cells` and `coefficients` are scratch space.
    """
    curve, slope = cells[0], cells[1]
    gradient, step, trial = coefficients[0], coefficients[1], coefficients[2]
    level = energy(first, values, power, count, precision, c, curve, slope, gradient)
    damping = log_det = 0.0
    for _ in range(_MOST_ITERATIONS):
        for i in range(count.size):
            slope[i] = max(count[i] - slope[i], damping * count[i])
        for j in range(c.size):
            step[j] = gradient[j]
            for d in range(4):
                factor[j, d] = precision[j, d]
        banded.add_gram(first, values, slope, factor)
        log_det = banded.cholesky(factor)
        banded.solve_lower(factor, step)
        banded.solve_upper(factor, step)
        gain = longest = 0.0
        for j in range(c.size):
            gain += step[j] * gradient[j] / 2
            longest = max(longest, abs(step[j]))
        if not gain > tolerance:
            break
        length, reached = min(1.0, LONGEST_STEP / longest), level
        for _ in range(MOST_HALVINGS):
            for j in range(c.size):
                trial[j] = c[j] - length * step[j]
            reached = energy(first, values, power, count, precision, trial, curve, slope, gradient)
            if reached < level:
                break
            length /= 2
        if not reached < level:
            break
        for j in range(c.size):
            c[j] = trial[j]
        level, damping = reached, curvature_floor(longest)
    return -level - log_det
