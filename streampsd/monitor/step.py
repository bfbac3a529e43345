"""One channel's analysis. `step` is pure: no clock, no I/O and no global random state."""

import math
from dataclasses import replace
from functools import partial
from hashlib import blake2b
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISeedSequence

from streampsd import engines
from streampsd.changes.alarms import Baseline
from streampsd.changes.detector import Detection, DetectorState, detect
from streampsd.changes.levels.half_octaves import half_octaves
from streampsd.changes.limits import Runs, check_limits
from streampsd.conditioning.blocks import Blocks, blocks_of
from streampsd.conditioning.clean import cleaned
from streampsd.conditioning.condition import Conditioned, condition
from streampsd.conditioning.plan import Plan, plan_for
from streampsd.conditioning.response import epoch_changes, gain_at
from streampsd.core.arrays import Floats
from streampsd.core.events import Event
from streampsd.core.rows import Flag, Result, Row, Snippet
from streampsd.core.samples import Segment
from streampsd.inference.protocol import Diagnostics, Engine
from streampsd.inference.vector_math import log
from streampsd.monitor.state import MonitorState
from streampsd.posteriors.average import AverageSpectrum
from streampsd.posteriors.derived import band_rms, bns_range
from streampsd.posteriors.marginals import Marginals
from streampsd.posteriors.rolling import Rolling
from streampsd.posteriors.segment import SegmentPosterior, segment_posterior
from streampsd.settings.analysis import Analysis
from streampsd.wander.basis import level_grid_for
from streampsd.whitening.live import WhiteningState, whitening_step

# After a longer gap the old shape says too little. The statistics of wander are kept.
_LONGEST_GAP_SEGMENTS = 32
# The window hides this share of either end of a segment.
_HIDDEN_SHARE = 1 / 16
_LOG10_E = math.log10(math.e)

# A cold row is a closed form, with no Monte Carlo error.
_UNSAMPLED = Diagnostics(math.inf, 1.0, 1.0, (), 0, True)
_NOTHING_FOUND = Detection((), 0.0, None, (), (), None)


def check_analysis(settings: Analysis) -> Engine:
    """The engine that the settings ask for. Raises InputError."""
    return engines.create(settings.engine, stream=True, **settings.engine_options)


def step(
    name: str,
    settings: Analysis,
    state: MonitorState | None,
    segment: Segment,
    baseline: Baseline | None = None,
) -> tuple[MonitorState | None, Result]:
    """The next state, and the segment's row and events. None is the state of a cold start.

    A `baseline` takes the place of the learned usual level for as long as it is given.
    """
    plan, observing = plan_for(settings, segment.sample_rate), segment.observing
    events = _observing_events(name, state, segment)
    # Each snapshot is a run of its own, so only its time tells it from the others.
    place = abs(round(segment.gps_start * 1000)) if settings.snapshots else segment.first_sample
    # The detector draws first, so events do not depend on the engine.
    rng = _random_stream(settings.seed, place, name)
    state, segment = _continued(state, segment, settings, plan)
    gain = gain_at(settings, plan, segment.gps_start)
    data = condition(segment, plan, gain)
    blocks, memory = blocks_of(data, plan), settings.memory_segments
    gap = (segment.gps_start - state.gps_end) / plan.duration if state else math.inf
    gap = 0.0 if state and settings.snapshots else gap
    # Time that is not observing is not learned, and neither is a sensor that stands still.
    learns = segment.observing and _varies(segment.samples)
    warm = state is not None and (-0.5 < gap <= _LONGEST_GAP_SEGMENTS or not segment.observing)
    before = state.rolling if state and warm else None

    # Look for events, and bring the rolling posterior up to date.
    now, detection, detector = before, _NOTHING_FOUND, None
    if learns:
        detector = state.detector if state else None
        detector, detection = detect(name, settings, plan, detector, data, blocks, rng, baseline)
        if before:
            average = _average_after(before, data, blocks, detection, gap, memory)
            now = Rolling.of(_without_drift(average, before.average, detector, plan), plan)
    if now is None:
        allan = state.average.wander.allan if state else None
        clean = cleaned(data, blocks, detection.bursts, plan)
        now = Rolling.of(AverageSpectrum.first(clean, memory, plan, allan), plan)
    rolling, log_periodogram = now.marginals(), log(data.periodogram)

    # Sample the posterior of this segment alone.
    own: Marginals | SegmentPosterior = rolling
    chain, diagnostics = None, _UNSAMPLED
    if state and before:
        reference, engine = before.reference(now.average), check_analysis(settings)
        own = segment_posterior(log_periodogram, reference, plan, engine, rng, state.warm)
        chain, diagnostics = own.fit.warm or None, own.fit.diagnostics

    # Check the limits, whiten, and make the next state.
    events += detection.events
    whitening, whitened, snippets = WhiteningState(), None, tuple[Snippet, ...]()
    if detector:
        runs = state.limit_runs if state else {}
        values = _limit_values(settings, own, rolling, plan)
        detector, runs, alarms = _with_limits(name, settings, detector, runs, values, segment)
        events += alarms
        if state and before:
            psd = partial(_input_psd, before, gain)
            whitening, whitened, snippets = whitening_step(
                state.whitening, segment, psd, detection.transients, events, settings, plan
            )
        state = MonitorState(
            plan, segment.gps_end, now.average, detector, chain, True, runs, whitening
        )
        # This fills the cache, which is not saved, and spares the next step the same work.
        vars(state)["rolling"] = now
    elif state and state.observing != observing:
        state = replace(state, observing=observing)
    elif not state and not observing:
        state = MonitorState(plan, segment.gps_end, now.average, None, None, observing=False)

    flags = _flags(segment, detection, events, diagnostics, cold=not warm)
    row = _row(segment, settings, now, own, rolling, diagnostics, flags, detection)
    catalogue = detector.catalogue if detector else None
    lines = catalogue.lines(plan, settings.known_lines) if catalogue else ()
    return state, Result(
        row,
        events,
        plan.sample_rate,
        plan.frequencies,
        log_periodogram * _LOG10_E,
        lines=lines,
        whitened=whitened,
        snippets=snippets,
    )


def _row(
    segment: Segment,
    settings: Analysis,
    now: Rolling,
    own: Marginals | SegmentPosterior,
    rolling: Marginals,
    diagnostics: Diagnostics,
    flags: Flag,
    detection: Detection,
) -> Row:
    """`own` is the segment posterior, and `rolling` holds the quantiles of `now`."""
    wander_sd, wander_seconds = now.wander()
    return Row(
        gps_start=segment.gps_start,
        log10_psd=own.log_psd * _LOG10_E,
        log10_rolling_psd=rolling.log_psd * _LOG10_E,
        ess=diagnostics.ess,
        rhat=diagnostics.rhat,
        swap_rate=min(diagnostics.swap_rates, default=math.nan),
        pool_segments=max(round(now.average.segments), 1),
        flags=flags,
        change_probability=detection.change_probability,
        band_rms=band_rms(own, now.plan),
        bns_range_mpc=bns_range(rolling, now.plan, settings.strain if segment.observing else False),
        wander_sd=wander_sd,
        wander_seconds=wander_seconds,
        mean=float(segment.samples.sum()) / len(segment.samples),
    )


def _with_limits(
    name: str,
    settings: Analysis,
    detector: DetectorState,
    runs: Runs,
    values: list[float],
    segment: Segment,
) -> tuple[DetectorState, Runs, tuple[Event, ...]]:
    """Check each limit against its value, and enter what is found in the alarm book."""
    runs, findings = check_limits(settings.limits, values, runs, detector.book, segment.gps_start)
    if not findings:
        return detector, runs, ()
    book, events = detector.book.updated(name, findings, segment.gps_end)
    return replace(detector, book=book), runs, tuple(events)


def _varies(samples: Floats) -> bool:
    return bool(samples[0] != samples[-1] or (samples != samples[0]).any())


def _observing_events(name: str, state: MonitorState | None, segment: Segment) -> tuple[Event, ...]:
    if segment.observing == (state.observing if state else True):
        return ()
    what = "resumed" if segment.observing else "stopped"
    return (Event(name, "observing", segment.gps_start, segment.gps_end, {"what": what}),)


def _input_psd(rolling: Rolling, gain: Floats | None) -> Floats:
    """The rolling median in the units of the samples, with any response put back."""
    return np.exp(rolling.marginals().log_psd[1]) * (1.0 if gain is None else gain)


def _limit_values(
    settings: Analysis, own: Marginals | SegmentPosterior, rolling: Marginals, plan: Plan
) -> list[float]:
    """The posterior median of what each limit is on, from the same posterior as in the row."""
    return [
        float(band_rms(own, replace(plan, rms_bands=(limit.band,)))[1, 0])
        if limit.band
        else float(bns_range(rolling, plan, strain=True)[1])
        for limit in settings.limits
    ]


def _without_drift(
    average: AverageSpectrum, before: AverageSpectrum, detector: DetectorState, plan: Plan
) -> AverageSpectrum:
    """Keep the size of the wander as it was wherever a drift stands, so that it is not learned."""
    if not detector.levels or not (held := detector.levels.held(steps=False)).any():
        return average
    edges = half_octaves(plan).hertz[1:-1]
    nodes = held[np.searchsorted(edges, level_grid_for(plan).nodes)]
    old, new = before.wander.allan, average.wander.allan
    names = ("squares", "measurement_part", "counts")
    kept = {each: np.where(nodes, getattr(old, each), getattr(new, each)) for each in names}
    return replace(average, wander=replace(average.wander, allan=replace(new, **kept)))


def _random_stream(*keys: int | str) -> np.random.Generator:
    seed: Any = _HashSeed(" ".join(map(str, keys)))
    return np.random.Generator(np.random.PCG64(seed))


class _HashSeed(ISeedSequence):
    """Seeds a generator by the hash of a text, several times as fast as `SeedSequence` does."""

    def __init__(self, text: str) -> None:
        self._digest = blake2b(text.encode(errors="surrogatepass")).digest()

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        return np.frombuffer(self._digest, dtype, n_words)


def _continued(
    state: MonitorState | None, segment: Segment, settings: Analysis, plan: Plan
) -> tuple[MonitorState | None, Segment]:
    """The state, if it is of the same grid and sensor, and the segment as far as it may be used."""
    margin = _HIDDEN_SHARE * plan.duration
    state = state if state and state.detector else None
    if state and state.plan != plan:
        same_grid = replace(state.plan, rms_bands=plan.rms_bands) == plan
        state = replace(state, plan=plan) if same_grid else None
    if state and epoch_changes(settings, state.gps_end - margin, segment.gps_start + margin):
        state = None
    if epoch_changes(settings, segment.gps_start + margin, segment.gps_end - margin):
        # The segment mixes two gains.
        state, segment = None, replace(segment, observing=False)
    if not state or segment.gps_start - state.gps_end > plan.duration / 2:
        # What came just before was not watched, and may not have been observing.
        segment = replace(segment, history=segment.history[:0])
    return state, segment


def _average_after(
    before: Rolling,
    data: Conditioned,
    blocks: Blocks,
    detection: Detection,
    gap: float,
    memory: int,
) -> AverageSpectrum:
    average, plan = before.average, before.plan
    if gap > 0.5:
        average = replace(average, wander=average.wander.after_gap(gap))
    for f_low, f_high, ratio in detection.steps:
        average = average.after_step(f_low, f_high, ratio, plan)
    clean = cleaned(data, blocks, detection.bursts, plan)
    return average.updated(clean, detection.lines, before.candidates, before.shape, memory, plan)


def _flags(
    segment: Segment,
    detection: Detection,
    events: tuple[Event, ...],
    diagnostics: Diagnostics,
    cold: bool,
) -> Flag:
    start, end = segment.gps_start, segment.gps_end
    return Flag(
        Flag.COLD * cold
        + Flag.TRANSIENT * any(low < end and high > start for low, high in detection.transients)
        + Flag.CHANGE * any(event.alarm or event.is_return for event in events)
        + Flag.UNCONVERGED * (not diagnostics.converged)
        + Flag.NOT_OBSERVING * (not segment.observing)
        + Flag.CLIPPED * bool(segment.clipped)
    )
