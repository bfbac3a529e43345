"""The chain over partitions of AdaptSPEC (Rosen, Wood and Stoffer 2012; James and Menzies 2022).

Cuts divide a series into stationary *stretches*. The number of cuts is uniform, and each is uniform
over what the cuts before it leave. A stretch's spectrum is integrated out by the caller, so a state
is just its cuts.
"""

import math
from bisect import bisect
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

Cuts = tuple[int, ...]
"""A partition is given by the first sample of each stretch but the first."""

_GRID = 24
"""The greedy search tries this many places in a stretch, and then closes in on the best."""


@dataclass(frozen=True)
class Partitions:
    """The posterior over the ways to cut a series of so many `samples`."""

    samples: int
    shortest: int
    most_changes: int
    log_evidence: Callable[[int, int], float]
    """This scores the samples from a start up to a stop. It is asked often, so it should cache."""

    def stretches(self, cuts: Cuts) -> list[tuple[int, int]]:
        return list(pairwise((0, *cuts, self.samples)))

    def log_posterior(self, cuts: Cuts) -> float:
        stretches = self.stretches(cuts)
        if len(cuts) > self.most_changes or any(b - a < self.shortest for a, b in stretches):
            return -math.inf
        total = sum(self.log_evidence(*stretch) for stretch in stretches)
        for done, (start, _) in enumerate(stretches[:-1]):
            total -= math.log(self.samples - start - (len(stretches) - done) * self.shortest + 1)
        return total

    def greedy(self) -> Cuts:
        """Adds the best cut for as long as one helps.

        The chain starts there, since its blind births find little in a long series.
        """
        cuts: Cuts = ()
        while True:
            tried = [self._best_split(cuts, *stretch) for stretch in self.stretches(cuts)]
            best = max(cuts, *tried, key=self.log_posterior)
            if best == cuts:
                return cuts
            cuts = best

    def sample(self, cuts: Cuts, iterations: int, rng: np.random.Generator) -> list[Cuts]:
        level, chain = self.log_posterior(cuts), []
        for _ in range(iterations):
            for move in (self._jump, self._relocate):
                proposed, log_hastings = move(cuts, rng)
                reached = self.log_posterior(proposed)
                if -rng.exponential() < reached - level + log_hastings:
                    cuts, level = proposed, reached
            chain.append(cuts)
        return chain

    def _jump(self, cuts: Cuts, rng: np.random.Generator) -> tuple[Cuts, float]:
        """Proposes a birth anywhere or the death of any cut, with even odds."""
        if rng.random() < 0.5:
            born = _with(cuts, int(rng.integers(self.samples)))
            return born, math.log(self.samples / len(born))
        if not cuts:
            return cuts, 0.0
        return _without(cuts, int(rng.integers(len(cuts)))), math.log(len(cuts) / self.samples)

    def _relocate(self, cuts: Cuts, rng: np.random.Generator) -> tuple[Cuts, float]:
        """One cut moves by a distance between one sample and the whole series."""
        if not cuts:
            return cuts, 0.0
        which = int(rng.integers(len(cuts)))
        distance = int(self.samples ** (rng.random() ** 1.5)) * (1 if rng.random() < 0.5 else -1)
        return _with(_without(cuts, which), cuts[which] + distance), 0.0

    def _best_split(self, cuts: Cuts, start: int, stop: int) -> Cuts:
        low, high = start + self.shortest, stop - self.shortest
        if high < low:
            return cuts

        def worth(cut: int) -> float:
            return self.log_posterior(_with(cuts, cut))

        stride = math.ceil((high - low + 1) / _GRID)
        best = max(range(low, high + 1, stride), key=worth)
        while stride > 1:
            stride = (stride + 1) // 2
            best = max(best, max(best - stride, low), min(best + stride, high), key=worth)
        return _with(cuts, best)


def _with(cuts: Cuts, cut: int) -> Cuts:
    at = bisect(cuts, cut)
    return (*cuts[:at], cut, *cuts[at:])


def _without(cuts: Cuts, which: int) -> Cuts:
    return cuts[:which] + cuts[which + 1 :]
