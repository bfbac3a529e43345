"""The check of a whole series that a user hands in."""

import math
from numbers import Real
from typing import Any

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.core.errors import InputError

_LARGEST = 1e130
"""The square of a larger sample, summed over a series, could overflow."""


def checked_series(x: Any, sample_rate: float | None, least: int) -> tuple[Floats, float]:
    """Returns the samples and their rate in Hz, or raises InputError.

    The rate is a gwpy TimeSeries's own, else `sample_rate`, else 1. The series needs `least`
    samples.
    """
    rate = _rate(x, sample_rate)
    samples = _numbers(x)
    if samples.ndim != 1:
        raise InputError(f"the series must have one dimension, not the shape {samples.shape}")
    if samples.size < least:
        raise InputError(f"the series has {samples.size} samples; it needs at least {least}")
    bad = np.flatnonzero(~np.isfinite(samples))
    if bad.size:
        raise InputError(
            f"the series holds NaN, infinite or masked samples: {bad.size}, "
            f"the first at index {bad[0]}"
        )
    if samples.min() == samples.max():
        raise InputError(f"the series is constant ({samples[0]:g}), so it has no spectrum")
    if not 1 / _LARGEST < (size := np.abs(samples).max()) < _LARGEST:
        raise InputError(f"the series reaches {size:.1g}, whose power no float holds; rescale it")
    return samples, rate


def checked_seed(seed: Any) -> int:
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"the seed must be a whole number from 0 up, not {seed!r}")
    return int(seed)


def _numbers(x: Any) -> Floats:
    try:
        array = np.asanyarray(x if np.ma.isMaskedArray(x) else np.asarray(x))
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        return np.ma.filled(array.astype(np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"the series must be an array of real numbers: {error}") from None


def _rate(x: Any, given: Any) -> float:
    given = _hertz(given)
    if given is not None and not (isinstance(given, Real) and 0 < float(given) < math.inf):
        raise InputError(f"the sample rate must be a positive and finite number, not {given!r}")
    own = _hertz(getattr(x, "sample_rate", None))
    if own is None:
        return 1.0 if given is None else float(given)
    if given is not None and not math.isclose(given, own, rel_tol=1e-9):
        raise InputError(f"the series is sampled at {own:g} Hz, but sample_rate is {given:g}")
    return float(own)


def _hertz(rate: Any) -> Any:
    return rate.to_value("Hz") if hasattr(rate, "to_value") else rate
