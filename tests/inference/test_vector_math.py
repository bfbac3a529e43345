import numpy as np

from streampsd.inference.vector_math import vector_exp, vector_log


def test_the_exponential_is_as_good_as_it_says_over_its_whole_range():
    x = np.linspace(-700, 700, 4001)
    np.testing.assert_allclose([vector_exp(each) for each in x], np.exp(x), rtol=1e-13)


def test_the_logarithm_is_as_good_as_it_says_over_its_whole_range():
    x = np.geomspace(1e-307, 1e307, 4001)
    np.testing.assert_allclose([vector_log(each) for each in x], np.log(x), 1e-15, 1e-13)
