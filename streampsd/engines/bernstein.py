"""The Bernstein-Dirichlet prior of Choudhuri, Ghosal and Roy (2004), section 2.2.

    S = tau * sum(w_j * Beta(j, k - j + 1)),    j = 1, ..., k

A Dirichlet process gives the k weights. The sampler is reversible-jump MCMC on the heights
tau * k * w_j, which are the coefficients of a Bernstein polynomial of degree k - 1.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from numpy.random import Generator
from pydantic import Field

from streampsd.arrays import Floats
from streampsd.inference import dirichlet
from streampsd.inference.compiled import kernel
from streampsd.inference.dirichlet import DirichletMixture, pick
from streampsd.inference.mixtures import (
    FLOOR,
    copy,
    likelihood_gain,
    local_power,
    padded_cells,
    write_logs,
)
from streampsd.inference.protocol import Arrays, Budget, Ordinates, Sweeps

_MOVES = 200
_JUMP_SHARE = 0.15
_FIRST_SIZE = 20

Size = Annotated[int, Field(ge=1, le=500)]


@dataclass(frozen=True, kw_only=True)
class Bernstein(DirichletMixture):
    least_size: Size = 1
    most_size: Size = 500
    max_sweeps: Budget = 12_000

    STREAM: ClassVar[dict[str, Any]] = {
        "temperatures": 4,
        "swap_every": 2,
        "burn_in": 40,
        "max_sweeps": 2000,
    }

    def bind(self, data: Ordinates) -> "_Sampler":
        return _Sampler(self, data)


class _Model(NamedTuple):
    position: Floats
    power: Floats
    count: Floats
    size_terms: Floats
    concentration: float
    tau_shape: float
    tau_scale: float


class _Sampler:
    def __init__(self, engine: Bernstein, data: Ordinates) -> None:
        self._engine, self._data = engine, data
        prior = engine.concentration, engine.tau_shape, engine.tau_scale
        self._model = _Model(*padded_cells(data), engine.size_terms(), *map(float, prior))

    def start(self, rng: Generator) -> tuple[Arrays, Arrays]:
        size = min(max(_FIRST_SIZE, self._engine.least_size), self._engine.most_size)
        return {"heights": local_power(self._data, np.linspace(0, 1, size), 1 / size)}, {}

    def prior(self, rng: Generator) -> Floats:
        from scipy.special import betaln, xlogy

        engine, x = self._engine, self._model.position[: self._data.power.size, None]
        size = engine.draw_size(rng)
        a = np.arange(1, size + 1)
        densities = np.exp(xlogy(a - 1, x) + xlogy(size - a, 1 - x) - betaln(a, size - a + 1))
        masses = engine.draw_tau(rng) * dirichlet.draw_masses(engine.concentration, size, rng)
        return np.log(densities @ masses + FLOOR)

    def advance(
        self, chain: Arrays, tuning: Arrays, beta: float, sweeps: int, rng: Generator, adapt: bool
    ) -> Sweeps:
        model, size, most = self._model, chain["heights"].size, self._engine.most_size
        heights = np.zeros((3, most + 2))
        heights[:2, :size] = chain["heights"]
        log_psd = np.empty((sweeps, self._data.power.size))
        shortest = dirichlet.shortest_step(model.count, beta)
        work = np.empty((most + 3, model.position.size))
        size, accepted = _sweeps(model, rng, beta, shortest, heights, size, work, log_psd)
        chain["heights"] = heights[0, :size].copy()
        return Sweeps(log_psd, accepted / (sweeps * _MOVES))


@kernel
def _sweeps(
    model: _Model,
    rng: Generator,
    beta: float,
    shortest: float,
    rows: Floats,
    size: int,
    work: Floats,
    log_psd: Floats,
) -> tuple[int, int]:
    heights, trial, spare = rows[0], rows[1], rows[2]
    curve, new_curve, powers, basis = work[0], work[1], work[2], work[3:]
    _write_basis(model.position, size, powers, basis)
    prior, accepted = _log_prior(model, heights[:size], spare), 0
    for sweep in range(log_psd.shape[0]):
        _evaluate(model.position, heights[:size], powers, curve)  # sheds rounding errors
        for _ in range(_MOVES):
            new_size, log_ratio = _propose(rng, trial, size, spare, model.concentration, shortest)
            new_prior = _log_prior(model, trial[:new_size], spare)
            log_ratio += new_prior - prior
            if log_ratio > -math.inf:
                if new_size != size or not _update(curve, basis, heights, trial[:size], new_curve):
                    _evaluate(model.position, trial[:new_size], powers, new_curve)
                log_ratio += beta * likelihood_gain(curve, new_curve, model.power, model.count)
            if log_ratio > -rng.standard_exponential():
                if new_size != size:
                    _write_basis(model.position, new_size, powers, basis)
                copy(trial, heights, 0, new_size)
                curve, new_curve = new_curve, curve
                size, prior, accepted = new_size, new_prior, accepted + 1
            else:
                copy(heights, trial, 0, size)
        write_logs(curve, log_psd[sweep])
    return size, accepted


@kernel
def _log_prior(model: _Model, heights: Floats, masses: Floats) -> float:
    size = heights.size
    if model.size_terms[size] == -math.inf:
        return -math.inf
    for j in range(size):
        masses[j] = heights[j] * (1 / size)
    return model.size_terms[size] + dirichlet.log_prior(
        masses[:size], model.concentration, model.tau_shape, model.tau_scale
    )


@kernel
def _propose(
    rng: Generator, heights: Floats, size: int, areas: Floats, concentration: float, shortest: float
) -> tuple[int, float]:
    """Changes `heights` in place. Returns the new size, and the log of the Hastings ratio."""
    for j in range(size + 1):
        areas[j] = 1.0
    kind = rng.random()
    if kind >= _JUMP_SHARE:
        return size, dirichlet.move_heights(rng, heights[:size], areas, concentration, shortest)
    birth = kind < _JUMP_SHARE / 2
    larger = heights[: size + birth]
    if larger.size == 1:
        return size, -math.inf
    slot, alpha = pick(rng, larger.size), concentration / larger.size
    if birth:
        for j in range(size, slot, -1):
            heights[j] = heights[j - 1]
    height, heights[slot] = heights[slot], 0.0
    near, top = dirichlet.between(larger, slot - 1, slot + 1), dirichlet.total_mass(larger, areas)
    if birth:
        heights[slot] = dirichlet.draw_height(rng, near, top, alpha, shortest)
        return size + 1, -dirichlet.log_height_density(heights[slot], near, top, alpha, shortest)
    for j in range(slot, size - 1):
        heights[j] = heights[j + 1]
    return size - 1, dirichlet.log_height_density(height, near, top, alpha, shortest)


@kernel
def _update(curve: Floats, basis: Floats, old: Floats, new: Floats, new_curve: Floats) -> bool:
    """Adds the change in the heights. False if cancellation has cost too many digits."""
    copy(curve, new_curve, 0, curve.size)
    for j in range(new.size):
        change = new[j] - old[j]
        if change != 0:
            for i in range(curve.size):
                new_curve[i] += change * basis[j, i]
    lost = 0
    for i in range(curve.size):
        lost += new_curve[i] < 1e-2 * curve[i]
    return lost == 0


@kernel
def _evaluate(position: Floats, heights: Floats, powers: Floats, curve: Floats) -> None:
    """Horner's rule in 1 - x, in which every term is positive."""
    for i in range(curve.size):
        curve[i], powers[i] = 0.0, 1.0
    binomial = 1.0
    for j in range(heights.size):
        coefficient = binomial * heights[j]
        for i in range(curve.size):
            curve[i] = curve[i] * (1 - position[i]) + coefficient * powers[i]
            powers[i] *= position[i]
        binomial *= (heights.size - 1 - j) / (j + 1)
    for i in range(curve.size):
        curve[i] += FLOOR


@kernel
def _write_basis(position: Floats, size: int, powers: Floats, basis: Floats) -> None:
    for i in range(position.size):
        basis[0, i] = powers[i] = 1.0
    for j in range(1, size):
        row, before, factor = basis[j], basis[j - 1], (size - j) / j
        for i in range(position.size):
            row[i] = before[i] * position[i] * factor
    for j in range(size - 1, -1, -1):
        row = basis[j]
        for i in range(position.size):
            row[i] *= powers[i]
            powers[i] *= 1 - position[i]
