"""Chunks as they really arrive, put in time order and cut into segments.

A chunk that continues the run goes straight on. Any other waits, ahead of the run or behind
it, until the hole before it fills, the run shows it to be wild, or enough has come after it
to show that the stream has really moved there. Waiting is measured in data, never by a clock.
"""

from bisect import bisect_right
from dataclasses import dataclass

import numpy as np

from streampsd.assembly import covered
from streampsd.assembly.cutter import Cutter, CutterState
from streampsd.assembly.health import StreamHealth
from streampsd.assembly.stretch import (
    Stretch,
    StretchState,
    nominal_rate,
    same_rate,
    shared_samples,
)
from streampsd.conditioning.plan import plan_for
from streampsd.core.errors import InputError
from streampsd.core.events import Event
from streampsd.core.samples import Chunk, Segment
from streampsd.settings.analysis import Analysis

DROP_REASONS = ("duplicate", "overlap", "late", "wild")

# A jump of more segments than this is not believed on the word of one message.
_NEAR_SEGMENTS = 64
_MOST_HELD = 256
_LATEST_GPS = 1e11


@dataclass(frozen=True)
class AssemblerState:
    run: StretchState | None
    ahead: tuple[StretchState, ...]
    behind: tuple[StretchState, ...]
    spans: tuple[covered.CoveredSpan, ...]
    exact_stamps: bool
    cutter: CutterState | None
    dropped: dict[str, int]


class Assembler:
    """The same samples give the same segments and gap events, however they are cut."""

    def __init__(self, name: str, settings: Analysis, state: AssemblerState | None = None) -> None:
        state = state or AssemblerState(None, (), (), (), True, None, {})
        self.dropped = dict.fromkeys(DROP_REASONS, 0) | state.dropped
        """Chunks so far, by reason. An `overlap` lost only the samples that it repeated."""
        self._name = name
        self._settings = settings
        self._run = Stretch.restore(state.run) if state.run else None
        self._ahead = [Stretch.restore(saved) for saved in state.ahead]
        self._behind = [Stretch.restore(saved) for saved in state.behind]
        self._spans = state.spans
        self._exact = state.exact_stamps
        self._cutter = Cutter(name, settings, state.cutter) if state.cutter else None

    @property
    def state(self) -> AssemblerState:
        return AssemblerState(
            self._run.save() if self._run else None,
            tuple(held.save() for held in self._ahead),
            tuple(held.save() for held in self._behind),
            self._spans,
            self._exact,
            self._cutter.state if self._cutter else None,
            dict(self.dropped),
        )

    @property
    def end_gps(self) -> float | None:
        """Where the samples that are in order end."""
        return self._run.end if self._run else None

    @property
    def health(self) -> StreamHealth:
        run = self._run
        return StreamHealth(run.count / (run.end - run.gps) if run else None)

    def push(self, chunk: Chunk) -> list[Segment | Event]:
        """Raises InputError, and changes nothing, if the settings do not fit the chunk's rate."""
        piece = self._piece(chunk)
        if piece.count:
            self._place(piece)
            while self._ahead and self._waited_enough():
                self._jump()
        return self._finished()

    def finish(self) -> list[Segment | Event]:
        """Stop waiting: no more chunks will come."""
        if any(held.chunks > 1 and self._segments(held) >= 1 for held in self._behind):
            self._turn_back()
        while self._ahead:
            self._jump()
        if self._cutter:
            self._cutter.finish()
        return self._finished()

    def _piece(self, chunk: Chunk) -> Stretch:
        rate = float(chunk.sample_rate)
        if self._run and same_rate(self._run.rate, rate):
            rate = self._run.rate
        else:
            rate = plan_for(self._settings, nominal_rate(rate)).sample_rate
        given = np.asarray(chunk.samples)
        if given.ndim != 1 or given.dtype.kind not in "fiub":
            raise InputError(
                f"samples must be one row of real numbers, not {given.dtype} of shape {given.shape}"
            )
        if not abs(chunk.gps_start) < _LATEST_GPS:
            self.dropped["wild"] += 1
            given = given[:0]
        with np.errstate(invalid="ignore", over="ignore"):
            samples = given.astype(np.float64)
        return Stretch.of(float(chunk.gps_start), rate, samples, chunk.observing)

    def _place(self, piece: Stretch) -> None:
        run = self._run
        shared = self._shared(run, piece) if run else None
        if run and shared is not None and shared < piece.count:
            self._extend(run, piece, shared)
        elif run and (reason := self._passed(run, piece)):
            self.dropped[reason] += 1
            return
        elif run and (shared is not None or piece.gps < run.end - 1 / min(run.rate, piece.rate)):
            self._hold_behind(piece)
            return
        else:
            self._hold(self._ahead, piece)
        self._drain()
        if self._ahead or self._behind:
            self._drop_strays(piece)

    def _shared(self, first: Stretch, later: Stretch) -> int | None:
        shared, self._exact = shared_samples(first, later, self._exact)
        return shared

    def _extend(self, first: Stretch, later: Stretch, shared: int) -> None:
        if shared >= later.count:
            self.dropped["duplicate"] += later.chunks
        else:
            self.dropped["overlap"] += shared > 0
            first.extend(later, shared, self._exact)

    def _passed(self, run: Stretch, piece: Stretch) -> str | None:
        if 0 <= piece.gps - run.end <= self._settings.reorder_segments * self._duration(run):
            return None
        spans = (*self._spans, covered.CoveredSpan.of(run))
        return covered.verdict(spans, piece, _NEAR_SEGMENTS * self._duration(run))

    def _hold(self, held: list[Stretch], piece: Stretch) -> None:
        """Keep `held` in time order, with whatever touches joined."""
        at = bisect_right(held, piece.gps, key=lambda stretch: stretch.gps)
        if at and (shared := self._shared(held[at - 1], piece)) is not None:
            at -= 1
            self._extend(held[at], piece, shared)
        else:
            held.insert(at, piece)
        while at + 1 < len(held) and (shared := self._shared(held[at], held[at + 1])) is not None:
            self._extend(held[at], held.pop(at + 1), shared)

    def _hold_behind(self, piece: Stretch) -> None:
        """If the run stays silent while these grow, the sender's clock went back."""
        self._hold(self._behind, piece)
        least = max(self._settings.reorder_segments, 1)
        if any(held.chunks > 1 and self._segments(held) > least for held in self._behind):
            self._turn_back()
        elif len(self._behind) > _MOST_HELD:
            self._discard(self._behind.pop(0))

    def _turn_back(self) -> None:
        while self._ahead:
            self._jump()
        self._ahead, self._behind = self._behind, []
        while self._segments(self._ahead[0]) < 1:
            self._discard(self._ahead.pop(0))
        self._follow(self._ahead.pop(0))

    def _drain(self) -> None:
        """Pass on the run's new samples, with whatever waited for them."""
        run = self._run
        if run is None or self._cutter is None:
            return
        while self._ahead:
            shared = self._shared(run, self._ahead[0])
            if shared is not None:
                self._extend(run, self._ahead.pop(0), shared)
            elif self._ahead[0].gps < run.end - 1 / min(run.rate, self._ahead[0].rate):
                self._discard(self._ahead.pop(0))
            else:
                break
        self._cutter.add(run.parts, run.skew)
        run.parts = []

    def _drop_strays(self, newest: Stretch) -> None:
        """The stream goes on at `newest`, so what waits far from there was wrong."""
        while self._behind:
            self._discard(self._behind.pop())
        amount = newest.grain / plan_for(self._settings, newest.rate).segment_samples
        patience = max(self._settings.reorder_segments, 1)
        for held in self._ahead:
            held.overtaken += amount * (held.gps > newest.gps)
            self.dropped["wild"] += held.chunks * (held.overtaken > patience)
        self._ahead = [held for held in self._ahead if held.overtaken <= patience]

    def _discard(self, held: Stretch) -> None:
        late = self._run is not None and self._near(self._run, held)
        self.dropped["late" if late else "wild"] += held.chunks

    def _waited_enough(self) -> bool:
        first, last = self._ahead[0], self._ahead[-1]
        if len(self._ahead) > _MOST_HELD or (self._run is None and self._segments(first) >= 1):
            return True
        before_last = self._run if first is last else self._ahead[-2]
        doubtful = last.chunks == 1 and not (before_last and self._near(before_last, last))
        waiting = sum(map(self._segments, self._ahead[: -1 if doubtful else None]))
        if self._run and self._near(self._run, first):
            return waiting >= self._settings.reorder_segments
        if self._is_stray(first):
            waiting -= self._segments(first)
        return waiting >= max(self._settings.reorder_segments, 1)

    def _jump(self) -> None:
        """Give up on the hole before the first stretch that waits."""
        if self._is_stray(self._ahead[0]):
            self.dropped["wild"] += self._ahead.pop(0).chunks
        else:
            self._follow(self._ahead.pop(0))

    def _is_stray(self, first: Stretch) -> bool:
        """Far from the data on both sides, and too short for a row or a lone odd message."""
        if len(self._ahead) == 1 or (self._run and self._near(self._run, first)):
            return False
        after = self._ahead[1]
        if first.chunks == 1 and self._run and self._near(self._run, after):
            return True
        return self._segments(first) < 1 and not self._near(first, after)

    def _follow(self, run: Stretch) -> None:
        if self._run and self._cutter:
            self._spans = covered.remember(self._spans, self._run)
            self._cutter.resume(run.gps, run.rate, run.gps - self._run.end)
        else:
            self._cutter = Cutter.start(self._name, self._settings, run.gps, run.rate)
        self._run = run
        self._drain()

    def _near(self, first: Stretch, other: Stretch) -> bool:
        close = abs(other.gps - first.end) <= _NEAR_SEGMENTS * self._duration(first)
        return close and same_rate(first.rate, other.rate)

    def _duration(self, stretch: Stretch) -> float:
        return plan_for(self._settings, stretch.rate).duration

    def _segments(self, stretch: Stretch) -> float:
        return stretch.count / plan_for(self._settings, stretch.rate).segment_samples

    def _finished(self) -> list[Segment | Event]:
        if self._cutter is None:
            return []
        out, self._cutter.out = self._cutter.out, []
        return out
