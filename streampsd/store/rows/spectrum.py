"""One posterior spectrum, as a store gives it back, and its means over bands."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.core.bins import BinGroups
from streampsd.core.rows import Flag

Posterior = Literal["rolling", "segment"]


@dataclass(frozen=True)
class Spectrum:
    frequencies: Floats
    log10_psd: Floats
    """The log10 of the one-sided PSD, as (quantile, frequency)."""
    gps_start: float
    gps_end: float
    posterior: Posterior
    pool_segments: int
    flags: Flag
    unit: str = ""
    """The unit of the samples behind this spectrum, or nothing if it is not known."""

    def median_on(self, frequencies: Floats) -> Floats:
        """Interpolate the median log10 PSD to other frequencies, with NaN outside its own."""
        return np.interp(frequencies, self.frequencies, self.log10_psd[1], np.nan, np.nan)

    def band_means(self, edges: Floats) -> Floats:
        """The mean of the median log10 PSD in each band. NaN outside the frequencies."""
        return band_means(self.frequencies, self.log10_psd[1], edges)

    def band_powers(self, edges: Floats) -> Floats:
        """The mean of the median PSD in each band, in which a tone counts with all its power."""
        return band_means(self.frequencies, 10 ** self.log10_psd[1].astype(float), edges)


@dataclass(frozen=True)
class LogBands(BinGroups):
    """Groups of bins that are equally wide in log frequency, with their centres in Hz."""

    centres: Floats

    @classmethod
    def over(cls, frequencies: Floats, most: int) -> "LogBands":
        edges = np.geomspace(frequencies[0], frequencies[-1], most + 1)[:-1]
        starts = np.unique(np.searchsorted(frequencies, edges))
        groups = BinGroups.starting_at(starts, len(frequencies))
        return cls(groups.starts, groups.sizes, groups.mean(frequencies))

    def asd(self, log10_psd: Floats) -> Floats:
        """Turn a (..., bin) log10 PSD into a (..., band) ASD. Averaging power preserves lines."""
        return np.sqrt(self.mean(10.0 ** np.asarray(log10_psd, dtype=float)))


def band_means(frequencies: Floats, values: Floats, edges: Floats) -> Floats:
    """A band holds its lower edge and not its upper. One between two bins is interpolated."""
    groups = BinGroups.between(frequencies, edges)
    means = groups.mean(values)
    if (empty := groups.sizes == 0).any():
        centres = (edges[:-1] + edges[1:])[empty] / 2
        means[empty] = np.interp(centres, frequencies, values, left=np.nan, right=np.nan)
    return means
