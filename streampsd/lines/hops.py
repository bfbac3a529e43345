"""Lines that hop to another frequency, as those of a variable-speed drive do.

A hop may be too far for the tracker to follow. It then looks like one line that vanishes and
another that appears, and would be an alarm. Once several lines have hopped together, the channel is
known to hop, and further changes of that size are its usual behaviour.
"""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats, Mask
from streampsd.core.saved import Key
from streampsd.lines.profile import WIDE
from streampsd.lines.table import ABOVE, ABSENT, BELOW, NEW, USUAL, Table
from streampsd.lines.upkeep import NOTABLE

# Two changes that began within so many segments are simultaneous.
_SAME_TIME = 6
# A line has hopped from another if their powers are within this factor, and if they lie within this
# fraction of the frequency or this many bins.
_SAME_POWER, _REACH, _REACH_BINS = 4.0, 0.25, 24.0
# A channel hops once so many lines have changed at the time of a hop. That is remembered for so
# many segments after the last hop, and excuses lines of up to so many times the power.
_LEAST_TOGETHER, _MEMORY_SEGMENTS, _EXCUSED_RATIO = 3, 4096, 30.0
# A line that moves by so many bins in one segment marks a hop, of which so many are remembered.
_LEAP_BINS, _MOST_TIMES = 3.0, 16


def sizes(table: Table) -> Floats:
    """(line,): each line's power, or its usual power if that is more."""
    usual = table["power_range"]
    return np.maximum(table["power"], np.where(usual["count"] > 0, np.exp(usual["centre"]), 0))


def origin_of(table: Table, index: int, plan: Plan) -> int | None:
    """The index of the line that left its place just as this one rose nearby, if there is one."""
    line, power, size = table[index], table["power_range"], sizes(table)
    if line["faded"]:
        return None
    gone = np.isin(power["state"], (BELOW, ABSENT)) & _near(power["since"], line, plan)
    distance = np.abs(table["frequency"] - line["frequency"])
    reach = max(_REACH * (line["frequency"] + plan.first_bin), _REACH_BINS)
    alike = (size < _SAME_POWER * size[index]) & (size[index] < _SAME_POWER * size)
    found = np.flatnonzero(gone & alike & (distance < reach))
    return int(found[distance[found].argmin()]) if len(found) else None


@dataclass(frozen=True)
class Hops:
    power: Annotated[float, Key("power")] = 0.0
    """That of the strongest line that hopped with others. Zero if the channel does not hop."""
    times: Annotated[tuple[float, ...], Key("times")] = ()
    """The GPS times of the latest hops."""

    def updated(self, table: Table, untold: Mask, plan: Plan, now: float) -> "Hops":
        """`untold` (line,) marks the lines whose state has changed."""
        if not self.power and not np.count_nonzero(untold):
            return self
        if self.times and now - self.times[-1] > _MEMORY_SEGMENTS * plan.duration:
            return Hops()
        power, frequency = table["power_range"], table["frequency_range"]
        hops = self
        for index in np.flatnonzero(untold & np.isin(power["state"], (NEW, ABOVE))).tolist():
            if origin_of(table, index, plan) is None:
                continue
            line = table[index]
            together = (power["state"] != USUAL) & _near(power["since"], line, plan)
            together |= (frequency["state"] != USUAL) & _near(frequency["since"], line, plan)
            if hops.power or together.sum() >= _LEAST_TOGETHER:
                hops = hops._at(float(power["since"][index]))
                hops = replace(hops, power=max(hops.power, float(sizes(table)[together].max())))
        if hops.power:
            leapt = (table["leap"] > _LEAP_BINS) & (table["half_width"] < WIDE)
            if (leapt & (table["contrast"] > NOTABLE) & (table["trial"] == 0)).any():
                hops = hops._at(now - plan.duration / 2)
        return hops

    def covers(self, size: float) -> bool:
        """Whether lines of about this power come and go on this channel."""
        return size < _EXCUSED_RATIO * self.power

    def explains(self, table: Table, index: int, plan: Plan, now: float) -> bool:
        """Whether a line rose at the time of a hop. One that rose at any other time is news."""
        if not self.power:
            return False
        line, slack = table[index], _SAME_TIME * plan.duration
        # A new line began between its estimated start and the time when it was found.
        earliest = line["power_range"]["since"]
        latest = max(earliest, now - line["age"] * plan.duration)
        if line["power_range"]["state"] == ABOVE:
            # A faint line's filter takes some segments to believe that it has grown.
            earliest -= min(line["power_range"]["excursion_count"], _SAME_TIME) * plan.duration
        at_a_hop = any(earliest - slack < time < latest + slack for time in self.times)
        return at_a_hop and self.covers(float(sizes(table)[index]))

    def _at(self, gps: float) -> "Hops":
        return replace(self, times=tuple(sorted({*self.times, gps})[-_MOST_TIMES:]))


def _near(times: Floats, line: Table, plan: Plan) -> Mask:
    """Which of the GPS times are simultaneous with the start of the line's change of power."""
    return np.abs(times - line["power_range"]["since"]) < _SAME_TIME * plan.duration
