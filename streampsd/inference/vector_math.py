"""Fast exp and log, for the inner loops of kernels and for whole spectra.

They use bit manipulation and a polynomial, which the compiler can vectorise. Without AVX-512, NumPy
calls the C library for each double instead, at four times the cost.
"""

import math
from typing import Any

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.inference.compiled import kernel

_LN2 = math.log(2)
_TAYLOR = tuple(1 / math.factorial(k) for k in range(12))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_SINGLE_TAYLOR = tuple(np.float32(term) for term in _TAYLOR[:7])
_SINGLE_ATANH = tuple(np.float32(2 / k) for k in (1, 3, 5, 7))
_SINGLE_ROOT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.int32))
_WIDEST, _LEAST_NORMAL = 700.0, float(np.finfo(float).smallest_normal)


def exp(logs: Floats, bound: float = _WIDEST) -> Floats:
    """The exponential of each value, after clipping it to [-bound, bound]."""
    out = np.empty(logs.shape)
    _exp(logs.ravel(), float(bound), out.ravel())
    return out


def log(values: Floats) -> Floats:
    """The natural log of each value. Zero is treated as the smallest normal float."""
    out = np.empty(values.shape)
    _log(values.ravel(), out.ravel())
    return out


@kernel
def vector_exp(x: float) -> float:
    """The exponential of x, good to 1e-13. The caller keeps x between -700 and 700."""
    exponent = np.floor(x * (1 / _LN2) + 0.5)
    r = x - exponent * _LN2
    t = _TAYLOR
    high = t[6] + r * (t[7] + r * (t[8] + r * (t[9] + r * (t[10] + r * t[11]))))
    series = 1 + r * (1 + r * (t[2] + r * (t[3] + r * (t[4] + r * (t[5] + r * high)))))
    return series * np.int64((np.int64(np.int32(exponent)) + 1023) << 52).view(np.float64)


@kernel
def vector_log(x: float) -> float:
    """The natural logarithm of a positive number that is not subnormal, good to 1e-13."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    z = (mantissa - 1) / (mantissa + 1)
    s = z * z
    tail = 2 / 9 + s * (2 / 11 + s * (2 / 13 + s * (2 / 15)))
    return np.int32(exponent) * _LN2 + z * (2 + s * (2 / 3 + s * (2 / 5 + s * (2 / 7 + s * tail))))


@kernel
def vector_sqrt(x: float) -> float:
    """The square root of |x|. Without `abs`, the compiler calls the C library for each value."""
    return math.sqrt(abs(x))


@kernel
def single_exp(x: float | np.float32) -> float:
    """`vector_exp` in single precision, which is twice as fast. The caller keeps |x| below 87."""
    single = np.float32(x)
    exponent = np.floor(single * np.float32(1 / _LN2) + np.float32(0.5))
    r = single - exponent * np.float32(_LN2)
    t = _SINGLE_TAYLOR
    series = t[0] + r * (t[1] + r * (t[2] + r * (t[3] + r * (t[4] + r * (t[5] + r * t[6])))))
    return series * np.int32((np.int32(exponent) + 127) << 23).view(np.float32)


@kernel
def single_log(x: float | np.floating[Any]) -> np.float32:
    """`vector_log` in single precision."""
    bits = np.float32(x).view(np.int32)
    exponent = np.int32(bits - _SINGLE_ROOT_HALF_BITS) >> 23
    mantissa = np.int32(bits - (exponent << 23)).view(np.float32)
    z = (mantissa - np.float32(1)) / (mantissa + np.float32(1))
    s, t = z * z, _SINGLE_ATANH
    return np.float32(np.int32(exponent)) * np.float32(_LN2) + z * (
        t[0] + s * (t[1] + s * (t[2] + s * t[3]))
    )


@kernel
def _exp(logs: Floats, bound: float, out: Floats) -> None:
    for i in range(out.size):
        out[i] = vector_exp(min(max(logs[i], -bound), bound))


@kernel
def _log(values: Floats, out: Floats) -> None:
    for i in range(out.size):
        out[i] = vector_log(max(values[i], _LEAST_NORMAL))
