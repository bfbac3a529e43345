"""Samples on their way from a feed to a monitor's step."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from numbers import Real
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from streampsd.core.arrays import Floats
from streampsd.core.errors import InputError


class Continuity(IntEnum):
    """What the source of a chunk knows about samples missing just before it.

    A file reader has seen every timestamp, but passes on only one for each chunk. From those alone,
    a gap could be taken for a slow clock, or a rounded timestamp for a gap. The journal stores
    these numbers, so they never change. It has room for values up to 127.
    """

    UNKNOWN = 0
    """The timestamps decide."""
    CONTIGUOUS = 1
    """No sample is missing, although the timestamp may be a little off."""
    AFTER_GAP = 2
    """Samples are missing."""


@dataclass(frozen=True)
class Chunk:
    """Evenly spaced samples of one channel, of any real type and length, as a feed got them."""

    channel: str
    gps_start: float
    sample_rate: float
    samples: NDArray[Any]
    observing: bool = True
    continuity: Continuity = Continuity.UNKNOWN

    @property
    def seconds(self) -> float:
        return len(self.samples) / self.sample_rate

    @property
    def gps_end(self) -> float:
        return self.gps_start + len(self.samples) / self.sample_rate

    def part(self, first: int, stop: int | None = None) -> "Chunk":
        """The samples from index `first` up to `stop`, with their own start time."""
        gps = self.gps_start + first / self.sample_rate
        return replace(self, gps_start=gps, samples=self.samples[first:stop])

    def parts(self, size: int) -> Iterator["Chunk"]:
        """Cut it into chunks of at most `size` samples."""
        return (self.part(first, first + size) for first in range(0, len(self.samples), size))


@dataclass(frozen=True)
class Segment:
    """One segment of finite samples from an unbroken run.

    It holds no later data, so its row is the same whether or not the stream goes on.
    """

    run_gps: float
    """The GPS time of the run's first sample, counted back from this segment at `sample_rate`."""
    first_sample: int
    """The index of its first sample within the run, which is a multiple of the segment length."""
    sample_rate: float
    samples: Floats
    history: Floats
    """The half segment before `samples`. Empty at the start of a run."""
    observing: bool = True
    clipped: bool = False
    """Whether some samples lie on a limit of the sensor's range."""
    drift: float = 0.0
    """The fraction by which its timestamps span more time than `sample_rate` implies."""

    @property
    def gps_start(self) -> float:
        return self.run_gps + self.first_sample / self.sample_rate

    @property
    def gps_end(self) -> float:
        return self.run_gps + (self.first_sample + len(self.samples)) / self.sample_rate


def unpacked(
    series: Any, sample_rate: float | None, gps_start: float | None
) -> tuple[NDArray[Any], float | None, float | None]:
    """Return (samples, rate in Hz, GPS start). A gwpy TimeSeries supplies what is not given."""
    if hasattr(series, "t0") and hasattr(series, "sample_rate"):
        sample_rate = series.sample_rate.to_value("Hz") if sample_rate is None else sample_rate
        gps_start = series.t0.to_value("s") if gps_start is None else gps_start
    if np.ma.isMaskedArray(series):
        series = np.ma.filled(series.astype(float), np.nan)
    try:
        samples = np.asarray(series)
    except ValueError:
        raise InputError("the samples must be one row of real numbers") from None
    if samples.ndim != 1 or samples.dtype.kind not in "fiu":
        raise InputError(
            "the samples must be one row of real numbers, "
            f"not {samples.dtype} of shape {samples.shape}"
        )
    return samples if samples.itemsize <= 8 else samples.astype(float), sample_rate, gps_start


def timed_samples(series: Any, sample_rate: Any) -> tuple[NDArray[Any], float, float]:
    """Return (samples, rate in Hz, start in seconds) of an array or a gwpy TimeSeries.

    The rate is required, and must agree with a TimeSeries's own. An array starts at 0.
    """
    samples, own, start = unpacked(series, None, None)
    rate: Any = sample_rate.to_value("Hz") if hasattr(sample_rate, "to_value") else sample_rate
    if rate is None and own is None:
        raise InputError("give sample_rate, or a gwpy TimeSeries")
    if rate is not None and not (isinstance(rate, Real) and 0 < float(rate) < math.inf):
        raise InputError(f"the sample rate must be a positive and finite number, not {rate!r}")
    if rate and own and not math.isclose(rate, own, rel_tol=1e-9):
        raise InputError(f"the series is sampled at {own:g} Hz, but sample_rate is {rate:g}")
    return samples, float(own or cast(float, rate)), float(start or 0)
