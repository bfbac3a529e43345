import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from streampsd.core.samples import Chunk
from streampsd.readers.gating import gated, is_mask, observing_spans

GPS = 1400000000.0


@given(
    st.lists(st.integers(0, 7), min_size=1, max_size=40),
    st.integers(1, 40),
    st.integers(-30, 200),
    st.integers(1, 200),
)
def test_each_sample_gets_the_state_of_its_time(states, cut, first, count):
    values = np.array(states, np.uint32)
    vector = [Chunk("s", GPS, 10, values[:cut]), Chunk("s", GPS + cut / 10, 10, values[cut:])]
    indices = np.arange(first, first + count)
    parts = list(gated(Chunk("x", GPS + first / 50, 50, indices), observing_spans(vector, 3)))
    assert np.array_equal(np.concatenate([part.samples for part in parts]), indices)
    for part in parts:
        assert round((part.gps_start - GPS) * 50) == part.samples[0]
        for at in part.samples // 5:
            assert part.observing == (0 <= at < len(states) and states[at] & 3 == 3)


def test_a_state_that_is_not_a_number_is_not_observing():
    states = Chunk("s", GPS, 1, np.array([3, np.nan, -1, np.inf, 3]))
    assert observing_spans([states], 1) == [(GPS, GPS + 1), (GPS + 4, GPS + 5)]


def test_masks_are_told_from_data():
    masks = ["H1:LOSC-DQMASK", "H1:Injmask", "H1:GDS-CALIB_STATE_VECTOR", "L1:DMT-DQ_VECTOR"]
    assert all(map(is_mask, masks))
    assert not any(map(is_mask, ["H1:LSC-DARM_OUT_DQ", "H1:CAL-INJ_CW_OUT", "V1:Hrec_hoft"]))
