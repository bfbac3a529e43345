"""What a monitor makes of one segment."""

from dataclasses import dataclass, field
from enum import IntFlag

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.core.events import Event

QUANTILES = (0.05, 0.5, 0.95)


class Flag(IntFlag):
    """The bits of a row's `flags`. Their values are stored, so they never change."""

    COLD = 1
    TRANSIENT = 2
    CHANGE = 4
    UNCONVERGED = 8
    NOT_OBSERVING = 16
    SHED = 32
    CLIPPED = 64


@dataclass(frozen=True)
class Row:
    """Spectra are one-sided, in log10 of input units squared per hertz."""

    gps_start: float
    log10_psd: Floats
    """(quantile, frequency): this segment alone."""
    log10_rolling_psd: Floats
    """(quantile, frequency): the clean segments since the last change."""
    ess: float
    rhat: float
    swap_rate: float
    """The least over neighbouring temperatures. NaN without tempering."""
    pool_segments: int
    flags: Flag
    change_probability: float
    band_rms: Floats
    """(quantile, band), in input units, from the segment posterior."""
    bns_range_mpc: Floats
    """(quantile,), from the rolling posterior. NaN unless the channel is strain."""
    wander_sd: Floats = field(default_factory=lambda: np.empty(0))
    """(band,): the standard deviation by which the natural log of each band's power wanders."""
    wander_seconds: Floats = field(default_factory=lambda: np.empty(0))
    """(band,): the time in which that wander loses its memory, by a factor of e."""


@dataclass(frozen=True)
class Result:
    row: Row
    events: tuple[Event, ...]
    sample_rate: float
    """Of the input, in Hz."""
    frequencies: Floats
    log10_periodogram: Floats
