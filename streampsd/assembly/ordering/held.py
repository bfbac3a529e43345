"""Messages stamped with a time that has passed: either a replay, or a clock that was set back.

They wait here until they reach a fingerprint of the samples that came at that time before.
"""

from collections.abc import Callable, Iterable

import numpy as np

from streampsd.assembly.ordering.block import Block, touches
from streampsd.assembly.ordering.fingerprints import (
    FINGERPRINT_SAMPLES,
    Fingerprint,
    Fingerprints,
    is_distinctive,
)
from streampsd.assembly.ordering.sorter import NEAR_SEGMENTS
from streampsd.clock.limits import max_stamp_error
from streampsd.conditioning.plan import plan_for
from streampsd.settings.analysis import Analysis

# This bounds the state where messages hold a sample or two.
_MAX_HELD = 4096


class HeldMessages:
    """Holds messages that follow each other, in the order of their arrival."""

    def __init__(self, settings: Analysis, history: Fingerprints, held: Iterable[Block]) -> None:
        self.blocks: list[Block] = []
        self._settings = settings
        self._history = history
        self._count = 0
        self._matched: set[Fingerprint] = set()
        self._identities: set[tuple[float, bytes]] = set()
        for block in held:
            self.add(block)

    def add(self, block: Block) -> bool:
        """Hold the block. Return True if its samples are certainly a replay."""
        self.blocks.append(block)
        self._count += block.count
        self._identities.add(_identity(block))
        # A fingerprint may lie across several short messages.
        first, lead = len(self.blocks) - 1, 0
        while (
            first
            and lead < FINGERPRINT_SAMPLES
            and touches(self.blocks[first - 1], self.blocks[first])
        ):
            first -= 1
            lead += self.blocks[first].count
        samples = np.concatenate([each.samples for each in self.blocks[first:]])
        same, _ = self._history.compare(self.blocks[first].gps, block.rate, samples)
        self._matched |= same.keys()
        return any(same.values())

    def take(self) -> list[Block]:
        held, self.blocks = self.blocks, []
        self._count, self._matched, self._identities = 0, set(), set()
        return held

    def holds(self, block: Block) -> bool:
        return _identity(block) in self._identities

    def is_near(self, block: Block) -> bool:
        """Whether the block can belong to the same stream as what is held."""
        if not self.blocks or self.blocks[-1].rate != block.rate:
            return False
        if self._settings.snapshots and block.gps >= self.blocks[-1].end:
            return True
        duration = plan_for(self._settings, block.rate).duration
        near = self._window * duration + max_stamp_error(block.count / block.rate)
        return abs(block.gps - self.blocks[-1].end) <= near

    @property
    def segments(self) -> float:
        if not self.blocks:
            return 0.0
        return self._count / plan_for(self._settings, self.blocks[0].rate).segment_samples

    @property
    def is_long_enough(self) -> bool:
        """Whether enough has come to show that the stream has really moved here."""
        enough = self.segments > self._window or 2 * len(self.blocks) > _MAX_HELD
        return enough and len(self.blocks) > 1

    @property
    def is_full(self) -> bool:
        return self.segments > NEAR_SEGMENTS + self._window or len(self.blocks) >= _MAX_HELD

    def are_new(self, covered: Callable[[Block], object], margin: float) -> bool:
        """Whether the samples differ from all that came at their time, or nothing came at it.

        Fingerprints within `margin` seconds of either end are ignored, since jitter may have moved
        them outside. `covered` tells whether a block's time was received before.
        """
        first, last = self.blocks[0], self.blocks[-1]
        passed = [
            entry
            for entry in self._history.between(first.gps + margin, last.end - margin)
            if entry.gps + (entry.size - 0.5) / last.rate <= last.end
        ]
        if not passed:
            return not covered(first) and not covered(last)
        missed = {entry.epoch for entry in passed if entry not in self._matched}
        return missed == {entry.epoch for entry in passed}

    def crosses(self, old: Block, following: Block) -> bool:
        """Whether the held messages and `following` span the end of `old` without repeating it."""
        tail = old.tail[-FINGERPRINT_SAMPLES:]
        spanned = self.blocks[0].gps <= old.end - len(tail) / old.rate and old.end <= following.end
        if not (spanned and is_distinctive(tail)):
            return False
        samples = np.concatenate([each.samples for each in (*self.blocks, following)])
        with np.errstate(over="ignore"):
            return tail.astype("f4").tobytes() not in samples.astype("f4").tobytes()

    @property
    def _window(self) -> float:
        return max(self._settings.reorder_segments, 1)


def _identity(block: Block) -> tuple[float, bytes]:
    return block.gps, block.samples[:FINGERPRINT_SAMPLES].tobytes()
