"""Medians that each segment needs. NumPy's and SciPy's own take three to ten times as long."""

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.inference.compiled import kernel


def median(values: Floats) -> Floats:
    """Along the first axis."""
    ordered = np.sort(values, axis=0)
    return (ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2


def running_median(values: Floats, width: int, mirrored: bool = False) -> Floats:
    """Over an odd `width`. Beyond the ends the values are mirrored, or else the last one holds."""
    out = np.empty(len(values))
    _running_median(np.ascontiguousarray(values), mirrored, np.empty((2, width + 2)), out)
    return out


@kernel
def _running_median(values: Floats, mirrored: bool, windows: Floats, out: Floats) -> None:
    """The window is kept in order between two infinities, and is at first full of infinities."""
    old, new = windows[0], windows[1]
    width = old.size - 2
    for i in range(old.size):
        old[i] = new[i] = np.inf if i else -np.inf
    for newest in range(-(width // 2), values.size + width // 2):
        centre = newest - width // 2
        leaving = _at(values, newest - width, mirrored) if centre > 0 else np.inf
        entering = _at(values, newest, mirrored)
        for i in range(width):
            low, here, high = old[i], old[i + 1], old[i + 2]
            below, above = low if low < leaving else here, here if here < leaving else high
            raised = below if below > entering else entering
            new[i + 1] = raised if raised < above else above
        old, new = new, old
        if centre >= 0:
            out[centre] = old[1 + width // 2]


@kernel
def _at(values: Floats, index: int, mirrored: bool) -> float:
    if mirrored and not 0 <= index < values.size:
        index %= 2 * values.size
        index = min(index, 2 * values.size - 1 - index)
    return values[min(max(index, 0), values.size - 1)]
