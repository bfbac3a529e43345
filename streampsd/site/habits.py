"""What a channel's band power usually does: it wanders, and each slot measures it with noise.

The wander is a first-order autoregression. Every test of `explain` is a regression of a channel's
levels on some shape in time, by generalised least squares under this model. Two series that wander
correlate by chance, and a band that wanders shifts by itself. The model allows for both.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg.lapack import dpttrf, dpttrs
from scipy.special import log_ndtr

from streampsd.core.arrays import Floats, Mask

# The share of the wander that lasts into the next slot, and the variance that a slot adds to it
# over that of the noise. They run from steady noise to a random walk.
_KEPT, _ADDED = np.array(list(product((0.6, 0.85, 0.95, 0.99), np.geomspace(0.002, 20, 9)))).T
# Models within this of the best log likelihood fit as well. The most restless of them is taken.
_AS_GOOD = 0.5
# The store rounds spectra by about this much, so no band is steadier.
_LEAST_NOISE = 0.002


@dataclass(frozen=True)
class Habits:
    """One model for each band. Variances are in units of that band's noise."""

    kept: Floats
    added: Floats

    @classmethod
    def fit(cls, levels: Floats, known: Mask) -> "Habits":
        """Fits (slot, band) levels by restricted likelihood.

        An event is left in. Were it taken out, any slow drift across it would pass for a step.
        """
        both = np.column_stack([levels, np.ones(len(levels))])
        weighed, pivots = cls(_KEPT, _ADDED)._solve(both, known)
        log_det = np.log(pivots).sum(axis=1) + len(known) * np.log(_ADDED) - np.log1p(-(_KEPT**2))
        squares, sums = np.einsum("sb,msb->mb", both, weighed), weighed.sum(axis=1)
        left = floored(squares[:, :-1] - sums[:, :-1] ** 2 / sums[:, -1:], known)
        fits = -0.5 * ((known.sum() - 1) * np.log(left) + log_det[:, None] + np.log(sums[:, -1:]))
        restless = np.where(fits >= fits.max(axis=0) - _AS_GOOD, (_ADDED * _KEPT)[:, None], 0)
        chosen = np.argmax(restless, axis=0)
        return cls(_KEPT[chosen], _ADDED[chosen])

    def weigh(self, shapes: Floats, known: Mask) -> Floats:
        """Each band's inverse covariance times (slot, shape) values, as (band, slot, shape)."""
        return self._solve(shapes, known)[0]

    def residuals(self, levels: Floats, known: Mask, shapes: Floats) -> tuple[Floats, Floats]:
        """Each band without its fit to the shapes, and that weighed. Both are (band, slot, 1)."""
        return self.without(levels.T[:, :, None], known, shapes)

    def without(self, values: Floats, known: Mask, shapes: Floats) -> tuple[Floats, Floats]:
        """The same for (band, slot, column) values, each under its own band's model."""
        weighed = self.weigh(shapes, known)
        effects = shapes.T @ weighed + 1e-9 * np.eye(shapes.shape[1])
        left = values - shapes @ np.linalg.solve(effects, weighed.mT @ values)
        return left, self.weigh(left, known)

    def _solve(self, values: Floats, known: Mask) -> tuple[Floats, Floats]:
        """The weighed values and each model's pivots.

        The wander's precision is tridiagonal, so all the models are one tridiagonal system.
        """
        models, slots, columns = len(self.kept), len(known), values.shape[-1]
        diagonal = ((1 + self.kept**2) / self.added)[:, None] + known
        diagonal[:, :: slots - 1] -= (self.kept**2 / self.added)[:, None]
        beside = np.repeat(-self.kept / self.added, slots)
        beside[slots - 1 :: slots] = 0
        pivots, lower, _ = dpttrf(diagonal.ravel(), beside[:-1])
        # With the slots side by side in memory, LAPACK copies nothing and sums over them are quick.
        seen = np.empty((columns, models, slots))
        seen.transpose(1, 2, 0)[:] = values
        seen *= known
        wander = dpttrs(pivots, lower, seen.reshape(columns, -1).T)[0].T.reshape(seen.shape)
        wander *= known
        seen -= wander
        return seen.transpose(1, 2, 0), pivots.reshape(models, slots)


def floored(squares: Floats, known: Mask) -> Floats:
    """A sum of squared residuals, kept from zero for a band that never moves."""
    return np.maximum(squares, known.sum() * _LEAST_NOISE**2)


def log_chances(sigmas: Floats, freedom: float, expected_sign: float) -> Floats:
    """The log of how likely so large a Student's t is by chance, with its sign allowed for.

    A driver mostly moves the same way as what it drives, so that side gets most of the allowance.
    """
    # This is the Gaussian deviate that is about as rare as Student's t.
    deviates = np.sqrt((freedom - 0.5) * np.log1p(sigmas**2 / freedom))
    share = 0.5 + 0.35 * np.sign(sigmas) * expected_sign
    chances: Floats = log_ndtr(-deviates) - np.log(share)
    return chances
