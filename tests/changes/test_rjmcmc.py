from itertools import combinations, product

import numpy as np
import pytest
from scipy import integrate, special, stats

from streampsd.changes.steps import rjmcmc
from streampsd.changes.steps.evidence import Evidence, log_bayes_factor
from streampsd.changes.steps.model import LONGEST
from streampsd.changes.steps.rjmcmc import (
    MOST_POINTS,
    Births,
    places,
    sample_change_points,
    single_point_factors,
)

LOG_ODDS = np.log([0.3, 0.5, 0.8])
CHAINS, ITERATIONS = 24, 30_000
RUN = rjmcmc._run


def evidence_of(levels, variance=0.04, tails=0.1, least_shift=0.0):
    shape = LONGEST + 1, levels.shape[1]
    tables = np.full(shape, variance), np.full(shape, 1e9), np.full((2, *shape), tails)
    padded = np.pad(levels, ((1, 0), (0, 0)))
    return Evidence(padded.cumsum(axis=0), (padded**2).cumsum(axis=0), *tables, least_shift, 0)


def states(halves):
    """Every set of change points that leaves a half segment between any two."""
    for count in range(MOST_POINTS + 1):
        for points in combinations(places(halves), count):
            if np.all(np.diff(points) > 1):
                yield from ((points, chosen) for chosen in product(range(3), repeat=count))


def summary(points, bands, halves):
    """Indicators of the number of change points, and of one at each place in each band."""
    cells = ((points * 3 + bands)[:, :, None] == np.arange(3, 3 * halves)).any(axis=1)
    return np.hstack([(points > 0).sum(axis=1)[:, None] == np.arange(MOST_POINTS + 1), cells])


def enumerated(evidence, factor=log_bayes_factor):
    halves = len(evidence.sums) - 1
    every, logs = list(states(halves)), []
    for points, chosen in every:
        edges = [-1, *points, halves]
        terms = zip(edges, points, edges[2:], chosen, strict=False)
        logs.append(sum(factor(evidence, a + 1, c, b, i) + LOG_ODDS[i] for a, c, b, i in terms))
    padded = np.array([[[*part, *[0] * (MOST_POINTS - len(part))] for part in s] for s in every])
    return special.softmax(logs) @ summary(padded[:, 0], padded[:, 1], halves)


def births_of(evidence):
    return Births.of(single_point_factors(evidence), LOG_ODDS)


def worst_miss(evidence, exact, warm=(), births=None):
    """In standard errors, which come from the scatter of independent chains."""
    rng, births = np.random.default_rng(1), births or births_of(evidence)
    chains = [
        sample_change_points(evidence, births, LOG_ODDS, rng, warm, ITERATIONS)
        for _ in range(CHAINS)
    ]
    halves = len(evidence.sums) - 1
    means = np.array([summary(c.points, c.bands, halves).mean(axis=0) for c in chains])
    independent = exact * (1 - exact) / (CHAINS * len(chains[0].points))
    variance = np.maximum(means.var(axis=0, ddof=1) / CHAINS, independent) + 1e-9
    return np.max(np.abs(means.mean(axis=0) - exact) / np.sqrt(variance))


@pytest.fixture(scope="module")
def levels():
    levels = np.random.default_rng(0).normal(0, 0.4, (10, 3))
    levels[5:, 1:] += 0.5
    return levels


@pytest.fixture
def without_hastings(monkeypatch):
    """Births still favour some points, but the sampler takes them for even."""

    def run(evidence, log_prior, first, births, *rest):
        even = np.full_like(births.probabilities, births.probabilities.mean())
        RUN(evidence, log_prior, first, Births(even, births.cumulative, np.inf), *rest)

    monkeypatch.setattr(rjmcmc, "_run", run)


@pytest.mark.parametrize("warm", [[], [(1, 0), (2, 1), (7, 2), (7, 1), (40, 0)]])
def test_matches_exact_enumeration(levels, warm):
    evidence = evidence_of(levels)
    assert worst_miss(evidence, enumerated(evidence), warm) < 4.5


def test_rejecting_births_before_they_are_drawn_changes_no_draw(levels):
    evidence, log_odds = evidence_of(levels), LOG_ODDS - 3
    births = Births.of(single_point_factors(evidence), log_odds)
    early, late = (
        sample_change_points(evidence, each, log_odds, np.random.default_rng(0), (), ITERATIONS)
        for each in (births, births._replace(most_acceptance=np.inf))
    )
    assert births.most_acceptance < 0.5 and early.any_probability > 0.01
    assert np.array_equal(early.points, late.points) and np.array_equal(early.bands, late.bands)


def test_enumeration_rejects_a_missing_hastings_term(levels, without_hastings):
    evidence = evidence_of(levels)
    assert worst_miss(evidence, enumerated(evidence)) > 10


def test_enumeration_rejects_another_likelihood(levels):
    assert worst_miss(evidence_of(levels, variance=0.03), enumerated(evidence_of(levels))) > 10


@pytest.fixture
def prior_miss(levels, monkeypatch):
    """Runs the chain's own Python, with a Bayes factor of 1 wherever a point is possible."""

    def possible(evidence, first, point, last, index):
        return 0.0 if first < point < last - 1 else -np.inf

    monkeypatch.setattr(rjmcmc, "log_bayes_factor", possible)
    monkeypatch.setattr(rjmcmc, "_log_weight", rjmcmc._log_weight.py_func)
    monkeypatch.setitem(globals(), "RUN", RUN.py_func)
    monkeypatch.setitem(globals(), "ITERATIONS", 4000)
    evidence = evidence_of(levels)
    births = births_of(evidence)._replace(most_acceptance=np.inf)
    return lambda: worst_miss(evidence, enumerated(evidence, possible), births=births)


@pytest.fixture
def compiled_first(levels):
    single_point_factors(evidence_of(levels))


@pytest.mark.slow
def test_returns_the_prior_with_the_likelihood_off(compiled_first, prior_miss, monkeypatch):
    monkeypatch.setattr(rjmcmc, "_run", RUN)
    assert prior_miss() < 4.5


@pytest.mark.slow
def test_prior_recovery_rejects_a_missing_hastings_term(
    compiled_first, prior_miss, without_hastings
):
    assert prior_miss() > 10


@pytest.mark.parametrize("freedom", [4, 30])
def test_the_bayes_factor_is_a_ratio_of_two_densities(freedom):
    """With tiny shifts the tempering is nothing, so the step's density must integrate to 1."""

    def step_density(z):
        levels = np.repeat([[0.0], [z * 1e-6]], [27, 26], axis=0)
        factor = log_bayes_factor(evidence_of(levels, 1e-12, 1 / freedom), 0, 26, 53, 0)
        return np.exp(factor) * stats.t.pdf(z, freedom)

    total = 2 * integrate.quad(step_density, 1e-3, 1e4, points=[1, 10, 100])[0]
    assert total == pytest.approx(1, abs=0.01)


def test_the_generator_is_splitmix64():
    published = np.array([6457827717110365317, 3203168211198807973, 9817491932198370423], float)
    assert [rjmcmc._uniform(1234567, n) for n in range(3)] == pytest.approx(published / 2.0**64)


def test_a_warm_chain_keeps_a_point_that_a_short_cold_one_misses():
    levels = np.random.default_rng(0).normal(0, 0.3, (40, 200))
    levels[20:, 17] += 2
    evidence, log_prior = evidence_of(levels, 0.01), np.full(200, -np.log(200))
    blind = Births.of(np.zeros_like(single_point_factors(evidence)), log_prior)
    blind, rng = blind._replace(most_acceptance=np.inf), np.random.default_rng(0)

    def found(warm):
        chains = [
            sample_change_points(evidence, blind, log_prior - 5, rng, warm, 200) for _ in range(20)
        ]
        return np.mean([chain.probability(15, 25) for chain in chains])

    assert found([(20, 17)]) > 0.95
    assert found([]) < 0.5
