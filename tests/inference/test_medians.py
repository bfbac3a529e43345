import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import median_filter

from streampsd.inference.medians import median, running_median

VALUES = st.lists(st.integers(-3, 3) | st.floats(-1e300, 1e300), min_size=1, max_size=60)


@given(VALUES, st.sampled_from([1, 3, 7, 21]))
def test_they_are_numpys_and_scipys_with_ties_and_on_few_values(values, width):
    values = np.array(values, float)
    padded = np.pad(values, width, "edge")
    assert np.array_equal(running_median(values, width), median_filter(padded, width)[width:-width])
    assert median(values) == np.median(values)
