"""Lines that hop to another frequency, as those of a variable-speed drive do.

A hop may be too far for the tracker to follow. It then looks like one line that vanishes and
another that appears, and would be an alarm. Once several lines have hopped together, the channel is
known to hop, and further changes of that size are its usual behaviour.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats, Mask
from streampsd.core.saved import Key
from streampsd.lines.profile import WIDE
from streampsd.lines.search import TRIAL_SEGMENTS
from streampsd.lines.table import ABOVE, BELOW, NEW, USUAL, Record, Table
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
    """Return (line,): each line's power, or its usual power if that is more."""
    usual = table["power_range"]
    return np.maximum(table["power"], np.where(usual["count"] > 0, np.exp(usual["centre"]), 0))


def risen(table: Table, untold: Mask) -> list[int]:
    """Return the indices of the `untold` lines that are new or have grown, and still show."""
    state = table["power_range"]["state"]
    found = untold & ((state == NEW) | (state == ABOVE)) & (table["faded"] == 0)
    return [int(index) for index in np.flatnonzero(found)]


def origin_of(table: Table, index: int, plan: Plan, now: float) -> int | None:
    """Return the index of the line that left its place just as this one rose nearby, if any."""
    line, size = table[index], sizes(table)
    distance = np.abs(table["frequency"] - line["frequency"])
    near = distance < max(_REACH * (line["frequency"] + plan.first_bin), _REACH_BINS)
    alike = (size < _SAME_POWER * size[index]) & (size[index] < _SAME_POWER * size)
    found = np.flatnonzero(near & alike & _at_rise(_left_at(table), line, plan, now))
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
        power, times = self.power, set(self.times)
        for index in risen(table, untold) if untold.any() else ():
            if (origin := origin_of(table, index, plan, now)) is None:
                continue
            together = _at_rise(_left_at(table), table[index], plan, now)
            for usual in (table["power_range"], table["frequency_range"]):
                changed = usual["candidate"] != USUAL
                together |= changed & _at_rise(usual["since"], table[index], plan, now)
            if power or together.sum() >= _LEAST_TOGETHER:
                power = max(power, float(sizes(table)[together].max()))
                times.add(float(_left_at(table)[origin]))
        if power and (leapt := table["leap"] > _LEAP_BINS).any():
            lines = table[leapt]
            if ((lines["half_width"] < WIDE) & (lines["contrast"] > NOTABLE)).any():
                times.add(now - plan.duration / 2)
        return Hops(power, tuple(sorted(times)[-_MOST_TIMES:]))

    def covers(self, size: float) -> bool:
        """Whether lines of about this power come and go on this channel."""
        return size < _EXCUSED_RATIO * self.power

    def explains(self, line: Record, size: float, plan: Plan, now: float) -> bool:
        """Whether a line rose at the time of a hop. One that rose at any other time is news."""
        return self.covers(size) and bool(_at_rise(np.array(self.times), line, plan, now).any())


def _left_at(table: Table) -> Floats:
    """Return (line,): the GPS time at which each established tone faded or weakened, or NaN."""
    usual = table["power_range"]
    times = np.where(usual["state"] == BELOW, usual["since"], np.nan)
    times = np.where(table["faded"] > 0, table["faded"], times)
    # A line that noise drives fades all the time.
    return np.where((table["coherent"] > 0.5) & (usual["count"] > _SAME_TIME), times, np.nan)


def _at_rise(times: Floats, line: Record, plan: Plan, now: float) -> Mask:
    """Mark the GPS times that are simultaneous with the start of a line's rise."""
    usual, slack = line["power_range"], _SAME_TIME * plan.duration
    # A new line began between its estimated start and the time when it was judged to be new.
    earliest, latest = usual["since"], now - (usual["held"] + TRIAL_SEGMENTS) * plan.duration
    latest = max(earliest, latest)
    if usual["state"] == ABOVE:
        # A faint line's filter takes some segments to believe that it has grown.
        earliest -= min(usual["excursion_count"], _SAME_TIME) * plan.duration
    return (earliest - slack < times) & (times < latest + slack)
