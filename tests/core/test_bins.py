from itertools import pairwise

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from streampsd.core.bins import BinGroups


@given(st.lists(st.integers(-4, 24), min_size=2, max_size=9).map(sorted))
def test_a_group_holds_the_bins_from_its_lower_edge_to_below_its_upper(halves):
    frequencies, edges = np.arange(10.0), np.array(halves) / 2
    values = np.random.default_rng(0).random((2, 10))
    members = [values[:, (frequencies >= a) & (frequencies < b)] for a, b in pairwise(edges)]
    groups = BinGroups.between(frequencies, edges)
    np.testing.assert_allclose(groups.sum(values).T, [each.sum(axis=1) for each in members])
    means = [each.mean(axis=1) if each.size else [np.nan] * 2 for each in members]
    np.testing.assert_allclose(groups.mean(values).T, means)


def test_groups_given_by_their_starts_end_at_the_stop():
    groups = BinGroups.starting_at(np.array([1, 2, 5]), 7)
    assert groups.sizes.tolist() == [1, 3, 2]
    assert groups.mean(np.arange(9.0)).tolist() == [1, 3, 5.5]
