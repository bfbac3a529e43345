"""A band's level beside the channel's other bands, where they wander together."""

import numpy as np

from streampsd.core.arrays import Floats, Mask

# Differences over so many slots show the wander above the noise, and are still many.
_LAG = 4
# A band goes with the others if its slope on them is this many standard errors from zero.
_CLEAR_SLOPE = 3.0


def contrasts(levels: Floats, calm: Mask) -> dict[int, Floats]:
    """For each band of (slot, band) levels that goes with the others, what they leave unexplained.

    A gain that wanders moves all bands, and would hide a move in one of them. The slopes come from
    the `calm` slots, which must leave out the event.
    """
    unbroken = np.convolve(calm, np.ones(_LAG + 1), "valid") > _LAG
    shifts = (levels[_LAG:] - levels[:-_LAG])[unbroken]
    freedom = len(shifts) / _LAG - 1
    if levels.shape[1] < 2 or freedom < _LAG:
        return {}
    found = {}
    for band, own in enumerate(shifts.T):
        weights = 1 / np.maximum(np.mean(shifts**2, axis=0), 1e-12)
        weights[band] = 0
        others = shifts @ weights
        slope = own @ others / max(others @ others, 1e-12)
        explained = slope * (own @ others)
        if freedom * explained > _CLEAR_SLOPE**2 * (own @ own - explained):
            found[band] = levels[:, band] - slope * (levels @ weights)
    return found
