"""The chunks of a target and its witnesses, as they arrive, joined into segments of all of them.

A segment of the target waits until every witness has reached its end, or has fallen too far behind
the target. Waiting is measured in data and never by a clock, so the same chunks in the same order
always give the same segments.
"""

import math
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Annotated

from streampsd.assembly.assembler import Assembler, AssemblerState
from streampsd.assembly.joining.saved import SavedSegment
from streampsd.assembly.joining.witness import WitnessState, WitnessStream, true_end
from streampsd.clock.limits import nominal_rate
from streampsd.conditioning.plan import plan_for
from streampsd.core.budget_rows import WitnessSamples
from streampsd.core.errors import InputError
from streampsd.core.events import Event
from streampsd.core.samples import Chunk, Segment
from streampsd.core.saved import Key
from streampsd.settings.analysis import Analysis
from streampsd.settings.witnesses import chosen_witnesses, is_pattern, place_of

WAIT_SEGMENTS = 16
"""How far a witness may be behind the target, unless it has been seen to come later than that."""
_LONGEST_WAIT_SEGMENTS = 256
# Beyond twice WAIT_SEGMENTS, the witnesses keep at most this many samples together.
_MOST_SAMPLES = 2**23
# In seconds. Ends that differ by less are the same time, rounded.
_SAME_END = 2e-6


@dataclass(frozen=True)
class JoinedSegment(Segment):
    witnesses: dict[str, WitnessSamples | None] = field(default_factory=dict)
    """Every witness in order, with None for one that has no samples for the segment."""


@dataclass(frozen=True)
class JoinerState:
    """All that a joiner holds besides the target's `AssemblerState`."""

    witnesses: Annotated[dict[str, WitnessState], Key("witnesses")] = field(default_factory=dict)
    waiting: Annotated[tuple[SavedSegment, ...], Key("waiting")] = ()
    target_gps: Annotated[float, Key("target_gps")] = -math.inf
    message_seconds: Annotated[float, Key("message_seconds")] = 0.0
    segment_seconds: Annotated[float, Key("segment_seconds")] = 0.0
    begun: Annotated[bool, Key("begun")] = False
    """Whether a segment has been joined. Until then, patterns are given time to find channels."""

    def channel_ends(self, target: str) -> dict[str, float]:
        """For each channel, a GPS time up to which its samples have been taken."""
        ends = {name: each.latest_end for name, each in self.witnesses.items()}
        ends[target] = self.target_gps + self.message_seconds
        return {name: gps for name, gps in ends.items() if math.isfinite(gps)}


class Joiner(Assembler):
    """An assembler of the target that also takes its witnesses' chunks.

    It returns `JoinedSegment`s and no events, since the target's monitor reports the gaps.
    `witnesses` are names and shell-style patterns. A chunk of any other channel is ignored.
    """

    def __init__(
        self,
        channel: str,
        settings: Analysis,
        witnesses: Sequence[str],
        state: AssemblerState | None = None,
        joined: JoinerState | None = None,
    ) -> None:
        super().__init__(channel, settings, state)
        joined = joined or JoinerState()
        self._channel, self._entries = channel, witnesses
        self._streams = {
            name: WitnessStream(name, settings, saved.rate, saved)
            for name, saved in joined.witnesses.items()
            if place_of(witnesses, name) is not None
        }
        self.names = self._chosen()
        """The witnesses: all that are named, and those that a pattern has matched so far."""
        # Segments that were cut under other settings are of no use.
        self._waiting = deque(
            each.segment()
            for each in joined.waiting
            if len(each.samples) == plan_for(settings, each.sample_rate).segment_samples
        )
        self._target_gps = joined.target_gps
        """The start of the target's latest message, from which a witness's lag is measured."""
        self._message_seconds = joined.message_seconds
        self._segment_seconds = joined.segment_seconds
        self._begun = joined.begun or not any(map(is_pattern, witnesses))
        self._total_rate = sum(stream.rate for stream in self._streams.values())

    @property
    def joined_state(self) -> JoinerState:
        return JoinerState(
            {name: stream.state for name, stream in self._streams.items()},
            tuple(map(SavedSegment.of, self._waiting)),
            self._target_gps,
            self._message_seconds,
            self._segment_seconds,
            self._begun,
        )

    @property
    def unmatched(self) -> list[str]:
        """The patterns that have had their time to find a channel, and have found none."""
        entries = self._entries if self._begun else ()
        patterns = filter(is_pattern, entries)
        return [e for e in patterns if all(place_of([e], name) is None for name in self.names)]

    def push(self, chunk: Chunk) -> list[Segment | Event]:
        """Raises InputError only if the settings do not fit the target's rate."""
        if chunk.channel == self._channel:
            self._hold_target(super().push(chunk))
            if self.end_gps is not None:
                self._target_gps = min(chunk.gps_start, self.end_gps)
            self._message_seconds = chunk.seconds
            rate = nominal_rate(chunk.sample_rate)
            self._segment_seconds = plan_for(self._settings, rate).duration
        elif chunk.channel in self._streams or place_of(self._entries, chunk.channel) is not None:
            # A witness with an absurd rate counts as missing.
            with suppress(InputError):
                self._add_witness(chunk)
        joined: list[Segment | Event] = []
        while self._waiting and self._is_due(self._waiting[0]):
            joined += self._join_next()
        return joined

    def finish(self) -> list[Segment | Event]:
        self._hold_target(super().finish())
        for stream in self._streams.values():
            stream.finish()
        return [each for _ in range(len(self._waiting)) for each in self._join_next()]

    def _chosen(self) -> tuple[str, ...]:
        return chosen_witnesses(self._entries, self._channel, self._streams)

    def _hold_target(self, items: list[Segment | Event]) -> None:
        self._waiting.extend(each for each in items if isinstance(each, Segment))

    def _add_witness(self, chunk: Chunk) -> None:
        stream = self._streams.get(chunk.channel)
        if stream is None or not stream.has_rate(chunk.sample_rate):
            stream = WitnessStream(chunk.channel, self._settings, float(chunk.sample_rate))
            self._streams[chunk.channel] = stream
            self.names = self._chosen()
            self._total_rate = sum(each.rate for each in self._streams.values())
        segment = self._segment_seconds or stream.segment_seconds
        longest = self._longest_wait(segment)
        # A chunk that is later than any wait could allow for must not lengthen the wait.
        if (lag := self._target_gps - chunk.gps_start) < longest:
            stream.longest_lag = max(stream.longest_lag, lag)
        # The segment that waits longest also needs its own samples, and the half segment before.
        stream.add(chunk, longest + self._message_seconds + 4 * segment)

    def _longest_wait(self, segment: float) -> float:
        seconds = min(_MOST_SAMPLES / self._total_rate, _LONGEST_WAIT_SEGMENTS * segment)
        return max(seconds, 2 * WAIT_SEGMENTS * segment)

    def _is_due(self, segment: Segment) -> bool:
        seconds, end = len(segment.samples) / segment.sample_rate, true_end(segment)
        if self.end_gps is not None and self.end_gps < segment.gps_start:
            # The target's clock was set back, so its witnesses will never reach this segment.
            return True
        if not self._begun and self._target_gps - segment.gps_start <= WAIT_SEGMENTS * seconds:
            return False
        for name in self.names:
            stream, wait = self._streams.get(name), WAIT_SEGMENTS * seconds
            reached = stream.complete_until if stream else -math.inf
            if reached >= end - _SAME_END:
                continue
            if stream:
                usual = 2 * stream.longest_lag + 3 * stream.segment_seconds * (not stream.is_exact)
                wait = min(max(wait, usual), self._longest_wait(seconds))
            # A witness is not late for time in which the target had no samples either.
            if self._target_gps - max(reached, segment.run_gps) <= wait:
                return False
        return True

    def _join_next(self) -> list[Segment | Event]:
        """Gives nothing while no channel is a witness."""
        segment, jitter, self._begun = self._waiting.popleft(), self.health.jitter_seconds, True
        found: dict[str, WitnessSamples | None] = dict.fromkeys(self.names)
        for name, stream in self._streams.items():
            found[name] = stream.around(segment, jitter or 0.0)
            stream.drop_before(segment.gps_start)
        own = vars(SavedSegment.of(segment))
        return [JoinedSegment(**own, witnesses=found)] if found else []
