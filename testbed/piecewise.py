"""Series whose spectrum changes at known samples.

One is the piecewise AR(4) of James and Menzies (2022), equation 26. The others are spliced from
processes that are no autoregression.
"""

import numpy as np

from testbed.processes import PROCESSES, Shaped

COEFFICIENTS = np.array([(0.9, -0.9, 0.9, -0.9), (0.8, -0.6, 0.9, -0.8), (0.7, -0.15, 0.1, -0.6)])
_SETTLING = 500


def piecewise_ar4(cuts, rng, samples=3000):
    x = rng.standard_normal(samples + _SETTLING)
    pieces = np.searchsorted(cuts, np.arange(-_SETTLING, samples), "right")
    for t in range(4, x.size):
        x[t] += COEFFICIENTS[pieces[t], ::-1] @ x[t - 4 : t]
    return x[_SETTLING:]


def log_psd(piece, frequencies):
    """One-sided, at a sample rate of 1."""
    turns = np.exp(-2j * np.pi * np.outer(frequencies, np.arange(1, 5)))
    return np.log(2 / np.abs(1 - turns @ COEFFICIENTS[piece]) ** 2)


def _bump(centre):
    return Shaped(lambda f: PROCESSES["bump"].psd(f + 0.2 - centre))


SPLICES = {
    "MA(2), bump, power law": [PROCESSES[name] for name in ("MA(2)", "bump", "power law")],
    "a bump that moves": [_bump(centre) for centre in (0.2, 0.23, 0.26)],
}


def spliced(processes, cuts, rng, samples):
    """Independent draws end to end, each of variance 1, so that only the shape tells them apart."""
    lengths = np.diff([0, *cuts, samples])
    pairs = zip(processes, lengths, strict=True)
    return np.concatenate([each.draw(n, rng) / np.sqrt(_variance(each)) for each, n in pairs])


def spliced_log_psd(processes, piece, frequencies):
    return np.log(processes[piece].psd(frequencies) / _variance(processes[piece]))


def _variance(process):
    frequencies = np.linspace(0, 0.5, 4097)
    return np.trapezoid(process.psd(frequencies), frequencies)
