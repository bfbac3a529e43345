"""Incidents: groups of alarms that several monitors raise at the same time.

Alarms are joined if they lie within a few segments of each other, and if a Poisson process at the
site's own rate of alarms is unlikely to bring them so close.
"""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammainc

from streampsd.core.events import Event, size_of
from streampsd.site.alarms import Alarm, alarms

CONTEXT_SECONDS = 43200.0
"""The site's rate of alarms is taken over this time on either side, which spans a daily cycle."""
REACH_SEGMENTS = 6
"""Monitors may date one disturbance this many segments apart, as it grows and channels differ."""
FOLLOW_UP_SEGMENTS = 32
"""A disturbance may swell or fade in steps, as an earthquake's waves do, for so many segments."""

# Alarms are split at a pause in which the background rate predicts this many. It is well under 1,
# so that unrelated alarms form no long chains.
_SPLIT_EXPECTED_ALARMS = 0.2
# A coincidence with a p-value below this is always an incident.
_BASE_P_VALUE = 0.005
# The threshold is raised until the expected number of false incidents is the first of these, plus
# the second times the number of multi-monitor incidents. That bounds the false discovery rate.
_FALSE_JOINS, _FALSE_SHARE = 0.125, 0.1


@dataclass(frozen=True)
class Incident:
    alarms: tuple[Alarm, ...]
    """In order of time. An alarm that coincides with no other is an incident of its own."""

    @property
    def changes(self) -> list[Event]:
        return [alarm.event for alarm in self.alarms]

    @property
    def largest(self) -> Event:
        """The alarm with the largest ratio of power, which stands for the incident."""
        return max(self.changes, key=size_of)

    @property
    def id(self) -> str:
        """It derives from the earliest alarm, so it may change when a slower monitor reports."""
        return "incident-" + self.alarms[0].event.id.rpartition("-")[2]

    @property
    def gps(self) -> float:
        return self.alarms[0].event.gps

    @property
    def monitors(self) -> list[str]:
        """In the order in which they changed."""
        return list(dict.fromkeys(change.monitor for change in self.changes))

    @property
    def closed_gps(self) -> float | None:
        """When the last monitor's noise came back. None while any alarm stands."""
        ends = [alarm.closed_by.gps for alarm in self.alarms if alarm.closed_by]
        return max(ends) if len(ends) == len(self.alarms) else None

    def to_json(self) -> dict[str, Any]:
        return {
            "id": self.id,
            "gps": self.gps,
            "gps_last": self.alarms[-1].event.gps,
            "monitors": self.monitors,
            "events": [change.id for change in self.changes],
            "closed_by": [alarm.closed_by.id for alarm in self.alarms if alarm.closed_by],
            "closed_gps": self.closed_gps,
        }


def incidents(
    events: Iterable[Event],
    segment_seconds: Mapping[str, float],
    watched: tuple[float, float] = (-math.inf, math.inf),
) -> list[Incident]:
    """Group the alarms among the events into incidents, in order of time.

    `segment_seconds` has each monitor's segment length. `watched` is the span of GPS time that the
    events come from, which is needed for the background rate.
    """
    found = alarms(events)
    search = _CoincidenceSearch([alarm.event for alarm in found], segment_seconds, watched)
    groups = [[index] for index in range(len(found))]
    # One earthquake on 300 channels counts once in the background rate, so each pass lowers it.
    while len(joined := search.grouped(groups)) < len(groups):
        groups = joined
    groups = _with_follow_ups(groups, [alarm.event for alarm in found], segment_seconds)
    return [Incident(tuple(found[index] for index in group)) for group in groups]


def _with_follow_ups(
    groups: list[list[int]], changes: Sequence[Event], segment_seconds: Mapping[str, float]
) -> list[list[int]]:
    """Merge into a multi-monitor incident the alarms that soon follow on its monitors and bands."""
    kept: list[list[int]] = []
    # For each monitor, its change in the last shared incident and that incident's place in `kept`.
    shared: dict[str, tuple[Event, int]] = {}

    def incident_followed(change: Event) -> int | None:
        earlier, place = shared.get(change.monitor, (change, None))
        soon = change.gps - earlier.gps <= FOLLOW_UP_SEGMENTS * segment_seconds.get(
            change.monitor, 0
        )
        return place if soon and _share_a_band(change, earlier) else None

    for group in sorted(groups):
        place, *others = {incident_followed(changes[index]) for index in group}
        if place is not None and not others:
            kept[place] = sorted(kept[place] + group)
            continue
        if len(group) > 1:
            shared |= {changes[index].monitor: (changes[index], len(kept)) for index in group}
        kept.append(group)
    return kept


def _share_a_band(*changes: Event) -> bool:
    low = max(change.details.get("f_low") or 0.0 for change in changes)
    return bool(low < min(change.details.get("f_high") or math.inf for change in changes))


class _GroupStarts:
    """The index of each group's first alarm: of every group, of shared ones, and of lone alarms."""

    def __init__(self, groups: list[list[int]], monitors: Sequence[str]) -> None:
        self.every = sorted(group[0] for group in groups)
        self.shared = sorted(group[0] for group in groups if len(group) > 1)
        self.lone: dict[str, list[int]] = defaultdict(list)
        for index in sorted(group[0] for group in groups if len(group) == 1):
            self.lone[monitors[index]].append(index)


class _CoincidenceSearch:
    """Groups alarms by time. A group is a rising list of indices into the time-ordered alarms."""

    def __init__(
        self,
        changes: Sequence[Event],
        segment_seconds: Mapping[str, float],
        watched: tuple[float, float],
    ) -> None:
        self._monitors = [change.monitor for change in changes]
        self._times = [change.gps for change in changes]
        self._watched = watched
        # Each of two changes reaches half of the way to the other.
        reach = [REACH_SEGMENTS / 2 * segment_seconds.get(name, 0.0) for name in self._monitors]
        self._lows = np.array([each.details.get("gps_low", each.gps) for each in changes]) - reach
        self._highs = np.array([each.details.get("gps_high", each.gps) for each in changes]) + reach

    def grouped(self, earlier: list[list[int]]) -> list[list[int]]:
        """Regroup the alarms, counting each of the `earlier` groups once in the background rate."""
        starts = _GroupStarts(earlier, self._monitors)
        groups, waiting = [], list(self._runs(starts))
        while waiting:
            run = waiting.pop()
            if len(parts := self._within_reach(run)) > 1:
                waiting += parts
            elif len(run) == 1 or self._is_significant(run, starts):
                groups.append(run)
            else:
                cut = 1 + int(np.argmax(np.diff([self._times[index] for index in run])))
                waiting += [run[:cut], run[cut:]]
        return groups

    def _runs(self, starts: _GroupStarts) -> Iterator[list[int]]:
        first = 0
        for index in range(1, len(self._times)):
            pause = self._times[index] - self._times[index - 1]
            if pause * self._rate(index - 1, index, starts) > _SPLIT_EXPECTED_ALARMS:
                yield list(range(first, index))
                first = index
        if self._times:
            yield list(range(first, len(self._times)))

    def _within_reach(self, run: list[int]) -> list[list[int]]:
        parts: list[list[int]] = []
        high = -math.inf
        for index in sorted(run, key=self._lows.__getitem__):
            if self._lows[index] > high:
                parts.append([])
            parts[-1].append(index)
            high = max(high, self._highs[index])
        return [sorted(part) for part in parts]

    def _is_significant(self, run: list[int], starts: _GroupStarts) -> bool:
        """Test the Poisson probability that so many other monitors follow an alarm so soon."""
        first, last = run[0], run[-1]
        followers = len({self._monitors[index] for index in run}) - 1
        if not followers:
            return False
        expected = (self._times[last] - self._times[first]) * self._rate(first, last, starts)
        # A Bonferroni weight for the size: 1 for a pair, and 1 for all larger groups together.
        p_value = float(gammainc(followers, expected)) * followers * (followers + 1) / 2
        joins = _FALSE_JOINS + _FALSE_SHARE * self._count(first, last, starts.shared)
        return p_value < max(_BASE_P_VALUE, joins / (self._count(first, last, starts.every) + 1))

    def _rate(self, first: int, last: int, starts: _GroupStarts) -> float:
        """Give the background rate in groups a second, without the first monitor's lone alarms."""
        start, end = self._context(first, last)
        own = self._count(first, last, starts.lone[self._monitors[first]])
        others = self._count(first, last, starts.every) - own
        return others / (end - start) if end > start else 0.0

    def _count(self, first: int, last: int, indices: list[int]) -> int:
        """Count the indices within CONTEXT_SECONDS of these alarms, but not among them."""
        start, end = self._context(first, last)
        at = self._times.__getitem__
        around = bisect_right(indices, end, key=at) - bisect_left(indices, start, key=at)
        return around - (bisect_right(indices, last) - bisect_left(indices, first))

    def _context(self, first: int, last: int) -> tuple[float, float]:
        start = min(max(self._times[first] - CONTEXT_SECONDS, self._watched[0]), self._times[first])
        end = max(min(self._times[last] + CONTEXT_SECONDS, self._watched[1]), self._times[last])
        return start, end
