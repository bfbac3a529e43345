"""Running means of power that fade with time, and start again where the power has fallen away."""

import math
from dataclasses import dataclass, replace

import numpy as np

from streampsd.core.arrays import Floats, Mask, Singles

# One value counts as this many times the level at most. A new line still gets there quickly.
_LOUDEST = 30.0
# A mean of power takes very long to follow a fall, so a CUSUM looks for one by this factor or
# more. Steady noise reaches the log likelihood ratio once in 500 million values.
_FALL, _FALLEN = 8.0, 20.0
_LEAST_WEIGHT = 1e-6


@dataclass(frozen=True)
class RunningMeans:
    """Several means of the same values, whose memories are in order, longest first."""

    logs: Singles
    """(memory, place)"""
    weight: Singles
    """(place,): how many values there have been since the place last started."""
    fall: Singles
    """(place,): the CUSUM."""

    @classmethod
    def of(cls, logs: Floats, weight: Floats, memories: int) -> "RunningMeans":
        stacked = np.tile(logs.astype(np.float32), (memories, 1))
        return cls(stacked, weight.astype(np.float32), np.zeros(len(logs), np.float32))

    def added(self, logs: Floats, weight: Floats, memories: Floats) -> "RunningMeans":
        """A value of weight 1 takes the share 1 / memory, or more while there have been fewer."""
        values, added = logs.astype(np.float32), np.maximum(weight, _LEAST_WEIGHT, dtype=np.float32)
        over = np.minimum(values - self.logs[0], np.float32(10))
        fall = np.maximum(self.fall + added * (math.log(_FALL) - (_FALL - 1) * np.exp(over)), 0)
        fresh = (fall > _FALLEN) | (self.weight < added / 2 / _LOUDEST)
        fall[fresh] = 0
        total = np.minimum(self.weight * ~fresh + added, np.float32(4 * memories[0]))
        values = np.where(fresh, values, np.minimum(values, self.logs.max(0) + math.log(_LOUDEST)))
        share = added / np.minimum(total, memories[:, None].astype(np.float32))
        ratio = np.exp(np.clip(values - self.logs, -80, 80))
        means = self.logs + np.log(1 - share + share * ratio)
        return RunningMeans(np.where(fresh, values, means), total, fall)

    def forgetting(self, stale: Mask) -> "RunningMeans":
        """The next value replaces the means in these places."""
        return replace(self, weight=self.weight * ~stale)

    def variance(self, memory: float) -> Singles:
        """Of a mean of this memory, over that of one value."""
        count = np.maximum(self.weight, np.float32(0.5))
        settled = 1 / (2 * memory - 1)
        if count.min() > 4 * memory:
            return np.full_like(count, settled)
        fading = np.exp(np.minimum(2 - 2 * count / np.float32(memory), 0))
        return np.where(count < memory, 1 / count, settled + (1 / memory - settled) * fading)
