"""Messages with exact timestamps, put in time order and passed to the cutter.

The run is the unbroken series of samples that is being passed on. A message that continues it goes
straight through. One that lies ahead of it waits until the gap fills, or the run shows its
timestamp to be wrong, or enough data follow it to confirm the gap. Waiting is measured in data,
never by a clock.
"""

from bisect import bisect_right
from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from streampsd.assembly.cutting.cutter import Cutter
from streampsd.assembly.ordering.block import (
    Block,
    disagree,
    on_grid,
    repeats,
    shared_samples,
    within_stamp_error,
)
from streampsd.assembly.ordering.spans import CoveredSpan, drop_reason, remember
from streampsd.assembly.timing import slow_clock
from streampsd.clock.limits import min_gap_seconds, same_rate
from streampsd.conditioning.plan import plan_for
from streampsd.settings.analysis import Analysis

NEAR_SEGMENTS = 64
"""A jump of more segments than this needs a second message to confirm it."""
# This bounds the state when timestamps are scattered.
_MAX_HELD = 256


class Sorter:
    """Holds the run, and the blocks that wait ahead of it in time order."""

    def __init__(self, name: str, settings: Analysis, dropped: dict[str, int]) -> None:
        self.run: Block | None = None
        self.ahead: list[Block] = []
        self.spans: tuple[CoveredSpan, ...] = ()
        self.cutter: Cutter | None = None
        self._name = name
        self._settings = settings
        self.dropped = dropped
        self._rate, self._segment_samples = 0.0, 0

    def segment_samples(self, rate: float) -> int:
        """The length of a segment at this rate. The last answer is kept, for speed."""
        if rate != self._rate:
            self._segment_samples = plan_for(self._settings, rate).segment_samples
            self._rate = rate
        return self._segment_samples

    def is_inexact(self, block: Block) -> bool:
        """Whether the block lies between a neighbour's samples, or overlaps them with others."""
        run = self.run
        if run and run.rate == block.rate:
            shared = shared_samples(run, block) or 0
            crosses = 0 < shared <= block.count
            if crosses and not repeats(run, block, shared):
                return True
            if (crosses or within_stamp_error(run, block)) and not on_grid(run, block):
                return not self._may_be_gap(run, block)
        at = bisect_right(self.ahead, block.gps, key=lambda held: held.gps)
        for held in self.ahead[max(at - 1, 0) : at + 1]:
            near = within_stamp_error(held, block) or within_stamp_error(block, held)
            if near and not on_grid(held, block):
                return True
            if held.rate == block.rate and disagree(held, block):
                return True
        return False

    def place(self, block: Block) -> None:
        """Continue the run with the block, keep it for later, or drop it if it is old."""
        run = self.run
        shared = shared_samples(run, block) if run else None
        if run and shared is not None and shared < block.count:
            self._extend(run, block, shared)
        elif run and (shared is not None or _starts_before(block, run)):
            self.discard([block])
            return
        else:
            self._hold(block)
        self._drain()
        if self.ahead:
            self._drop_overtaken(block)

    def append(self, block: Block) -> None:
        """Continue the run with the block, whatever its timestamp."""
        assert self.run
        self.run.extend(block, 0)
        self._drain()

    def start_run(self, run: Block) -> None:
        """End the run, and begin a new one with this block."""
        self.end_run()
        if self.cutter:
            self.cutter.resume(run.gps, run.rate)
        else:
            self.cutter = Cutter.start(self._name, self._settings, run.gps, run.rate)
        self.run = run
        self._drain()

    def end_run(self) -> None:
        """End the run, so that the next may begin at any time."""
        if self.run:
            self.spans = remember(self.spans, self.run)
            self.run = None

    def skip_gap(self) -> None:
        """Stop waiting for the samples that are missing before the first waiting block."""
        if self._is_outlier(self.ahead[0]):
            self.dropped["wild"] += self.ahead.pop(0).chunks
        else:
            self.start_run(self.ahead.pop(0))

    def waited_enough(self) -> bool:
        if not self.ahead:
            return False
        first, last = self.ahead[0], self.ahead[-1]
        if len(self.ahead) > _MAX_HELD or (self.run is None and self._segments(first) >= 1):
            return True
        if self._first_gap_is_doubtful() and not self.shows_slow_clock():
            return False
        before_last = self.run if first is last else self.ahead[-2]
        doubtful = last.chunks == 1 and not (before_last and self._near(before_last, last))
        waiting = sum(map(self._segments, self.ahead[: -1 if doubtful else None]))
        if self.run and self._near(self.run, first):
            return waiting >= self._settings.reorder_segments
        if self._is_outlier(first):
            waiting -= self._segments(first)
        return waiting >= max(self._settings.reorder_segments, 1)

    def shows_slow_clock(self) -> bool:
        """Whether the gaps that wait are so small and so regular that a slow clock made them."""
        chain = [self.run, *self.ahead] if self.run else self.ahead
        rate, message_size = chain[-1].rate, chain[-1].message_size
        if any(held.rate != rate for held in chain):
            return False
        past = [span for span in self.spans[-slow_clock.SPANS_NEEDED :] if span.rate == rate]
        spans = [*past, *map(CoveredSpan.of, chain)]
        gaps = np.array([later.start - first.end for first, later in pairwise(spans)]) * rate
        counts = np.round([(span.end - span.start) * rate for span in spans[:-1]])
        segment = self.segment_samples(rate)
        dense = slow_clock.are_dense(gaps[len(past) :], counts[len(past) :], message_size)
        return dense or slow_clock.are_periodic(gaps, counts, message_size, rate, segment)

    def drop_reason(self, block: Block) -> str | None:
        """Return 'duplicate' or 'late' if the block's time has been received, and else None."""
        if self.run is None:
            return None
        spans = (*self.spans, CoveredSpan.of(self.run))
        return drop_reason(spans, block, NEAR_SEGMENTS * self._duration(self.run))

    def discard(self, blocks: Iterable[Block]) -> None:
        for block in blocks:
            late = self.run is not None and self._near(self.run, block)
            self.dropped[self.drop_reason(block) or ("late" if late else "wild")] += block.chunks

    def _extend(self, first: Block, later: Block, shared: int) -> None:
        if shared >= later.count:
            self.dropped["duplicate"] += later.chunks
        else:
            self.dropped["overlap"] += shared > 0
            first.extend(later, shared)

    def _hold(self, block: Block) -> None:
        """Insert the block in `ahead`, in time order, and join it to neighbours that it touches."""
        held = self.ahead
        block.arrival = max((each.arrival for each in held), default=0) + 1
        at = bisect_right(held, block.gps, key=lambda block: block.gps)
        if at and (shared := shared_samples(held[at - 1], block)) is not None:
            at -= 1
            self._extend(held[at], block, shared)
        else:
            held.insert(at, block)
        while at + 1 < len(held) and (shared := shared_samples(held[at], held[at + 1])) is not None:
            self._extend(held[at], held.pop(at + 1), shared)

    def _drain(self) -> None:
        """Pass the run's new samples to the cutter, with waiting blocks that continue it."""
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

    def _drop_overtaken(self, newest: Block) -> None:
        """Drop the blocks that lie ahead of `newest` and have waited a whole reorder window."""
        amount = newest.message_size / self.segment_samples(newest.rate)
        patience = max(self._settings.reorder_segments, 1)
        for held in self.ahead:
            held.overtaken += amount * (held.gps > newest.gps)
            self.dropped["wild"] += held.chunks * (held.overtaken > patience)
        self.ahead = [held for held in self.ahead if held.overtaken <= patience]

    def _may_be_gap(self, run: Block, block: Block) -> bool:
        """An exact source may resume between two samples, so one such timestamp is not jitter."""
        first = not self.ahead and (run.chunks > 1 or not self.spans)
        return first and block.gps - run.end > min_gap_seconds(run.rate, block.count)

    def _first_gap_is_doubtful(self) -> bool:
        """Whether no two messages have touched yet, so that a poor clock may explain the first gap.

        A reorder window holds too few long messages to decide, so a stream's first ones wait
        longer.
        """
        run = self.run
        if run is None or self.spans or len(self.ahead) >= slow_clock.SPANS_NEEDED:
            return False
        first = self.ahead[0]
        alike = all(held.count == run.message_size for held in (run, *self.ahead))
        segment = self.segment_samples(run.rate)
        short = not slow_clock.is_file(run.message_size, run.rate, segment)
        return alike and within_stamp_error(run, first) and (short or not on_grid(run, first))

    def _is_outlier(self, first: Block) -> bool:
        """Whether the block is far from the data on both sides, and short or a single message."""
        if len(self.ahead) == 1 or (self.run and self._near(self.run, first)):
            return False
        after = self.ahead[1]
        if first.chunks == 1 and self.run and self._near(self.run, after):
            return True
        return self._segments(first) < 1 and not self._near(first, after)

    def _near(self, first: Block, other: Block) -> bool:
        close = abs(other.gps - first.end) <= NEAR_SEGMENTS * self._duration(first)
        return close and same_rate(first.rate, other.rate)

    def _duration(self, block: Block) -> float:
        return self.segment_samples(block.rate) / block.rate

    def _segments(self, block: Block) -> float:
        return block.count / self.segment_samples(block.rate)


def _starts_before(block: Block, run: Block) -> bool:
    return block.gps < run.end - 1 / min(run.rate, block.rate)
