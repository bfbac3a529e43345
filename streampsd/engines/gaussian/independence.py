"""Independence Metropolis-Hastings for a spline whose posterior is nearly Gaussian.

The model is that of `engines.logspline`: log S = B c, and c ~ N(0, Q^-1) with Q on a grid. The
proposal is a mixture of one Gaussian in c for each grid point. It does not depend on the chain's
state, so all proposals are drawn and scored at once, in loops that vectorise.

A segment's periodogram over the rolling PSD is nearly flat, and over 90% of the proposals are
accepted. If few are, or the chain does not converge soon, there is no result, and the caller runs
`transport`'s sampler instead.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from streampsd.core.arrays import Floats, Ints, Singles
from streampsd.inference import banded
from streampsd.inference.bases import SplineBasis
from streampsd.inference.compiled import kernel
from streampsd.inference.diagnostics import MOST_RHAT, worst_ess_and_rhat
from streampsd.inference.laplace import energy
from streampsd.inference.protocol import Diagnostics, Engine, Fit, Ordinates
from streampsd.inference.vector_math import single_exp, vector_exp, vector_log, vector_sqrt

_DRAWS_PER_ESS = 1.75
"""The first batch has this many draws for each unit of ESS, which is enough three times in four."""
_LANES = 64
"""A batch is a multiple of this many draws, so that its vector loops have no remainder."""
_MOST_BATCHES = 3
_LEAST_ACCEPTANCE = 0.7
"""With fewer proposals accepted, Hamiltonian moves are cheaper and explore the tails better."""
_MOST_VALUES = 2**20
"""The most numbers (draws times cells) in the first batch, to bound memory."""

_MOST_ITERATIONS = 12
_LONGEST_STEP = 1.0
"""The largest change of a coefficient in one Newton step."""
_TOLERANCE = 0.5
"""Newton's method stops after a step that raises the log posterior by less than this."""
_MOST_VARIANCE = 1.0
"""Where log S is less certain than this, the data hardly count, and a fit allows for this much."""
_UNIFORM_SHARE = 0.002
"""This share of the proposals is spread evenly over the grid, in case an evidence is too low."""
_ANGLES, _LEAST_UNIFORM = 2.0**22, 2.0**-32
_SINE_TAYLOR = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(7))


class _Mixture(NamedTuple):
    """The proposal. The first axis of each array is the grid point."""

    means: Floats
    factors: Floats
    """The Cholesky factor of each Gaussian's precision matrix, as `banded.cholesky` stores it."""
    cumulative: Floats
    """The cumulative sum of the mixture's weights, from which a draw picks its Gaussian."""
    offsets: Floats
    """The part of log(posterior / proposal) that depends on the point alone."""


def independence_fit(
    engine: Engine,
    data: Ordinates,
    basis: SplineBasis,
    precisions: Floats,
    constants: Floats,
    rng: np.random.Generator,
) -> Fit | None:
    """Draws log S, in single precision, until the ESS is the engine's. Gives None if that fails.

    `precisions` is Q as an array (point, coefficient, 4), and `constants` is log det Q / 2.
    """
    cells, burn_in = data.power.size, engine.burn_in
    batch = _whole_lanes(burn_in + _DRAWS_PER_ESS * engine.ess)
    if batch > min(engine.max_sweeps, _MOST_VALUES // cells):
        return None
    points, size = precisions.shape[:2]
    mixture = _Mixture(
        np.empty((points, size)), np.empty((points, size, 4)), np.empty(points), np.empty(points)
    )
    model = basis.first, basis.values, data.power, data.count
    scratch = np.empty((4, cells)), np.zeros((3, size))
    if not _fit_mixture(*model, precisions, constants, *mixture, *scratch):
        return None

    # The chain's state is its log weight, and then its curve.
    state, accepted = np.empty(1 + cells), 0
    state[0] = -math.inf
    draws: Any = None
    for _ in range(_MOST_BATCHES):
        uniforms, log_weights = rng.random((2 + (size + 1) // 2, batch)), np.empty(batch)
        coefficients = np.empty((size + 1, batch), np.float32)
        curves = np.empty((cells + 1, batch), np.float32)
        _box_muller(uniforms[2:], coefficients)
        _propose(precisions, *mixture, uniforms[0], coefficients, log_weights)
        _add_likelihood(*model, coefficients, curves, log_weights)
        accepted += _accept(log_weights, uniforms[1], burn_in, state, curves)
        kept = curves[:cells, burn_in:]
        draws = kept.copy() if draws is None else np.concatenate((draws, kept), axis=1)
        burn_in, length = 0, draws.shape[1]
        if accepted < _LEAST_ACCEPTANCE * length:
            break
        (ess, rhat), sweeps = worst_ess_and_rhat(draws.T), engine.burn_in + length
        if ess >= engine.ess and rhat <= MOST_RHAT:
            return Fit(draws.T, Diagnostics(ess, rhat, accepted / length, (), sweeps, True), {})
        batch = _whole_lanes(length * min(1.15 * engine.ess / max(ess, 1.0) - 1, 1.0))
        if batch <= 0 or sweeps + batch > engine.max_sweeps:
            break
    return None


def _whole_lanes(draws: float) -> int:
    return _LANES * math.ceil(draws / _LANES)


@kernel
def _fit_mixture(
    first: Ints,
    values: Floats,
    power: Floats,
    count: Floats,
    precisions: Floats,
    constants: Floats,
    means: Floats,
    factors: Floats,
    cumulative: Floats,
    offsets: Floats,
    by_cell: Floats,
    by_coefficient: Floats,
) -> bool:
    """Fills the four arrays of a `_Mixture`, and returns whether every fit converged.

    Each Gaussian is a variational fit, which allows for the skew of Whittle's likelihood. It is
    Laplace's fit with the power multiplied by exp(v / 2), where v is the variance of log S. Each
    starts from the mean and variance of the one before, so one Newton step is usually enough. The
    last two arguments are scratch space, the second of zeros.
    """
    curve, slope, variance, inflated = by_cell[0], by_cell[1], by_cell[2], by_cell[3]
    c, gradient, step = by_coefficient[0], by_coefficient[1], by_coefficient[2]
    for i in range(power.size):
        variance[i], inflated[i] = 0.0, power[i]
    best = -math.inf
    for point in range(len(precisions)):
        precision, factor = precisions[point], factors[point]
        level = log_det = gain = math.nan
        for _ in range(_MOST_ITERATIONS):
            level = energy(first, values, inflated, count, precision, c, curve, slope, gradient)
            for i in range(count.size):
                slope[i] = count[i] - slope[i]
                level -= slope[i] * variance[i] / 2
            for j in range(c.size):
                step[j] = gradient[j]
                for d in range(4):
                    factor[j, d] = precision[j, d]
            banded.add_gram(first, values, slope, factor)
            log_det = banded.cholesky(factor)
            banded.solve_lower(factor, step)
            banded.solve_upper(factor, step)
            gain, longest = 0.0, _LONGEST_STEP
            for j in range(c.size):
                gain += step[j] * gradient[j] / 2
                longest = max(longest, abs(step[j]))
            for j in range(c.size):
                c[j] -= step[j] * (_LONGEST_STEP / longest)
                means[point, j] = c[j]
            if gain < _TOLERANCE:
                break
        if not gain < _TOLERANCE:
            return False
        offsets[point] = constants[point] - log_det
        cumulative[point] = offsets[point] - level + gain  # For now, the log evidence.
        best = max(best, cumulative[point])
        if point + 1 < len(precisions):
            covariance = factors[point + 1]  # It is not in use yet.
            banded.invert(factor, covariance)
            banded.expand_variance(first, values, covariance, variance)
            for i in range(power.size):
                variance[i] = min(variance[i], _MOST_VARIANCE)
                inflated[i] = power[i] * vector_exp(variance[i] / 2)
    total = reached = 0.0
    for point in range(len(precisions)):
        cumulative[point] = math.exp(cumulative[point] - best)
        total += cumulative[point]
    for point in range(len(precisions)):
        share = (1 - _UNIFORM_SHARE) * cumulative[point] / total + _UNIFORM_SHARE / len(precisions)
        offsets[point] -= math.log(share)
        reached += share
        cumulative[point] = reached
    return total < math.inf


@kernel
def _box_muller(uniforms: Floats, normals: Singles) -> None:
    """Makes two rows of standard normals from each row of `uniforms`, faster than NumPy does.

    A uniform's first 22 bits give the angle, and its other 31 the radius.
    """
    for row in range(len(uniforms)):
        source, cosines, sines = uniforms[row], normals[2 * row], normals[2 * row + 1]
        for i in range(source.size):
            scaled = source[i] * _ANGLES
            whole = np.floor(scaled)
            radius = vector_sqrt(-2 * vector_log(max(scaled - whole, _LEAST_UNIFORM)))
            # The series is for the sine of half the angle, and unlike `math.sin` it vectorises.
            x = math.pi * ((whole + 0.5) / _ANGLES - 0.5)
            t, square = _SINE_TAYLOR, x * x
            high = t[3] + square * (t[4] + square * (t[5] + square * t[6]))
            sine = x * (1 + square * (t[1] + square * (t[2] + square * high)))
            cosines[i] = radius * (1 - 2 * sine * sine)
            sines[i] = radius * 2 * sine * vector_sqrt(1 - sine * sine)


@kernel
def _propose(
    precisions: Floats,
    means: Floats,
    factors: Floats,
    cumulative: Floats,
    offsets: Floats,
    uniforms: Floats,
    coefficients: Singles,
    log_weights: Floats,
) -> None:
    """Turns standard normal `coefficients` (coefficient, draw) into draws from the mixture.

    It writes log(prior / proposal) into `log_weights`.
    """
    for draw in range(log_weights.size):
        point = 0
        for other in range(cumulative.size - 1):
            point += cumulative[other] < uniforms[draw]
        # One pass from the last row up solves L' x = z and sums c' Q c / 2. The terms that a row
        # leaves for the three above it are in s1 to s3 for L, and in t1 to t3 for Q.
        factor, precision, total = factors[point], precisions[point], offsets[point]
        s1 = s2 = s3 = t1 = t2 = t3 = 0.0
        for back in range(len(factor)):
            j = max(len(factor) - 1 - back, 0)
            z = np.float64(coefficients[j, draw])
            x = (z - s1) * factor[j, 0]
            s1, s2, s3 = s2 + factor[j, 1] * x, s3 + factor[j, 2] * x, factor[j, 3] * x
            c = means[point, j] + x
            total += z * z / 2 - c * (precision[j, 0] * c / 2 + t1)
            t1, t2, t3 = t2 + precision[j, 1] * c, t3 + precision[j, 2] * c, precision[j, 3] * c
            coefficients[j, draw] = c
        log_weights[draw] = total


@kernel
def _add_likelihood(
    first: Ints,
    values: Floats,
    power: Floats,
    count: Floats,
    coefficients: Singles,
    curves: Singles,
    log_weights: Floats,
) -> None:
    """Writes log S into `curves` (cell + 1, draw), and adds its log likelihood to `log_weights`.

    The likelihood is measured from that of S = power, which keeps the sums small enough for single
    precision. The last row of `curves` is scratch space.
    """
    misfit, one, limit = curves[power.size], np.float32(1), np.float32(80)
    for draw in range(misfit.size):
        misfit[draw] = 0
    for i in range(power.size):
        curve, c = curves[i], coefficients[first[i] :]
        b0, b1 = np.float32(values[i, 0]), np.float32(values[i, 1])
        b2, b3 = np.float32(values[i, 2]), np.float32(values[i, 3])
        weight, log_power = np.float32(count[i]), np.float32(math.log(max(power[i], 1e-30)))
        for draw in range(misfit.size):
            curve[draw] = b0 * c[0, draw] + b1 * c[1, draw] + b2 * c[2, draw] + b3 * c[3, draw]
            excess = log_power - curve[draw]
            misfit[draw] += weight * (single_exp(min(max(excess, -limit), limit)) - one - excess)
    for draw in range(misfit.size):
        log_weights[draw] -= misfit[draw]


@kernel
def _accept(
    log_weights: Floats, uniforms: Floats, burn_in: int, state: Floats, curves: Singles
) -> int:
    """Makes a chain of the proposals in `curves`: a rejected one is replaced by the one before.

    `state` holds the log weight and the curve from which the chain starts, and is left with those
    at its end. Returns how many proposals were accepted after the first `burn_in`.
    """
    accepted, cells = 0, state.size - 1
    for draw in range(log_weights.size):
        gain = log_weights[draw] - state[0]
        if gain >= 0 or uniforms[draw] < math.exp(gain):
            state[0] = log_weights[draw]
            accepted += draw >= burn_in
        else:
            for i in range(cells):
                curves[i, draw] = curves[i, draw - 1] if draw else state[i + 1]
    for i in range(cells):
        state[i + 1] = curves[i, -1]
    return accepted
