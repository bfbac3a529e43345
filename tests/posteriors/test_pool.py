import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from streampsd.posteriors.pool import Pool

POWERS = np.random.default_rng(0).exponential(size=(12, 50)) * np.geomspace(1e-52, 1e-36, 50)


def pool_of(count):
    pool = Pool.of(0.0, POWERS[0])
    for i in range(1, count):
        pool = pool.then(Pool.of(4.0 * i, POWERS[i]))
    return pool


@given(st.sets(st.integers(0, 10)), st.integers(1, 12))
def test_the_mean_is_that_of_the_newest_clean_segments(glitches, memory):
    spans = [(4.0 * i + 1, 4.0 * i + 2) for i in glitches]
    mean, counts = pool_of(12).without(spans, 4.0).newest(memory, 4.0).mean()
    kept = [i for i in range(12) if i not in glitches][-memory:]
    np.testing.assert_allclose(mean, POWERS[kept].mean(axis=0), rtol=1.1e-3)
    assert set(counts) == {len(kept)}


def test_a_transient_on_an_edge_takes_out_both_segments():
    assert pool_of(4).without([(7.9, 8.1)], 4.0).clean.tolist() == [True, False, False, True]


def test_a_change_drops_what_began_before_it_and_readmits_its_onset():
    pool = pool_of(6).without([(13.0, 24.0)], 4.0).newest(32, 4.0).since(13.0).without([], 4.0)
    assert pool.gps_start.tolist() == [16.0, 20.0]
    assert pool.segments == 2


def test_a_line_that_moved_is_forgotten_in_its_own_bins():
    bins = np.arange(50) < 5
    mean, counts = pool_of(6).forgetting(bins, 15.0).mean()
    assert counts.tolist() == [2] * 5 + [6] * 45
    expected = np.where(bins, POWERS[4:6].mean(axis=0), POWERS[:6].mean(axis=0))
    np.testing.assert_allclose(mean, expected, rtol=1.1e-3)
