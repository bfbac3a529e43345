"""The level of the noise floor in each half octave: the mean log power, without the lines."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from streampsd.changes.levels import model
from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats, Ints, Mask
from streampsd.inference.compiled import kernel
from streampsd.inference.vector_math import log

# The variance of the log of an exponential variable, times 1.65 for the Hann window's correlation.
_BIN_VARIANCE = math.pi**2 / 6 * 1.65
# The median of an exponential variable has this log, less the mean log.
_MEDIAN_OVER_MEAN = math.log(math.log(2)) + np.euler_gamma
_REACH = model.FLOOR_BINS // 2


@dataclass(frozen=True, eq=False)
class HalfOctaves:
    edges: Ints
    """(band + 1,): as indices of the plan's frequencies."""
    hertz: Floats
    """(band + 1,): the same edges in Hz."""
    bins: Ints
    """(band,): how many frequencies each holds."""

    def levels(self, periodogram: Floats) -> Floats:
        """(band,): the mean log of a periodogram, with its lines replaced by the floor."""
        return self._floor_means(log(periodogram), _MEDIAN_OVER_MEAN)

    def expected_levels(self, log_psd: Floats) -> Floats:
        """(band,): the mean of `levels` in noise whose PSD has this natural log."""
        return self._floor_means(log_psd, 0.0) - np.euler_gamma

    @lru_cache(maxsize=1024)  # noqa: B019 (`half_octaves` keeps each instance anyway.)
    def error(self, segments: int) -> Floats:
        """(band,): the standard error of a median of so many levels of steady Gaussian noise."""
        return np.sqrt(_BIN_VARIANCE / self.bins / segments * (math.pi / 2 if segments > 2 else 1))

    def shares(self, f_low: float, f_high: float) -> Floats:
        """(band,): the share of each half octave that lies between two frequencies."""
        return np.diff(self.hertz.clip(f_low, f_high)) / np.diff(self.hertz)

    def span(self, bands: Mask) -> tuple[float, float]:
        """The lowest and the highest frequency of some half octaves."""
        chosen = np.flatnonzero(bands)
        return float(self.hertz[chosen[0]]), float(self.hertz[chosen[-1] + 1])

    def mean(self, levels: Floats, bands: Mask) -> float:
        """The mean over all the frequencies of some half octaves."""
        return float(levels[bands] @ self.bins[bands] / self.bins[bands].sum())

    @cached_property
    def _first_peak(self) -> int:
        """The lowest bins span whole half octaves, so a peak among them is no narrow line."""
        return int(self.edges[np.argmax(self.bins > _REACH)])

    def _floor_means(self, logs: Floats, median_bias: float) -> Floats:
        padded, peaks = np.empty(len(logs) + 2 * _REACH), np.zeros(len(logs) + 2, bool)
        means = np.empty(len(self.bins))
        _floor_means(logs, self._first_peak, median_bias, self.edges, padded, peaks, means)
        return means


@kernel
def _floor_means(
    logs: Floats,
    first: int,
    median_bias: float,
    edges: Ints,
    padded: Floats,
    peaks: Mask,
    means: Floats,
) -> None:
    """Average each band, with the running median in place of a peak and its two neighbours.

    Peaks are sought from bin `first` on. A value tops the median if it tops over half of the
    window, so the median itself is needed only at the few peaks. `padded` and `peaks` are scratch.
    """
    height, inner = math.log(model.LINE_CONTRAST) + median_bias, padded[_REACH:]
    for index in range(_REACH):
        padded[index], padded[-1 - index] = logs[0], logs[-1]
    for index in range(len(logs)):
        inner[index] = logs[index]
    for index in range(len(logs)):
        tops = _count_below(padded, index, logs[index] - height) > _REACH
        peaks[index + 1] = tops & (index >= first)
    for band in range(len(means)):
        total = 0.0
        for index in range(np.uint64(edges[band]), np.uint64(edges[band + 1])):
            value = logs[index]
            if peaks[index] | peaks[index + 1] | peaks[index + 2]:
                value = -math.inf
                for each in padded[index : index + model.FLOOR_BINS]:
                    if each > value and _count_below(padded, index, each) <= _REACH:
                        value = each
                value -= median_bias
            total += value
        means[band] = total / (edges[band + 1] - edges[band])


@kernel
def _count_below(values: Floats, start: int, level: float) -> int:
    """The number of values below a level, among `FLOOR_BINS` of them from `start` on."""
    count = 0
    for offset in range(model.FLOOR_BINS):
        count += values[np.uint64(start + offset)] < level
    return count


@lru_cache
def half_octaves(plan: Plan) -> HalfOctaves:
    """They are counted down from the top of the band, and the narrow ones are joined."""
    count, edges = len(plan.frequencies), [len(plan.frequencies)]
    while edges[-1] > 0:
        edge = min(round((plan.first_bin + edges[-1]) / 2**0.5) - plan.first_bin, count)
        edge = min(edge, edges[-1] - model.LEAST_BINS)
        # A remainder of under half a band joins the lowest band.
        edges.append(edge if edge >= max(model.LEAST_BINS, plan.first_bin // 5) else 0)
    rising = np.array(edges[::-1])
    hertz = (plan.first_bin + rising - 0.5) / plan.duration
    hertz[[0, -1]] = plan.frequencies[[0, -1]]
    return HalfOctaves(rising, hertz, np.diff(rising))


def run_around(index: int, bands: Mask) -> Mask:
    """The band `index`, and the unbroken run of `bands` on either side of it."""
    breaks = np.cumsum(~bands & (np.arange(len(bands)) != index))
    return (breaks == breaks[index]) & (bands | (np.arange(len(bands)) == index))


def with_neighbours(bands: Mask) -> Mask:
    return np.convolve(bands, [1, 1, 1])[1:-1] > 0
