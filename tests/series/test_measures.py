import numpy as np
import pytest
from scipy.stats import wasserstein_distance

from streampsd.series import measures


@pytest.mark.parametrize("rate", [1.0, 4096.0])
def test_iae_is_on_the_papers_scale(rate):
    frequencies, white = np.linspace(0, rate / 2, 65), np.full(65, 2 / rate)
    assert measures.iae(frequencies, 2 * white, white) == pytest.approx(np.pi / (2 * np.pi))


def test_errors_of_the_log():
    a, b = np.random.default_rng(0).normal(size=(2, 50))
    assert measures.wasserstein(a, b) == pytest.approx(wasserstein_distance(a, b))
    assert measures.rmse(np.array([1.0, -7]), np.zeros(2)) == 5
    assert measures.mae(np.array([1.0, -7]), np.zeros(2)) == 4


def test_peaks_may_be_at_an_end_or_flat_but_not_far_below_the_highest():
    curve = np.array([4.0, 0, 5, 5, 3, 4.5, 0, 1, 0])
    assert measures.find_peaks(curve).tolist() == [0, 2, 5]
    assert measures.find_peaks(curve, depth=4).tolist() == [0, 2, 5, 7]
    assert measures.find_peaks(curve, reach=2).tolist() == [2]


@pytest.mark.parametrize(
    ("peaks", "matched"),
    [([1.1, 1.9], True), ([1.1, 1.2], False), ([1.1], False), ([1.5, 2.0], False), ([], False)],
)
def test_proximity_matching(peaks, matched):
    assert measures.proximity_matched(np.array(peaks), np.array([1.0, 2.0])) is matched


def test_distances_between_peaks_that_pair_off_and_that_do_not():
    frequencies, truth = np.arange(8.0), np.array([0.0, 5, 0, 0, 0, 4, 0, 0])
    paired = measures.peak_distances(frequencies, np.array([0.0, 4, 0, 0, 0, 0, 5, 0]), truth)
    assert paired == measures.PeakDistances(True, 0.5, 1.0, 5.0, 0.0)
    merged = measures.peak_distances(frequencies, np.array([0.0, 0, 3, 0, 0, 0, 0, 0]), truth)
    assert merged == measures.PeakDistances(False, 1.5, 1.25, 1.0, 2.0)
