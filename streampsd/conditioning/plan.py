"""The sizes and frequencies that follow from the settings and a sample rate."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.core.errors import InputError
from streampsd.settings.analysis import Analysis

_FAST_HZ = 1024
_KEPT_HZ = 4096
_USABLE_SHARE = 0.4
_LEAST_SAMPLES = 64
_MOST_SAMPLES = 2**24
_LEAST_BINS = 16


@dataclass(frozen=True)
class Plan:
    sample_rate: float
    """Of the input, in Hz."""
    factor: int
    """Input samples to one analysed sample."""
    length: int
    """Analysed samples in a segment."""
    first_bin: int
    last_bin: int
    antialias: str
    rms_bands: tuple[tuple[float, float], ...]

    @property
    def rate(self) -> float:
        """Of the analysed samples, in Hz."""
        return self.sample_rate / self.factor

    @property
    def segment_samples(self) -> int:
        """Input samples in a segment."""
        return self.length * self.factor

    @property
    def duration(self) -> float:
        return self.segment_samples / self.sample_rate

    @property
    def bins(self) -> slice:
        """The band, as a slice of a segment's real FFT."""
        return slice(self.first_bin, self.last_bin + 1)

    @cached_property
    def frequencies(self) -> Floats:
        return np.arange(self.first_bin, self.last_bin + 1) / self.duration

    def describe(self) -> str:
        rate = f"{self.sample_rate:g} Hz"
        if self.factor > 1:
            rate += f" downsampled to {self.rate:g} Hz"
        low, high = self.frequencies[[0, -1]]
        return f"{rate}, {self.duration:g} s segments, {low:.4g} to {high:.4g} Hz"


def plan_for(settings: Analysis, sample_rate: float) -> Plan:
    """Raises InputError if the settings do not fit the rate."""
    return _plan(
        float(sample_rate),
        settings.segment,
        settings.fmin,
        settings.fmax,
        settings.antialias,
        settings.rms_bands,
    )


@lru_cache(maxsize=256)
def _plan(
    sample_rate: float,
    segment: float | None,
    fmin: float | None,
    fmax: float | None,
    antialias: str,
    rms_bands: tuple[tuple[float, float], ...] | None,
) -> Plan:
    if not 0 < sample_rate < math.inf:
        raise InputError(f"the sample rate must be positive and finite, not {sample_rate:g}")
    if fmax is not None and fmax > sample_rate / 2:
        raise InputError(
            f"fmax ({fmax:g} Hz) is above the Nyquist frequency, {sample_rate / 2:g} Hz"
        )
    fast = sample_rate >= _FAST_HZ
    segment = segment or (4.0 if fast else 1024 / sample_rate)
    if segment * sample_rate > _MOST_SAMPLES:
        raise InputError(
            f"a segment of {segment:g} s at {sample_rate:g} Hz has over {_MOST_SAMPLES} samples"
        )
    samples = round(segment * sample_rate)
    factor = _factor(sample_rate, samples, fmax)
    length = samples // factor
    if length < _LEAST_SAMPLES:
        raise InputError(
            f"a segment of {segment:g} s holds {length} samples; it needs {_LEAST_SAMPLES}"
        )
    duration = samples / sample_rate
    fmax = fmax or min(1600.0 if fast else math.inf, _USABLE_SHARE * sample_rate)
    fmin = fmin or max(20.0 if fast and fmax > 20 else 0.0, 5 / duration)
    # The window spreads the mean over bin 1, and the Nyquist bin is not exponential.
    first = max(math.ceil(fmin * duration - 1e-6), 2)
    last = min(math.floor(fmax * duration + 1e-6), (length - 1) // 2)
    if last - first + 1 < _LEAST_BINS:
        raise InputError(
            f"fmin {fmin:g} to fmax {fmax:g} Hz holds under {_LEAST_BINS} frequencies of a "
            f"{duration:g} s segment; widen the band or lengthen the segment"
        )
    bands = _rms_bands(rms_bands, first / duration, last / duration, 1 / duration)
    return Plan(sample_rate, factor, length, first, last, antialias, bands)


def _factor(sample_rate: float, samples: int, fmax: float | None) -> int:
    """The largest that keeps the band and divides a segment, so that segments stay exact."""
    most = int(sample_rate // max(_KEPT_HZ, (fmax or 0) / _USABLE_SHARE))
    return next((factor for factor in range(most, 1, -1) if samples % factor == 0), 1)


def _rms_bands(
    asked: tuple[tuple[float, float], ...] | None, low: float, high: float, spacing: float
) -> tuple[tuple[float, float], ...]:
    """By default, the band cut at 1, 3, 10, 30 and so on."""
    if asked is None:
        decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        marks = [float(f"{digit}e{decade}") for decade in decades for digit in (1, 3)]
        inner = [mark for mark in marks if low + 2 * spacing < mark < high - 2 * spacing]
        return tuple(pairwise([low, *inner, high]))
    for start, stop in asked:
        if min(stop, high) - max(start, low) < spacing:
            raise InputError(
                f"rms_bands: {start:g} to {stop:g} Hz holds no frequency of the band, "
                f"{low:g} to {high:g} Hz"
            )
    return asked
