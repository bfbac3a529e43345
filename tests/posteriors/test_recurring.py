"""Bursts that keep coming are part of the rolling PSD, and a few bursts are not."""

import numpy as np
import pytest

from streampsd.demo.simulator import Glitch, Simulator
from streampsd.posteriors.recurring import RecentBursts
from testbed.spectra import monitor_rows, stacked
from testbed.wandering import Wandering, gauss_markov, resonant, sensor_floor

CELLS, CELL = 20, 10


def noted(bursts, blocks=slice(2, 4), snr=15.0):
    """`bursts` maps a segment's number to the PSD of its burst, as a mean over the segment."""
    recent = RecentBursts.none(CELLS)
    for segment, size in bursts.items():
        psd = np.zeros((8, CELLS))
        psd[blocks, CELL] = size * 8 / len(psd[blocks])
        recent = recent.added(segment, psd, snr)
    return recent


def test_recurring_bursts_add_their_mean_power_in_their_own_cell():
    mean, error = noted(dict.fromkeys(range(4, 65, 4), 8.0)).expected(64)
    assert mean == pytest.approx(2.0 * (np.arange(CELLS) == CELL))
    assert error[CELL] == pytest.approx(2.0 / np.sqrt(8))


def test_a_spike_among_them_counts_only_as_a_large_burst():
    mean, _ = noted(dict.fromkeys(range(4, 65, 4), 8.0) | {60: 1e200}).expected(64)
    assert mean[CELL] == pytest.approx((7 + 2) * 8 / 32)


@pytest.mark.parametrize(
    ("segments", "blocks"),
    [([40, 50, 60], slice(2, 4)), ([50, 51, 54, 55], slice(2, 4)), (range(45, 60), slice(None))],
    ids=["three bursts", "two volleys", "one long burst"],
)
def test_a_few_bursts_add_nothing(segments, blocks):
    assert noted(dict.fromkeys(segments, 1e6), blocks).expected(60) is None


@pytest.mark.parametrize(("spacing", "counted"), [(5, False), (3, True)])
def test_loud_bursts_count_only_when_they_are_too_many_to_gate(spacing, counted):
    recent = noted(dict.fromkeys(range(3, 64, spacing), 1e3), snr=200.0)
    assert (recent.expected(64) is not None) == counted


def test_terms_that_cancel_do_not_widen_the_interval():
    """In an earthquake, a removed block may be far quieter than those that are kept."""
    sizes = dict.fromkeys(range(4, 65, 4), 8.0) | dict.fromkeys((36, 40), -1e9)
    mean, error = noted(sizes).expected(64)
    assert mean[CELL] == pytest.approx((6 * 8 - 2 * 16) / 32)
    assert error[CELL] <= mean[CELL]


def test_bursts_that_have_died_down_count_at_their_present_size():
    sizes = {segment: 1e4 if segment < 54 else 8.0 for segment in range(4, 65, 4)}
    assert noted(sizes).expected(64)[0][CELL] == pytest.approx((5 * 16 + 3 * 8) / 32)


def test_bursts_that_have_stopped_are_forgotten_and_the_state_is_bounded():
    recent = noted(dict.fromkeys(range(1, 200), 8.0))
    assert len(recent.psd) <= 16
    assert recent.expected(200) is not None
    assert recent.expected(210) is None
    assert recent.forgetting(np.ones(CELLS, bool)).expected(200) is None


def test_a_monitors_psd_holds_the_power_of_bursts_that_recur_and_no_more():
    rate, size, seconds = 100, 1024, 10.24
    # The blocks' windows weigh a short burst by 2/3 to 4/3, so these meet them at all phases.
    glitches = [Glitch((1.3 + 2.47 * i) * seconds, 20, 12.0, 8) for i in range(16)]
    quiet, loud = (
        Simulator(rate, sensor_floor, (), each, seed=1).read(40 * size) for each in ((), glitches)
    )
    before, after = (10 ** monitor_rows(each, rate)[-1].log10_rolling_psd for each in (quiet, loud))
    near = np.abs(np.arange(5, 410) / seconds - 12) < 6
    added = (after - before)[1, near].sum() / seconds
    assert added == pytest.approx(np.var(loud - quiet), rel=0.2)
    assert np.abs(np.log(after / before)[1, ~near]).mean() < 0.03
    peak = np.argmax(after[1] / before[1])
    assert after[2, peak] / after[0, peak] > 1.5 * before[2, peak] / before[0, peak]


@pytest.mark.slow
def test_transients_that_fast_wander_sets_off_are_not_added_again():
    noise = Wandering(4096, 200, gauss_markov(0.6, 5), resonant(4096, 0), seed=21)
    medians = stacked(monitor_rows(noise.samples, 4096), "log10_rolling_psd")[31:, 1]
    assert np.sqrt(np.mean((medians - noise.log10_psd[31:]) ** 2)) < 0.036
