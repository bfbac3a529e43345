"""Reversible-jump MCMC (Green 1995) over the number and the places of changes in a window.

Band b of block i holds a Gamma sum of shape a_b. Cuts divide the blocks into stretches, and a
range of bands divides the spectrum into two zones, inside and outside. Each zone has a level of
its own in each stretch. With A and S the sums of shapes and of power there, and a flat prior on
the log level, Laplace's method integrates the level out:

    log m = -A log(S / A) - A + log sqrt(2 pi / A) - log(prior width)

The spectrum itself is free, so each zone counts relative to having no cut. Each cut has the
same prior odds. The moves are birth, death, relocate, and a change of the range.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numba import njit

from streampsd.core.arrays import Floats, Ints

MOST_CUTS = 8
OCCAM = math.log(math.sqrt(2 * math.pi) / 2.0)
"""The constant of log m, for a prior on the log level that is two nepers wide."""

_RECENT_BLOCKS = 24
_THINNING = 10


@dataclass(frozen=True)
class Choice:
    """A discrete distribution, as a table with repeats to draw from and its log probabilities."""

    table: Ints
    log_probability: Floats

    @classmethod
    def of(cls, counts: Ints) -> "Choice":
        with np.errstate(divide="ignore"):
            return cls(np.repeat(np.arange(counts.size), counts), np.log(counts / counts.sum()))


@lru_cache
def range_prior(bands: int) -> Choice:
    """Over low * (bands + 1) + high. The whole band is the likeliest, then an end of it."""
    low, high = np.divmod(np.arange((bands + 1) ** 2), bands + 1)
    counts = np.where(high > low, -(-8 // np.maximum(high - low, 1)), 0)
    counts[(low == 0) | (high == bands)] *= 3
    counts[bands] = max(counts.sum() // 2, 1)
    return Choice.of(counts)


@lru_cache(maxsize=512)
def place_proposal(blocks: int) -> Choice:
    """Half of all births go to the newest blocks, since the chain has met the others before."""
    counts = np.ones(blocks + 1, np.int64)
    counts[-_RECENT_BLOCKS:] += blocks // _RECENT_BLOCKS
    return Choice.of(counts)


@dataclass(frozen=True)
class Draws:
    cuts: Ints
    """(draw, MOST_CUTS): the first block after each cut, rising, padded with zeros."""
    ranges: Ints
    """(draw,): indices into `range_prior`."""
    best: Ints
    """The cuts of the most probable state that was met."""

    def probability(self, first: float, last: float) -> float:
        """Of a cut between two places, both included."""
        return float(((self.cuts >= max(first, 1)) & (self.cuts <= last)).any(axis=1).mean())


def sample_cuts(
    power: Floats,
    shapes: Floats,
    log_odds: float,
    rng: np.random.Generator,
    warm: tuple[Ints, int] | None = None,
    iterations: int = 4000,
) -> Draws:
    """`power` is (block, band), with means in proportion to `shapes`.

    `warm` is the cuts and the range to start from. The first quarter of the chain is dropped.
    """
    blocks, bands = power.shape
    sums = np.zeros((blocks + 1, bands + 1))
    np.cumsum(np.cumsum(power, axis=0), axis=1, out=sums[1:, 1:])
    cuts, chosen = warm or (np.empty(0, np.int64), bands)
    edges = [0, *sorted({int(cut) for cut in cuts if 0 < cut < blocks})[-MOST_CUTS:]]
    start = np.zeros(MOST_CUTS + 3, np.int64)
    start[: len(edges) + 1] = *edges, blocks
    ranges, places = range_prior(bands), place_proposal(blocks)
    trace = np.zeros((iterations // _THINNING + 1, MOST_CUTS + 1), np.int64)
    _run(
        (sums, np.concatenate([[0.0], np.cumsum(shapes)]), float(log_odds)),
        (ranges.table, ranges.log_probability),
        (places.table, places.log_probability),
        (start, np.zeros_like(start), len(edges) - 1, int(chosen)),
        rng.random((iterations // _THINNING * _THINNING, 5)),
        trace,
    )
    kept, best = trace[len(trace) // 4 : -1], trace[-1, :-1]
    return Draws(kept[:, :-1], kept[:, -1], best[best > 0])


@njit(cache=True, error_model="numpy")
def _marginal(shape: float, power: float) -> float:
    if shape < 1e-9:
        return 0.0
    return OCCAM + (shape - 0.5) * math.log(shape) - shape * math.log(max(power, 1e-12 * shape))


@njit(cache=True, error_model="numpy")
def _log_density(sums: Floats, shapes: Floats, edges: Ints, count: int, chosen: int) -> float:
    """The log Bayes factor against no cut, or -inf if a stretch is empty."""
    if count == 0:
        return 0.0
    low, high = chosen // len(shapes), chosen % len(shapes)
    inside = shapes[high] - shapes[low]
    outside = shapes[-1] - inside
    total = 0.0
    for stretch in range(-1, count + 1):
        first = edges[max(stretch, 0)]
        last = edges[count + 1 if stretch < 0 else stretch + 1]
        if last <= first:
            return -math.inf
        power = sums[last, high] - sums[last, low] - sums[first, high] + sums[first, low]
        rest = sums[last, -1] - sums[first, -1] - power
        both = _marginal((last - first) * inside, power) + _marginal((last - first) * outside, rest)
        total += -both if stretch < 0 else both
    return total


@njit(cache=True, error_model="numpy")
def _edit(edges: Ints, count: int, dropped: int, added: int, out: Ints) -> int:
    """Copies the edges without one index and with one more place; -1 means none."""
    size = 1
    for index in range(1, count + 2):
        if 0 <= added <= edges[index]:
            out[size] = added
            size += 1
            added = -1
        if index != dropped:
            out[size] = edges[index]
            size += 1
    return size - 2


@njit(cache=True, error_model="numpy")
def _run(
    target: tuple[Floats, Floats, float],
    range_choice: tuple[Ints, Floats],
    place_choice: tuple[Ints, Floats],
    start: tuple[Ints, Ints, int, int],
    uniforms: Floats,
    trace: Ints,
) -> None:
    """Fills `trace` with thinned states, and its last row with the best one."""
    sums, shapes, log_odds = target
    ranges, log_range = range_choice
    places, log_place = place_choice
    edges, proposed, count, chosen = start
    density = _log_density(sums, shapes, edges, count, chosen) + count * log_odds
    best = -math.inf
    for turn in range(len(uniforms)):
        move, which, where, other, accept = uniforms[turn]
        dropped, added, new_chosen, hastings = -1, -1, chosen, 0.0
        index, place = 1 + int(which * count), places[int(where * len(places))]
        if other < 0.5 and move < 0.6:
            # Drawn from its prior, which cancels. A narrow change needs both at once.
            new_chosen = ranges[int(2 * other * len(ranges))]
        if move < 0.3:  # birth
            added, hastings = place, -log_place[place] - math.log(count + 1)
            if count == MOST_CUTS:
                hastings = -math.inf
        elif count == 0 and move < 0.85:
            hastings = -math.inf
        elif move < 0.6:  # death
            dropped, hastings = index, log_place[edges[index]] + math.log(count)
        elif move < 0.85:  # relocate, far or near
            dropped, added = index, place
            if other < 0.3:
                hastings = log_place[edges[index]] - log_place[place]
            else:
                shift = int(where * 4) - 2
                added = edges[index] + (shift if shift < 0 else shift + 1)
                hastings = 0.0 if 0 < added < edges[count + 1] else -math.inf
        elif other < 0.3:
            new_chosen = ranges[int(where * len(ranges))]
        else:  # one end of the range moves by one band
            new_chosen = chosen + (1 if which < 0.5 else len(shapes)) * (1 if where < 0.5 else -1)
            known = 0 <= new_chosen < len(log_range)
            hastings = log_range[new_chosen] - log_range[chosen] if known else -math.inf
        if hastings > -math.inf:
            new_count = _edit(edges, count, dropped, added, proposed)
            new = _log_density(sums, shapes, proposed, new_count, new_chosen) + new_count * log_odds
            if math.log(accept) < new - density + hastings:
                edges, proposed = proposed, edges
                count, chosen, density = new_count, new_chosen, new
        score = density + (log_range[chosen] if count else 0.0)
        if score > best:
            best = score
            _record(edges, count, chosen, trace[-1])
        if turn % _THINNING == 0:
            _record(edges, count, chosen, trace[turn // _THINNING])


@njit(cache=True)
def _record(edges: Ints, count: int, chosen: int, row: Ints) -> None:
    for index in range(MOST_CUTS):
        row[index] = edges[index + 1] if index < count else 0
    row[MOST_CUTS] = chosen
