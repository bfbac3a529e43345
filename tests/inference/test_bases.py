import numpy as np
import pytest
from scipy.interpolate import BSpline

from streampsd.inference.bases import cosine_basis, difference_penalty, spline_basis
from testbed.bands import full

KNOTS = np.array([0.0, 0.1, 0.15, 0.5, 0.7, 1.0])
X = np.linspace(0, 1, 41)


def test_splines_are_scipys():
    extended = np.concatenate([[-0.3, -0.2, -0.1], KNOTS, [1.3, 1.6, 1.9]])
    expected = BSpline(extended, np.eye(8), 3)(X)
    assert np.allclose(spline_basis(X, KNOTS).dense(), expected)


def test_evaluate_is_the_matrix_product():
    basis, c = spline_basis(X, KNOTS), np.random.default_rng(0).normal(size=(3, 8))
    assert np.allclose(basis.evaluate(c), c @ basis.dense().T)


def test_a_position_outside_the_knots_takes_the_end_value():
    outside, ends = np.array([-1.0, 2.0]), np.array([0.0, 1.0])
    assert np.array_equal(spline_basis(outside, KNOTS).dense(), spline_basis(ends, KNOTS).dense())


@pytest.mark.parametrize("order", [0, 1, 2, 3])
def test_difference_penalty(order):
    differences, weights = np.diff(np.eye(9), order, axis=0), np.arange(1.0, 10 - order)
    expected = (differences.T * weights) @ differences
    assert np.allclose(full(difference_penalty(9, order, weights)), expected)


def test_cosines_are_orthogonal_with_falling_norms():
    basis = cosine_basis((np.arange(64) + 0.5) / 64, 5)
    assert np.allclose(basis.T @ basis / 64, np.diag((2 * np.pi * np.arange(1, 6)) ** -2.0))
