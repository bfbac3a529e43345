"""A span's events, counted and ranked from the index. Only those that are asked for are parsed."""

from collections import Counter
from functools import cached_property

import numpy as np

from streampsd.core.arrays import Floats, Ints
from streampsd.core.events import Event
from streampsd.store.event_index import EventIndex, Period
from streampsd.store.event_table import EventTable

# A week's table places events only to the hour, which a picture of fewer days than this would show.
_LEAST_DAYS_FOR_WEEKS = 28


class EventSpan:
    """The events from `start` up to but not including `end`, in GPS seconds.

    An event's label is its kind, or "return" if it ends an alarm. Lists are in order of time.
    """

    def __init__(self, index: EventIndex, start: float, end: float) -> None:
        self._index, self._start, self._end = index, start, end
        self._periods = index.periods(start, end)
        days = [day for period in self._periods for day in period]
        if days and days[-1] - days[0] < _LEAST_DAYS_FOR_WEEKS:
            self._periods = [(day,) for day in days]

    @cached_property
    def counts(self) -> Counter[str]:
        """The number of events with each label."""
        return self._whole.counts()

    def densities(self, edges: Floats) -> dict[str, Ints]:
        """For each label, count the events between GPS edges, but no alarms or returns."""
        others, found = self._whole[~self._whole.is_alarm_or_return], {}
        for label in others.counts():
            own = others.with_label(label).entries
            found[label] = np.histogram(own["gps"], edges, weights=own["count"].astype(int))[0]
        return found

    def largest(self, count: int, label: str = "") -> list[Event]:
        """Give the largest events of one label or of each, up to `event_table.LARGEST_KEPT`.

        Size is a transient's SNR, a gap's length, or else the ratio of power. Alarms are ranked
        apart from the other events of their label.
        """
        own = self._whole.with_label(label)
        return self._index.events_in(own[own.largest(count)])

    def largest_between(self, edges: Floats, only_alarms: bool = False) -> list[Event]:
        """Give the largest event of each label between each two GPS edges.

        With `only_alarms`, any event that is neither an alarm nor a return is left out.
        """
        own = self._whole[self._whole.is_alarm_or_return] if only_alarms else self._whole
        own = own.between(edges[0], edges[-1])
        columns = np.searchsorted(edges, own.entries["gps"], side="right")
        return self._index.events_in(own[own.largest(1, columns)])

    def newest(self, count: int, label: str = "", skip: int = 0) -> list[Event]:
        """Give the last events of one label or of all, less the last `skip`."""
        found, waiting = list[EventTable](), list(self._tables.items())
        while waiting and count:
            period, table = waiting.pop()
            own = table.with_label(label)
            if skip >= (total := int(own.entries["count"].sum())):
                skip -= total
            elif total > len(own.entries):
                waiting += [((day,), self._table((day,))) for day in period]
            else:
                chosen = np.arange(total)[::-1][skip : skip + count]
                found.append(own.in_time_order()[chosen])
                count, skip = count - len(chosen), 0
        return self._index.events_in(EventTable.joined(found))

    @cached_property
    def _tables(self) -> dict[Period, EventTable]:
        return {period: self._table(period) for period in self._periods}

    @cached_property
    def _whole(self) -> EventTable:
        return EventTable.joined(list(self._tables.values()))

    def _table(self, period: Period) -> EventTable:
        table = self._index.table(period)
        return table if len(period) > 1 else table.between(self._start, self._end)
