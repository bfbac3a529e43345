from dataclasses import replace
from itertools import combinations, pairwise

import numpy as np
import pytest
from scipy import integrate, special

from streampsd.changes import rjmcmc
from streampsd.changes.rjmcmc import MOST_CUTS, OCCAM, range_prior, sample_cuts

BLOCKS, SHAPES, LOG_ODDS = 9, np.array([3.0, 5.0, 4.0]), -1.0
CHAINS, ITERATIONS = 24, 30_000


def marginal(shape, power):
    return OCCAM - shape * np.log(power / shape) - shape - np.log(shape) / 2 if shape else 0.0


def log_bayes_factor(power, shapes, cuts, chosen):
    low, high = divmod(chosen, len(shapes) + 1)
    inside = (np.arange(len(shapes)) >= low) & (np.arange(len(shapes)) < high)

    def evidence(edges):
        return sum(
            marginal((last - first) * shapes[zone].sum(), power[first:last, zone].sum())
            for first, last in pairwise(edges)
            for zone in (inside, ~inside)
        )

    return evidence([0, *cuts, len(power)]) - evidence([0, len(power)])


def summary(cuts, chosen, blocks, bands):
    """Indicators of the number of cuts, of each place and of the range."""
    places = (cuts[:, :, None] == np.arange(1, blocks)).any(axis=1)
    counts = places.sum(axis=1)[:, None] == np.arange(MOST_CUTS + 1)
    return np.hstack([counts, places, chosen[:, None] == np.arange((bands + 1) ** 2)])


def enumerated(power, shapes):
    prior = range_prior(len(shapes)).log_probability
    states = [
        (cuts, chosen)
        for count in range(MOST_CUTS + 1)
        for cuts in combinations(range(1, len(power)), count)
        for chosen in np.flatnonzero(prior > -np.inf)
    ]
    weights = special.softmax(
        [log_bayes_factor(power, shapes, c, r) + LOG_ODDS * len(c) + prior[r] for c, r in states]
    )
    cuts = np.array([[*cuts, *[0] * (MOST_CUTS - len(cuts))] for cuts, _ in states])
    return weights @ summary(cuts, np.array([chosen for _, chosen in states]), *power.shape)


def worst_miss(power, shapes, exact, log_odds=LOG_ODDS, warm=None):
    """In standard errors, which come from the scatter of independent chains."""
    rng = np.random.default_rng(1)
    chains = [sample_cuts(power, shapes, log_odds, rng, warm, ITERATIONS) for _ in range(CHAINS)]
    means = np.array([summary(c.cuts, c.ranges, *power.shape).mean(axis=0) for c in chains])
    independent = exact * (1 - exact) / (CHAINS * len(chains[0].cuts))
    variance = np.maximum(means.var(axis=0, ddof=1) / CHAINS, independent) + 1e-9
    return np.max(np.abs(means.mean(axis=0) - exact) / np.sqrt(variance))


@pytest.fixture(scope="module")
def problem():
    levels = np.ones((BLOCKS, 3))
    levels[4:, 1:] = 2.2
    power = np.random.default_rng(0).gamma(SHAPES, levels)
    return power, SHAPES, enumerated(power, SHAPES)


@pytest.fixture
def lopsided(monkeypatch):
    """Births favour some places, as they do in a long window."""

    def use(told_the_truth):
        counts = np.arange(1, 99) ** 2

        def proposal(blocks):
            true = rjmcmc.Choice.of(counts[: blocks + 1])
            flat = np.full(blocks + 1, -np.log(blocks + 1))
            return true if told_the_truth else replace(true, log_probability=flat)

        monkeypatch.setattr(rjmcmc, "place_proposal", proposal)

    return use


@pytest.mark.parametrize("warm", [None, (np.array([1, 2, 7, 7, 40]), 1)])
def test_matches_exact_enumeration(problem, lopsided, warm):
    lopsided(told_the_truth=True)
    assert worst_miss(*problem, warm=warm) < 4.5


def test_enumeration_rejects_a_missing_hastings_term(problem, lopsided):
    lopsided(told_the_truth=False)
    assert worst_miss(*problem) > 10


def test_enumeration_rejects_another_likelihood(problem):
    power, shapes, exact = problem
    assert worst_miss(power * 1.3, shapes * 1.3, exact) > 10


def prior(blocks, bands, log_odds):
    counts = np.arange(MOST_CUTS + 1)
    weights = special.softmax(np.log(special.comb(blocks - 1, counts)) + log_odds * counts)
    places = np.full(blocks - 1, weights @ counts / (blocks - 1))
    return np.concatenate([weights, places, np.exp(range_prior(bands).log_probability)])


def test_returns_the_prior_with_the_likelihood_off():
    assert worst_miss(np.zeros((60, 4)), np.zeros(4), prior(60, 4, -2.5), -2.5) < 4.5


def test_prior_recovery_rejects_a_missing_hastings_term(lopsided):
    lopsided(told_the_truth=False)
    assert worst_miss(np.zeros((60, 4)), np.zeros(4), prior(60, 4, -2.5), -2.5) > 10


def test_the_marginal_is_the_integral_over_the_level():
    shape, power = 20.0, 31.0
    exact = integrate.quad(lambda u: np.exp(shape - shape * u - power * np.exp(-u)) / 2, -3, 4)[0]
    assert marginal(shape, power) + shape == pytest.approx(np.log(exact), abs=1 / (10 * shape))


def test_a_warm_chain_keeps_an_old_narrow_change_that_a_short_cold_one_misses():
    rng, shapes, levels = np.random.default_rng(0), np.full(40, 15.0), np.ones((256, 40))
    levels[20:, 17] = 2
    power = rng.gamma(shapes, levels)
    long = sample_cuts(power, shapes, -14, rng, iterations=200_000)
    assert long.best == pytest.approx([20], abs=2)

    def found(warm):
        chains = [sample_cuts(power, shapes, -14, rng, warm, 200) for _ in range(20)]
        return np.mean([chain.probability(15, 25) for chain in chains])

    assert found((long.best, long.ranges[-1])) > 0.95
    assert found(None) < 0.5
