"""The line profile, the filter and the comb search, each against a plain computation."""

import numpy as np
import pytest

from streampsd.lines import imm
from streampsd.lines.combs import find_comb
from streampsd.lines.profile import edge_term, off_grid, profile
from streampsd.lines.table import FLOATS_A_LINE, FREQUENCY_MODELS


@pytest.mark.parametrize("centre", [0.0, 0.3, -0.5])
@pytest.mark.parametrize("half_width", [0.0, 0.05, 1.0, 5.0])
def test_the_profile_is_the_expected_hann_periodogram(centre, half_width):
    size, bins, centre = 2048, np.arange(-12, 13), off_grid(centre)
    window, lags = np.sin(np.pi * np.arange(size) / size) ** 2, np.arange(1 - size, size) / size
    weights = np.correlate(window, window, "full") * np.exp(-2 * np.pi * half_width * np.abs(lags))
    expected = (
        np.cos(2 * np.pi * np.outer(bins - centre, lags)) @ weights / size / (window @ window)
    )
    edge = edge_term(centre, half_width)
    found = [profile(each - centre, half_width, edge) for each in bins]
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-7)


def filtered(truth, noise, seed=0):
    """The filter's errors and standard deviations."""
    measured = truth + noise * np.random.default_rng(seed).standard_normal(len(truth))
    bank, out = np.zeros((len(FREQUENCY_MODELS) + 1, imm.COLUMNS)), []
    imm.start(bank[None], measured[0], noise**2)
    for value in measured[1:]:
        imm.predict(bank, FREQUENCY_MODELS, 1.0, 0.0, 1.0)
        for own in bank[:-1]:
            likelihood = imm.normal_density(value - own[imm.VALUE], own[imm.VARIANCE] + noise**2)
            imm.correct(own, value, noise**2, 0.0, likelihood)
        out.append(imm.combine(bank, value, noise**2, 1 / 24))
    means, variances = np.transpose(out)
    return means - truth[1:], np.sqrt(variances)


@pytest.mark.slow
def test_the_filter_averages_a_constant_as_a_plain_mean_would():
    errors = [filtered(np.zeros(200), 0.1, seed)[0][-1] for seed in range(30)]
    assert np.sqrt(np.mean(np.square(errors))) < 1.5 * 0.1 / np.sqrt(200)


def test_the_filter_follows_a_ramp_without_lag_and_a_jump_at_once():
    errors, _ = filtered(0.02 * np.arange(300), 0.1)
    assert abs(errors[100:].mean()) < 0.02 and errors[100:].std() < 0.05
    errors, _ = filtered(5.0 * (np.arange(100) >= 50), 0.1)
    assert np.abs(errors[49:]).max() < 0.3


def test_a_comb_is_found_among_other_lines_despite_missing_teeth():
    rng = np.random.default_rng(0)
    teeth = 3.1 + 17.3 * np.delete(np.arange(10, 30), [4, 11, 12])
    frequencies = np.append(teeth + rng.normal(0, 0.05, 17), rng.uniform(0, 1000, 15))
    comb = find_comb(frequencies, np.full(32, 0.05), 8, 1000)
    assert set(range(17)) <= set(comb.members) and len(comb.members) <= 19
    assert (comb.spacing, comb.offset) == (
        pytest.approx(17.3, rel=1e-3),
        pytest.approx(3.1, abs=0.2),
    )


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 6, 30])
def test_lines_at_random_are_seldom_a_comb(count):
    draws = np.random.default_rng(count).uniform(10, 1600, (200, count))
    assert sum(find_comb(each, np.full(count, 0.05), 0, 1600) is not None for each in draws) <= 4


def test_the_saved_table_keeps_its_layout():
    """A field that is added or moved needs a migration of `Catalogue.matrix`."""
    assert FLOATS_A_LINE == 183
