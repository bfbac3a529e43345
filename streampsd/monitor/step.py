"""One channel's analysis. `step` is pure: no clock, no I/O and no global random state."""

import math
from dataclasses import dataclass, replace
from hashlib import sha256

import numpy as np

from streampsd import engines
from streampsd.changes.detector import Findings, WatchState, watch
from streampsd.conditioning.condition import condition
from streampsd.conditioning.plan import Plan, plan_for
from streampsd.core.arrays import Floats
from streampsd.core.rows import Flag, Result, Row
from streampsd.core.samples import Segment
from streampsd.inference.protocol import Arrays, Diagnostics, Engine
from streampsd.inference.reference import Reference
from streampsd.posteriors.derived import band_rms, bns_range
from streampsd.posteriors.pool import Pool
from streampsd.posteriors.rolling import rolling_posterior
from streampsd.posteriors.segment import segment_posterior
from streampsd.settings.analysis import Analysis

# After a longer gap, what came before says too little about what comes after.
_LONGEST_GAP_SEGMENTS = 32

# A cold row is a closed form, with no Monte Carlo error.
_UNSAMPLED = Diagnostics(math.inf, 1.0, 1.0, (), 0, True)
_NOTHING_FOUND = Findings((), 0.0, -math.inf, (), ())


@dataclass(frozen=True)
class MonitorState:
    plan: Plan
    gps_end: float
    """Of the last segment that was observing."""
    pool: Pool
    reference: Reference
    deviation: Floats
    """The reference's standard deviation in log S."""
    watch: WatchState
    warm: Arrays | None


def check_analysis(settings: Analysis) -> Engine:
    """The engine that the settings ask for. Raises InputError."""
    return engines.create(settings.engine, stream=True, **settings.engine_options)


def step(
    name: str, settings: Analysis, state: MonitorState | None, segment: Segment
) -> tuple[MonitorState | None, Result]:
    """The next state, and the segment's row and events. None is the state of a cold start."""
    plan = plan_for(settings, segment.sample_rate)
    watch_rng, engine_rng = _random_streams(name, settings.seed, segment.first_sample)
    state = state if state and _goes_on(state, segment, plan) else None
    if not state or segment.gps_start - state.gps_end > plan.duration / 2:
        # What came just before was not watched, and may not have been observing.
        segment = replace(segment, history=segment.history[:0])
    data = condition(segment, plan)
    latest = Pool.of(segment.gps_start, data.periodogram)

    # Transients and changes decide what the pool holds. Time that is not observing never joins.
    pool, findings, watched = state.pool if state else latest, _NOTHING_FOUND, None
    if segment.observing:
        before = state.reference if state else rolling_posterior(*latest.mean(), plan)[1]
        watching = state.watch if state else None
        watched, findings = watch(name, settings, plan, watching, data, before, watch_rng)
        pool = _judged(pool.then(latest) if state else latest, findings, watching, plan)
        pool = pool.newest(settings.memory_segments, plan.duration)
    pooled = pool if pool.segments else latest
    rolling, reference = rolling_posterior(*pooled.mean(), plan)

    own, warm, diagnostics = rolling, None, _UNSAMPLED
    if state:
        own, fit = segment_posterior(
            data.periodogram,
            state.reference,
            state.deviation,
            plan,
            check_analysis(settings),
            engine_rng,
            state.warm,
        )
        warm, diagnostics = fit.warm, fit.diagnostics

    row = Row(
        gps_start=segment.gps_start,
        log10_psd=own.log_psd / math.log(10),
        log10_rolling_psd=rolling.log_psd / math.log(10),
        ess=diagnostics.ess,
        rhat=diagnostics.rhat,
        swap_rate=min(diagnostics.swap_rates, default=math.nan),
        pool_segments=pooled.segments,
        flags=_flags(segment, findings, diagnostics, cold=state is None),
        change_probability=findings.change_probability,
        band_rms=band_rms(own, plan),
        bns_range_mpc=bns_range(rolling, plan, settings.strain),
    )
    if watched:
        deviation = rolling.deviation
        state = MonitorState(plan, segment.gps_end, pool, reference, deviation, watched, warm)
    log10_periodogram = np.log10(data.periodogram)
    return state, Result(
        row, findings.events, plan.sample_rate, plan.frequencies, log10_periodogram
    )


def _random_streams(name: str, seed: int, first_sample: int) -> list[np.random.Generator]:
    """Two, so that the events do not depend on the engine."""
    digest = int.from_bytes(sha256(name.encode(errors="surrogatepass")).digest()[:8])
    return np.random.default_rng([seed, digest, first_sample]).spawn(2)


def _goes_on(state: MonitorState, segment: Segment, plan: Plan) -> bool:
    """A drifting clock may overlap two runs a little. One that was set back starts anew."""
    gap = (segment.gps_start - state.gps_end) / plan.duration
    return state.plan == plan and -0.5 < gap <= _LONGEST_GAP_SEGMENTS


def _judged(pool: Pool, findings: Findings, before: WatchState | None, plan: Plan) -> Pool:
    if findings.since_gps > (before.since_gps if before else -math.inf):
        # The window hides a segment's first eighth, unless the change was violent.
        changes = [event.details for event in findings.events if event.kind == "change"]
        mild = all(0.2 < each["power_ratio"] < 5 and not each["supersedes"] for each in changes)
        pool = pool.since(findings.since_gps - mild * plan.duration / 8)
    pool = pool.without(findings.transients, plan.duration)
    for low, high, gps in findings.moved_lines:
        pool = pool.forgetting((plan.frequencies >= low) & (plan.frequencies <= high), gps)
    return pool


def _flags(segment: Segment, findings: Findings, diagnostics: Diagnostics, cold: bool) -> Flag:
    start, end = segment.gps_start, segment.gps_end
    raised = {
        Flag.COLD: cold,
        Flag.TRANSIENT: any(low < end and high > start for low, high in findings.transients),
        Flag.CHANGE: any(event.kind == "change" for event in findings.events),
        Flag.UNCONVERGED: not diagnostics.converged,
        Flag.NOT_OBSERVING: not segment.observing,
        Flag.CLIPPED: segment.clipped,
    }
    return Flag(sum(flag for flag, holds in raised.items() if holds))
