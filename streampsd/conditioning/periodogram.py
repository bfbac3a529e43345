"""The Hann periodogram, and how much its window correlates neighbouring bins."""

from functools import lru_cache

import numpy as np

from streampsd.core.arrays import Floats

HANN_CORRELATION = 35 / 18
"""N sum(w^4) / sum(w^2)^2: this many neighbouring bins are worth one independent ordinate."""


@lru_cache
def hann(length: int) -> Floats:
    window = np.sin(np.pi * np.arange(length) / length) ** 2
    window.flags.writeable = False
    return window


def periodogram(samples: Floats, rate: float) -> Floats:
    """One-sided, in units squared per hertz, along the last axis, after centring."""
    length = samples.shape[-1]
    spectrum = np.fft.rfft((samples - samples.mean(axis=-1, keepdims=True)) * hann(length))
    return (spectrum.real**2 + spectrum.imag**2) * (2 / (rate * 0.375 * length))
