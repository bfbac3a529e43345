"""The sizes and frequencies that follow from the settings and a sample rate."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import count, pairwise
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field

from streampsd.core.arrays import Floats
from streampsd.core.errors import InputError
from streampsd.core.saved import Key
from streampsd.settings.analysis import Analysis

# From this rate on, the defaults are those of a gravitational-wave detector.
_FAST_HZ = 1024
_DETECTOR_SECONDS = 4.0
_DETECTOR_FMIN, _DETECTOR_FMAX = 20.0, 1600.0
_KEPT_HZ = 4096
_DEFAULT_SAMPLES = 1024
# Anti-alias filters, ours and a digitiser's, are flat up to this share of the rate.
_USABLE_SHARE = 0.4
# The window spreads the mean over bin 1, and what lies below the band over the next few.
_LOWEST_BIN, _LOWEST_CLEAN_BIN = 2, 5
_LEAST_SAMPLES = 64
_MOST_SAMPLES = 2**24
_LEAST_BINS = 16
# From one sample in 30 million years to beyond any digitiser. Far outside, PSDs overflow.
_SLOWEST_HZ, _FASTEST_HZ = 1e-15, 1e15
# In bins. It keeps a limit that falls on a bin inside the band, whatever the rounding.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Plan:
    """How a channel's samples become segments, and which Fourier bins are analysed."""

    sample_rate: Annotated[float, Key("sample_rate")]
    """The input's rate, in Hz."""
    factor: Annotated[int, Key("factor")]
    """This many input samples make one analysed sample."""
    length: Annotated[int, Key("length")]
    """A segment holds this many analysed samples."""
    first_bin: Annotated[int, Key("first_bin")]
    last_bin: Annotated[int, Key("last_bin")]
    antialias: Annotated[str, Key("antialias")]
    rms_bands: Annotated[tuple[tuple[float, float], ...], Key("rms_bands")]

    def __hash__(self) -> int:
        # Dozens of caches are looked up by the plan in each segment, so this is kept cheap.
        return hash(self.sample_rate) + self.last_bin

    @property
    def rate(self) -> float:
        """The rate of the analysed samples, in Hz."""
        return self.sample_rate / self.factor

    @property
    def segment_samples(self) -> int:
        """A segment holds this many input samples."""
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


class GridAnalysis(Analysis):
    """Settings together with a fact about the stored rows, which a dump leaves out."""

    keeps_short_segment: bool = Field(default=False, exclude=True)
    """Whether the monitor has rows from a release whose default segment ignored fmin."""

    @classmethod
    def of(cls, settings: Analysis, **changes: object) -> Self:
        """Copy `settings` with these changes, without validating them again."""
        values = dict(settings) | changes
        return cls.model_construct(settings.model_fields_set | changes.keys(), **values)


def plan_for(settings: Analysis, sample_rate: float) -> Plan:
    """Raises InputError if the settings do not fit the rate."""
    plan = _plan(
        float(sample_rate),
        settings.segment,
        settings.fmin,
        settings.fmax,
        settings.antialias,
        settings.rms_bands,
        settings.snapshots,
        not (isinstance(settings, GridAnalysis) and settings.keeps_short_segment),
    )
    (low, high), slack = plan.frequencies[[0, -1]], 1 / plan.duration
    for limit in settings.limits:
        # The RMS of only a part of a limit's band would be too low, and give a false all-clear.
        if limit.band and not low - slack <= limit.band[0] < limit.band[1] <= high + slack:
            raise InputError(
                f"the limit {limit.name!r}, {limit.band[0]:g} to {limit.band[1]:g} Hz, reaches "
                f"outside the band, {low:g} to {high:g} Hz; move it, or set fmin and fmax"
            )
        if limit.band and min(limit.band[1], high) - max(limit.band[0], low) < slack:
            raise InputError(f"the limit {limit.name!r} is narrower than a bin, {slack:g} Hz")
    return plan


def keeping_grid(settings: Analysis, stored: Mapping[str, Any]) -> Analysis:
    """Return settings under which a monitor keeps the segment length of its stored rows.

    `stored` holds the attributes of its newest group. This matters only for rows from a release
    whose default segment ignored `fmin`, and only until `segment` or `fmin` is edited.
    """
    before, rate = stored.get("settings", {}), stored.get("sample_rate")
    if not rate or settings.segment or before.get("segment") or before.get("fmin") != settings.fmin:
        return settings
    samples = round(stored["segment_seconds"] * rate)
    if samples != _default_samples(rate) or _reaches(settings.fmin, samples / rate):
        return settings
    # A subclass carries more, such as the response, which must be kept.
    kind = type(settings) if isinstance(settings, GridAnalysis) else GridAnalysis
    return kind.of(settings, keeps_short_segment=True)


def unreached_fmin(settings: Analysis, plan: Plan) -> str:
    """A warning if the segment is too short for `fmin`, or else an empty text."""
    if settings.fmin is None or _reaches(settings.fmin, plan.duration):
        return ""
    wanted = _LOWEST_CLEAN_BIN / settings.fmin
    advice = f"set segment (--segment) to {wanted:g} s"
    if wanted * plan.sample_rate > _MOST_SAMPLES:
        advice = f"a segment holds at most {_MOST_SAMPLES} samples, so decimate the data first"
    elif settings.segment is None:
        advice = f"the monitor keeps the grid of its rows; to leave it, {advice}"
    return (
        f"fmin is {settings.fmin:g} Hz, but a segment of {plan.duration:g} s reaches down only "
        f"to {plan.frequencies[0]:.4g} Hz: {advice}"
    )


def unused_band(settings: Analysis, plan: Plan) -> str:
    """A note if the default band leaves out most of what was sampled, or else an empty text."""
    top, nyquist = plan.frequencies[-1], plan.sample_rate / 2
    if settings.fmax is not None or settings.strain or top >= nyquist / 2:
        return ""
    return (
        f"the default band ends at {top:g} Hz, of the {nyquist:.8g} Hz that were sampled; "
        f"for more, set fmax, as with --fmax {_USABLE_SHARE * plan.sample_rate:.8g}"
    )


@lru_cache(maxsize=256)
def _plan(
    sample_rate: float,
    segment: float | None,
    fmin: float | None,
    fmax: float | None,
    antialias: str,
    rms_bands: tuple[tuple[float, float], ...] | None,
    snapshots: bool,
    may_lengthen: bool,
) -> Plan:
    if not 0 < sample_rate < math.inf:
        raise InputError(f"the sample rate must be positive and finite, not {sample_rate:g}")
    if not _SLOWEST_HZ <= sample_rate <= _FASTEST_HZ:
        raise InputError(
            f"a sample rate of {sample_rate:g} Hz is outside {_SLOWEST_HZ:g} to {_FASTEST_HZ:g} "
            "Hz; check its unit"
        )
    if fmax is not None and fmax > sample_rate / 2:
        raise InputError(
            f"fmax ({fmax:g} Hz) is above the Nyquist frequency, {sample_rate / 2:g} Hz"
        )
    if segment and segment * sample_rate > _MOST_SAMPLES:
        raise InputError(
            f"a segment of {segment:g} s at {sample_rate:g} Hz has over {_MOST_SAMPLES} samples"
        )
    samples = round(segment * sample_rate) if segment else _default_samples(sample_rate)
    if samples < _LEAST_SAMPLES:
        raise InputError(
            f"a segment of {segment:g} s holds {samples} samples; it needs {_LEAST_SAMPLES}"
        )
    if fmin and may_lengthen and not segment and not _reaches(fmin, samples / sample_rate):
        samples = _samples_for(sample_rate, fmin, fmax)
        # The band then starts on the last bin that is not above fmin.
        fmin = max(math.floor(fmin * samples / sample_rate + _ROUNDING), 1) * sample_rate / samples
    duration = samples / sample_rate
    low, high = _limits(sample_rate, duration, fmin, fmax, snapshots)
    factor = _factor(sample_rate, samples, high)
    length = samples // factor
    first, last = _bins(low, high, duration)
    last = min(last, (length - 1) // 2)  # The Nyquist bin is not exponential.
    if last - first + 1 < _LEAST_BINS:
        raise InputError(
            f"fmin {low:g} to fmax {high:g} Hz holds under {_LEAST_BINS} frequencies of a "
            f"{duration:g} s segment; widen the band or lengthen the segment"
        )
    bands = _rms_bands(rms_bands, first / duration, last / duration, 1 / duration)
    return Plan(sample_rate, factor, length, first, last, antialias, bands)


def _default_samples(sample_rate: float) -> int:
    if _FAST_HZ <= sample_rate <= _MOST_SAMPLES / _DETECTOR_SECONDS:
        return round(_DETECTOR_SECONDS * sample_rate)
    return _DEFAULT_SAMPLES


def _reaches(fmin: float | None, duration: float) -> bool:
    """Whether `fmin` is among the usable bins, and the band starts at most a fifth above it."""
    if fmin is None:
        return True
    cycles, (first, _) = fmin * duration, _bins(fmin, fmin, duration)
    return cycles >= _LOWEST_BIN - _ROUNDING and first <= (1 + 1 / _LOWEST_CLEAN_BIN) * cycles


def _samples_for(sample_rate: float, fmin: float, fmax: float | None) -> int:
    """Return the shortest segment with `fmin` on a usable bin, enough bins and a fast FFT."""
    width = (fmax or math.inf) - fmin
    least = sample_rate * max(_LOWEST_CLEAN_BIN / fmin, _LEAST_BINS / width)
    if least >= _MOST_SAMPLES:
        return _MOST_SAMPLES
    # With a factor of 8, the blocks in which changes are sought tile the segment evenly.
    return 8 * next(n for n in count(math.ceil(least / 8 - _ROUNDING)) if is_smooth(n))


def is_smooth(number: int) -> bool:
    """Whether it has no prime factor above 5."""
    return pow(30, number.bit_length(), number) == 0


def _limits(
    sample_rate: float, duration: float, fmin: float | None, fmax: float | None, snapshots: bool
) -> tuple[float, float]:
    """Return the band in Hz. A fast stream gets that of a GW detector, if it holds enough bins."""
    fast, clean = sample_rate >= _FAST_HZ and not snapshots, _LOWEST_CLEAN_BIN / duration
    high = fmax or _USABLE_SHARE * sample_rate
    low = fmin or max(_DETECTOR_FMIN if fast and high > _DETECTOR_FMIN else 0.0, clean)
    first, last = _bins(low, _DETECTOR_FMAX, duration)
    if fast and fmax is None and last - first + 1 >= _LEAST_BINS:
        high = min(high, _DETECTOR_FMAX)
    return low, high


def _bins(low: float, high: float, duration: float) -> tuple[int, int]:
    first = max(math.ceil(low * duration - _ROUNDING), _LOWEST_BIN)
    return first, math.floor(high * duration + _ROUNDING)


def _factor(sample_rate: float, samples: int, fmax: float) -> int:
    """Return the largest downsampling factor that keeps the band and divides the segment evenly."""
    most = int(sample_rate // max(_KEPT_HZ, fmax / _USABLE_SHARE))
    most = min(most, samples // _LEAST_SAMPLES)
    return next((factor for factor in range(most, 1, -1) if samples % factor == 0), 1)


def _rms_bands(
    asked: tuple[tuple[float, float], ...] | None, low: float, high: float, spacing: float
) -> tuple[tuple[float, float], ...]:
    """Check the bands that were asked for, or else cut the band at 1, 3, 10, 30 Hz and so on."""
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
