"""One witness's stream: its recent samples, their times, and how far they reach.

Samples with exact time stamps are kept as they came. Every chunk also goes through an assembler,
and if that finds the stamps inexact, the samples are taken from its segments, whose times come from
its fit of the clock.
"""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from streampsd.assembly.assembler import Assembler, AssemblerState
from streampsd.assembly.joining.saved import SavedChunks, SavedSegment
from streampsd.assembly.witness_buffer import WitnessBuffer
from streampsd.clock.limits import nominal_rate, same_rate
from streampsd.clock.steps import LEVEL_POINTS
from streampsd.conditioning.plan import plan_for
from streampsd.core.budget_rows import WitnessSamples
from streampsd.core.errors import InputError
from streampsd.core.events import Event
from streampsd.core.samples import Chunk, Segment
from streampsd.core.saved import Key
from streampsd.settings.analysis import Analysis

# A GPS time in a float is rounded by about a quarter of this, in seconds.
_TIME_ROUNDING = 1e-6
# Stamps count as exact again after this many segments that needed no correction.
_EXACT_SEGMENTS = 64
# The fewest samples that a plan accepts in a segment.
_SHORTEST_SEGMENT = 64
# The fitted clock follows the mean of the last LEVEL_POINTS stamps, extrapolated by a fitted drift.
# In simulations with Gaussian jitter, its error was 1.2 to 1.6 times that of the mean.
_EXTRAPOLATION = 1.3


@dataclass(frozen=True)
class WitnessState:
    rate: Annotated[float, Key("rate")]
    assembler: Annotated[AssemblerState, Key("assembler")]
    chunks: Annotated[SavedChunks, Key("chunks")]
    segments: Annotated[tuple[SavedSegment, ...], Key("segments")]
    exact_segments: Annotated[int, Key("exact_segments")]
    latest_end: Annotated[float, Key("latest_end")]
    longest_lag: Annotated[float, Key("longest_lag")]


class WitnessStream:
    def __init__(
        self, channel: str, settings: Analysis, rate: float, state: WitnessState | None = None
    ) -> None:
        """`settings` are the target's. Raises InputError for a rate that no segment fits."""
        self.rate = rate
        self.longest_lag = state.longest_lag if state else 0.0
        """The most seconds by which one of its chunks has come after the target's for that time."""
        own = _own_settings(settings, nominal_rate(rate))
        self.segment_seconds = plan_for(own, nominal_rate(rate)).duration
        self._reorder_seconds = own.reorder_segments * self.segment_seconds
        self._assembler = Assembler(channel, own, state.assembler if state else None)
        self._buffer = WitnessBuffer()
        for chunk in state.chunks.chunks(channel) if state else ():
            self._buffer.add(chunk)
        self._segments = [each.segment() for each in state.segments] if state else []
        self._exact_segments = state.exact_segments if state else _EXACT_SEGMENTS
        self._latest_end = state.latest_end if state else -math.inf

    @property
    def state(self) -> WitnessState:
        return WitnessState(
            self.rate,
            self._assembler.state,
            SavedChunks.of(self._buffer.chunks),
            tuple(map(SavedSegment.of, self._segments)),
            self._exact_segments,
            self._latest_end,
            self.longest_lag,
        )

    @property
    def is_exact(self) -> bool:
        return self._exact_segments >= _EXACT_SEGMENTS

    @property
    def complete_until(self) -> float:
        """The GPS time before which no more of its samples are expected."""
        if not self.is_exact:
            return true_end(self._segments[-1]) if self._segments else -math.inf
        # After a hole, the samples that are missing may yet come for one reorder window.
        in_order = self._assembler.end_gps
        return max(self._latest_end - self._reorder_seconds, in_order or -math.inf)

    def has_rate(self, rate: float) -> bool:
        return same_rate(self.rate, rate)

    def add(self, chunk: Chunk, most_seconds: float) -> None:
        """Takes a chunk, and drops the oldest samples if it holds more than `most_seconds`."""
        self._keep(self._assembler.push(chunk))
        self._latest_end = chunk.gps_end
        self._buffer.add(chunk)
        self._buffer.keep_last(most_seconds)
        most_seconds += 2 * chunk.seconds
        del self._segments[: -math.ceil(most_seconds / self.segment_seconds) - 1]

    def finish(self) -> None:
        self._keep(self._assembler.finish())

    def drop_before(self, gps: float) -> None:
        self._buffer.drop_before(gps)
        # The last segment stays, since it says how far the samples have reached.
        self._segments[:-1] = [each for each in self._segments[:-1] if true_end(each) > gps]

    def around(self, segment: Segment, target_jitter: float) -> WitnessSamples | None:
        """Its samples around a segment of the target, whose stamps scatter by so many seconds."""
        for own in self._segments:
            if _same_span(own, segment):
                # Both channels have the same stamps, as axes in one message do, so the errors of
                # the two fits cancel.
                rate = own.sample_rate / (1 + own.drift)
                start = own.gps_start - len(own.history) / rate
                return WitnessSamples(start, rate, np.concatenate([own.history, own.samples]))
        found = self._buffer.around(segment) if self.is_exact else self._by_fitted_clock(segment)
        if found is None:
            return None
        jitter = math.hypot(target_jitter, self._assembler.health.jitter_seconds or 0.0)
        error = _EXTRAPOLATION * jitter / math.sqrt(LEVEL_POINTS)
        return WitnessSamples(found.gps_start, found.sample_rate, found.samples, error)

    def _keep(self, items: list[Segment | Event]) -> None:
        for segment in (each for each in items if isinstance(each, Segment)):
            corrected = abs(segment.drift) * self.segment_seconds > _TIME_ROUNDING
            self._exact_segments = 0 if corrected else self._exact_segments + 1
            if not self.is_exact and segment.observing:
                self._segments.append(segment)
            elif self.is_exact:
                self._segments.clear()

    def _by_fitted_clock(self, segment: Segment) -> WitnessSamples | None:
        """The samples of one unbroken run, at the rate that its clock had during the segment."""
        start, end = segment.gps_start, true_end(segment)
        earliest = start - len(segment.history) / segment.sample_rate
        run: list[Segment] = []
        for own in self._segments:
            if own.gps_start < end and true_end(own) > earliest:
                follows = run and own.first_sample == run[-1].first_sample + len(run[-1].samples)
                run = [*run, own] if follows else [own]
        if not run:
            return None
        times = np.array([*(own.gps_start for own in run), true_end(run[-1])]) - start
        counts = np.arange(len(times)) * len(run[0].samples)
        # Beyond the run the clock goes on at its stated rate.
        edges = np.array([0.0, end - start])
        beyond = (edges - edges.clip(times[0], times[-1])) * self.rate
        first, last = np.interp(edges, times, counts) + beyond
        rate = float((last - first) / (end - start))
        return WitnessSamples(start - first / rate, rate, np.concatenate([s.samples for s in run]))


def true_end(segment: Segment) -> float:
    """The end of a segment by its time stamps, which its stated rate only approximates."""
    return segment.gps_start + (1 + segment.drift) * len(segment.samples) / segment.sample_rate


def _same_span(one: Segment, other: Segment) -> bool:
    spans = ((s.gps_start, s.sample_rate, len(s.samples), s.drift) for s in (one, other))
    return next(spans) == next(spans)


def _own_settings(target: Analysis, rate: float) -> Analysis:
    """The target's settings where they fit, so that equal stamps get an equal fit of the clock."""
    try:
        plan_for(target, rate)
    except InputError:
        seconds = max(target.segment or 0.0, _SHORTEST_SEGMENT / rate)
        kept = target.model_dump(include={"reorder_segments", "snapshots"})
        return Analysis.model_validate(kept | {"segment": seconds})
    return target
