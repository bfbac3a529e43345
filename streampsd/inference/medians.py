"""Fast medians of short arrays, where NumPy and SciPy mostly spend time checking arguments."""

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.inference.compiled import kernel


def median(values: Floats) -> Floats:
    """The median along the first axis."""
    ordered = np.sort(values, axis=0)
    return (ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2


def running_median(values: Floats, width: int) -> Floats:
    """The median in a sliding window of odd `width`, with the end values repeated as padding.

    For thousands of values, SciPy's median filter is faster.
    """
    out = np.empty(len(values))
    _running_median(np.ascontiguousarray(values), np.empty((2, width + 2)), out)
    return out


@kernel
def _running_median(values: Floats, windows: Floats, out: Floats) -> None:
    """Keeps the window sorted as it slides, with an infinity at each end as a sentinel."""
    old, new = windows[0], windows[1]
    width, last = old.size - 2, values.size - 1
    for i in range(old.size):
        old[i] = new[i] = np.inf if i else -np.inf
    for centre in range(1 - width, values.size):
        leaving = values[max(centre - width // 2 - 1, 0)] if centre > 0 else np.inf
        entering = values[min(max(centre + width // 2, 0), last)]
        for i in range(1, width + 1):
            below = old[i - 1] if old[i - 1] < leaving else old[i]
            above = old[i] if old[i] < leaving else old[i + 1]
            new[i] = min(max(below, entering), above)
        old, new = new, old
        if centre >= 0:
            out[centre] = old[1 + width // 2]


@kernel
def median_of_first(values: Floats, count: int) -> float:
    """Return the median of the first `count` values, by ranking those that may still be it."""
    total = 0.0
    for rank in range((count - 1) // 2, count // 2 + 1):
        low, high = -np.inf, np.inf
        for i in range(count):
            if low < values[i] < high:
                lower = 0
                for j in range(count):
                    lower += values[j] < values[i]
                low, high = (values[i], high) if lower <= rank else (low, values[i])
        total += low
    return total / (2 - count % 2)
