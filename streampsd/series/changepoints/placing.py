"""Where a change lies, to the sample, by the Gaussian likelihood in the time domain.

Whittle's likelihood of a stretch jitters by tens as its ends move, through leakage, which blurs a
cut over tens of samples. One-step prediction errors have no such noise.
"""

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.series.autoregression import Autoregression, fit_autoregression

_ROUNDS = 3
"""Each cut's models depend on where it and its neighbours lie, so all are placed this often."""


def place(x: Floats, cuts: tuple[int, ...], shortest: int) -> tuple[tuple[int, ...], Floats]:
    """Returns the cuts' posterior medians, and each one's chance to lie at each sample."""
    edges = [0, *cuts, x.size]
    chances = np.zeros((len(cuts), x.size))
    for _ in range(_ROUNDS):
        for i, row in enumerate(chances):
            start, cut, stop = edges[i : i + 3]
            row[:] = 0
            row[start:stop] = _cut_chances(x[start:stop], cut - start, shortest)
            edges[i + 1] = int(np.searchsorted(np.cumsum(row), 0.5))
    return tuple(edges[1:-1]), chances


def _cut_chances(x: Floats, cut: int, shortest: int) -> Floats:
    """The chance that the cut lies at each sample, given an autoregression on each side."""
    before, after = fit_autoregression(x[:cut]), fit_autoregression(x[cut:])
    order = min(after.order, shortest)
    places = np.arange(shortest, x.size - shortest + 1)
    earlier = np.cumsum(_log_densities(x, before, before.order))[places - 1]
    later = np.append(np.cumsum(_log_densities(x, after, after.order)[::-1])[::-1], 0)
    # The process may run on from its last values, or start afresh, as spliced records do.
    afresh = later[places + order]
    for k in range(order):
        afresh += _log_densities(x, after, k)[places + k]
    total = earlier + np.logaddexp(later[places], afresh)
    chances = np.zeros(x.size)
    chances[places] = np.exp(total - total.max())
    return chances / chances.sum()


def _log_densities(x: Floats, model: Autoregression, order: int) -> Floats:
    """The log density of each sample, given the `order` samples before it."""
    errors = np.convolve(x, model.filters[order, : order + 1])[: x.size]
    errors[:order] = 0
    return -(errors**2 / model.variances[order] + np.log(model.variances[order])) / 2
