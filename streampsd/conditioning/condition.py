"""One segment, downsampled and differenced, with its periodogram."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from streampsd.conditioning.filters import downsample, response
from streampsd.conditioning.periodogram import periodogram
from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats
from streampsd.core.samples import Segment

# A noiseless input, such as a ramp or a pure tone, has bins of exactly zero, which have no log.
_LEAST_SHARE = 1e-30
_LEAST_POWER = 1e-250


@dataclass(frozen=True)
class Conditioned:
    gps_start: float
    """Of the segment, that is, of `samples[history]`."""
    samples: Floats
    """At `plan.rate`, differenced: the history, then the segment."""
    history: int
    periodogram: Floats
    """Of the segment, on `plan.frequencies`, as a PSD of the raw input."""


def condition(segment: Segment, plan: Plan) -> Conditioned:
    history = len(segment.history) // plan.factor
    lead = segment.history[len(segment.history) - history * plan.factor :]
    raw = np.concatenate([lead, segment.samples])
    raw -= raw[0]  # a large offset would cost the filter its precision
    slow = downsample(raw, plan)
    samples = np.empty_like(slow)
    np.subtract(slow[1:], slow[:-1], out=samples[1:])
    samples[0] = samples[1]
    power = periodogram(samples[history:], plan.rate)[plan.bins]
    power = np.maximum(power, max(_LEAST_SHARE * power.max(), _LEAST_POWER))
    return Conditioned(segment.gps_start, samples, history, power / _band_response(plan))


@lru_cache
def _band_response(plan: Plan) -> Floats:
    return response(plan, plan.frequencies)
