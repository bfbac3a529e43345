"""The prior of the shape's spline, whose smoothness is local.

Against log frequency, the spline's slope is a random walk. Each of its steps has a variance of
its own, the *roughness*, which takes the update of Fellner and Schall (Wood and Fasiolo 2017) from
the few degrees of freedom nearest to it.
"""

from dataclasses import dataclass

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.inference.bases import BANDS
from streampsd.inference.compiled import kernel
from streampsd.inference.laplace import BandedFit

# In slope squared for each e-fold. A stiffer spline would promise more than a real sensor keeps.
_SMOOTHEST, FIRST_ROUGHNESS = 30.0, 300.0
# At this variance of a second difference, the spline already follows every bin.
_ROUGHEST_BEND = 30.0
# The degrees of freedom on either side from which a roughness is learned.
_REACHES = 0.5, 1.5
# A roughness is drawn this far towards its neighbours' in each round.
_PULL = 0.3


@dataclass(frozen=True, eq=False)
class Bends:
    """The steps of the slope, one for each three neighbouring coefficients."""

    stencil: Floats
    """(3, bend): the change of slope, over the root of its spacing."""
    spacing: Floats
    roughest: Floats

    @classmethod
    def between(cls, places: Floats) -> "Bends":
        """`places` is the log frequency of each coefficient."""
        gaps = np.diff(places)
        spacing = (gaps[1:] + gaps[:-1]) / 2
        stencil = np.array([1 / gaps[:-1], -1 / gaps[:-1] - 1 / gaps[1:], 1 / gaps[1:]])
        roughest = np.maximum(_ROUGHEST_BEND / spacing**3, _SMOOTHEST)
        return cls(stencil / np.sqrt(spacing), spacing, roughest)

    def penalty(self, roughness: Floats) -> Floats:
        """The bands of the coefficients' precision."""
        bands = np.zeros((len(roughness) + 2, BANDS))
        _add_penalty(self.stencil, roughness, bands)
        return bands

    def relearned(self, fit: BandedFit, roughness: Floats) -> Floats:
        """From a fit under `roughness`."""
        logs, shares = np.log(roughness), np.empty((3, len(roughness)))
        _share_out(self.stencil, fit.mode, fit.covariance(), roughness, logs, shares)
        sums, nearby = np.zeros((3, len(roughness) + 1)), np.zeros(shares.shape)
        shares.cumsum(axis=1, out=sums[:, 1:])
        _add_nearby(shares, sums, nearby)
        freedom, weighted_logs, squares = nearby
        learned = np.exp(logs + _PULL * (weighted_logs / freedom - logs)) * squares / freedom
        return learned.clip(_SMOOTHEST, self.roughest)


@kernel
def _add_penalty(stencil: Floats, roughness: Floats, bands: Floats) -> None:
    for i in range(roughness.size):
        for a in range(3):
            for b in range(a + 1):
                bands[i + a, a - b] += stencil[a, i] * stencil[b, i] / roughness[i]


@kernel
def _share_out(
    stencil: Floats, mode: Floats, bands: Floats, roughness: Floats, logs: Floats, out: Floats
) -> None:
    """For each bend: its degrees of freedom, those times its log roughness, and its score squared.

    `bands` is the covariance of the coefficients.
    """
    for i in range(roughness.size):
        bend = variance = 0.0
        for a in range(3):
            bend += stencil[a, i] * mode[i + a]
            for b in range(a + 1):
                variance += (
                    (1 if a == b else 2) * stencil[a, i] * stencil[b, i] * bands[i + a, a - b]
                )
        freedom = min(max(1 - variance / roughness[i], 1e-6), 1.0)
        out[0, i], out[1, i], out[2, i] = freedom, freedom * logs[i], bend**2 / roughness[i]


@kernel
def _add_nearby(shares: Floats, sums: Floats, nearby: Floats) -> None:
    """Adds up each row of `shares` within each reach of each bend, from their running `sums`.

    Distance is counted in the first row's degrees of freedom, and a bend may count in part.
    """
    place, count = sums[0], shares.shape[1]
    for reach in _REACHES:
        for side in (1.0, -1.0):
            last = 0
            for i in range(count):
                end = min(max((place[i] + place[i + 1]) / 2 + side * reach, 0.0), place[count])
                while last < count - 1 and place[last + 1] < end:
                    last += 1
                part = (end - place[last]) / shares[0, last]
                for row in range(3):
                    nearby[row, i] += side * (sums[row, last] + part * shares[row, last])
