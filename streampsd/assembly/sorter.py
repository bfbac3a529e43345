"""Messages with exact stamps, put in time order and passed to the cutter.

A message that continues the run goes straight on. One that is ahead of it waits until the hole
before it fills, the run shows it to be wild, or enough has come after it to show that the stream
has really moved there. Waiting is measured in data, never by a clock.
"""

from bisect import bisect_right
from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from streampsd.assembly import covered, skips
from streampsd.assembly.cutter import Cutter
from streampsd.assembly.stretch import (
    Stretch,
    disagree,
    on_grid,
    repeats,
    same_rate,
    shared_samples,
    slack_seconds,
    within_reach,
)
from streampsd.conditioning.plan import plan_for
from streampsd.settings.analysis import Analysis

NEAR_SEGMENTS = 64
"""A jump of more segments than this is not believed on the word of one message."""
_MOST_HELD = 256


class Sorter:
    """Holds the run, and the stretches that wait ahead of it in time order."""

    def __init__(self, name: str, settings: Analysis, dropped: dict[str, int]) -> None:
        self.run: Stretch | None = None
        self.ahead: list[Stretch] = []
        self.spans: tuple[covered.CoveredSpan, ...] = ()
        self.cutter: Cutter | None = None
        self._name = name
        self._settings = settings
        self._dropped = dropped

    def misfits(self, piece: Stretch) -> bool:
        """Whether the piece lies between the samples of a neighbour, or on different ones."""
        run = self.run
        if run and run.rate == piece.rate:
            shared = shared_samples(run, piece) or 0
            crosses = 0 < shared <= piece.count
            if crosses and not repeats(run, piece, shared):
                return True
            if (crosses or within_reach(run, piece)) and not on_grid(run, piece):
                return not self._may_be_hole(run, piece)
        at = bisect_right(self.ahead, piece.gps, key=lambda held: held.gps)
        for held in self.ahead[max(at - 1, 0) : at + 1]:
            near = within_reach(held, piece) or within_reach(piece, held)
            if near and not on_grid(held, piece):
                return True
            if held.rate == piece.rate and disagree(held, piece):
                return True
        return False

    def place(self, piece: Stretch) -> None:
        run = self.run
        shared = shared_samples(run, piece) if run else None
        if run and shared is not None and shared < piece.count:
            self._extend(run, piece, shared)
        elif run and (shared is not None or _starts_before(piece, run)):
            self.discard([piece])
            return
        else:
            self._hold(piece)
        self._drain()
        if self.ahead:
            self._drop_strays(piece)

    def append(self, stretch: Stretch) -> None:
        """Goes on with the run, whatever the stamp says."""
        assert self.run
        self.run.extend(stretch, 0)
        self._drain()

    def follow(self, run: Stretch) -> None:
        """Begins a new run."""
        self.close()
        if self.cutter:
            self.cutter.resume(run.gps, run.rate)
        else:
            self.cutter = Cutter.start(self._name, self._settings, run.gps, run.rate)
        self.run = run
        self._drain()

    def close(self) -> None:
        """Ends the run, so that the next may begin at any time."""
        if self.run:
            self.spans = covered.remember(self.spans, self.run)
            self.run = None

    def jump(self) -> None:
        """Gives up on the hole before the first stretch that waits."""
        if self._is_stray(self.ahead[0]):
            self._dropped["wild"] += self.ahead.pop(0).chunks
        else:
            self.follow(self.ahead.pop(0))

    def waited_enough(self) -> bool:
        if not self.ahead:
            return False
        first, last = self.ahead[0], self.ahead[-1]
        if len(self.ahead) > _MOST_HELD or (self.run is None and self._segments(first) >= 1):
            return True
        if self._may_be_cheap() and not self.runs_slow():
            return False
        before_last = self.run if first is last else self.ahead[-2]
        doubtful = last.chunks == 1 and not (before_last and self._near(before_last, last))
        waiting = sum(map(self._segments, self.ahead[: -1 if doubtful else None]))
        if self.run and self._near(self.run, first):
            return waiting >= self._settings.reorder_segments
        if self._is_stray(first):
            waiting -= self._segments(first)
        return waiting >= max(self._settings.reorder_segments, 1)

    def runs_slow(self) -> bool:
        """Whether the holes that wait are so small and so regular that a slow clock made them."""
        chain = [self.run, *self.ahead] if self.run else self.ahead
        rate, grain = chain[-1].rate, chain[-1].grain
        if any(held.rate != rate for held in chain):
            return False
        past = [span for span in self.spans[-skips.REMEMBERED :] if span.rate == rate]
        spans = [*past, *map(covered.CoveredSpan.of, chain)]
        holes = np.array([later.start - first.end for first, later in pairwise(spans)]) * rate
        counts = np.round([(span.end - span.start) * rate for span in spans[:-1]])
        segment = plan_for(self._settings, rate).segment_samples
        dense = skips.are_dense(holes[len(past) :], counts[len(past) :], grain)
        return dense or skips.beat(holes, counts, grain, rate, segment)

    def verdict(self, piece: Stretch) -> str | None:
        """Says what the piece is if it is not new, or None if no run has covered its time."""
        if self.run is None:
            return None
        spans = (*self.spans, covered.CoveredSpan.of(self.run))
        return covered.verdict(spans, piece, NEAR_SEGMENTS * self._duration(self.run))

    def discard(self, pieces: Iterable[Stretch]) -> None:
        for piece in pieces:
            late = self.run is not None and self._near(self.run, piece)
            self._dropped[self.verdict(piece) or ("late" if late else "wild")] += piece.chunks

    def _extend(self, first: Stretch, later: Stretch, shared: int) -> None:
        if shared >= later.count:
            self._dropped["duplicate"] += later.chunks
        else:
            self._dropped["overlap"] += shared > 0
            first.extend(later, shared)

    def _hold(self, piece: Stretch) -> None:
        """Keeps `ahead` in time order, with whatever touches joined."""
        held = self.ahead
        piece.arrival = max((each.arrival for each in held), default=0) + 1
        at = bisect_right(held, piece.gps, key=lambda stretch: stretch.gps)
        if at and (shared := shared_samples(held[at - 1], piece)) is not None:
            at -= 1
            self._extend(held[at], piece, shared)
        else:
            held.insert(at, piece)
        while at + 1 < len(held) and (shared := shared_samples(held[at], held[at + 1])) is not None:
            self._extend(held[at], held.pop(at + 1), shared)

    def _drain(self) -> None:
        """Passes on the run's new samples, with whatever waited for them."""
        run = self.run
        if run is None or self.cutter is None:
            return
        while self.ahead:
            shared = shared_samples(run, self.ahead[0])
            if shared is not None:
                self._extend(run, self.ahead.pop(0), shared)
            elif _starts_before(self.ahead[0], run):
                self.discard([self.ahead.pop(0)])
            else:
                break
        self.cutter.add(run.parts, run.skew)
        run.parts = []

    def _drop_strays(self, newest: Stretch) -> None:
        """The stream goes on at `newest`, so what waits far from there was wrong."""
        amount = newest.grain / plan_for(self._settings, newest.rate).segment_samples
        patience = max(self._settings.reorder_segments, 1)
        for held in self.ahead:
            held.overtaken += amount * (held.gps > newest.gps)
            self._dropped["wild"] += held.chunks * (held.overtaken > patience)
        self.ahead = [held for held in self.ahead if held.overtaken <= patience]

    def _may_be_hole(self, run: Stretch, piece: Stretch) -> bool:
        """An exact source may resume between two samples, so it takes a second odd stamp."""
        first = not self.ahead and (run.chunks > 1 or not self.spans)
        return first and piece.gps - run.end > slack_seconds(run.rate, piece.count)

    def _may_be_cheap(self) -> bool:
        """Whether no two messages have touched yet, and a cheap clock may have made the first hole.

        A window holds too few long messages to show that, so a stream's first ones wait longer.
        """
        run = self.run
        if run is None or self.spans or len(self.ahead) >= skips.REMEMBERED:
            return False
        first = self.ahead[0]
        alike = all(held.count == run.grain for held in (run, *self.ahead))
        segment = plan_for(self._settings, run.rate).segment_samples
        short = not skips.is_file(run.grain, run.rate, segment)
        return alike and within_reach(run, first) and (short or not on_grid(run, first))

    def _is_stray(self, first: Stretch) -> bool:
        """A stray is far from the data on both sides, and is short or a lone odd message."""
        if len(self.ahead) == 1 or (self.run and self._near(self.run, first)):
            return False
        after = self.ahead[1]
        if first.chunks == 1 and self.run and self._near(self.run, after):
            return True
        return self._segments(first) < 1 and not self._near(first, after)

    def _near(self, first: Stretch, other: Stretch) -> bool:
        close = abs(other.gps - first.end) <= NEAR_SEGMENTS * self._duration(first)
        return close and same_rate(first.rate, other.rate)

    def _duration(self, stretch: Stretch) -> float:
        return plan_for(self._settings, stretch.rate).duration

    def _segments(self, stretch: Stretch) -> float:
        return stretch.count / plan_for(self._settings, stretch.rate).segment_samples


def _starts_before(piece: Stretch, run: Stretch) -> bool:
    return piece.gps < run.end - 1 / min(run.rate, piece.rate)
