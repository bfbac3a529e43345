"""Whether a stream's timestamps are exact, rounded or shared between messages."""

from dataclasses import dataclass
from typing import Annotated

from streampsd.assembly.ordering.block import Block
from streampsd.clock.limits import RESOLUTIONS, exact_tolerance, min_gap_seconds, resolution_after
from streampsd.core.saved import Key

# After one inexact timestamp, this many exact ones in a row make the stream exact again.
_EXACT_MESSAGES = 256


@dataclass
class StampPattern:
    end: Annotated[float | None, Key("end")]
    """Where the last message ends, by its own timestamp."""
    stamp: Annotated[float | None, Key("stamp")] = None
    unit: Annotated[float, Key("unit")] = RESOLUTIONS[0]
    """All stamps so far differ by multiples of this many seconds. It is 0 if they are finer."""
    early: Annotated[bool, Key("early")] = False
    """Whether a stamp has lain before the end of the message before it."""
    shared: Annotated[bool, Key("shared")] = False
    """Whether two messages have had the same stamp."""
    inexact: Annotated[int, Key("odd")] = 0
    """The number of inexact stamps, less those that a gap or a clock step explains."""
    exact: Annotated[int, Key("exact")] = 0
    """The number of exact stamps since the last inexact one."""

    def note(self, block: Block) -> None:
        if self.stamp is not None:
            step = block.gps - self.stamp
            self.shared |= step == 0
            self.unit = resolution_after(step, self.unit)
        error = 0.0 if self.end is None else block.gps - self.end
        if abs(error) <= exact_tolerance(block.rate):
            self.exact += 1
        else:
            # An error that is too small to be a gap must be jitter, so it counts twice.
            self.inexact += 1 + (abs(error) <= min_gap_seconds(block.rate, block.count))
            self.early |= error < 0
            self.exact = 0
        self.stamp, self.end = block.gps, block.end

    @property
    def resolution(self) -> float:
        """The unit of rounding, in seconds, or 0. One gap among exact stamps shows no rounding."""
        return self.unit if self.early or self.inexact > 1 else 0.0

    def mark_rounded(self) -> None:
        """Note that the timestamps are rounded. One inexact one could be a gap, so count two."""
        self.inexact += 2

    def note_step(self) -> bool:
        """Note that a step explains one inexact stamp. Return whether all others were exact."""
        self.inexact -= 1
        return self.inexact <= 0

    @property
    def are_exact_again(self) -> bool:
        return self.inexact <= 1 and self.exact >= _EXACT_MESSAGES
