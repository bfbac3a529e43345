"""Whittle's likelihood on Gamma ordinates: -sum(count * (log S + power / S))."""

import math
from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import intrinsic

from streampsd.core.arrays import Floats
from streampsd.inference.protocol import Ordinates

# Sums may be reordered, so that loops vectorise; NaN and infinity keep their meaning.
VECTOR_MATH = {"reassoc", "contract", "nsz"}
_LARGEST_EXPONENT = 600.0
_LN2 = math.log(2)
_TAYLOR = tuple(1 / math.factorial(k) for k in range(12))


def log_likelihood(log_psd: Floats, data: Ordinates) -> Floats:
    """Of each curve in `log_psd`, whose last axis is the cell."""
    exponent = np.minimum(-log_psd, _LARGEST_EXPONENT)
    return -(log_psd + data.power * np.exp(exponent)) @ data.count


def contiguous(data: Ordinates) -> Ordinates:
    """A copy in the one array type that the kernels are compiled for."""
    return Ordinates(*(np.array(a, np.float64) for a in (data.position, data.power, data.count)))


@intrinsic
def _from_bits(_: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(types.float64))

    return types.float64(types.int64), generate


@njit(cache=True, fastmath=VECTOR_MATH, error_model="numpy", nogil=True)
def misfit(log_psd: Floats, power: Floats, count: Floats, slope: Floats) -> float:
    """Minus the log likelihood. Writes its derivative by each log S into `slope`.

    The exponential is 2^n times a polynomial, good to 1e-13: libm's would not vectorise.
    """
    total = 0.0
    t = _TAYLOR
    for i in range(log_psd.size):
        x = min(max(-log_psd[i], -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
        n = np.floor(x * (1 / _LN2) + 0.5)
        r = x - n * _LN2
        high = t[6] + r * (t[7] + r * (t[8] + r * (t[9] + r * (t[10] + r * t[11]))))
        series = 1 + r * (1 + r * (t[2] + r * (t[3] + r * (t[4] + r * (t[5] + r * high)))))
        ratio = power[i] * (series * _from_bits((np.int64(np.int32(n)) + 1023) << 52))  # type: ignore[call-arg]
        total += count[i] * (log_psd[i] + ratio)
        slope[i] = count[i] * (1 - ratio)
    return total
