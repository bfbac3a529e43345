"""The rolling posterior of the present spectrum: log S = shape + levels + detail."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from streampsd.conditioning.periodogram import HANN_CORRELATION
from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats
from streampsd.inference.vector_math import exp, log
from streampsd.lines.footprints import Tones
from streampsd.posteriors import detail
from streampsd.posteriors.average import AverageSpectrum
from streampsd.posteriors.derived import band_weights
from streampsd.posteriors.detail import Candidates
from streampsd.posteriors.marginals import NORMAL_SCORES, Marginals
from streampsd.posteriors.outliers import median_bias
from streampsd.posteriors.reference import Reference
from streampsd.posteriors.shape import spline_for
from streampsd.wander.basis import level_grid_for
from streampsd.wander.kalman import JUMP

# These three factors were set on simulations (benchmarks/rolling_simulated.py). Linear
# interpolation between nodes misses this fraction of the wander's variance, times the cube of the
# nodes' spacing in e-folds.
_BETWEEN_NODES = 0.25
# The Kalman filter treats its fitted parameters as exact, and so understates the variance.
_LEVEL_INFLATION = 1.4
# The spline is kept rougher than a smooth floor needs, so its posterior is wider than its error.
_SPLINE_SHARE = 0.75
# A random walk has no stationary variance, so its variance after so many segments is reported.
_WALK_SEGMENTS = 64


@dataclass(frozen=True)
class Rolling:
    average: AverageSpectrum
    plan: Plan
    shape: Floats
    """(bin,): the log of the shape with its lines, on the scale of `average.means`."""
    candidates: Candidates
    log_average: Floats
    """(bin,): shape + detail, at the running mean of the levels."""
    over_floor: Floats
    """(bin,): the log of a line's level over the spline, and zero outside lines."""
    own_variance: Floats
    """(bin,): the part of the variance of log S that only adjacent bins share."""

    @classmethod
    def of(cls, average: AverageSpectrum, plan: Plan) -> "Rolling":
        basis, wander, lines = level_grid_for(plan).at_bins, average.wander, average.shape.lines
        mean_level, counts = basis.curve(wander.mean_levels), average.counts
        smooth = average.shape.log_smooth(spline_for(plan)) - mean_level
        shape = np.where(lines, average.means.logs[0] - median_bias(counts), smooth)
        recent = np.exp((average.means.logs[1:] - shape.astype(np.float32)).clip(-40, 40))
        variances = np.array(
            [average.means.variance(min(m, average.memory)) for m in detail.MEMORIES]
        )
        steady = exp(lines * basis.curve(wander.mean_levels - wander.levels.total), 40)
        candidates = Candidates.of(recent, variances, steady)
        ratio, variance = candidates.averaged(average.scores)
        own = variance + lines * (1 + 0.5 / counts) / counts
        own[average.tones.bins] += average.tones.variance
        log_average = shape + mean_level + log(ratio)
        return cls(average, plan, shape, candidates, log_average, shape - smooth, own)

    def marginals(self) -> Marginals:
        return self._with_levels(*self._levels)

    def forecast(self) -> Marginals:
        """Return the predicted spectrum of the next segment."""
        return self._with_levels(*self.average.wander.levels.next(self.average.wander.model))

    def reference(self, later: AverageSpectrum) -> Reference:
        """Return the reference for the next segment, which is already in `later`.

        The segment itself is used only to see where the tones now are and how the levels moved.
        """
        basis, expected = level_grid_for(self.plan).at_bins, self._levels[0]
        log_psd, log_floor = self._medians(expected, later.tones)
        levels, covariance = later.wander.latest(later.memory / 2)
        # A step is left to the engine, since straight lines between the nodes would blur its edges.
        moves = levels - expected
        wandered = bool(
            (moves**2 < JUMP**2 * self.average.wander.model.process_noise.sum(axis=0)).all()
        )
        lines = self.average.shape.lines.copy()
        lines[later.tones.bins] = True
        return Reference(
            log_psd,
            log_floor,
            self.average.shape.lines if lines.all() else lines,
            max(round(self.average.counts.mean()), 1),
            self._fine_variance,
            basis,
            moves * wandered,
            covariance,
        )

    def wander(self) -> tuple[Floats, Floats]:
        """Return each RMS band's standard deviation of log power, and its time constant in s."""
        model, shares = self.average.wander.model, _band_shares(self.plan)
        walk = model.drift * _WALK_SEGMENTS
        variance = shares @ (model.flicker + model.size + walk)
        logs = model.flicker * math.log(0.5) + walk * math.log(_WALK_SEGMENTS)
        log_memory = shares @ (logs + model.size * np.log(model.memory)) / variance
        return np.sqrt(variance / shares.sum(axis=1)), np.exp(log_memory) * self.plan.duration

    @cached_property
    def _levels(self) -> tuple[Floats, Floats]:
        mean, covariance = self.average.wander.levels.now(self.average.wander.model)
        return mean, _LEVEL_INFLATION * covariance

    @cached_property
    def _fine_variance(self) -> Floats:
        """(bin,): the variance of log S, apart from that of the levels."""
        model, shape = self.average.wander.model, self.average.shape
        grid = level_grid_for(self.plan)
        missed = grid.at_bins.curve(_BETWEEN_NODES * grid.spacing**3 * (model.size + model.flicker))
        smooth = _SPLINE_SHARE * shape.variance(spline_for(self.plan))
        return smooth * ~shape.lines + self.own_variance + missed

    def _medians(self, levels: Floats, tones: Tones) -> tuple[Floats, Floats]:
        """Return the median of log S with and without lines, at `levels` over their mean."""
        log_psd = self.log_average + level_grid_for(self.plan).at_bins.curve(levels)
        log_floor = log_psd - self.over_floor
        log_psd[tones.bins] = np.maximum(tones.log_psd, log_floor[tones.bins])
        return log_psd, log_floor

    def _with_levels(self, mean: Floats, covariance: Floats) -> Marginals:
        basis, shape = level_grid_for(self.plan).at_bins, self.average.shape
        variance = self._fine_variance + basis.variance(covariance)

        def variance_of_sums(weights: Floats) -> Floats:
            return (
                shape.variance_of_sums(spline_for(self.plan), weights * ~shape.lines)
                + HANN_CORRELATION * weights**2 @ self.own_variance
                + basis.variance_of_sums(covariance, weights)
            )

        log_psd = self._medians(mean, self.average.tones)[0] + NORMAL_SCORES * np.sqrt(variance)
        return Marginals(log_psd, variance_of_sums)


@lru_cache
def _band_shares(plan: Plan) -> Floats:
    """Return (band, node): the weight of each level in each RMS band."""
    return level_grid_for(plan).at_bins.sums(band_weights(plan))
