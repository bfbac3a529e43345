"""The rolling posterior, which is the spectrum now: log S = shape + levels + detail."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np

from streampsd.conditioning.periodogram import HANN_CORRELATION
from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats
from streampsd.inference.vector_math import exp, log
from streampsd.posteriors import detail
from streampsd.posteriors.derived import band_weights
from streampsd.posteriors.detail import Accounts
from streampsd.posteriors.lines import median_bias
from streampsd.posteriors.marginals import NORMAL_SCORES, Marginals
from streampsd.posteriors.pool import Pool
from streampsd.posteriors.reference import Reference
from streampsd.posteriors.shape import spline_for
from streampsd.wander.hats import hats_for
from streampsd.wander.kalman import JUMP

# Real wander is not straight between our nodes. The hats miss this share of its variance, times
# the cube of their spacing in e-folds.
_BETWEEN_NODES = 0.25
# The filter takes the learned motion for exact, which leaves out this much of the levels' variance.
_UNSURE_MOTION = 1.4
# The spline is kept rougher than a smooth floor needs, so its posterior is wider than its error.
_SPLINE_SHARE = 0.75
# A random walk has no size, so it is reported by how far it goes in this many segments.
_WALK_SEGMENTS = 64


@dataclass(frozen=True)
class Rolling:
    pool: Pool
    plan: Plan
    shape: Floats
    """The log of the shape with its lines, with the levels taken out as they are in the pool."""
    accounts: Accounts
    log_pooled: Floats
    """The log of the shape and its detail, at the pool's mean level."""
    over_floor: Floats
    """The log of each line over the spline, and zero elsewhere."""
    own_variance: Floats
    """Of log S: what each bin shares only with its next neighbours."""

    @classmethod
    def of(cls, pool: Pool, plan: Plan) -> "Rolling":
        hats, wander, lines = hats_for(plan).at_bins, pool.wander, pool.shape.lines
        pooled_level, counts = hats.curve(wander.taken_out), pool.counts
        smooth = pool.shape.log_smooth(spline_for(plan)) - pooled_level
        shape = np.where(lines, pool.means.logs[0] - median_bias(counts), smooth)
        recent = np.exp((pool.means.logs[1:] - shape.astype(np.float32)).clip(-40, 40))
        variances = np.array([pool.means.variance(min(m, pool.memory)) for m in detail.MEMORIES])
        steady = exp(lines * hats.curve(wander.taken_out - wander.levels.total), 40)
        accounts = Accounts.of(recent, variances, steady)
        ratio, variance = accounts.averaged(pool.scores)
        own = variance + lines * (1 + 0.5 / counts) / counts
        tones, _, doubt = pool.tones.now()
        own[tones] += doubt
        log_pooled = shape + pooled_level + log(ratio)
        return cls(pool, plan, shape, accounts, log_pooled, shape - smooth, own)

    def marginals(self) -> Marginals:
        return self._with_levels(*self._levels)

    def forecast(self) -> Marginals:
        """The spectrum of the next segment."""
        return self._with_levels(*self.pool.wander.levels.next(self.pool.wander.motion))

    def reference(self, periodogram: Floats, later: Pool) -> Reference:
        """For the next segment, given its `periodogram` and the `later` pool that took it in.

        Those tell only which pure tones have jumped, and how the levels have moved.
        """
        hats, expected = hats_for(self.plan).at_bins, self._levels[0]
        log_psd, log_floor = self._medians(expected, periodogram)
        levels, covariance = later.wander.latest(later.memory / 2)
        # A step is left to the engine, since straight lines between the nodes would blur its edges.
        moves = levels - expected
        wandered = bool((moves**2 < JUMP**2 * self.pool.wander.motion.kicks.sum(axis=0)).all())
        return Reference(
            exp(log_psd),
            exp(log_floor),
            self.pool.shape.lines,
            max(round(self.pool.counts.mean()), 1),
            self._fine_variance,
            hats.curve(moves * wandered),
            hats.variance(covariance),
            partial(hats.variance_of_sums, covariance),
        )

    def wander(self) -> tuple[Floats, Floats]:
        """The standard deviation of the log power, and its memory in seconds, in the RMS bands."""
        motion, shares = self.pool.wander.motion, _band_shares(self.plan)
        walk = motion.drift * _WALK_SEGMENTS
        variance = shares @ (motion.flicker + motion.size + walk)
        logs = motion.flicker * math.log(0.5) + walk * math.log(_WALK_SEGMENTS)
        log_memory = shares @ (logs + motion.size * np.log(motion.memory)) / variance
        return np.sqrt(variance / shares.sum(axis=1)), np.exp(log_memory) * self.plan.duration

    @cached_property
    def _levels(self) -> tuple[Floats, Floats]:
        mean, covariance = self.pool.wander.levels.now(self.pool.wander.motion)
        return mean, _UNSURE_MOTION * covariance

    @cached_property
    def _fine_variance(self) -> Floats:
        """Of log S, but for the levels."""
        motion, shape = self.pool.wander.motion, self.pool.shape
        hats = hats_for(self.plan)
        missed = hats.at_bins.curve(
            _BETWEEN_NODES * hats.spacing**3 * (motion.size + motion.flicker)
        )
        smooth = _SPLINE_SHARE * shape.variance(spline_for(self.plan))
        return smooth * ~shape.lines + self.own_variance + missed

    def _medians(self, levels: Floats, periodogram: Floats | None = None) -> tuple[Floats, Floats]:
        """Of log S at these levels over the pool's: with its lines, and without."""
        log_psd = self.log_pooled + hats_for(self.plan).at_bins.curve(levels)
        log_floor = log_psd - self.over_floor
        tones, power, _ = self.pool.tones.now(periodogram)
        log_psd[tones] = np.maximum(power, log_floor[tones])
        return log_psd, log_floor

    def _with_levels(self, mean: Floats, covariance: Floats) -> Marginals:
        hats, shape = hats_for(self.plan).at_bins, self.pool.shape
        variance = self._fine_variance + hats.variance(covariance)

        def variance_of_sums(weights: Floats) -> Floats:
            return (
                shape.variance_of_sums(spline_for(self.plan), weights * ~shape.lines)
                + HANN_CORRELATION * weights**2 @ self.own_variance
                + hats.variance_of_sums(covariance, weights)
            )

        log_psd = self._medians(mean)[0] + NORMAL_SCORES * np.sqrt(variance)
        return Marginals(log_psd, variance_of_sums)


@lru_cache
def _band_shares(plan: Plan) -> Floats:
    """(band, node)"""
    return hats_for(plan).at_bins.sums(band_weights(plan))
