"""Where lines have lately come, gone or changed. One more change of that kind is less surprising.

A line's usual range cannot know this, because a passing vehicle or an erratic machine makes a new
line each time. So the channel remembers the changes themselves, by frequency and size.
"""

from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.core.saved import Key
from streampsd.lines.search import TRIAL_SEGMENTS
from streampsd.lines.table import Record, Table
from streampsd.lines.upkeep import NOTABLE

HOLD = 64
"""In a restless part of the band, a change is reported once it has lasted so many segments."""

# A part of the band is restless if lines changed there in so many of so many segments.
_LEAST_CHANGES, _MEMORY_SEGMENTS = 3, 4096
# It reaches this fraction of the frequency to either side, or this many bins if that is more.
_REACH, _REACH_BINS = 0.1, 12.0
# A line this many times stronger than those changes is not like them.
_UNLIKE_RATIO = 30.0
# A steady tone is at least this sure to be a sinusoid, moves by under so many bins, and has lasted
# so many segments.
_STEADY_COHERENT, _STEADY_BINS, _STEADY_AGE = 0.8, 0.3, 12
# In the first segments a resonance is taken for narrow lines, which then seem to pass.
_FIRST_SEGMENTS = 12
_MOST_KEPT = 256
_SEGMENT, _FREQUENCY, _POWER, _REPORTED = range(4)


@dataclass(frozen=True)
class Unrest:
    changes: Annotated[Floats, Key("changes")] = field(default_factory=lambda: np.empty((0, 4)))
    """(change, 4), oldest first: the segment's number, the frequency in bins, the power, and
    whether it was reported. The others are lines that were gone before they could be."""

    def with_passing(self, table: Table, segment: int) -> "Unrest":
        """Note the new lines that have just gone again."""
        leaving = (table["absent"] == 1) | (
            (table["dropped"] > 0) & (table["age"] <= TRIAL_SEGMENTS)
        )
        if not np.count_nonzero(leaving):
            return self
        leaving &= (table["age"] < HOLD) & (table["mean_power"] > NOTABLE / 2 * table["floor"])
        lines = table[leaving]
        return self._with([(segment, each["frequency"], each["mean_power"], 0) for each in lines])

    def with_reported(self, frequency: float, power: float, segment: int) -> "Unrest":
        return self._with([(segment, frequency, power, 1)])

    def covers(self, line: Record, power: float, segment: int, first_bin: int) -> bool:
        """Whether changes like this line's, of about this `power`, are common near it."""
        first = max(segment - _MEMORY_SEGMENTS, 0 if line["new"] else _FIRST_SEGMENTS)
        changes = self.changes[self.changes[:, _SEGMENT] >= first]
        reach = max(_REACH * (line["frequency"] + first_bin), _REACH_BINS)
        alike = np.abs(changes[:, _FREQUENCY] - line["frequency"]) < reach
        alike &= changes[:, _POWER] > power / _UNLIKE_RATIO
        if _is_steady_tone(line) or (line["power_range"]["count"] > HOLD and not line["new"]):
            # Such a line is no passing one.
            alike &= changes[:, _REPORTED] > 0
        return len(set(changes[alike, _SEGMENT].tolist())) >= _LEAST_CHANGES

    def _with(self, rows: list[tuple[int, float, float, int]]) -> "Unrest":
        return Unrest(np.vstack([self.changes, rows])[-_MOST_KEPT:]) if rows else self


def _is_steady_tone(line: Record) -> bool:
    glide = abs(line["frequency"] - line["mean_frequency"]) + line["leap"]
    return bool(
        line["coherent"] > _STEADY_COHERENT and glide < _STEADY_BINS and line["age"] > _STEADY_AGE
    )
