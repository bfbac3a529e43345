"""The rolling posterior of the present spectrum: log S = shape + levels + detail.

The mean power of recurring bursts is added to that, except in the reference for the next segment.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from streampsd.conditioning.blocks import layout_for
from streampsd.conditioning.periodogram import HANN_CORRELATION
from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats, Ints, Mask, Singles
from streampsd.inference.compiled import kernel
from streampsd.posteriors import detail
from streampsd.posteriors.average import AverageSpectrum
from streampsd.posteriors.derived import band_weights
from streampsd.posteriors.marginals import NORMAL_SCORES, Marginals
from streampsd.posteriors.reference import Reference
from streampsd.posteriors.shape import median_bias, spline_for
from streampsd.wander.basis import interpolated, interpolated_variance, level_grid_for

# These three factors were set on simulations (benchmarks/rolling_simulated.py). Linear
# interpolation between nodes misses this fraction of the wander's variance, times the cube of the
# nodes' spacing in e-folds.
_BETWEEN_NODES = 0.25
# The Kalman filter treats its fitted parameters as exact, and so understates the variance.
_LEVEL_INFLATION = 1.4
# The spline is kept rougher than a smooth floor needs, so its posterior is wider than its error.
_SPLINE_SHARE = 0.75


@dataclass(frozen=True)
class Rolling:
    """The posterior that follows from an average. Arrays are (bin,) unless they say otherwise."""

    average: AverageSpectrum
    plan: Plan
    shape: Floats
    """The log of the shape with its lines, on the scale of `average.means`."""
    candidates: Singles
    """(model, bin): the predictions of the candidate models of `detail`."""
    log_average: Floats
    """The shape plus the detail, at the running mean of the levels."""
    over_floor: Floats
    """The log of a line's level over the spline, and zero outside lines."""
    own_variance: Floats
    """The part of the variance of log S that only adjacent bins share."""
    fine_variance: Floats
    """The variance of log S, apart from that of the levels."""
    count: float
    """The number of independent periodograms in the average, as a mean over the bins."""
    levels: Floats
    """(node,): the present levels, minus their running mean."""
    covariance: Floats
    """(node, node): that of `levels`."""

    @classmethod
    def of(cls, average: AverageSpectrum, plan: Plan) -> "Rolling":
        grid, spline = level_grid_for(plan), spline_for(plan)
        wander, means, fit, tones = average.wander, average.means, average.shape, average.tones
        variances = average.variances()
        missed = _missed_shares(plan) * (wander.model.size + wander.model.flicker)
        terms = np.empty((6, len(fit.lines)))
        smooth = fit.log_smooth(spline), fit.variance(spline)
        lines, points = (fit.lines, means.logs), (grid.at_bins.below, grid.at_bins.share)
        bands = wander.mean_levels, wander.levels.total, missed
        count = _fill_terms(*smooth, *lines, variances[0], *points, *bands, terms)
        shape, log_average, over_floor, steady, own, fine = terms
        predictions = detail.predictions(means.logs[1:], shape, steady)
        detail.add_average(average.scores, predictions, variances[1:], log_average, own)
        if len(tones.bins):
            own[tones.bins] += tones.variance
        fine += own
        levels, covariance = wander.levels.now(wander.model)
        spectra = shape, predictions, log_average, over_floor, own, fine
        return cls(average, plan, *spectra, count, levels, _LEVEL_INFLATION * covariance)

    def marginals(self) -> Marginals:
        return self._with_levels(self.levels, self.covariance)

    def forecast(self) -> Marginals:
        """Return the predicted spectrum of the next segment."""
        return self._with_levels(*self.average.wander.levels.next(self.average.wander.model))

    def reference(self, later: AverageSpectrum) -> Reference:
        """Return the reference for the next segment, which is already in `later`.

        The segment itself is used only to see where the tones now are and how the levels moved.
        """
        basis, lines, tones = (
            level_grid_for(self.plan).at_bins,
            self.average.shape.lines,
            later.tones,
        )
        log_psd = self.log_average + basis.curve(self.levels)
        log_floor = log_psd - self.over_floor
        if len(tones.bins):
            log_psd[tones.bins] = np.maximum(tones.log_psd, log_floor[tones.bins])
            with_tones = lines.copy()
            with_tones[tones.bins] = True
            lines = lines if with_tones.all() else with_tones
        levels, covariance = later.wander.latest(later.memory / 2)
        moves = levels - self.levels
        if np.count_nonzero(np.abs(moves) >= self.average.wander.model.least_jump):
            # A step is left to the engine: straight lines between the nodes would blur its edges.
            moves = np.zeros(len(moves))
        count = max(round(self.count), 1)
        return Reference(
            log_psd, log_floor, lines, count, self.fine_variance, basis, moves, covariance
        )

    def wander(self) -> tuple[Floats, Floats]:
        """Return each RMS band's standard deviation of log power, and its time constant in s."""
        bands = self.average.wander.model.in_bands(_band_shares(self.plan))
        return bands[0], bands[1] * self.plan.duration

    def _with_levels(self, levels: Floats, covariance: Floats) -> Marginals:
        basis, shape, tones = (
            level_grid_for(self.plan).at_bins,
            self.average.shape,
            self.average.tones,
        )
        log_psd = np.empty((len(NORMAL_SCORES), len(self.shape)))
        fine, points = (self.log_average, self.fine_variance), (basis.below, basis.share)
        _fill_quantiles(*fine, *points, levels, covariance, NORMAL_SCORES, log_psd)
        if len(tones.bins):
            median = log_psd[1, tones.bins]
            log_psd[:, tones.bins] += np.maximum(
                tones.log_psd - median, -self.over_floor[tones.bins]
            )

        def variance_of_sums(weights: Floats) -> Floats:
            return (
                shape.variance_of_sums(spline_for(self.plan), weights * ~shape.lines)
                + HANN_CORRELATION * weights**2 @ self.own_variance
                + basis.variance_of_sums(covariance, weights)
            )

        noise, bursts = Marginals(log_psd, variance_of_sums), self.average.bursts
        expected = bursts.expected(self.average.wander.segments) if bursts else None
        return _with_bursts(noise, *expected, self.plan) if expected else noise


def _with_bursts(noise: Marginals, psd: Floats, error: Floats, plan: Plan) -> Marginals:
    """Add to the `noise` the (cell,) mean `psd` of recurring bursts, with its standard `error`."""
    cells, median = layout_for(plan).middle_hz, np.exp(noise.log_psd[1])
    total = median + np.interp(plan.frequencies, cells, psd)
    share, error = median / total, np.interp(plan.frequencies, cells, error) / total
    deviation = np.hypot(share * (noise.log_psd[2] - noise.log_psd[1]) / NORMAL_SCORES[2], error)

    def variance_of_sums(weights: Floats) -> Floats:
        # The same bursts raise all the bins that they reach, so their errors do not cancel.
        return noise.variance_of_sums(weights * share) + (weights @ error) ** 2

    return Marginals(np.log(total) + NORMAL_SCORES * deviation, variance_of_sums)


@lru_cache
def _band_shares(plan: Plan) -> Floats:
    """Return (band, node): the weight of each level in each RMS band. Each band's add up to 1."""
    shares = level_grid_for(plan).at_bins.sums(band_weights(plan))
    return shares / shares.sum(axis=1, keepdims=True)


@lru_cache
def _missed_shares(plan: Plan) -> Floats:
    return _BETWEEN_NODES * level_grid_for(plan).spacing ** 3


@kernel
def _fill_terms(
    spline: Floats,
    spline_variance: Floats,
    lines: Mask,
    means: Singles,
    variance: Floats,
    below: Ints,
    share: Floats,
    mean_levels: Floats,
    levels: Floats,
    missed: Floats,
    out: Floats,
) -> float:
    """Fill `out` (6, bin) as `Rolling.of` unpacks it, without the detail. Return the mean count.

    A line's level is its long mean, and that of any other bin is the spline's.
    """
    shape, log_average, over_floor, steady, own, fine = (
        out[0],
        out[1],
        out[2],
        out[3],
        out[4],
        out[5],
    )
    total = 0.0
    for i in range(spline.size):
        mean_level = interpolated(mean_levels, below[i], share[i])
        shape[i], log_average[i] = spline[i] - mean_level, spline[i]
        over_floor[i] = steady[i] = own[i] = 0.0
        fine[i] = interpolated(missed, below[i], share[i])
        if lines[i]:
            over_floor[i] = means[0, i] - median_bias(variance[i]) - shape[i]
            shape[i] += over_floor[i]
            log_average[i] += over_floor[i]
            steady[i] = mean_level - interpolated(levels, below[i], share[i])
            own[i] = (1 + variance[i] / 2) * variance[i]
        else:
            fine[i] += _SPLINE_SHARE * spline_variance[i]
        total += 1 / variance[i]
    return total / spline.size


@kernel
def _fill_quantiles(
    log_average: Floats,
    fine_variance: Floats,
    below: Ints,
    share: Floats,
    levels: Floats,
    covariance: Floats,
    scores: Floats,
    out: Floats,
) -> None:
    """Fill `out` (3, bin) with the quantiles of log S that have these (3, 1) normal `scores`."""
    for i in range(log_average.size):
        out[1, i] = log_average[i] + interpolated(levels, below[i], share[i])
        out[0, i] = fine_variance[i] + interpolated_variance(covariance, below[i], share[i])
    for i in range(log_average.size):
        deviation = math.sqrt(abs(out[0, i]))
        out[0, i], out[2, i] = (
            out[1, i] + scores[0, 0] * deviation,
            out[1, i] + scores[2, 0] * deviation,
        )
