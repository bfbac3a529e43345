"""Reversible-jump MCMC (Green 1995) over the number, the times and the bands of recent steps.

A state is a set of change points, each at a half segment and in a search band. Its weight is the
product, over its points, of the prior odds and the Bayes factor, for which each point uses the data
up to its neighbours. The moves are birth, death, a fresh draw of one point, and a shift of one
point by a half segment. Births are proposed by the evidence that each point would have alone.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streampsd.changes.steps import model
from streampsd.changes.steps.evidence import Evidence, log_bayes_factor
from streampsd.core.arrays import Floats, Ints
from streampsd.inference.compiled import kernel
from streampsd.inference.vector_math import vector_exp

MOST_POINTS = 4
# This share of births is proposed from the prior, so that every change point can be born and die.
_FROM_PRIOR = 0.3
_THINNING = 4
# A uniform draw under each of these picks that move, and otherwise the move is a shift.
_BIRTH, _DEATH, _FRESH_DRAW = 0.3, 0.6, 0.85


@dataclass(frozen=True)
class Draws:
    points: Ints
    """(draw, MOST_POINTS): the half segments of the change points, rising, padded with zeros."""
    bands: Ints
    """(draw, MOST_POINTS)"""
    best: Ints
    """(2, change point): the half segments and bands of the most probable state that the chain
    visited, among those with a change point."""

    @property
    def any_probability(self) -> float:
        """The probability that there is a change point at all."""
        return np.count_nonzero(self.points[:, 0]) / len(self.points)

    def probability(self, first: float, last: float) -> float:
        """The probability of a change point between two half segments, both included."""
        inside = (self.points >= max(first, 1)) & (self.points <= last)
        return np.count_nonzero(inside.any(axis=1)) / len(self.points)


class Births(NamedTuple):
    """The distribution from which new change points are proposed, as a flat (place, band)."""

    probabilities: Floats
    cumulative: Floats
    most_acceptance: float
    """No birth into the empty state is accepted with a higher probability. On quiet data this is
    small, so most proposals can be rejected without being drawn."""

    @classmethod
    def of(cls, single: Floats, log_odds: Floats) -> "Births":
        """`single` is from `single_point_factors`."""
        probabilities, cumulative = np.empty(single.size), np.empty(single.size)
        log_total = _mix(single, log_odds, np.exp(log_odds), probabilities, cumulative)
        return cls(probabilities, cumulative, math.exp(min(log_total, 0.0)) / (1 - _FROM_PRIOR))


def places(halves: int) -> range:
    """The half segments that may hold a change point. It needs data on both sides, and an older one
    would gain no more evidence."""
    return range(max(halves - model.LONGEST - 1, 1), halves - 1)


def single_point_factors(evidence: Evidence) -> Floats:
    """(place, band): the log Bayes factor of each change point, were it the only one."""
    allowed = places(len(evidence.sums) - 1)
    table = np.empty((len(allowed), evidence.sums.shape[1]))
    _fill(evidence, allowed.start, table)
    return table


def sample_change_points(
    evidence: Evidence,
    births: Births,
    log_odds: Floats,
    rng: np.random.Generator,
    warm: Iterable[tuple[int, int]] = (),
    iterations: int = 1600,
) -> Draws:
    """Run the chain, and drop its first quarter.

    `log_odds` is (band,): the prior odds of a change point at one half segment. The chain starts
    from `warm`, which holds each change point's half segment and band.
    """
    allowed, kept = places(len(evidence.sums) - 1), iterations // _THINNING
    # After the kept states come the best one, the current one and a proposed one.
    states = np.zeros((kept + 3, 2, MOST_POINTS + 1), np.int64)
    for number, point in enumerate([each for each in warm if each[0] in allowed][-MOST_POINTS:]):
        states[-2, :, number] = point
    seed, trace = rng.bit_generator.random_raw() >> 1, states[:-2]
    _run(evidence, log_odds, allowed.start, births, states[-2], states[-1], seed, trace)
    draws, best = states[kept // 4 : kept, :, :MOST_POINTS], states[kept]
    return Draws(draws[:, 0], draws[:, 1], best[:, : best[0].tolist().index(0)])


@kernel
def _mix(
    single: Floats, log_odds: Floats, odds: Floats, probabilities: Floats, cumulative: Floats
) -> float:
    """Write the mixture of the prior and of the posterior odds that each change point has alone.

    Returns the log of the sum of those posterior odds.
    """
    (count, bands), top, prior, total, running = single.shape, -1e3, 0.0, 0.0, 0.0
    for place in range(count):
        for index in range(bands):
            top = max(top, single[place, index] + log_odds[index])
    for place in range(count):
        own = probabilities[place * bands :]
        for index in range(bands):
            own[index] = vector_exp(max(single[place, index] + log_odds[index] - top, -100.0))
            prior, total = prior + odds[index], total + own[index]
    for place in range(count):
        own = probabilities[place * bands :]
        for index in range(bands):
            own[index] = (1 - _FROM_PRIOR) / total * own[index] + _FROM_PRIOR / prior * odds[index]
    for index in range(len(cumulative)):
        running += probabilities[index]
        cumulative[index] = running
    return top + math.log(total)


@kernel
def _fill(evidence: Evidence, first_place: int, table: Floats) -> None:
    halves = len(evidence.sums) - 1
    for place in range(table.shape[0]):
        for index in range(table.shape[1]):
            table[place, index] = log_bayes_factor(evidence, 0, first_place + place, halves, index)


@kernel
def _log_weight(evidence: Evidence, log_odds: Floats, state: Ints, count: int) -> float:
    total = 0.0
    for each in range(count):
        first = state[0, each - 1] + 1 if each else 0
        last = state[0, each + 1] if each + 1 < count else len(evidence.sums) - 1
        index = state[1, each]
        total += log_odds[index] + log_bayes_factor(evidence, first, state[0, each], last, index)
    return total


@kernel
def _edit(state: Ints, count: int, dropped: int, half: int, index: int, out: Ints) -> int:
    """Copy the state without one change point and with one more, where -1 means none.

    Returns the number of change points in the copy.
    """
    size = 0
    for each in range(count + 1):
        if half >= 0 and (each == count or half <= state[0, each]):
            out[0, size], out[1, size] = half, index
            size, half = size + 1, -1
        if each < count and each != dropped:
            out[0, size], out[1, size] = state[0, each], state[1, each]
            size += 1
    for each in range(size, out.shape[1]):
        out[0, each] = out[1, each] = 0
    return size


@kernel
def _run(
    evidence: Evidence,
    log_odds: Floats,
    first_place: int,
    births: Births,
    state: Ints,
    proposed: Ints,
    seed: int,
    trace: Ints,
) -> None:
    """Fill `trace`, which is zero, with thinned states, and its last row with the best one."""
    probabilities, bands, count = births.probabilities, len(log_odds), 0
    while state[0, count] > 0:
        count += 1
    weight, best = _log_weight(evidence, log_odds, state, count), -math.inf
    if weight == -math.inf:
        count, weight = _edit(state, 0, -1, -1, 0, state), 0.0
    for turn in range((len(trace) - 1) * _THINNING):
        acceptance = _uniform(seed, 4 * turn)
        if count == 0 and acceptance > births.most_acceptance:
            continue
        move = _uniform(seed, 4 * turn + 1)
        if count == 0 and move >= _BIRTH:
            continue
        which, where = _uniform(seed, 4 * turn + 2), _uniform(seed, 4 * turn + 3)
        is_drawn = move < _BIRTH or _DEATH <= move < _FRESH_DRAW
        drawn = _drawn(births.cumulative, where) if is_drawn else 0
        dropped, half, index = int(which * count), first_place + drawn // bands, drawn % bands
        old = max(state[0, dropped] - first_place, 0) * bands + state[1, dropped]
        if move < _BIRTH:
            dropped, hastings = -1, (count < MOST_POINTS) / (probabilities[drawn] * (count + 1))
        elif move < _DEATH:
            half, hastings = -1, probabilities[old] * count
        elif move < _FRESH_DRAW:
            hastings = probabilities[old] / probabilities[drawn]
        else:
            half, index = state[0, dropped] + (1 if where < 0.5 else -1), state[1, dropped]
            hastings = 1.0 if half >= first_place else 0.0
        if hastings > 0:
            size = _edit(state, count, dropped, half, index, proposed)
            new = _log_weight(evidence, log_odds, proposed, size)
            if acceptance < hastings * math.exp(min(new - weight, 700)):
                state, proposed, count, weight = proposed, state, size, new
        if count and weight > best:
            best = weight
            _edit(state, count, -1, -1, 0, trace[-1])
        if count and turn % _THINNING == 0:
            _edit(state, count, -1, -1, 0, trace[turn // _THINNING])


@kernel
def _uniform(seed: int, number: int) -> float:
    """One draw of SplitMix64 (Steele, Lea and Flood 2014), from 0 up to but not including 1.

    Any draw can be had without those before it, so the chain pays only for those that it uses.
    """
    bits = np.uint64(seed) + np.uint64(number + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53)


@kernel
def _drawn(cumulative: Floats, uniform: float) -> int:
    """The first index at which the cumulative probability reaches this share of its total."""
    low, size = 0, len(cumulative)
    while size > 1:
        half = size // 2
        low += half * (cumulative[low + half - 1] < uniform * cumulative[-1])
        size -= half
    return low
