"""New messages on their way to the cutter: through the sorter, or a fitted clock before it.

The sorter orders messages while their timestamps are exact. A fitted clock takes over when one
lies between samples, or when regular small gaps show a slow sensor. It ends when the timestamps
have proved exact after all, or the sample rate changes.
"""

from streampsd.assembly.ordering.block import (
    Block,
    PackedBlocks,
    repeats,
    touches,
    within_stamp_error,
)
from streampsd.assembly.ordering.fingerprints import Fingerprints, is_distinctive
from streampsd.assembly.ordering.sorter import Sorter
from streampsd.assembly.timing.fitted_clock import FittedClock
from streampsd.clock.limits import min_gap_seconds
from streampsd.conditioning.plan import plan_for
from streampsd.core.samples import Continuity
from streampsd.settings.analysis import Analysis

# A shorter pause between snapshots is treated like a hole in a stream, which may yet be filled.
_LEAST_PAUSE_SEGMENTS = 0.5


class Sequencer:
    """Takes blocks that are no replay, and fingerprints them so that a replay is recognised."""

    def __init__(self, settings: Analysis, sorter: Sorter, fingerprints: Fingerprints) -> None:
        self.clock: FittedClock | None = None
        self.last: Block | None = None
        """The last block that was taken, without its samples."""
        self._settings, self._sorter, self._fingerprints = settings, sorter, fingerprints

    def continue_run(self, block: Block) -> bool:
        """Take the block if it continues the run exactly, into new time, as nearly all do."""
        sorter, run = self._sorter, self._sorter.run
        if self.clock or run is None or sorter.ahead or not touches(run, block):
            return False
        if self._fingerprints.latest_gps >= block.gps - 0.5 / block.rate:
            return False
        self._remember(block)
        sorter.append(block)
        return True

    def place_as_declared(self, block: Block, continuity: Continuity) -> bool:
        """Place a block by what its source knows. Return False if the timestamps must decide."""
        last, after_gap = self.last, continuity is Continuity.AFTER_GAP
        if last is None or last.rate != block.rate:
            return False
        if block.gps <= (last.end + 0.5 / block.rate if after_gap else last.gps):
            return False
        self.flush()
        if not after_gap:
            if self.clock or self._sorter.run is None:
                return False
            block.skew = block.gps - self._sorter.run.end
            self._remember(block)
            self._sorter.append(block)
        elif self.clock:
            self.clock.end_run()
            self.place(block)
        else:
            self._remember(block)
            self._sorter.start_run(block)
        return True

    def place(self, block: Block) -> None:
        """Place a block by its timestamp."""
        sorter = self._sorter
        if self._settings.snapshots and self._follows_pause(block):
            # Nothing is missing before a snapshot, so there is nothing to wait for.
            self.flush()
            self.clock = None
            self._remember(block)
            sorter.start_run(block)
            return
        if self.clock and self.clock.rate != block.rate:
            self._pass_on(final=True)
            self.clock = None
        if self.clock is None and self._shows_inexact(block):
            self._start_clock(block.rate)
            block = self.without_overlap(block)
        if self.clock or not (sorter.run and block.end <= sorter.run.end + 0.5 / block.rate):
            self._remember(block)
        if self.clock:
            self.clock.add(block)
            self._pass_on()
        else:
            sorter.place(block)
            while sorter.waited_enough():
                self._resolve_gap()

    def go_back_to(self, blocks: list[Block]) -> None:
        """Continue the stream from these blocks, since the sensor's clock was set back."""
        if not (self.clock and self.clock.rate == blocks[0].rate):
            self.flush()
            self._sorter.end_run()
        self._fingerprints.epoch += 1
        for block in blocks:
            self.place(block)

    def flush(self) -> None:
        """Pass on everything that waits."""
        while self._sorter.ahead:
            self._resolve_gap()
        self._pass_on(final=True)
        while self._sorter.ahead:
            self._sorter.skip_gap()

    def without_overlap(self, block: Block) -> Block:
        """Under a fitted clock, cut off samples that repeat the end of the last block."""
        last, min_gap = self.last, min_gap_seconds(block.rate, block.count)
        if last is None or self.clock is None:
            return block
        if self.clock.jitter > min_gap or last.end - block.gps < min_gap:
            return block
        guess, reach = round(-last.offset(block)), min(int(min_gap * block.rate) + 1, 256)
        for shared in range(max(guess - reach, 1), min(guess + reach + 1, block.count)):
            if repeats(last, block, shared) and is_distinctive(last.tail[-shared:]):
                self._sorter.dropped["overlap"] += 1
                gps, observing = block.gps + shared / block.rate, block.parts[0][1][shared:]
                return Block.of(gps, block.rate, block.samples[shared:], observing)
        return block

    def _follows_pause(self, block: Block) -> bool:
        if self.last is None or self._sorter.run is None:
            return not (self._sorter.ahead or self.clock)
        pause = block.gps - max(self.last.end, self._sorter.run.end)
        return pause > _LEAST_PAUSE_SEGMENTS * plan_for(self._settings, block.rate).duration

    def _remember(self, block: Block) -> None:
        queued = len(self.clock.queue) if self.clock else 0
        self._fingerprints.add(block, self._sorter.segment_samples(block.rate), queued)
        self.last = Block(block.gps, block.rate, block.count, block.count, block.tail, [])

    def _shows_inexact(self, block: Block) -> bool:
        run = self._sorter.run
        if run and touches(run, block):
            return False
        if run and within_stamp_error(run, block) and block.end < run.end:
            _, different = self._fingerprints.compare(block.gps, block.rate, block.samples)
            if any(match.epoch == self._fingerprints.epoch for match in different):
                return True
        return self._sorter.is_inexact(block)

    def _resolve_gap(self) -> None:
        if self._sorter.shows_slow_clock():
            self._start_clock(self._sorter.ahead[0].rate).pattern.mark_rounded()
            self._pass_on()
        else:
            self._sorter.skip_gap()

    def _start_clock(self, rate: float) -> FittedClock:
        """Start a fitted clock. It takes the waiting blocks, whose gaps may be only jitter."""
        sorter = self._sorter
        while sorter.ahead and sorter.ahead[0].rate != rate:
            sorter.skip_gap()
        waiting, sorter.ahead = sorted(sorter.ahead, key=lambda held: held.arrival), []
        self.clock = FittedClock.start(self._settings, sorter, rate)
        for held in waiting:
            if held.rate == rate:
                self.clock.add(PackedBlocks.of([held]).blocks()[0])
            else:
                sorter.discard([held])
        return self.clock

    def _pass_on(self, final: bool = False) -> None:
        if self.clock and self.clock.pass_on(final):
            queue, self.clock = self.clock.queue, None
            for block in queue:
                self._sorter.place(block)
