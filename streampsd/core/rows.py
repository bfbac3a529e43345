"""What a monitor makes of one segment."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntFlag

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.core.events import Event
from streampsd.core.line import Line

QUANTILES = (0.05, 0.5, 0.95)


class Flag(IntFlag):
    """The bits of a row's `flags`. Their values are stored, so they never change.

    Example:
        >>> import numpy as np, streampsd
        >>> noise = np.random.default_rng(0).standard_normal(8 * 256)
        >>> results = streampsd.Monitor("pump", sample_rate=256, segment=4).push(noise)
        >>> [streampsd.Flag.COLD in result.row.flags for result in results]
        [True, False]
    """

    COLD = 1
    """There was no rolling PSD before this row, so both posteriors rest on its segment alone."""
    TRANSIENT = 2
    """The segment holds a transient, or a large step that has yet to last."""
    CHANGE = 4
    """A change was raised with this row."""
    UNCONVERGED = 8
    """The segment posterior's sampler missed its target."""
    NOT_OBSERVING = 16
    """The sensor was not observing, so nothing was learnt from the segment."""
    SHED = 32
    """Samples were dropped before this row, because the daemon could not keep up."""
    CLIPPED = 64
    """Some samples lie on a limit of the sensor's range."""


@dataclass(frozen=True)
class Row:
    """One segment's spectra and figures.

    Spectra are one-sided, in log10 of input units squared per hertz. An axis of quantiles holds
    the 5, 50 and 95% points.

    Example:
        >>> import numpy as np, streampsd
        >>> noise = np.random.default_rng(0).standard_normal(64 * 256)
        >>> row = streampsd.Monitor("pump", sample_rate=256, segment=4).push(noise)[-1].row
        >>> row.gps_start, row.pool_segments, row.log10_rolling_psd.shape
        (60.0, 16, (3, 405))
    """

    gps_start: float
    """The time of the segment's first sample."""
    log10_psd: Floats
    """(quantile, frequency): this segment alone."""
    log10_rolling_psd: Floats
    """(quantile, frequency): the spectrum now, transients aside, from this and earlier segments."""
    ess: float
    """The least effective sample size of the segment posterior. Infinite if it was not sampled."""
    rhat: float
    """The greatest split R-hat of the segment posterior."""
    swap_rate: float
    """The lowest swap acceptance rate between neighbouring temperatures. NaN without tempering."""
    pool_segments: int
    """How many segments the shape of the rolling PSD rests on."""
    flags: Flag
    """The bits of `Flag` that hold for this row."""
    change_probability: float
    """The posterior probability of a step in the last 13 segments, or since the last change."""
    band_rms: Floats
    """(quantile, band), in input units, from the segment posterior."""
    bns_range_mpc: Floats
    """(quantile,), from the rolling posterior. NaN unless the channel is strain."""
    wander_sd: Floats = field(default_factory=lambda: np.empty(0))
    """(band,): the standard deviation by which the natural log of each band's power wanders."""
    wander_seconds: Floats = field(default_factory=lambda: np.empty(0))
    """(band,): the time in which that wander loses its memory, by a factor of e."""
    mean: float = math.nan
    """The mean of the segment's samples as they came, before any gain or response."""


@dataclass(frozen=True)
class Whitened:
    """Some whitened samples: noise of variance 1, with no power outside the monitor's band.

    Example:
        >>> import numpy as np, streampsd
        >>> noise = np.random.default_rng(0).standard_normal(12 * 256)
        >>> white = streampsd.Monitor("pump", 256, segment=4, whiten=True).push(noise)[-1].whitened
        >>> white.gps_start, white.sample_rate, len(white.samples)
        (7.0, 256.0, 1024)
    """

    gps_start: float
    """The time of the first sample. Whitening shifts nothing in time."""
    sample_rate: float
    """In Hz. A channel that the monitor downsamples is whitened at the lower rate."""
    samples: Floats
    """(sample,): in standard deviations of the noise."""


@dataclass(frozen=True)
class Snippet:
    """Up to half a segment of whitened data around a transient or an alarm."""

    gps: float
    """The time of the event."""
    snr: float | None
    """The transient's signal-to-noise ratio, or None for an alarm."""
    band: tuple[float, float]
    """The lowest and the highest frequency that were whitened, in Hz."""
    data: Whitened


@dataclass(frozen=True)
class Result:
    """What a monitor gives for one segment.

    Example:
        >>> import numpy as np, streampsd
        >>> noise = np.random.default_rng(0).standard_normal(4 * 256)
        >>> (result,) = streampsd.Monitor("pump", sample_rate=256, segment=4).push(noise)
        >>> result.frequencies[[0, -1]].tolist(), result.events
        ([1.25, 102.25], ())
    """

    row: Row
    """The spectra and figures, as the store keeps them."""
    events: tuple[Event, ...]
    """Those that were raised with this segment. They may have happened earlier."""
    sample_rate: float
    """The input's rate, in Hz."""
    frequencies: Floats
    """The frequencies of the spectra, in Hz."""
    log10_periodogram: Floats
    """(frequency,): the segment's own periodogram, in the units of the spectra."""
    whitened: Whitened | None = None
    """With the setting `whiten`, the samples that follow those of the last result. They end a
    quarter segment before this segment does. None if the row is cold or not observing."""
    snippets: tuple[Snippet, ...] = ()
    """The whitened data around recent transients and alarms, which a store keeps. Each has the
    event's `gps`, and `data`, a `Whitened`. One that is cut short comes again when it is whole."""
    lines: Sequence[Line] = ()
    """The catalogue of lines after this segment, by frequency. Empty while it is not observing."""
