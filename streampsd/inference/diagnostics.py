"""Effective sample size (ESS) and split R-hat of one chain (Vehtari et al. 2021, section 3)."""

import math

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.inference.compiled import kernel

MOST_RHAT = 1.1
"""The customary limit of split R-hat, above which the two halves of a chain disagree."""
_LANES = 64
"""Sums run over a multiple of this many values, so that their vector loops have no remainder."""


def ess_and_rhat(draws: Floats) -> tuple[Floats, Floats]:
    """Returns the ESS and the split R-hat of each column of `draws`, an array (draw, cell).

    It needs at least 8 draws. A column that is constant or not finite has an ESS of 0 and an
    infinite R-hat. Draws in single precision are summed in single precision.
    """
    ess, rhat = np.empty(draws.shape[1]), np.empty(draws.shape[1])
    _diagnose(*_chains_and_scratch(draws), ess, rhat)
    return ess, rhat


def worst_ess_and_rhat(draws: Floats) -> tuple[float, float]:
    """Returns the least ESS and the greatest R-hat of those that `ess_and_rhat` gives."""
    cells = draws.shape[1]
    return _diagnose(*_chains_and_scratch(draws), np.empty(cells), np.empty(cells))


def _chains_and_scratch(draws: Floats) -> tuple[Floats, Floats]:
    if len(draws) < 8:
        raise ValueError(f"diagnostics need 8 draws, not {len(draws)}")
    dtype = np.float32 if draws.itemsize == 4 else np.float64
    return np.ascontiguousarray(draws.T, dtype), np.zeros((2, len(draws) + _LANES), dtype)


@kernel
def _diagnose(chains: Floats, halves: Floats, ess: Floats, rhat: Floats) -> tuple[float, float]:
    """Fills `ess` and `rhat` for each row of `chains`, and returns the worst of each.

    `halves` is scratch space full of zeros.

    Autocorrelations are summed by Geyer's initial monotone sequence estimator. They are computed
    lag by lag, which is cheaper than an FFT because a chain that mixes well needs only a few lags.
    """
    n = chains.shape[1] // 2
    shortest_time = 1 / math.log10(2 * n)
    for cell in range(len(chains)):
        chain = chains[cell]
        early = _centre(chain[:n], chain[0], halves[0])
        between = (early - _centre(chain[-n:], chain[0], halves[1])) ** 2 / 2
        variance = _autocovariance(halves, n, 0)
        if not 0 < variance < math.inf:
            ess[cell], rhat[cell] = 0.0, math.inf
            continue
        within, pooled = variance * n / (n - 1), variance + between
        time, least, even = -1.0, math.inf, 1.0
        for lag in range(0, n - 4, 2):
            pair = even + 1 - (within - _autocovariance(halves, n, lag + 1)) / pooled
            if pair <= 0:
                break
            least = min(least, pair)
            time += 2 * least
            even = 1 - (within - _autocovariance(halves, n, lag + 2)) / pooled
        ess[cell] = 2 * n / max(time + max(even, 0.0), shortest_time)
        rhat[cell] = math.sqrt(pooled / within)
    least_ess, most_rhat = math.inf, 0.0
    for cell in range(len(chains)):
        least_ess, most_rhat = min(least_ess, ess[cell]), max(most_rhat, rhat[cell])
    return least_ess, most_rhat


@kernel
def _centre(values: Floats, origin: float, centred: Floats) -> float:
    """Writes the values less their mean into `centred`, and returns the mean less `origin`.

    Measuring from one of the draws gives a stuck chain a variance of exactly 0.
    """
    total = values.dtype.type(0)
    for i in range(values.size):
        centred[i] = values[i] - origin
        total += centred[i]
    mean = values.dtype.type(total / values.size)
    for i in range(values.size):
        centred[i] -= mean
    return np.float64(mean)


@kernel
def _autocovariance(halves: Floats, n: int, lag: int) -> float:
    """The mean over both halves, each of which has `n` values and then zeros."""
    early, late, early_on, late_on = halves[0], halves[1], halves[0, lag:], halves[1, lag:]
    total = halves.dtype.type(0)
    for i in range(n + -n % _LANES):
        total += early[i] * early_on[i] + late[i] * late_on[i]
    return total / (2 * n)
