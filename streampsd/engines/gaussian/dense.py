"""Gaussian priors on the coefficients of a dense basis for log S: Laplace fit and exact sampler."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from streampsd.core.arrays import Floats
from streampsd.engines.gaussian.transport import TransportSampler, proposal_chances
from streampsd.inference.newton import LONGEST_STEP, MOST_HALVINGS, least_curvature
from streampsd.inference.protocol import Ordinates
from streampsd.inference.whittle import misfit

_MOST_ITERATIONS = 100
_PILOT_ROUNDS = 4


@dataclass(frozen=True)
class DenseFit:
    """The Gaussian at the mode of the coefficients' posterior."""

    mode: Floats
    hessian: Floats
    """This is the Hessian of minus the log posterior."""
    factor: Floats
    """This is the Hessian's lower Cholesky factor."""
    log_evidence: float


def fit_dense(
    design: Floats,
    power: Floats,
    count: Floats,
    variances: Floats,
    start: Floats | None = None,
    tolerance: float = 1e-6,
) -> DenseFit:
    """The Laplace fit of log S = design @ b, where the b are independent N(0, variances)."""
    slope = np.empty(power.size)

    def energy(b: Floats) -> float:
        return misfit(design @ b, power, count, slope) + float((b / variances) @ b) / 2

    if start is None:
        weighted = design.T * (count * (power > 0))
        normal = weighted @ design + np.diag(1 / variances)
        start = lapack.dpotrs(_cholesky(normal), weighted @ _log_power(power), lower=1)[0]
    b, level, damping = start, energy(start), 0.0
    for _ in range(_MOST_ITERATIONS):
        scaled = design * np.sqrt(np.maximum(count - slope, damping * count))[:, None]
        hessian = scaled.T @ scaled + np.diag(1 / variances)
        gradient, factor = slope @ design + b / variances, _cholesky(hessian)
        step = lapack.dpotrs(factor, gradient, lower=1)[0]
        if not step @ gradient / 2 > tolerance:
            break
        longest = np.abs(design @ step).max()
        step *= LONGEST_STEP / max(longest, LONGEST_STEP)
        for _ in range(MOST_HALVINGS):
            if (reached := energy(b - step)) < level:
                break
            step /= 2
        else:
            break
        b, level, damping = b - step, reached, least_curvature(longest)
    log_det = np.log(factor.diagonal()).sum() + np.log(variances).sum() / 2
    return DenseFit(b, hessian, factor, float(-level - log_det))


def _cholesky(matrix: Floats) -> Floats:
    """Factors the matrix, after adding to its diagonal if rounding has cost it its rank."""
    factor, failed = lapack.dpotrf(matrix, lower=1)
    if failed:
        return np.asarray(np.linalg.cholesky(matrix + np.diag(1e-10 * matrix.diagonal())), float)
    return factor


def _log_power(power: Floats) -> Floats:
    return np.log(np.where(power > 0, power, 1.0))


@dataclass(frozen=True)
class DensePrior:
    """log S = level + amplitude * (a curve with one of several covariances, less its mean).

    It is held in coordinates y, with log S = y @ curves, in which the expected information of the
    data is the identity. Each covariance is then diagonal along its own axes, for every amplitude
    and temperature at once. The first coordinate is the level.
    """

    curves: Floats
    """(coordinate, cell): the log S that one unit of each coordinate makes."""
    axes: Floats
    """(shape, axis, coordinate): a *shape* is one of the covariances."""
    roots: Floats
    """(shape, axis): the prior's standard deviations at amplitude 1."""
    amplitudes: Floats
    log_chances: Floats
    """These are the log prior probabilities of the amplitudes. Shapes are equally likely."""

    def gains(self, shape: int, amplitude: Floats | float) -> Floats:
        """The prior's standard deviations along a shape's axes, as an array (..., axis)."""
        gains = np.multiply.outer(amplitude, self.roots[shape])
        gains[..., 0] = self.roots[shape, 0]
        return gains

    def at(self, point: int) -> tuple[int, Floats]:
        """The shape and the gains at one point of the grid of shapes and amplitudes."""
        shape, amplitude = divmod(point, self.amplitudes.size)
        return shape, self.gains(shape, self.amplitudes[amplitude])


def dense_prior(
    design: Floats,
    covariances: Floats,
    count: Floats,
    level_sd: float,
    amplitudes: Floats,
    log_chances: Floats,
) -> DensePrior:
    """Puts a prior on the coefficients of `design` into the coordinates of `DensePrior`.

    `design` is (cell, column), and `covariances` is (shape, column, column).
    """
    weights = count + 1e-3 * count.mean() + 1e-6
    centred = design - weights @ design / weights.sum()
    information, vectors = np.linalg.eigh((centred.T * weights) @ centred)
    seen = information > 1e-12 * information[-1]
    root, vectors = np.sqrt(information[seen]), vectors[:, seen]
    whiten = (vectors * root) @ vectors.T
    variances, directions = np.linalg.eigh(whiten @ covariances @ whiten)
    shapes, size = len(covariances), design.shape[1] + 1
    axes, roots = np.zeros((shapes, size, size)), np.empty((shapes, size))
    axes[:, 0, 0], roots[:, 0] = 1, level_sd * np.sqrt(weights.sum())
    axes[:, 1:, 1:], roots[:, 1:] = directions.swapaxes(1, 2), np.sqrt(np.maximum(variances, 0))
    level = np.full(count.size, weights.sum() ** -0.5)
    curves = np.ascontiguousarray(np.vstack([level, (vectors / root) @ vectors.T @ centred.T]))
    return DensePrior(curves, axes, roots, amplitudes, log_chances)


class DenseMap:
    """The posterior if the data were one observation of y, `target`, with variance 1 / beta.

    A chain's coefficients are standard normal under the prior.
    """

    def __init__(self, prior: DensePrior, data: Ordinates, target: Floats, beta: float) -> None:
        self._prior, self._beta, self._targets = prior, beta, prior.axes @ target
        volumes, misses = [], []
        for shape, targets in enumerate(self._targets):
            precisions = 1 + beta * prior.gains(shape, prior.amplitudes) ** 2
            volumes.append(prior.log_chances - np.log(precisions).sum(axis=1) / 2)
            misses.append((1 / precisions) @ targets**2 * beta / 2)
        self.chances = proposal_chances(np.ravel(volumes) - np.ravel(misses))
        offsets = np.ravel(volumes) - np.log(self.chances)
        arrays = (prior.curves, prior.axes, prior.roots, prior.amplitudes, self._targets)
        self.model = None, (*arrays, float(beta), data.power, beta * data.count, offsets)

    def to_z(self, point: int, coefficients: Floats) -> Floats:
        axes, mean, sd = self._gaussian(point)
        return ((axes @ coefficients - mean) / sd) @ axes

    def from_z(self, point: int, z: Floats) -> Floats:
        axes, mean, sd = self._gaussian(point)
        return (mean + sd * (axes @ z)) @ axes

    def _gaussian(self, point: int) -> tuple[Floats, Floats, Floats]:
        shape, gains = self._prior.at(point)
        variances = 1 / (1 + self._beta * gains**2)
        mean = variances * self._beta * gains * self._targets[shape]
        return self._prior.axes[shape], mean, np.sqrt(variances)


class DenseSampler(TransportSampler):
    """The sampler of every engine whose prior is a `DensePrior`."""

    def __init__(self, prior: DensePrior, data: Ordinates) -> None:
        super().__init__(data.power.size, len(prior.curves))
        self._prior, self._data = prior, data
        self._target = self._pilot()

    def approximate(self, beta: float) -> DenseMap:
        return DenseMap(self._prior, self._data, self._target, beta)

    def prior(self, rng: np.random.Generator) -> Floats:
        prior = self._prior
        shape = int(rng.integers(len(prior.axes)))
        chances = np.exp(prior.log_chances)
        gains = prior.gains(shape, rng.choice(prior.amplitudes, p=chances / chances.sum()))
        return (gains * rng.standard_normal(gains.size)) @ prior.axes[shape] @ prior.curves

    def _pilot(self) -> Floats:
        """Expands the likelihood about the mode of the most probable point, found by turns."""
        prior, power, count = self._prior, self._data.power, self._data.count
        target = prior.curves @ (count * _log_power(power))
        slope, last = np.empty(power.size), None
        for _ in range(_PILOT_ROUNDS):
            guess = DenseMap(prior, self._data, target, 1.0)
            point = int(guess.chances.argmax())
            if last is not None and guess.chances[last] > guess.chances[point] / 2:
                break
            shape, gains = prior.at(point)
            kept = gains > min(1e-3, gains[0] / 2)
            axes = prior.axes[shape, kept]
            design = (axes @ prior.curves).T
            y = fit_dense(design, power, count, gains[kept] ** 2, tolerance=0.01).mode @ axes
            misfit(y @ prior.curves, power, count, slope)
            target, last = y - prior.curves @ slope, point
        return target
