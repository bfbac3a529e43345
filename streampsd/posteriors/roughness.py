"""The adaptive smoothness prior of the shape's spline.

Against log frequency, the spline's slope is a random walk. Each change of slope (a bend) has its
own variance, the *roughness*. It is estimated from the nearest few effective degrees of freedom by
the Fellner-Schall update (Wood and Fasiolo 2017).
"""

import math
from dataclasses import dataclass

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.inference.bases import BANDS
from streampsd.inference.compiled import kernel
from streampsd.inference.vector_math import vector_exp, vector_log

# In slope squared per e-fold. A stiffer spline gave intervals too narrow for real sensors.
_SMOOTHEST, FIRST_ROUGHNESS = 30.0, 300.0
# At this variance of a second difference, the spline already follows every bin.
_ROUGHEST_BEND = 30.0
# The degrees of freedom on either side from which a roughness is learned, in two nested windows.
_SIGNED_REACHES = 0.5, -0.5, 1.5, -1.5
# Each update moves a log roughness this fraction of the way to the mean of its neighbours.
_PULL = 0.3


@dataclass(frozen=True, eq=False)
class SlopeChanges:
    """The changes of slope, one for every three consecutive spline coefficients."""

    stencil: Floats
    """(3, bend): the weights that give a change of slope divided by the root of its spacing."""
    spacing: Floats
    roughest: Floats

    @classmethod
    def between(cls, places: Floats) -> "SlopeChanges":
        """`places` is the log frequency of each coefficient."""
        gaps = np.diff(places)
        spacing = (gaps[1:] + gaps[:-1]) / 2
        stencil = np.array([1 / gaps[:-1], -1 / gaps[:-1] - 1 / gaps[1:], 1 / gaps[1:]])
        roughest = np.maximum(_ROUGHEST_BEND / spacing**3, _SMOOTHEST)
        return cls(stencil / np.sqrt(spacing), spacing, roughest)

    def penalty(self, roughness: Floats) -> Floats:
        """Return the prior precision of the coefficients, in banded form."""
        bands = np.zeros((len(roughness) + 2, BANDS))
        _add_penalty(self.stencil, roughness, bands)
        return bands

    def updated_roughness(self, mode: Floats, covariance: Floats, roughness: Floats) -> Floats:
        """Return the next estimate, (bend,), from the fit that was made with `roughness`.

        `mode` and the banded `covariance` are those of the spline's coefficients.
        """
        scratch, out = np.zeros((10, len(roughness) + 1)), np.empty(len(roughness))
        _update(self.stencil, mode, covariance, roughness, self.roughest, scratch, out)
        return out


@kernel
def _add_penalty(stencil: Floats, roughness: Floats, bands: Floats) -> None:
    for i in range(roughness.size):
        for a in range(3):
            for b in range(a + 1):
                bands[i + a, a - b] += stencil[a, i] * stencil[b, i] / roughness[i]


@kernel
def _update(
    stencil: Floats,
    mode: Floats,
    covariance: Floats,
    roughness: Floats,
    roughest: Floats,
    scratch: Floats,
    out: Floats,
) -> None:
    """The Fellner-Schall update, from sums of three terms over the nearby bends.

    The terms are a bend's effective degrees of freedom, those times its log roughness, and its
    squared size over its roughness.
    """
    terms, sums, nearby, logs = scratch[:3], scratch[3:6], scratch[6:9], scratch[9]
    for i in range(roughness.size):
        logs[i] = vector_log(roughness[i])
    for i in range(roughness.size):
        bend = variance = 0.0
        for a in range(3):
            bend += stencil[a, i] * mode[i + a]
            for b in range(a + 1):
                times = 1 if a == b else 2
                variance += times * stencil[a, i] * stencil[b, i] * covariance[i + a, a - b]
        freedom = min(max(1 - variance / roughness[i], 1e-6), 1.0)
        terms[0, i], terms[1, i], terms[2, i] = (
            freedom,
            freedom * logs[i],
            bend * bend / roughness[i],
        )
        for row in range(3):
            sums[row, i + 1] = sums[row, i] + terms[row, i]
    _add_nearby(terms, sums, nearby)
    for i in range(roughness.size):
        pulled = logs[i] + _PULL * (nearby[1, i] / nearby[0, i] - logs[i])
        learned = vector_exp(pulled) * nearby[2, i] / nearby[0, i]
        out[i] = min(max(learned, _SMOOTHEST), roughest[i])


@kernel
def _add_nearby(terms: Floats, sums: Floats, nearby: Floats) -> None:
    """Add up each row of `terms` within each reach of each bend, from their running `sums`.

    Distance is counted in the first row's degrees of freedom, and a bend may count in part.
    """
    place, count = sums[0], sums.shape[1] - 1
    for reach in _SIGNED_REACHES:
        side, last = math.copysign(1.0, reach), 0
        for i in range(count):
            end = min(max((place[i] + place[i + 1]) / 2 + reach, 0.0), place[count])
            while last < count - 1 and place[last + 1] < end:
                last += 1
            part = (end - place[last]) / terms[0, last]
            for row in range(3):
                nearby[row, i] += side * (sums[row, last] + part * terms[row, last])
