"""One channel's analysis. `step` is pure: no clock, no I/O and no global random state."""

import math
from dataclasses import dataclass
from hashlib import sha256

import numpy as np

from streampsd import engines
from streampsd.arrays import Floats
from streampsd.conditioning.condition import condition
from streampsd.conditioning.plan import Plan, plan_for
from streampsd.inference.protocol import Arrays, Diagnostics, Engine
from streampsd.inference.reference import Reference
from streampsd.posteriors.figures import band_rms, bns_range
from streampsd.posteriors.pool import Pool
from streampsd.posteriors.rolling import rolling_posterior
from streampsd.posteriors.segment import segment_posterior
from streampsd.rows import Flag, Result, Row
from streampsd.samples import Segment
from streampsd.settings import Analysis

# After a longer gap, what came before says too little about what comes after.
_LONGEST_GAP_SEGMENTS = 32

# A cold row is a closed form, with no Monte Carlo error.
_UNSAMPLED = Diagnostics(math.inf, 1.0, 1.0, (), 0, True)


@dataclass(frozen=True)
class MonitorState:
    plan: Plan
    gps_end: float
    pool: Pool
    reference: Reference
    deviation: Floats
    """The reference's standard deviation in log S."""
    warm: Arrays | None


def check(settings: Analysis) -> Engine:
    """The engine that the settings ask for. Raises InputError."""
    return engines.create(settings.engine, stream=True, **settings.engine_options)


def step(
    name: str, settings: Analysis, state: MonitorState | None, segment: Segment
) -> tuple[MonitorState, Result]:
    plan = plan_for(settings, segment.sample_rate)
    rng = np.random.default_rng(
        [settings.seed, int.from_bytes(sha256(name.encode()).digest()[:8]), segment.first_sample]
    )
    data = condition(segment, plan)
    if state and (
        state.plan != plan
        or abs(segment.gps_start - state.gps_end) > _LONGEST_GAP_SEGMENTS * plan.duration
    ):
        state = None
    pool = Pool.of(segment.gps_start, data.periodogram)
    if state:
        pool = (
            state.pool.then(pool).newest(settings.memory_segments)
            if segment.observing
            else state.pool
        )
    rolling, reference = rolling_posterior(*pool.mean(), plan)
    own, warm, diagnostics = rolling, None, _UNSAMPLED
    if state:
        own, fit = segment_posterior(
            data.periodogram,
            state.reference,
            state.deviation,
            plan,
            check(settings),
            rng,
            state.warm,
        )
        warm, diagnostics = fit.warm, fit.diagnostics
    flags = Flag(0)
    if not state:
        flags |= Flag.COLD
    if not segment.observing:
        flags |= Flag.NOT_OBSERVING
    if not diagnostics.converged:
        flags |= Flag.UNCONVERGED
    row = Row(
        segment.gps_start,
        own.log_psd / math.log(10),
        rolling.log_psd / math.log(10),
        diagnostics.ess,
        diagnostics.rhat,
        min(diagnostics.swap_rates, default=math.nan),
        pool.segments,
        flags,
        0.0,
        band_rms(own, plan),
        bns_range(rolling, plan, settings.strain),
    )
    return MonitorState(plan, segment.gps_end, pool, reference, rolling.deviation, warm), Result(
        row, (), segment.sample_rate, plan.frequencies, np.log10(data.periodogram)
    )
