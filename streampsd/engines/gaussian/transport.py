"""MCMC for log S under a Gaussian prior whose hyperparameters lie on a grid.

At each grid `point`, a Gaussian approximation of the posterior defines a linear transport map from
the coefficients to z, which is nearly standard normal at every point. The chain's state is (point,
z). A sweep proposes a new point at fixed z, and then runs a trajectory of split Hamiltonian Monte
Carlo in z (see `inference.hamiltonian`) that rotates by about 90 degrees. Every move has a
Metropolis-Hastings test, so a poor approximation slows mixing but adds no bias.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np

from streampsd.core.arrays import Floats, Ints
from streampsd.inference import banded
from streampsd.inference.compiled import kernel
from streampsd.inference.hamiltonian import begin_step, end_step, tuned_steps
from streampsd.inference.laplace import energy
from streampsd.inference.protocol import Arrays, Sweeps
from streampsd.inference.vector_math import vector_sqrt
from streampsd.inference.vectors import add_scaled, combine, copy, multiply, square
from streampsd.inference.whittle import neg_log_likelihood

_JUMP_EVERY = 32
_JUMP_DEGREES = 8.0
"""One sweep in `_JUMP_EVERY` is an independence proposal from Student's t with these degrees."""
_ACCEPTANCE = 0.75
_MOST_STEPS = 32
"""Burn-in tunes the leapfrog steps of a trajectory towards `_ACCEPTANCE`, up to this many."""
_KEPT_MAPS = 64
"""The most maps that are cached. Each temperature has one, and burn-in tries many."""
_POINT = "rung"
"""Saved chains hold their point of the grid under this key, so it cannot change."""


class Map(Protocol):
    """The Gaussian approximations at one temperature, one for each point of the grid."""

    probabilities: Floats
    """(point,): the probability of proposing each grid point."""
    model: tuple[Any, Any]
    """The arguments of `_banded_residual` and of `_dense_residual`. One of the two is None."""

    def to_z(self, point: int, coefficients: Floats) -> Floats: ...

    def from_z(self, point: int, z: Floats) -> Floats: ...


def proposal_probabilities(log_evidence: Floats) -> Floats:
    """The points' approximate posterior, flattened so that its errors trap no chain."""
    probabilities = np.exp(0.8 * (log_evidence - log_evidence.max()))
    probabilities = probabilities / probabilities.sum() + 0.01 / probabilities.size
    return probabilities / probabilities.sum()


class TransportSampler(ABC):
    """A `Sampler` whose subclass supplies the Gaussian approximations and the prior's draws."""

    def __init__(self, cells: int, size: int) -> None:
        self._cells, self._size = cells, size
        self._maps: dict[float, Map] = {}

    @abstractmethod
    def approximate(self, beta: float) -> Map:
        """Makes the approximations of prior * likelihood**beta."""

    def start(self, rng: np.random.Generator) -> tuple[Arrays, Arrays]:
        transport = self._map(1.0)
        point = int(transport.probabilities.argmax())
        coefficients = transport.from_z(point, rng.standard_normal(self._size))
        chain = {"coefficients": coefficients, _POINT: np.array([float(point)])}
        return chain, {"steps": np.ones(1)}

    def advance(
        self,
        chain: Arrays,
        tuning: Arrays,
        beta: float,
        sweeps: int,
        rng: np.random.Generator,
        adapt: bool,
    ) -> Sweeps:
        if not adapt or sweeps <= 32:
            moved = self._move(chain, round(tuning["steps"][0]), self._map(beta), sweeps, rng)
            if adapt:
                steps, shortfall = tuning["steps"], _ACCEPTANCE - moved.acceptance
                steps[0] = tuned_steps(steps[0], _MOST_STEPS, shortfall, sweeps)
            return moved
        counts = (sweeps // 2, sweeps - sweeps // 2)
        halves = [self.advance(chain, tuning, beta, count, rng, adapt) for count in counts]
        return Sweeps(np.vstack([half.log_psd for half in halves]), halves[1].acceptance)

    def _map(self, beta: float) -> Map:
        transport = self._maps.get(beta)
        if transport is None:
            if len(self._maps) > _KEPT_MAPS:
                self._maps = {}
            transport = self._maps[beta] = self.approximate(beta)
        return transport

    def _move(
        self, chain: Arrays, steps: int, transport: Map, sweeps: int, rng: np.random.Generator
    ) -> Sweeps:
        point = int(chain[_POINT][0])
        work = np.zeros((4, self._size))
        work[0] = transport.to_z(point, chain["coefficients"])
        log_psd = np.empty((sweeps, self._cells))
        # A long call starts with a jump, in case the chain comes from very different data.
        jumps = np.zeros(sweeps)
        first = int(rng.integers(_JUMP_EVERY)) if sweeps < 8 else 0
        squares = rng.chisquare(_JUMP_DEGREES, jumps[first::_JUMP_EVERY].size)
        jumps[first::_JUMP_EVERY] = np.sqrt(_JUMP_DEGREES / squares)
        point, accepted = _sweeps(
            *transport.model,
            point,
            steps,
            np.searchsorted(np.cumsum(transport.probabilities[:-1]), rng.random(sweeps)),
            jumps,
            rng.standard_normal((sweeps, self._size)),
            rng.random((sweeps, 3)),
            work,
            (np.empty(self._cells), np.empty(self._cells), np.empty((3, self._size))),
            log_psd,
        )
        chain["coefficients"][:] = transport.from_z(point, work[0])
        chain[_POINT][0] = point
        return Sweeps(log_psd, accepted / max(sweeps, 1))


@kernel
def _sweeps(
    sparse: Any,
    dense: Any,
    point: int,
    steps: int,
    points: Ints,
    jumps: Floats,
    normals: Floats,
    uniforms: Floats,
    work: Floats,
    scratch: Any,
    log_psd: Floats,
) -> tuple[int, int]:
    """Runs one sweep for each row of `log_psd`, on the z in work[0].

    Returns the final grid point and the number of accepted trajectories. Where `jumps` is positive,
    the sweep instead proposes an independent point and z with heavy tails. That recovers a chain
    which was left far from the mode by earlier data.
    """
    z, gradient, new_z, new_gradient = work[0], work[1], work[2], work[3]
    curve, accepted = scratch[0], 0
    residual = _residual(sparse, dense, point, z, gradient, scratch)
    for sweep in range(log_psd.shape[0]):
        copy(log_psd[sweep - 1] if sweep else curve, log_psd[sweep])
        for hamiltonian in range(2):
            new_point, log_ratio = point if hamiltonian else points[sweep], 0.0
            copy(z, new_z)
            if jumps[sweep] > 0:
                if hamiltonian:
                    break
                for j in range(z.size):
                    new_z[j] = jumps[sweep] * normals[sweep, j]
                log_ratio = _log_normal_over_student(new_z) - _log_normal_over_student(z)
            elif not hamiltonian and new_point == point:
                continue
            if hamiltonian:
                # One trajectory in eight is short, for places where the gradient is steep.
                uniform = uniforms[sweep, 2]
                angle = (1.35 + 0.5 * uniform if uniform > 0.125 else 8 * uniform) / steps
                p, new_residual = normals[sweep], residual
                copy(gradient, new_gradient)
                log_ratio = (square(p) + square(z)) / 2
                for _ in range(steps):
                    begin_step(new_z, p, new_gradient, angle)
                    new_residual = _residual(sparse, dense, point, new_z, new_gradient, scratch)
                    end_step(p, new_gradient, angle)
                log_ratio -= (square(p) + square(new_z)) / 2
            else:
                new_residual = _residual(sparse, dense, new_point, new_z, new_gradient, scratch)
            if math.log(uniforms[sweep, hamiltonian]) < log_ratio + residual - new_residual:
                point, residual, accepted = new_point, new_residual, accepted + hamiltonian
                z, new_z, gradient, new_gradient = new_z, z, new_gradient, gradient
                copy(curve, log_psd[sweep])
    copy(z, work[0])
    return point, accepted


@kernel
def _residual(
    sparse: Any, dense: Any, point: int, z: Floats, gradient: Floats, scratch: Any
) -> float:
    """Returns the residual potential, -log(posterior / proposal), and writes its gradient in z.

    It leaves log S in scratch[0]. Numba compiles only the branch whose model is not None.
    """
    total = 0.0
    if sparse is not None:
        total = _banded_residual(sparse, point, z, gradient, scratch)
    if dense is not None:
        total = _dense_residual(dense, point, z, gradient, scratch)
    add_scaled(gradient, -1.0, z)
    return total - square(z) / 2


@kernel
def _banded_residual(model: Any, point: int, z: Floats, gradient: Floats, scratch: Any) -> float:
    """The part of `_residual` that depends on the model, for a spline with a banded prior."""
    first, values, power, count, precisions, modes, factors, offsets = model
    curve, slope, c = scratch[0], scratch[1], scratch[2][0]
    copy(z, c)
    banded.solve_upper(factors[point], c)
    add_scaled(c, 1.0, modes[point])
    total = energy(first, values, power, count, precisions[point], c, curve, slope, gradient)
    banded.solve_lower(factors[point], gradient)
    return total - offsets[point]


@kernel
def _dense_residual(model: Any, point: int, z: Floats, gradient: Floats, scratch: Any) -> float:
    """The part of `_residual` that depends on the model, for a `dense.DensePrior`."""
    curves, axes, unit_sds, amplitudes, targets, beta, power, count, offsets = model
    curve, slope, rows = scratch
    white, scaled, y = rows[0], rows[1], rows[2]
    shape, amplitude = point // amplitudes.size, amplitudes[point % amplitudes.size]
    multiply(axes[shape], z, white)
    for k in range(z.size):
        prior_sd = unit_sds[shape, k] * (amplitude if k else 1.0)
        sd = 1 / vector_sqrt(1 + beta * prior_sd * prior_sd)
        white[k] = sd * (white[k] + sd * beta * prior_sd * targets[shape, k])
        scaled[k] = prior_sd * white[k]
    combine(axes[shape], scaled, y)
    combine(curves, y, curve)
    total = neg_log_likelihood(curve, power, count, slope) + square(white) / 2
    multiply(curves, slope, y)
    multiply(axes[shape], y, scaled)
    for k in range(z.size):
        prior_sd = unit_sds[shape, k] * (amplitude if k else 1.0)
        scaled[k] = (prior_sd * scaled[k] + white[k]) / vector_sqrt(1 + beta * prior_sd * prior_sd)
    combine(axes[shape], scaled, gradient)
    return total - offsets[point]


@kernel
def _log_normal_over_student(z: Floats) -> float:
    """The log of the ratio of the two densities at z, up to a constant."""
    radius2 = square(z)
    return (_JUMP_DEGREES + z.size) / 2 * math.log1p(radius2 / _JUMP_DEGREES) - radius2 / 2
