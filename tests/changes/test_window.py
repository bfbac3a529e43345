import numpy as np
import pytest

from streampsd.changes.window import BLOCKS_A_HALF, Window
from streampsd.conditioning.blocks import layout_for
from streampsd.conditioning.plan import plan_for
from streampsd.settings.analysis import Analysis
from streampsd.store.state.codec import decode, encode

LAYOUT = layout_for(plan_for(Analysis(), 100))
CELLS = len(LAYOUT.widths)


def log_power(power, flagged):
    """Both are (block, cell)."""
    codes = np.rint(40 * np.log(power)).astype(np.int16)
    window = Window.of(np.arange(len(power)) * LAYOUT.hop, codes, LAYOUT)
    return window.with_flags(flagged).log_power(LAYOUT)


@pytest.mark.parametrize("hidden", [0, 1, 2, 3])
def test_leaving_out_loud_blocks_does_not_bias_the_level(hidden):
    power = np.random.default_rng(0).exponential(size=(320, CELLS))
    flagged = np.zeros(power.shape, bool)
    flagged[np.arange(320) % BLOCKS_A_HALF < hidden] = True
    plain = np.log(power.reshape(-1, BLOCKS_A_HALF, CELLS).mean(axis=1))
    levels = log_power(np.where(flagged, 1e200, power), flagged)
    assert levels.mean() == pytest.approx(plain.mean(), abs=0.04 if hidden else 0.001)


def test_a_window_that_was_saved_gives_the_same_levels_as_one_that_was_kept():
    rng, window = np.random.default_rng(0), None
    for segment in range(50):
        codes = rng.integers(-80, 80, (8, CELLS), np.int16)
        new = Window.of((8 * segment + np.arange(8)) * LAYOUT.hop, codes, LAYOUT)
        window = window.appended(new) if window else new
        if segment % 3 == 2:
            window = window.with_flags(rng.random((rng.integers(1, 20), CELLS)) < 0.7)
        saved = decode(Window, encode(window))
        assert np.array_equal(window.log_power(LAYOUT), saved.log_power(LAYOUT))


@pytest.mark.parametrize(("quietest", "follows"), [(1.1, False), (50, True)])
def test_a_hidden_half_segment_keeps_the_earlier_level_unless_all_of_it_is_loud(quietest, follows):
    power = np.ones((24, CELLS))
    power[-4:] = np.array([1e4, 1e6, quietest, 1e3])[:, None]
    level = log_power(power, np.ones((4, CELLS), bool))[-1]
    # The log of one exponential variable is low by 0.447 against that of a mean of four.
    assert level == pytest.approx(follows * (np.log(quietest) + 0.447), abs=0.02)
