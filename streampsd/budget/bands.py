"""The bands in which witnesses are tested and chosen, and sums over neighbouring bins."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats
from streampsd.core.bins import BinGroups

# A band is half an octave within these numbers of bins. Fewer would give a test little power, and
# more would hide a narrow coupling.
_FEWEST_BINS, _MOST_BINS = 16, 64


@dataclass(frozen=True)
class Bands(BinGroups):
    edges_hz: Floats
    """(band + 1,)"""

    def at_bins(self, values: NDArray[Any]) -> NDArray[Any]:
        """(..., band) to (..., bin)."""
        return np.repeat(values, self.sizes, axis=-1)


@lru_cache
def bands_for(plan: Plan) -> Bands:
    count, starts = len(plan.frequencies), [0]
    while True:
        half_octave = round((plan.first_bin + starts[-1]) * (2**0.5 - 1))
        start = starts[-1] + min(max(half_octave, _FEWEST_BINS), _MOST_BINS)
        if start > count - _FEWEST_BINS:
            break
        starts.append(start)
    edges = np.array([*starts, count])
    return Bands(edges[:-1], np.diff(edges), (plan.first_bin + edges - 0.5) / plan.duration)


def tripled(sums: NDArray[Any], width: int) -> NDArray[Any]:
    """From centred sums over `width` bins along the last axis, those over three times as many.

    A running sum would be as cheap, but would lose the floor beside a strong line to rounding.
    """
    wider = sums.copy()
    wider[..., width:] += sums[..., :-width]
    wider[..., :-width] += sums[..., width:]
    return wider


def local_mean(values: Floats, width: int) -> Floats:
    """The mean over the `width` nearest bins along the last axis. `width` is a power of 3."""
    counts, reached = np.ones(values.shape[-1]), 1
    while reached < width:
        values, counts, reached = tripled(values, reached), tripled(counts, reached), 3 * reached
    return values / counts


def power(values: NDArray[Any]) -> Floats:
    return values.real**2 + values.imag**2


def ratio(above: NDArray[Any], below: NDArray[Any], otherwise: float = 0.0) -> NDArray[Any]:
    """`above / below`, and `otherwise` where `below` is not positive."""
    shape, kind = np.broadcast(above, below).shape, np.result_type(above, float)
    return np.divide(above, below, out=np.full(shape, otherwise, kind), where=below > 0)
