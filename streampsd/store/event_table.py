"""A table with one small entry for each event, which is enough to count, rank and find them."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from streampsd.core.arrays import Ints
from streampsd.core.events import Event, size_of

ENTRY = np.dtype(
    [
        ("gps", "<f8"),
        ("offset", "<i8"),
        ("length", "<u4"),
        ("size", "<f4"),
        ("count", "<u4"),
        ("label", "<u2"),
        ("alarm", "?"),
    ]
)
"""An event's time, the place of its line in its day's file, its size, the number of events that it
stands for, the number of its label, and whether it is an alarm."""

LARGEST_KEPT = 100
"""A thinned table still has this many of the largest events of each label."""

_RETURN = 0
_LARGEST_SIZE = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class EventTable:
    """An event's label is its kind, or "return" if it ends an alarm."""

    labels: list[str]
    """The first is always "return"."""
    entries: NDArray[np.void]

    @classmethod
    def of(cls, placed: Iterable[tuple[int, int, Event]]) -> "EventTable":
        """Make a table of events, each given with the offset and the length of its line."""
        numbers, rows = {"return": _RETURN}, []
        for offset, length, event in placed:
            label = _RETURN if event.is_return else numbers.setdefault(event.kind, len(numbers))
            size = min(size_of(event), _LARGEST_SIZE)
            rows.append((event.gps, offset, length, size, 1, label, event.alarm))
        return cls(list(numbers), np.array(rows, ENTRY))

    @classmethod
    def joined(cls, tables: Sequence["EventTable"]) -> "EventTable":
        labels = list(dict.fromkeys(["return", *(each for t in tables for each in t.labels)]))
        # Joining the bytes is many times as fast as NumPy's joining of records, field by field.
        data = bytearray().join(table.entries.view(np.uint8).data for table in tables)
        entries, start = np.frombuffer(data, ENTRY), 0
        for table in tables:
            own = entries["label"][start : start + len(table.entries)]
            if table.labels != labels[: len(table.labels)]:
                own[:] = np.array([labels.index(label) for label in table.labels])[own]
            start += len(own)
        return cls(labels, entries)

    def __getitem__(self, chosen: NDArray[np.bool_] | Ints) -> "EventTable":
        # As in `joined`, whole entries are copied much faster than their fields.
        return replace(self, entries=self.entries.view(f"V{ENTRY.itemsize}")[chosen].view(ENTRY))

    def between(self, start: float, end: float) -> "EventTable":
        inside = (self.entries["gps"] >= start) & (self.entries["gps"] < end)
        return self if inside.all() else self[inside]

    def with_label(self, label: str) -> "EventTable":
        """Choose the events of one label, or all if the label is empty."""
        number = self.labels.index(label) if label in self.labels else len(self.labels)
        return self[self.entries["label"] == number] if label else self

    def in_time_order(self) -> "EventTable":
        return self[np.lexsort((self.entries["offset"], self.entries["gps"]))]

    @property
    def is_alarm_or_return(self) -> NDArray[np.bool_]:
        chosen: NDArray[np.bool_] = self.entries["alarm"] | (self.entries["label"] == _RETURN)
        return chosen

    def counts(self) -> Counter[str]:
        totals = np.bincount(self.entries["label"], self.entries["count"], len(self.labels))
        return +Counter(dict(zip(self.labels, totals.astype(int).tolist(), strict=True)))

    def largest(self, count: int, columns: Ints | int = 0) -> Ints:
        """Give the indices of the `count` largest events of each label in each column of time.

        Alarms are ranked apart from the other events of their label. Of two equal events, the later
        counts as larger. The indices are in order of `_groups`.
        """
        groups, sizes = self._groups(columns), self.entries["size"]
        order = np.lexsort((-self.entries["gps"], -sizes, groups))
        ranks = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
        return order[ranks < count]

    def thinned(self) -> "EventTable":
        """Keep all alarms and returns, the largest events of each label, and its largest each hour.

        The largest of an hour then also counts for the events of that hour that are left out.
        """
        hours = (self.entries["gps"] // 3600).astype(np.int64)
        leaders, groups = self.largest(1, hours), self._groups(hours)
        kept = self.is_alarm_or_return
        kept[leaders] = kept[self.largest(LARGEST_KEPT)] = True
        entries = self.entries.copy()
        np.add.at(entries["count"], leaders[np.searchsorted(groups[leaders], groups[~kept])], 1)
        return replace(self, entries=entries)[kept]

    def _groups(self, columns: Ints | int) -> Ints:
        labels = self.entries["label"].astype(np.int64)
        groups: Ints = 2 * (columns * len(self.labels) + labels) + self.entries["alarm"]
        return groups
