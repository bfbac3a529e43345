"""Bases for log S, and penalties on their coefficients.

A symmetric matrix with three diagonals on either side is kept as its lower *bands*: an array
(size, 4) whose entry [i, d] is the matrix's [i, i - d].
"""

from dataclasses import dataclass

import numpy as np

from streampsd.core.arrays import Floats, Ints

BANDS = 4


@dataclass(frozen=True)
class SplineBasis:
    """Cubic B-splines at some positions: a matrix B with four neighbouring entries in each row."""

    first: Ints
    """This holds the column of the first of each row's four entries."""
    values: Floats
    """(position, 4): the entries themselves."""
    size: int

    def evaluate(self, coefficients: Floats) -> Floats:
        """The spline B c at the positions, for the coefficients c along the last axis."""
        curve = coefficients[..., self.first] * self.values[:, 0]
        for k in range(1, BANDS):
            curve += coefficients[..., self.first + k] * self.values[:, k]
        return curve

    def dense(self) -> Floats:
        matrix = np.zeros((self.first.size, self.size))
        np.put_along_axis(matrix, self.first[:, None] + np.arange(BANDS), self.values, axis=1)
        return matrix


def spline_basis(positions: Floats, knots: Floats) -> SplineBasis:
    """The len(knots) + 2 cubic B-splines on strictly rising knots, both ends included.

    The end spacings continue outward, so equal knots give the P-splines of Eilers and Marx. A
    position outside the knots takes the value at the nearer end. SciPy's `BSpline.design_matrix`
    gives the same numbers, but takes three times as long.
    """
    x = np.clip(positions, knots[0], knots[-1])
    first = np.minimum(np.searchsorted(knots, x, side="right") - 1, knots.size - 2)
    outward = np.arange(1.0, BANDS)
    before = knots[0] - (knots[1] - knots[0]) * outward[::-1]
    after = knots[-1] + (knots[-1] - knots[-2]) * outward
    near = np.concatenate([before, knots, after])[first + np.arange(1, 7)[:, None]]
    values = np.ones((1, x.size))
    for degree in range(1, BANDS):
        left, right = near[3 - degree : 3], near[3 : 3 + degree]
        share = values / (right - left)
        values = np.zeros((degree + 1, x.size))
        values[:-1] = share * (right - x)
        values[1:] += share * (x - left)
    return SplineBasis(first, np.ascontiguousarray(values.T), knots.size + 2)


def difference_penalty(size: int, order: int, weights: Floats | float = 1.0) -> Floats:
    """The bands of D' diag(weights) D, where D takes the size - order differences of order 0-3."""
    stencil = np.diff(np.eye(order + 1), order, axis=0)[0]
    bands = np.zeros((size, BANDS))
    for a in range(order + 1):
        for b in range(a + 1):
            bands[a : size - order + a, a - b] += weights * stencil[a] * stencil[b]
    return bands


def cosine_basis(positions: Floats, size: int) -> Floats:
    """The matrix (position, size) of sqrt(2) cos(pi j x) / (2 pi j), for j from 1 and x in [0, 1].

    Its columns are the leading eigenvectors of the smoothing spline's covariance, each times the
    root of its eigenvalue.
    """
    j = np.arange(1, size + 1)
    return np.cos(np.pi * np.outer(positions, j)) * (np.sqrt(2) / (2 * np.pi * j))
