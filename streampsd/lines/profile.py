"""The shape of a line in a Hann periodogram: a Lorentzian convolved with the window's kernel.

Positions and widths are in bins. A pure tone is the case of zero width.
"""

import cmath
import math

from streampsd.inference.compiled import kernel

WIDE = 1.5
"""From this half width on, a line is a resonance, on which narrow lines may stand."""
TONE_PEAK_SHARE = 2 / 3
"""The `peak_share` of a pure tone."""

# The closed form has removable singularities at zero width and whole offsets.
_LEAST_WIDTH, _LEAST_OFFSET = 1e-12, 1e-4


@kernel
def off_grid(centre: float) -> float:
    """Move a line's centre by a negligible amount if it lies exactly on a bin."""
    nearest = round(centre)
    return nearest + _LEAST_OFFSET if abs(centre - nearest) < _LEAST_OFFSET else centre


@kernel
def edge_term(centre: float, half_width: float) -> complex:
    """Return the factor of `profile` that is the same in all bins. `centre` is `off_grid`."""
    pole = complex(max(half_width, _LEAST_WIDTH), round(centre) - centre)
    return (1 - cmath.exp(-2 * math.pi * pole)) / math.pi


@kernel
def lorentzian(offset: float, half_width: float) -> float:
    """Return `profile` where the window does not matter: for a wide line, or far from a line."""
    return half_width / (math.pi * (offset**2 + half_width**2))


@kernel
def profile(offset: float, half_width: float, edge: complex) -> float:
    """Return the fraction of a line's power in the bin that lies `offset` from its centre.

    This is the Fourier transform of the window's autocorrelation times exp(-2 pi width |lag|).
    """
    if half_width > 4 * WIDE:
        return lorentzian(offset, half_width)
    z = complex(max(half_width, _LEAST_WIDTH), offset)
    cubic = z * (z * z + 1)
    above, below = (3 * z * z + 2) * cubic - edge, cubic * cubic
    real = (above.real * below.real + above.imag * below.imag) / (below.real**2 + below.imag**2)
    return max(real / (3 * math.pi), 0.0)


@kernel
def peak_share(half_width: float) -> float:
    """Return the fraction of a line's power in its highest bin, if it is centred on that bin."""
    return profile(_LEAST_OFFSET, half_width, edge_term(-_LEAST_OFFSET, half_width))
