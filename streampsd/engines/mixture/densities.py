"""What the priors share that mix densities on a linear scale: S = tau * sum(w_j * b_j)."""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numba import njit, types
from numba.extending import intrinsic
from pydantic import Field

from streampsd.core.arrays import Floats
from streampsd.inference.compiled import kernel
from streampsd.inference.protocol import Engine, Ordinates

Positive = Annotated[float, Field(gt=0, le=1e6)]
FLOOR = 1e-40
"""Added to S, so that its log is finite where no density has weight."""
MOST_TAU = 1e30
"""The vague prior of the papers is cut off here, short of overflow."""
LANES = 16
"""Cells are padded to a multiple of this, so that vector loops have no scalar remainder."""

_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_LN2 = math.log(2)
_TAYLOR = tuple(1 / math.factorial(k) for k in range(11))


@dataclass(frozen=True, kw_only=True)
class Mixture(Engine):
    tau_shape: Positive = 0.001
    tau_scale: Positive = 0.001
    """tau, the integral of S over [0, 1], is inverse gamma."""

    def draw_tau(self, rng: np.random.Generator) -> float:
        return self.tau_scale / max(rng.gamma(self.tau_shape), self.tau_scale / MOST_TAU)


def padded_cells(data: Ordinates) -> Floats:
    """Rows of position, power and count. The padding has a count of zero.

    A cell at 0 or 1 is moved halfway to its neighbour. At the very end it would sit on the peak of
    densities of no width, which the priors produce freely.
    """
    size = len(data.position)
    cells = np.zeros((3, -(-size // LANES) * LANES))
    cells[:, :size] = data.position, data.power, data.count
    position = cells[0]
    if size > 2:
        position[0] = position[0] or position[1] / 2
        if position[size - 1] == 1:
            position[size - 1] = (1 + position[size - 2]) / 2
    position[size:] = position[size - 1]
    return cells


def local_power(data: Ordinates, centres: Floats, width: float) -> Floats:
    """A rough S for a cold start: the mean power within about `width` of each centre."""
    weights = data.count / (1 + ((data.position - centres[:, None]) / width) ** 2) ** 4 + 1e-200
    return np.maximum(weights @ data.power / weights.sum(axis=1), 1e-30)


def _bitcast(_: Any, value: Any) -> Any:
    """The bits of a float as an integer, or the reverse."""
    other = types.int64 if value == types.float64 else types.float64

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(other))

    return other(value), generate


_reinterpret: Any = intrinsic(_bitcast)


@njit(inline="always")
def _log(x: float) -> float:
    """Of a positive normal number, good to 1e-13. Unlike libm's, it vectorises."""
    bits = _reinterpret(x)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = _reinterpret(bits - (exponent << 52))
    z = (mantissa - 1) / (mantissa + 1)
    s = z * z
    tail = 2 / 9 + s * (2 / 11 + s * (2 / 13 + s * (2 / 15)))
    return np.int32(exponent) * _LN2 + z * (2 + s * (2 / 3 + s * (2 / 5 + s * (2 / 7 + s * tail))))


@njit(inline="always")
def vector_exp(x: float) -> float:
    """For x below 700, good to 1e-12. It stops at exp(-400), well short of slow subnormals."""
    x = max(x, -400.0)
    exponent = np.floor(x * (1 / _LN2) + 0.5)
    r = x - exponent * _LN2
    t = _TAYLOR
    high = t[5] + r * (t[6] + r * (t[7] + r * (t[8] + r * (t[9] + r * t[10]))))
    series = 1 + r * (1 + r * (t[2] + r * (t[3] + r * (t[4] + r * high))))
    return series * _reinterpret((np.int64(np.int32(exponent)) + 1023) << 52)


@kernel
def write_logs(curve: Floats, logs: Floats) -> None:
    for i in range(logs.size):
        logs[i] = _log(curve[i])


@kernel
def likelihood_gain(old: Floats, new: Floats, power: Floats, count: Floats) -> float:
    """Whittle's log likelihood of the curve `new`, less that of `old`. Both are on a linear scale.

    NaN if either is infinite.
    """
    total = 0.0
    for i in range(old.size):
        inverse = 1 / (old[i] * new[i])
        change = power[i] * (new[i] - old[i]) * inverse
        total += count[i] * (change + _log(old[i] * old[i] * inverse))
    return total


@kernel
def log_tau_prior(tau: float, shape: float, scale: float) -> float:
    """With respect to log tau."""
    return -shape * math.log(tau) - scale / tau if 0 < tau < MOST_TAU else -math.inf


@kernel
def copy(source: Floats, target: Floats, start: int, stop: int) -> None:
    source, target = source[start:stop], target[start:stop]
    for i in range(source.size):
        target[i] = source[i]
