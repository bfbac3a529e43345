import numpy as np
import pytest

from streampsd.inference.vector_math import exp, log, single_exp, single_log, vector_exp, vector_log


def test_the_exponential_is_as_good_as_it_says_over_its_whole_range():
    x = np.linspace(-700, 700, 4001)
    np.testing.assert_allclose([vector_exp(each) for each in x], np.exp(x), rtol=1e-13)


def test_the_logarithm_is_as_good_as_it_says_over_its_whole_range():
    x = np.geomspace(1e-307, 1e307, 4001)
    np.testing.assert_allclose([vector_log(each) for each in x], np.log(x), 1e-15, 1e-13)


def test_the_single_ones_lose_only_what_the_rounding_of_their_argument_does():
    x = np.linspace(-86, 86, 4001, dtype=np.float32)
    errors = np.array([single_exp(each) for each in x]) / np.exp(x, dtype=float) - 1
    assert np.all(np.abs(errors) < 3e-7 + 1e-7 * np.abs(x))
    y = np.exp(x)
    np.testing.assert_allclose([single_log(each) for each in y], np.log(y, dtype=float), 2e-7, 2e-7)


def test_whole_arrays_keep_their_shape_and_stay_finite():
    x = np.array([[-np.inf, -1.0, 0.0], [2.0, 800.0, np.inf]]).T
    np.testing.assert_allclose(exp(x, 30), np.exp(x.clip(-30, 30)), rtol=1e-13)
    np.testing.assert_allclose(log(exp(x)), x.clip(-700, 700), atol=1e-12)
    assert log(np.zeros(1))[0] == pytest.approx(-708.4, abs=0.01)
