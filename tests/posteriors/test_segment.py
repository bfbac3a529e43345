"""The segment posterior's kernels, on a flat reference, against plain NumPy."""

import numpy as np
import pytest
from scipy.stats import invgamma

from streampsd import engines
from streampsd.conditioning.periodogram import HANN_CORRELATION
from streampsd.conditioning.plan import plan_for
from streampsd.core.rows import QUANTILES
from streampsd.posteriors.cells import cell_ratios, cells_for
from streampsd.posteriors.derived import band_weights
from streampsd.posteriors.marginals import NORMAL_SCORES, Marginals
from streampsd.posteriors.reference import Reference
from streampsd.posteriors.segment import segment_posterior
from streampsd.settings.analysis import Analysis
from streampsd.wander.basis import level_grid_for

PLAN = plan_for(Analysis(), 100)
BINS, CELLS, GRID = len(PLAN.frequencies), cells_for(PLAN), level_grid_for(PLAN)
LINE, SEGMENTS = 200, 32
KNOWN = np.arange(BINS) == LINE
LOG_NOISE = np.log(np.random.default_rng(0).exponential(size=BINS))


def posterior(line_power):
    """The reference has a floor of 1, and one line of 1000."""
    nodes, flat = len(GRID.nodes), np.zeros(BINS)
    moves = np.zeros(nodes), 0.01 * (np.eye(nodes) + 1)
    reference = Reference(KNOWN * np.log(1e3), flat, KNOWN, SEGMENTS, flat, GRID.at_bins, *moves)
    logs = np.where(KNOWN, np.log(line_power), LOG_NOISE)
    engine = engines.create("logspline", stream=True)
    return segment_posterior(logs, reference, PLAN, engine, np.random.default_rng(1), None)


def test_cells_average_the_ratio_without_known_lines_or_new_peaks_and_their_shoulders():
    logs = np.zeros(BINS)
    logs[[LINE, 50]] = np.log(1e3), np.log(10)
    logs[299:303] = np.log([10, 100, 10, 2])
    data, log_scale, lines = cell_ratios(logs, KNOWN, CELLS)
    assert np.flatnonzero(lines).tolist() == [LINE, 299, 300, 301]
    bins = np.add.reduceat(1.0 * ~lines, CELLS.edges[:-1])
    sums = np.add.reduceat(np.exp(logs) * ~lines, CELLS.edges[:-1])
    np.testing.assert_allclose(data.count * HANN_CORRELATION, bins)
    np.testing.assert_allclose(data.power * np.exp(log_scale) * bins, sums)


def test_a_line_that_keeps_its_power_stays_narrow_and_one_that_jumps_is_followed():
    steady, jumped = (np.exp(posterior(power).log_psd[:, LINE]) for power in (1e3, 1e6))
    expected = invgamma.ppf(QUANTILES, SEGMENTS + 1, scale=1e3 * (SEGMENTS + 1))
    np.testing.assert_allclose(steady, expected, rtol=0.2)
    np.testing.assert_allclose(jumped, invgamma.ppf(QUANTILES, 1, scale=1e6))


@pytest.mark.parametrize("exponent", [1, -1])
def test_the_integrals_are_the_delta_methods(exponent):
    found = posterior(1e3)
    line_sd = np.ptp(found.log_psd[:, LINE]) / (2 * NORMAL_SCORES[-1, 0])

    def variance_of_sums(weights):
        floor = weights * ~found.lines
        by_draw = np.add.reduceat(floor, CELLS.edges[:-1], axis=1) @ found.draws
        by_node = floor @ np.array([GRID.at_bins.curve(row) for row in np.eye(len(GRID.nodes))]).T
        moves = np.sum(by_node @ found.reference.move_covariance * by_node, axis=1)
        line = HANN_CORRELATION * (weights[:, LINE] * line_sd) ** 2
        return by_draw.var(axis=1) + moves / 2 + line

    weights = band_weights(PLAN)
    expected = Marginals(found.log_psd, variance_of_sums).integrals(weights, exponent)
    np.testing.assert_allclose(found.integrals(weights, exponent), expected, rtol=1e-9)
