"""The Allan variances of the levels: how much the mean of one span differs from the next."""

from dataclasses import dataclass, replace

import numpy as np

from streampsd.core.arrays import Floats, Singles
from streampsd.wander.hats import Measurement

LAGS = 2 ** np.arange(7)
"""The lengths of the spans, in segments."""

# In segments: long enough for eight spans, and short enough to tell a day from a night.
_MEMORY = np.maximum(128, 8 * LAGS)[:, None]
# A shift counts as this many standard deviations at most, so one earthquake teaches little.
_CLIP = 3.0
# The clip is twice as wide until about this many spans have been seen.
_YOUNG_SPANS = 8


@dataclass(frozen=True)
class Allan:
    """An axis of 2 holds each node's own square, then its product with the next node's."""

    levels: Singles
    """(segment, node): the recent measurements, newest first."""
    noise: Singles
    """(segment, 2, node): their errors' covariance."""
    squares: Floats
    """(lag, 2, node): the mean square shift from one span to the next."""
    chance: Floats
    """(lag, 2, node): the part of `squares` that the errors of measurement explain."""
    counts: Floats
    """(lag, node): how many shifts the means rest on."""

    @classmethod
    def new(cls, nodes: int) -> "Allan":
        zeros, nothing = np.zeros((len(LAGS), 2, nodes)), np.empty((0, 2, nodes), np.float32)
        return cls(nothing[:, 0], nothing, zeros, zeros, zeros[:, 0])

    def broken(self) -> "Allan":
        """Keeps what was learned, and lets no span reach across this moment."""
        return replace(self, levels=self.levels[:0], noise=self.noise[:0])

    def taught(self, seen: Measurement) -> "Allan":
        own = np.array([np.diag(seen.noise), np.append(np.diag(seen.noise, 1), 0)], np.float32)
        levels = np.vstack([seen.levels.astype(np.float32), self.levels[: 2 * LAGS[-1] - 1]])
        noise = np.concatenate([own[None], self.noise[: 2 * LAGS[-1] - 1]])
        known = int(np.searchsorted(2 * LAGS, len(levels), "right"))
        lags = LAGS[:known]
        sums = np.cumsum(levels, axis=0, dtype=float)
        shifts = (2 * sums[lags - 1] - sums[2 * lags - 1]) / lags[:, None]
        errors = np.cumsum(noise, axis=0, dtype=float)[2 * lags - 1] / lags[:, None, None] ** 2

        counts, squares, chance = self.counts.copy(), self.squares.copy(), self.chance.copy()
        usual = np.maximum(squares[:known, 0], errors[:, 0])
        # A long span is expected to shift at least as much as a shorter one really does.
        usual[1:] = np.maximum(usual[1:], (squares - chance)[: max(known - 1, 0), 0])
        youth = 1 + _YOUNG_SPANS / (1 + counts[:known] / lags[:, None])
        limit = _CLIP * np.sqrt(usual * youth)
        shifts = np.clip(shifts, -limit, limit)
        # A span that a transient has blinded counts for less.
        weights = np.minimum(4 * noise[:, 0].min(axis=0) / lags[:, None] / errors[:, 0], 1) ** 2
        counts[:known] = np.minimum(counts[:known] + weights, _MEMORY[:known])
        share = (weights / counts[:known])[:, None]
        products = np.stack([shifts**2, shifts * np.roll(shifts, -1, axis=1)], axis=1)
        squares[:known] += share * (products - squares[:known])
        chance[:known] += share * (errors - chance[:known])
        return Allan(levels, noise, squares, chance, counts)
