"""Exponentially weighted means of power, which restart where the power has dropped sharply."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from streampsd.core.arrays import Floats, Mask, Singles
from streampsd.core.saved import Key
from streampsd.inference.compiled import kernel
from streampsd.inference.vector_math import single_exp, single_log

# A value is capped at this many times the mean. A new line still gets there quickly.
_LARGEST_RATIO = 30.0
# A mean of power takes very long to follow a fall, so a CUSUM looks for one by this factor or
# more. Steady noise reaches the log likelihood ratio once in 500 million values.
_FALL, _FALLEN = 8.0, 20.0
_LEAST_WEIGHT = 1e-6


@dataclass(frozen=True)
class RunningMeans:
    """Several means of the same values, whose memories are in order, longest first."""

    logs: Annotated[Singles, Key("logs")]
    """(memory, bin): the log of each mean."""
    weight: Annotated[Singles, Key("weight")]
    """(bin,): the total weight of the values since the bin last restarted."""
    fall: Annotated[Singles, Key("fall")]
    """(bin,): the CUSUM statistic for a drop."""

    @classmethod
    def of(cls, logs: Floats, weight: Floats, memories: int) -> "RunningMeans":
        stacked = np.tile(logs.astype(np.float32), (memories, 1))
        return cls(stacked, weight.astype(np.float32), np.zeros(len(logs), np.float32))

    def added(self, logs: Floats, weights: Floats, memories: Floats) -> "RunningMeans":
        """Add each row of exp(`logs`) in turn. `logs` and `weights` are (row, bin).

        A weight of 1 gets the share 1 / memory of a mean, or more after a restart.
        """
        after = RunningMeans(self.logs.copy(), self.weight.copy(), self.fall.copy())
        scratch = np.empty((3, len(self.weight)), np.float32)
        _add(logs, weights, memories, scratch, after.logs, after.weight, after.fall)
        return after

    def forgetting(self, stale: Mask) -> "RunningMeans":
        """Restart the bins `stale`, so that their next value replaces the means."""
        return RunningMeans(self.logs, self.weight * ~stale, self.fall)

    def variances(self, memories: Floats, overlap: float = 1.0) -> Floats:
        """Return (memory, bin): the variance of each mean, over that of one value.

        Successive values may be correlated, so that `overlap` of them are worth one.
        """
        out = np.empty((len(memories), len(self.weight)))
        _fill_variances(self.weight, memories, overlap, out)
        return out


@kernel
def _add(
    values: Floats,
    weights: Floats,
    memories: Floats,
    scratch: Singles,
    logs: Singles,
    total: Singles,
    fall: Singles,
) -> None:
    """Update `logs`, `total` and `fall` in place. Each loop is simple, so that it vectorises."""
    capped, added, fresh = scratch[0], scratch[1], scratch[2]
    one, widest, most = np.float32(1), np.float32(80), 4 * memories[0]
    for row in range(len(values)):
        for i in range(total.size):
            added[i] = max(weights[row, i], _LEAST_WEIGHT)
            ratio = single_exp(min(max(values[row, i] - logs[0, i], -80.0), 10.0))
            fall[i] = max(fall[i] + added[i] * (math.log(_FALL) - (_FALL - 1) * ratio), 0.0)
        for i in range(total.size):
            starts = (fall[i] > _FALLEN) | (total[i] < added[i] / 2 / _LARGEST_RATIO)
            fall[i] = 0.0 if starts else fall[i]
            total[i] = min(added[i] + (0.0 if starts else total[i]), most)
            fresh[i], capped[i] = starts, -math.inf
        for mean in range(len(logs)):
            for i in range(total.size):
                capped[i] = max(capped[i], logs[mean, i])
        for i in range(total.size):
            limit = math.inf if fresh[i] else capped[i] + math.log(_LARGEST_RATIO)
            capped[i] = min(values[row, i], limit)
        for mean in range(len(logs)):
            memory = np.float32(memories[mean])
            for i in range(total.size):
                share = min(added[i] / min(total[i], memory), one)
                ratio = single_exp(min(max(capped[i] - logs[mean, i], -widest), widest))
                # However the sum is ordered, it must not round to nothing.
                moved = logs[mean, i] + single_log(max(one - share + share * ratio, share * ratio))
                logs[mean, i] = capped[i] if fresh[i] else moved


@kernel
def _fill_variances(weight: Singles, memories: Floats, overlap: float, out: Floats) -> None:
    # A plain mean until the weight reaches the memory, which then relaxes to an exponential one.
    for row in range(memories.size):
        memory = memories[row]
        rate, settled = 1 / memory, 1 / (2 * memory - 1)
        for i in range(weight.size):
            count = max(weight[i], 0.5)
            fading = single_exp(min(max(2 - 2 * count * rate, -80.0), 0.0))
            variance = 1 / count if count < memory else settled + (rate - settled) * fading
            out[row, i] = variance * overlap if count > 1 else variance
