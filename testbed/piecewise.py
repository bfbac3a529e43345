"""The piecewise AR(4) of James and Menzies (2022), equation 26."""

import numpy as np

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
