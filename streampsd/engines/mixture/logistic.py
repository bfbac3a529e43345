"""Moves for a mixture whose weights are logistic normal, with precision phi * P.

The first K - 1 log masses are `axes @ y`. In y both P and the likelihood's information are
diagonal, so for any phi and temperature a Gaussian fit costs nothing, and z standardises y by it.
The last log mass is tied to the others only by the ridge in P, and may sink hundreds of e-folds
below them: it moves on its own.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from streampsd.core.arrays import Floats, Ints
from streampsd.engines.mixture.densities import (
    FLOOR,
    MOST_TAU,
    copy,
    likelihood_gain,
    log_tau_prior,
    write_logs,
)
from streampsd.inference import banded
from streampsd.inference.compiled import kernel

MOST_PHI = 1e8
"""The paper's hyperprior is almost flat in log phi. Beyond this the weights no longer change."""

_GUESS_SD = 1.5


class Model(NamedTuple):
    first: Ints
    values: Floats
    """The densities, laid out as in `bases.SplineBasis`."""
    power: Floats
    counts: Floats
    axes: Floats
    inverse: Floats
    stiffness: Floats
    """The diagonal of P in y."""
    information: Floats
    pull: Floats
    """The fit to the log likelihood is pull * y - information * y^2 / 2."""
    ones: Floats
    centre: Floats
    """The prior mean of y is ones * (the last log mass) + centre."""
    last_guess: float
    last_mean: float
    """Roughly where the data put the last log mass, and where the prior does."""
    tau_shape: float
    tau_scale: float
    delta_shape: float
    delta_rate: float


class Work(NamedTuple):
    """Row 0 is the chain, row 1 the proposal and row 2 scratch. y ends in the last log mass."""

    y: Floats
    curve: Floats
    masses: Floats
    vectors: Floats

    @classmethod
    def for_model(cls, model: Model) -> "Work":
        size = model.ones.size + 1
        curves = np.zeros((3, model.power.size))
        return cls(np.zeros((2, size)), curves, np.zeros((3, size)), np.zeros((5, size - 1)))


@kernel
def sweep(
    model: Model,
    work: Work,
    rng: Generator,
    beta: float,
    steps: float,
    log_masses: Floats,
    phi: float,
    log_psd: Floats,
) -> tuple[float, int]:
    """One sweep for each row of `log_psd`. Returns phi, and how many paths were accepted."""
    y, accepted = work.y[0], 0
    _multiply(model.inverse, log_masses, y)
    y[-1] = log_masses[-1]
    _place(model, work, 0)
    for row in range(log_psd.shape[0]):
        accepted += _glide(model, work, rng, beta, phi, steps)
        phi = _move_phi(model, work, rng, beta, _draw_phi(model, rng, y, phi))
        for _ in range(2):
            _move_last(model, work, rng, beta, phi)
        _draw_tau(model, work, rng, beta)
        write_logs(work.curve[0], log_psd[row])
    _multiply(model.axes, y, log_masses)
    log_masses[-1] = y[-1]
    return phi, accepted


@kernel
def _multiply(matrix: Floats, vector: Floats, product: Floats) -> None:
    for i in range(matrix.shape[0]):
        total = 0.0
        for j in range(matrix.shape[1]):
            total += matrix[i, j] * vector[j]
        product[i] = total


@kernel
def _place(model: Model, work: Work, row: int) -> None:
    """Works out the masses and the curve from y."""
    masses, curve = work.masses[row], work.curve[row]
    _multiply(model.axes, work.y[row], masses)
    masses[-1] = work.y[row, -1]
    for j in range(masses.size):
        masses[j] = math.exp(masses[j])
    banded.expand(model.first, model.values, masses, curve)
    for i in range(curve.size):
        curve[i] += FLOOR


@kernel
def _tau(masses: Floats) -> float:
    tau = 0.0
    for j in range(masses.size):
        tau += masses[j]
    return tau


@kernel
def _roughness(model: Model, y: Floats) -> float:
    """v' P v"""
    total = 0.0
    for j in range(model.ones.size):
        total += model.stiffness[j] * (y[j] - model.ones[j] * y[-1] - model.centre[j]) ** 2
    return total


@kernel
def _log_prior(model: Model, work: Work, row: int, phi: float) -> float:
    """With respect to y and log phi."""
    return (
        (model.ones.size / 2 + 1) * math.log(phi)
        - (1 + model.delta_shape) * math.log(phi + model.delta_rate)
        - phi * _roughness(model, work.y[row]) / 2
        + log_tau_prior(_tau(work.masses[row]), model.tau_shape, model.tau_scale)
    )


@kernel
def _accept(
    model: Model,
    work: Work,
    rng: Generator,
    beta: float,
    phi: float,
    new_phi: float,
    log_ratio: float,
) -> bool:
    """The Metropolis-Hastings test of the proposal in row 1."""
    log_ratio += _log_prior(model, work, 1, new_phi) - _log_prior(model, work, 0, phi)
    log_ratio += beta * likelihood_gain(work.curve[0], work.curve[1], model.power, model.counts)
    if not log_ratio > -rng.standard_exponential():
        return False
    for rows in (work.y, work.masses, work.curve):
        copy(rows[1], rows[0], 0, rows.shape[1])
    return True


@kernel
def _gaussian(model: Model, j: int, beta: float, phi: float, last: float) -> tuple[float, float]:
    """The mean and the standard deviation of y[j] in the fit."""
    held = phi * model.stiffness[j]
    variance = 1 / (beta * model.information[j] + held)
    pull = beta * model.pull[j] + held * (model.ones[j] * last + model.centre[j])
    return pull * variance, math.sqrt(variance)


@kernel
def _write_force(model: Model, work: Work, row: int, beta: float, force: Floats) -> None:
    """The gradient by y of the log posterior, less that of the Gaussian fit."""
    masses, curve, slope = work.masses[row], work.curve[row], work.curve[2]
    for i in range(curve.size):
        inverse = 1 / curve[i]
        slope[i] = beta * model.counts[i] * (model.power[i] * inverse - 1) * inverse
    tau, by_mass = _tau(masses), work.masses[2]
    for j in range(masses.size):
        by_mass[j] = (model.tau_scale / tau - model.tau_shape) / tau
    banded.add_projection(model.first, model.values, slope, by_mass)
    for j in range(force.size):
        force[j] = beta * (model.information[j] * work.y[row, j] - model.pull[j])
    for i in range(force.size):
        by_log = by_mass[i] * masses[i]
        for j in range(force.size):
            force[j] += by_log * model.axes[i, j]


@kernel
def _glide(model: Model, work: Work, rng: Generator, beta: float, phi: float, steps: float) -> bool:
    """A quarter turn of Hamiltonian motion: exact for the fit, with kicks for the rest."""
    mean, sd, z, momentum, force = (
        work.vectors[0], work.vectors[1], work.vectors[2], work.vectors[3], work.vectors[4]
    )  # fmt: skip
    y, kinetic = work.y[1], 0.0
    copy(work.y[0], y, 0, y.size)
    for j in range(z.size):
        mean[j], sd[j] = _gaussian(model, j, beta, phi, y[-1])
        z[j], momentum[j] = (y[j] - mean[j]) / sd[j], rng.standard_normal()
        kinetic += momentum[j] ** 2 / 2
    # One path in five is short, to free a chain from where the force is steep.
    count = int(steps + rng.random())
    angle = (1.2 + 0.6 * rng.random() if rng.random() < 0.8 else 100.0 ** -rng.random()) / count
    cos, sin = math.cos(angle), math.sin(angle)
    _write_force(model, work, 0, beta, force)
    for _ in range(count):
        for j in range(z.size):
            pushed = momentum[j] + angle / 2 * sd[j] * force[j]
            z[j], momentum[j] = cos * z[j] + sin * pushed, cos * pushed - sin * z[j]
            y[j] = mean[j] + sd[j] * z[j]
        _place(model, work, 1)
        _write_force(model, work, 1, beta, force)
        for j in range(z.size):
            momentum[j] += angle / 2 * sd[j] * force[j]
    for j in range(z.size):
        kinetic -= momentum[j] ** 2 / 2
    return _accept(model, work, rng, beta, phi, phi, kinetic)


@kernel
def _draw_phi(model: Model, rng: Generator, y: Floats, phi: float) -> float:
    """The paper's Gibbs steps, which mix well where the data outweigh the penalty."""
    delta = rng.standard_gamma(1 + model.delta_shape) / (phi + model.delta_rate)
    new_phi = rng.standard_gamma(model.ones.size / 2 + 1) / (_roughness(model, y) / 2 + delta)
    return new_phi if new_phi < MOST_PHI else phi


@kernel
def _move_phi(model: Model, work: Work, rng: Generator, beta: float, phi: float) -> float:
    """At fixed z, which mixes well where the penalty outweighs the data."""
    new_phi = phi * math.exp(0.3 * 20.0 ** rng.random() * rng.standard_normal())
    if new_phi >= MOST_PHI:
        return phi
    y, new_y, log_jacobian = work.y[0], work.y[1], 0.0
    new_y[-1] = y[-1]
    if rng.random() < 0.5:  # a sunken last mass would otherwise hold phi down
        log_jacobian = math.log(phi / new_phi) / 2
        new_y[-1] = model.last_mean + (y[-1] - model.last_mean) * math.exp(log_jacobian)
    for j in range(model.ones.size):
        mean, sd = _gaussian(model, j, beta, phi, y[-1])
        new_mean, new_sd = _gaussian(model, j, beta, new_phi, new_y[-1])
        new_y[j] = new_mean + (y[j] - mean) * new_sd / sd
        log_jacobian += math.log(new_sd / sd)
    _place(model, work, 1)
    return new_phi if _accept(model, work, rng, beta, phi, new_phi, log_jacobian) else phi


@kernel
def _move_last(model: Model, work: Work, rng: Generator, beta: float, phi: float) -> None:
    """A random walk, or a draw from near the data's guess or from the prior."""
    y, log_ratio = work.y[1], 0.0
    copy(work.y[0], y, 0, y.size)
    if rng.random() < 0.4:
        y[-1] += 50.0 ** -rng.random() * rng.standard_normal()
    else:
        precision = pull = 0.0
        for j in range(model.ones.size):
            precision += model.stiffness[j] * model.ones[j] ** 2
            pull += model.stiffness[j] * model.ones[j] * (y[j] - model.centre[j])
        mean, sd, noise = pull / precision, (phi * precision) ** -0.5, rng.standard_normal()
        y[-1] = mean + sd * noise if rng.random() < 0.5 else model.last_guess + _GUESS_SD * noise
        back = _normal(work.y[0, -1], mean, sd) + _normal(
            work.y[0, -1], model.last_guess, _GUESS_SD
        )
        forth = _normal(y[-1], mean, sd) + _normal(y[-1], model.last_guess, _GUESS_SD)
        log_ratio = math.log(back / forth)
    _place(model, work, 1)
    _accept(model, work, rng, beta, phi, phi, log_ratio)


@kernel
def _normal(x: float, mean: float, sd: float) -> float:
    return math.exp(-(((x - mean) / sd) ** 2) / 2) / sd


@kernel
def _draw_tau(model: Model, work: Work, rng: Generator, beta: float) -> None:
    """From its inverse-gamma conditional."""
    shape, scale = model.tau_shape, model.tau_scale / _tau(work.masses[0])
    for i in range(model.counts.size):
        shape += beta * model.counts[i]
        scale += beta * model.counts[i] * model.power[i] / work.curve[0, i]
    shift = math.log(scale / rng.standard_gamma(shape))
    if math.log(_tau(work.masses[0])) + shift < math.log(MOST_TAU):
        for j in range(model.ones.size):
            work.y[0, j] += shift * model.ones[j]
        work.y[0, -1] += shift
        _place(model, work, 0)
