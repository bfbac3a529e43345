"""The sampler that Choudhuri, Ghosal and Roy (2004) describe, as a check on `bernstein`.

It shares no code with the engine: it moves each stick and each atom in turn by a wrapped uniform
step, and draws tau from its conditional.
"""

import math
from functools import lru_cache

import numba
import numpy as np
from scipy.stats import beta

from streampsd.core.arrays import Floats

SIZES = np.arange(1.0, 201)
"""The degrees k. Their posterior ends well short of the last on the series tried here."""
_STICKS = 20
_THIN = 10
_FLOOR = 1e-20
_compiled = numba.njit(fastmath=True, cache=True, error_model="numpy")


def draws(
    x: Floats, log_prior: Floats, sweeps: int, seed: int, *, empty_nyquist: bool = False
) -> Floats:
    """(draw, Fourier frequency) of the one-sided PSD, from the second half of the sweeps.

    log_prior: of each of SIZES.
    empty_nyquist: count the Nyquist ordinate as observed to be zero, as beyondWhittle 0.18.1 does.
    """
    if x.size % 2:
        raise ValueError("the series must have an even length")
    power = 2 * np.abs(np.fft.rfft(x)) ** 2 / x.size
    rng = np.random.default_rng(seed)
    return _run(power, _densities(x.size), log_prior, 0.5 * empty_nyquist, sweeps, rng)


@lru_cache(maxsize=1)
def _densities(n: int) -> Floats:
    """Row k (k - 1) / 2 + j is Beta(j + 1, k - j)."""
    at = np.linspace(0, 1, n // 2 + 1)
    orders = [np.arange(1, k + 1)[:, None] for k in SIZES]
    table = np.concatenate([beta.pdf(at, j, j[::-1]) for j in orders])
    return np.where(table > 1e-100, table, 0.0)  # Subnormal numbers are slow.


@_compiled
def _density(table: Floats, k: int, atom: float) -> Floats:
    return table[k * (k - 1) // 2 + int(atom * k)]


@_compiled
def _log_likelihood(shape: Floats, power: Floats, tau: float, nyquist: float) -> float:
    """But for the terms in tau alone."""
    last, total = power.size - 1, 0.0
    for i in range(1, last):
        total += power[i] / (shape[i] + _FLOOR) / tau
    for block in range(1, last, 8):  # One logarithm for eight cells.
        product = 1.0
        for i in range(block, min(block + 8, last)):
            product *= shape[i] + _FLOOR
        total += math.log(product)
    return -total - nyquist * math.log(shape[last] + _FLOOR)


@_compiled
def _write_tails(table: Floats, k: int, sticks: Floats, atoms: Floats, tails: Floats) -> None:
    """Row l is the mixture of the atoms from l on, so row 0 is the whole shape."""
    for atom in range(_STICKS, -1, -1):
        density, stick = _density(table, k, atoms[atom]), sticks[atom]
        for i in range(density.size):
            tails[atom, i] = stick * density[i] + (1 - stick) * tails[atom + 1, i]


@_compiled
def _run(
    power: Floats,
    table: Floats,
    log_prior: Floats,
    nyquist: float,
    sweeps: int,
    rng: np.random.Generator,
) -> Floats:
    cells, k, tau = power.size, 30, power[1:-1].mean()
    sticks, atoms = np.append(rng.random(_STICKS), 1.0), rng.random(_STICKS + 1)
    tails, other_tails = np.zeros((_STICKS + 2, cells)), np.zeros((_STICKS + 2, cells))
    head, shape, kept = np.empty(cells), np.empty(cells), np.empty((sweeps // _THIN, cells))
    for sweep in range(len(kept) * _THIN):
        _write_tails(table, k, sticks, atoms, tails)
        level = _log_likelihood(tails[0], power, tau, nyquist)
        jump = np.rint(rng.standard_cauchy())
        if jump and 1 <= k + jump <= log_prior.size:
            new_k = k + int(jump)
            _write_tails(table, new_k, sticks, atoms, other_tails)
            new_level = _log_likelihood(other_tails[0], power, tau, nyquist)
            if math.log(rng.random()) < new_level - level + log_prior[new_k - 1] - log_prior[k - 1]:
                k, level, tails, other_tails = new_k, new_level, other_tails, tails
        head[:], left = 0.0, 1.0
        for atom in range(_STICKS + 1):
            reach = (atom + 1) / (atom + 1 + 2 * math.sqrt(2 * cells - 2))
            for move in range(1 + (atom < _STICKS)):
                step = reach * (2 * rng.random() - 1)
                stick = (sticks[atom] + step) % 1 if move else sticks[atom]
                place = atoms[atom] if move else (atoms[atom] + step) % 1
                density, tail = _density(table, k, place), tails[atom + 1]
                for i in range(cells):
                    shape[i] = head[i] + left * (stick * density[i] + (1 - stick) * tail[i])
                new_level = _log_likelihood(shape, power, tau, nyquist)
                if math.log(rng.random()) < new_level - level:
                    level, sticks[atom], atoms[atom] = new_level, stick, place
            density = _density(table, k, atoms[atom])
            for i in range(cells):
                head[i] += left * sticks[atom] * density[i]
            left *= 1 - sticks[atom]
        tau = (0.001 + np.sum(power[1:-1] / (head[1:-1] + _FLOOR))) / rng.gamma(0.001 + cells - 2)
        kept[sweep // _THIN] = tau * head
    return kept[len(kept) // 2 :]
