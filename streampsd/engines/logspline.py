"""A penalised cubic spline for log S.

    log S = B c,    c ~ N(0, Q^-1),    Q = D'D / sigma^2 + I / (size * level_sd^2)

D takes differences of neighbouring coefficients, and sigma is uniform over a geometric grid. For
each sigma the Laplace fit maps c to z, which is nearly standard normal whatever sigma is. The
chain moves in (sigma, z), and every move is corrected by Metropolis-Hastings.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from streampsd.arrays import Floats, Ints
from streampsd.errors import InputError
from streampsd.inference import banded
from streampsd.inference.banded import kernel
from streampsd.inference.bases import difference_penalty, spline_basis
from streampsd.inference.laplace import energy, fit_path, half_log_det
from streampsd.inference.protocol import Arrays, Engine, Ordinates, Sweeps

_GRID_STEP = 0.35
_JUMP_EVERY = 32
_JUMP_DEGREES = 8.0
_MOST_STEPS = 24


@dataclass(frozen=True, kw_only=True)
class LogSpline(Engine):
    size: int = 40
    """How many B-splines."""
    order: int = 2
    """Of the penalised differences."""
    least_sd: float = 0.005
    most_sd: float = 4.0
    """The range of sigma, the standard deviation of a difference."""
    level_sd: float = 10.0

    STREAM: ClassVar[dict[str, Any]] = {"size": 24, "order": 1, "ess": 200.0, "max_sweeps": 4000}

    def __post_init__(self) -> None:
        if self.size < 4 or self.order not in (1, 2, 3):
            raise InputError("logspline needs a size of 4 or more, and an order of 1, 2 or 3")
        if not (0 < self.least_sd <= self.most_sd and self.level_sd > 0):
            raise InputError("logspline needs 0 < least_sd <= most_sd, and a positive level_sd")

    def bind(self, data: Ordinates) -> "_Sampler":
        prior = _prior(self.size, self.order, self.least_sd, self.most_sd, self.level_sd)
        return _Sampler(data, np.linspace(0, 1, self.size - 2), *prior)


@lru_cache(maxsize=16)
def _prior(
    size: int, order: int, least_sd: float, most_sd: float, level_sd: float
) -> tuple[Floats, Floats]:
    """Q for each sigma, smoothest first, and each one's log normalising constant."""
    sds = np.geomspace(least_sd, most_sd, 1 + round(math.log(most_sd / least_sd) / _GRID_STEP))
    precisions = difference_penalty(size, order) / sds[:, None, None] ** 2
    precisions[:, :, 0] += 1 / (size * level_sd**2)
    return precisions, np.array([half_log_det(precision) for precision in precisions])


class _Sampler:
    def __init__(
        self, data: Ordinates, knots: Floats, precisions: Floats, constants: Floats
    ) -> None:
        self._basis = spline_basis(data.position, knots)
        self._power = np.ascontiguousarray(data.power, np.float64)
        self._count = np.ascontiguousarray(data.count, np.float64)
        self._precisions, self._constants = precisions, constants
        self._maps: dict[float, tuple[Floats, Floats, Floats, Floats]] = {}

    def start(self, rng: np.random.Generator) -> tuple[Arrays, Arrays]:
        modes, factors, _, chances = self._map(1.0)
        rung = rng.choice(chances.size, p=chances)
        noise = rng.standard_normal(self._basis.size)
        banded.solve_upper(factors[rung], noise)
        chain = {"coefficients": modes[rung] + noise, "rung": np.array([float(rung)])}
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
        modes, factors, offsets, chances = self._map(beta)
        basis, rung = self._basis, int(chain["rung"][0])
        work = np.zeros((7, basis.size))
        work[0] = _standardised(factors[rung], chain["coefficients"] - modes[rung])
        log_psd = np.empty((sweeps, self._power.size))
        model = (basis.first, basis.values, self._power, beta * self._count, self._precisions)
        rung, accepted = _sweeps(
            (*model, modes, factors, offsets, np.empty((2, self._power.size))),
            rung,
            round(tuning["steps"][0]),
            np.searchsorted(np.cumsum(chances[:-1]), rng.random(sweeps)),
            rng.standard_normal((sweeps, basis.size)),
            rng.random((sweeps, 4)),
            np.sqrt(_JUMP_DEGREES / rng.chisquare(_JUMP_DEGREES, sweeps // _JUMP_EVERY + 1)),
            work,
            log_psd,
        )
        banded.solve_upper(factors[rung], work[0])
        chain["coefficients"][:] = modes[rung] + work[0]
        chain["rung"][0] = rung
        acceptance = accepted / max(sweeps, 1)
        if adapt:
            change = math.exp(min(sweeps / 8, 3) * (0.8 - acceptance))
            tuning["steps"][0] = min(max(tuning["steps"][0] * change, 1), _MOST_STEPS)
        return Sweeps(log_psd, acceptance)

    def _map(self, beta: float) -> tuple[Floats, Floats, Floats, Floats]:
        """For each sigma: mode, factor, the log density's offset, and the chance to propose it."""
        if beta not in self._maps:
            if len(self._maps) > 64:
                self._maps.clear()
            count = beta * self._count
            fits = fit_path(self._basis, self._power, count, self._precisions, tolerance=0.01)
            factors = np.array([fit.factor for fit in fits])
            evidence = self._constants + [fit.log_integral for fit in fits]
            chances = np.exp(evidence - evidence.max()) + 1e-4
            chances /= chances.sum()
            offsets = self._constants + np.log(factors[:, :, 0]).sum(axis=1) - np.log(chances)
            self._maps[beta] = np.array([fit.mode for fit in fits]), factors, offsets, chances
        return self._maps[beta]


def _standardised(factor: Floats, deviation: Floats) -> Floats:
    """L' deviation"""
    z = deviation / factor[:, 0]
    for d in range(1, 4):
        z[:-d] += factor[d:, d] * deviation[d:]
    return z


@kernel
def _excess(model: Any, rung: int, z: Floats, force: Floats, c: Floats) -> float:
    """Minus the log ratio of the posterior to its approximation. Writes its gradient by z."""
    first, values, power, count, precisions, modes, factors, offsets, cells = model
    for j in range(z.size):
        c[j] = z[j]
    banded.solve_upper(factors[rung], c)
    for j in range(z.size):
        c[j] += modes[rung, j]
    total = energy(first, values, power, count, precisions[rung], c, cells[0], cells[1], force)
    banded.solve_lower(factors[rung], force)
    for j in range(z.size):
        force[j] -= z[j]
        total -= z[j] * z[j] / 2
    return total - offsets[rung]


@kernel
def _sweeps(
    model: Any,
    rung: int,
    steps: int,
    rungs: Ints,
    normals: Floats,
    uniforms: Floats,
    scales: Floats,
    work: Floats,
    log_psd: Floats,
) -> tuple[int, int]:
    """A sweep proposes a new sigma at fixed z, then a quarter turn of Hamiltonian motion in z."""
    z, force, new_z, new_force, c = work[0], work[1], work[2], work[3], work[4]
    curve, size, accepted = model[-1][0], work.shape[1], 0
    excess = _excess(model, rung, z, force, c)
    for sweep in range(log_psd.shape[0]):
        for i in range(curve.size):
            log_psd[sweep, i] = log_psd[sweep - 1, i] if sweep else curve[i]
        # A fresh draw with Student's tails frees a chain that other data left far away.
        jump = sweep % _JUMP_EVERY == 0 and (sweep > 0 or 8 * uniforms[0, 3] < rungs.size)
        p = normals[sweep]
        for move in range(2):
            new_rung, log_ratio = rung if move and not jump else rungs[sweep], 0.0
            if move == 0 and (jump or new_rung == rung):
                continue
            for j in range(size):
                new_z[j] = p[j] * scales[sweep // _JUMP_EVERY] if jump else z[j]
                new_force[j] = force[j]
            if move == 0 or jump:
                new_excess = _excess(model, new_rung, new_z, new_force, c)
            else:
                # One path in eight is short, for places where the force is steep.
                chance = uniforms[sweep, 2]
                angle = (1.35 + 0.5 * chance if chance > 0.125 else 8 * chance) / steps
                cos, sin, kick = math.cos(angle), math.sin(angle), angle / 2
                new_excess = excess
                for j in range(size):
                    log_ratio += (p[j] * p[j] + z[j] * z[j]) / 2
                for _ in range(steps):
                    for j in range(size):
                        pushed = p[j] - kick * new_force[j]
                        p[j] = cos * pushed - sin * new_z[j]
                        new_z[j] = cos * new_z[j] + sin * pushed
                    new_excess = _excess(model, rung, new_z, new_force, c)
                    for j in range(size):
                        p[j] -= kick * new_force[j]
                for j in range(size):
                    log_ratio -= (p[j] * p[j] + new_z[j] * new_z[j]) / 2
            if jump:
                log_ratio = _log_normal_over_student(new_z) - _log_normal_over_student(z)
            if math.log(uniforms[sweep, move]) < log_ratio + excess - new_excess:
                rung, excess, accepted = new_rung, new_excess, accepted + move
                z, new_z, force, new_force = new_z, z, new_force, force
                for i in range(curve.size):
                    log_psd[sweep, i] = curve[i]
    for j in range(size):
        work[0, j] = z[j]
    return rung, accepted


@kernel
def _log_normal_over_student(z: Floats) -> float:
    square = 0.0
    for j in range(z.size):
        square += z[j] * z[j]
    return (_JUMP_DEGREES + z.size) / 2 * math.log1p(square / _JUMP_DEGREES) - square / 2
