"""Exact MCMC for log S under a Gaussian prior whose hyperparameters lie on a grid.

For each *rung* of the grid, a Gaussian approximation of the posterior maps the coefficients to z,
which is nearly standard normal whatever the rung. The chain moves in (rung, z): it proposes a new
rung at fixed z, then a quarter turn of split Hamiltonian motion in z (Shahbaba et al. 2014).
Metropolis-Hastings corrects every move, so a poor approximation costs time and not accuracy.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np

from streampsd.core.arrays import Floats, Ints
from streampsd.inference import banded
from streampsd.inference.compiled import kernel
from streampsd.inference.laplace import energy
from streampsd.inference.protocol import Arrays, Sweeps
from streampsd.inference.whittle import misfit

_JUMP_EVERY = 32
_JUMP_DEGREES = 8.0
_MOST_STEPS = 32
_KEPT_MAPS = 64


class Map(Protocol):
    """The approximations at one temperature."""

    chances: Floats
    """Of proposing each rung."""
    model: tuple[Any, Any]
    """The arrays of `_banded_excess` and of `_dense_excess`. One of the two is None."""

    def to_z(self, rung: int, coefficients: Floats) -> Floats: ...

    def from_z(self, rung: int, z: Floats) -> Floats: ...


def proposal_chances(log_evidence: Floats) -> Floats:
    """Flatter than the approximate posterior of the rungs, so that its errors trap no chain."""
    chances = np.exp(0.8 * (log_evidence - log_evidence.max()))
    chances = chances / chances.sum() + 0.01 / chances.size
    return chances / chances.sum()


class TransportSampler(ABC):
    def __init__(self, cells: int, size: int) -> None:
        self._cells, self._size = cells, size
        self._maps: dict[float, Map] = {}

    @abstractmethod
    def approximate(self, beta: float) -> Map: ...

    def start(self, rng: np.random.Generator) -> tuple[Arrays, Arrays]:
        transport = self._map(1.0)
        rung = int(transport.chances.argmax())
        coefficients = transport.from_z(rung, rng.standard_normal(self._size))
        return {"coefficients": coefficients, "rung": np.array([float(rung)])}, {
            "steps": np.ones(1)
        }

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
                change = math.exp(min(sweeps / 8, 2) * (0.75 - moved.acceptance))
                tuning["steps"][0] = min(max(tuning["steps"][0] * change, 1), _MOST_STEPS)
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
        rung = int(chain["rung"][0])
        work = np.zeros((4, self._size))
        work[0] = transport.to_z(rung, chain["coefficients"])
        log_psd = np.empty((sweeps, self._cells))
        # A long call starts with a jump, in case the chain comes from very different data.
        jumps = np.zeros(sweeps)
        first = int(rng.integers(_JUMP_EVERY)) if sweeps < 8 else 0
        squares = rng.chisquare(_JUMP_DEGREES, jumps[first::_JUMP_EVERY].size)
        jumps[first::_JUMP_EVERY] = np.sqrt(_JUMP_DEGREES / squares)
        rung, accepted = _sweeps(
            *transport.model,
            rung,
            steps,
            np.searchsorted(np.cumsum(transport.chances[:-1]), rng.random(sweeps)),
            jumps,
            rng.standard_normal((sweeps, self._size)),
            rng.random((sweeps, 3)),
            work,
            (np.empty(self._cells), np.empty(self._cells), np.empty((3, self._size))),
            log_psd,
        )
        chain["coefficients"][:] = transport.from_z(rung, work[0])
        chain["rung"][0] = rung
        return Sweeps(log_psd, accepted / max(sweeps, 1))


@kernel
def _sweeps(
    sparse: Any,
    dense: Any,
    rung: int,
    steps: int,
    rungs: Ints,
    jumps: Floats,
    normals: Floats,
    uniforms: Floats,
    work: Floats,
    scratch: Any,
    log_psd: Floats,
) -> tuple[int, int]:
    """Starts from z in work[0] and leaves it there. Returns the rung, and the turns accepted.

    Where `jumps` is positive, the sweep proposes a fresh rung and z instead, with Student's tails,
    which frees a chain that other data left far away.
    """
    z, force, new_z, new_force = work[0], work[1], work[2], work[3]
    curve, accepted = scratch[0], 0
    excess = _excess(sparse, dense, rung, z, force, scratch)
    for sweep in range(log_psd.shape[0]):
        _copy(log_psd[sweep - 1] if sweep else curve, log_psd[sweep])
        for turn in range(2):
            new_rung, log_ratio = rung if turn else rungs[sweep], 0.0
            _copy(z, new_z)
            if jumps[sweep] > 0:
                if turn:
                    break
                for j in range(z.size):
                    new_z[j] = jumps[sweep] * normals[sweep, j]
                log_ratio = _log_normal_over_student(new_z) - _log_normal_over_student(z)
            elif not turn and new_rung == rung:
                continue
            if turn:
                # One path in eight is short, for places where the force is steep.
                chance = uniforms[sweep, 2]
                angle = (1.35 + 0.5 * chance if chance > 0.125 else 8 * chance) / steps
                p, new_excess = normals[sweep], excess
                _copy(force, new_force)
                log_ratio = (_square(p) + _square(z)) / 2
                for _ in range(steps):
                    _kick(p, new_force, angle / 2)
                    _rotate(new_z, p, angle)
                    new_excess = _excess(sparse, dense, rung, new_z, new_force, scratch)
                    _kick(p, new_force, angle / 2)
                log_ratio -= (_square(p) + _square(new_z)) / 2
            else:
                new_excess = _excess(sparse, dense, new_rung, new_z, new_force, scratch)
            if math.log(uniforms[sweep, turn]) < log_ratio + excess - new_excess:
                rung, excess, accepted = new_rung, new_excess, accepted + turn
                z, new_z, force, new_force = new_z, z, new_force, force
                _copy(curve, log_psd[sweep])
    _copy(z, work[0])
    return rung, accepted


@kernel
def _excess(sparse: Any, dense: Any, rung: int, z: Floats, force: Floats, scratch: Any) -> float:
    """Minus the log ratio of the posterior to the proposal, with its gradient by z in `force`.

    Leaves log S in scratch[0]. The branch of the absent model is not compiled.
    """
    total = 0.0
    if sparse is not None:
        total = _banded_excess(sparse, rung, z, force, scratch)
    if dense is not None:
        total = _dense_excess(dense, rung, z, force, scratch)
    _kick(force, z, 1.0)
    return total - _square(z) / 2


@kernel
def _banded_excess(model: Any, rung: int, z: Floats, force: Floats, scratch: Any) -> float:
    first, values, power, count, precisions, modes, factors, offsets = model
    curve, slope, c = scratch[0], scratch[1], scratch[2][0]
    _copy(z, c)
    banded.solve_upper(factors[rung], c)
    _kick(c, modes[rung], -1.0)
    total = energy(first, values, power, count, precisions[rung], c, curve, slope, force)
    banded.solve_lower(factors[rung], force)
    return total - offsets[rung]


@kernel
def _dense_excess(model: Any, rung: int, z: Floats, force: Floats, scratch: Any) -> float:
    """See `dense.DenseMap`, which does the same in NumPy."""
    curves, axes, roots, amplitudes, targets, beta, power, count, offsets = model
    curve, slope, rows = scratch
    white, gained, y = rows[0], rows[1], rows[2]
    shape, amplitude = rung // amplitudes.size, amplitudes[rung % amplitudes.size]
    _dots(axes[shape], z, white)
    for k in range(z.size):
        gain = roots[shape, k] * (amplitude if k else 1.0)
        sd = 1 / math.sqrt(1 + beta * gain * gain)
        white[k] = sd * (white[k] + sd * beta * gain * targets[shape, k])
        gained[k] = gain * white[k]
    _combine(axes[shape], gained, y)
    _combine(curves, y, curve)
    total = misfit(curve, power, count, slope) + _square(white) / 2
    _dots(curves, slope, y)
    _dots(axes[shape], y, gained)
    for k in range(z.size):
        gain = roots[shape, k] * (amplitude if k else 1.0)
        gained[k] = (gain * gained[k] + white[k]) / math.sqrt(1 + beta * gain * gain)
    _combine(axes[shape], gained, force)
    return total - offsets[rung]


@kernel
def _dots(rows: Floats, x: Floats, out: Floats) -> None:
    for k in range(out.size):
        total = 0.0
        for i in range(x.size):
            total += rows[k, i] * x[i]
        out[k] = total


@kernel
def _combine(rows: Floats, weights: Floats, out: Floats) -> None:
    for i in range(out.size):
        out[i] = 0.0
    for k in range(weights.size):
        weight = weights[k]
        for i in range(out.size):
            out[i] += weight * rows[k, i]


@kernel
def _copy(source: Floats, target: Floats) -> None:
    for i in range(source.size):
        target[i] = source[i]


@kernel
def _kick(p: Floats, force: Floats, time: float) -> None:
    for j in range(p.size):
        p[j] -= time * force[j]


@kernel
def _rotate(z: Floats, p: Floats, angle: float) -> None:
    cos, sin = math.cos(angle), math.sin(angle)
    for j in range(z.size):
        z[j], p[j] = cos * z[j] + sin * p[j], cos * p[j] - sin * z[j]


@kernel
def _square(z: Floats) -> float:
    total = 0.0
    for j in range(z.size):
        total += z[j] * z[j]
    return total


@kernel
def _log_normal_over_student(z: Floats) -> float:
    square = _square(z)
    return (_JUMP_DEGREES + z.size) / 2 * math.log1p(square / _JUMP_DEGREES) - square / 2
