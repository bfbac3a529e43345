"""Medians and quantiles of a few dozen numbers.

A clock takes a dozen of them for each segment. NumPy's own give the same values, but spend twenty
times as long on their arguments as on so short an array.
"""

import numpy as np

from streampsd.core.arrays import Floats


def quantiles(values: Floats, *shares: float) -> list[float]:
    """These are interpolated linearly. `values` must not be empty."""
    ordered, found = np.sort(values), []
    for share in shares:
        below, fraction = divmod(share * (len(ordered) - 1), 1)
        low = ordered.item(int(below))
        found.append(low + fraction * (ordered.item(int(below) + 1) - low) if fraction else low)
    return found


def median(values: Floats) -> float:
    return quantiles(values, 0.5)[0]
