"""The levels of the last segments, and how many of them lie after the last sudden change."""

from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from streampsd.changes.levels import model
from streampsd.core.arrays import Floats
from streampsd.core.saved import Key
from streampsd.inference.medians import median


@dataclass(frozen=True)
class RecentLevels:
    times: Annotated[Floats, Key("times")]
    """(segment,): the middle of each, oldest first."""
    levels: Annotated[Floats, Key("levels")]
    """(segment, band)"""
    since_jump: Annotated[int, Key("since_jump")]
    """The number of segments since the last step or switch of state, or since the start."""
    _medians: dict[int, Floats] = field(default_factory=dict, init=False, compare=False, repr=False)

    def appended(self, gps: float, levels: Floats) -> "RecentLevels":
        times = np.concatenate((self.times[1 - model.RECENT :], [gps]))
        rows = np.concatenate((self.levels[1 - model.RECENT :], levels[None]))
        return RecentLevels(times, rows, self.since_jump + 1)

    def count(self, most: int) -> int:
        """How many segments `level` uses."""
        return max(min(most, self.since_jump, len(self.times)), 1)

    def level(self, most: int) -> Floats:
        """(band,): the median of up to so many segments, none from before the last jump."""
        count = self.count(most)
        if count not in self._medians:
            self._medians[count] = median(self.levels[-count:])
        return self._medians[count]

    def time(self, segments_ago: float) -> float:
        return float(self.times[-min(int(segments_ago) + 1, len(self.times))])

    def before(self, gps: float) -> Floats:
        """(segment, band): the levels before a time, back to the previous jump if it can be."""
        earlier = self.levels[self.times <= gps]
        own = len(earlier) - (len(self.times) - self.count(model.RECENT))
        rows = earlier[-own:] if own > 0 else earlier[-model.SWITCH_SEGMENTS :]
        # The segments on either side of a jump may hold a part of it.
        rows = rows[1:-1] if len(rows) > 4 else rows[:-1] if len(rows) > 1 else rows
        return rows if len(rows) else self.levels[:1]

    def after_jump(self, gps: float) -> int:
        """How many of the kept segments lie between the last jump and a time."""
        return self.count(model.RECENT) - int(np.sum(self.times > gps))

    def with_jump(self, gps: float) -> "RecentLevels":
        since = min(int(np.sum(self.times > gps)), self.since_jump)
        return RecentLevels(self.times, self.levels, since)
