"""Standing alarms, transients and gaps as data-quality flags."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count

from streampsd.core.errors import InputError
from streampsd.core.rows import Flag
from streampsd.site.alarms import alarms
from streampsd.store.reader import MonitorReader

Interval = tuple[float, float]

# A flag's name needs a detector, and this is the one that LIGO's software uses for none.
_NO_DETECTOR = "X1"
# Rows less than this many segments apart are contiguous: a drifting clock leaves small spaces.
_ROW_SLACK = 0.25
_MEANINGS = {
    "alarm": "An alarm stood",
    "transient": "A burst or a dip in the noise",
    "gap": "Samples were missing or unusable",
}


@dataclass(frozen=True)
class QualityFlag:
    ifo: str
    tag: str
    meaning: str
    known: list[Interval]
    """The GPS intervals in which the state of the flag could be determined."""
    active: list[Interval]
    """The GPS intervals in which it was set."""
    version: int = 1

    @property
    def name(self) -> str:
        return f"{self.ifo}:{self.tag}:{self.version}"


def detector_of(reader: MonitorReader) -> str | None:
    """The prefix of a channel such as H1:STRAIN, or a monitor's name such as h1."""
    found = (re.match(r"([A-Za-z]\d)(:|\Z)", name) for name in (reader.channel, reader.name))
    return next((each[1].upper() for each in found if each), None)


def quality_flags(
    readers: Sequence[MonitorReader], start: float, end: float, ifo: str | None
) -> list[QualityFlag]:
    """Three flags for each monitor, cut to the span. Raises InputError if it holds nothing."""
    if ifo is not None and not re.fullmatch(r"[A-Z]\d", ifo):
        raise InputError(f"a flag's detector is a capital and a digit, such as H1, not {ifo!r}")
    flags, labels = [], set()
    for reader in readers:
        stem = re.sub(r"[^A-Z0-9]+", "_", reader.name.upper())
        label = next(x for n in count(1) if (x := stem + f"_{n}" * (n > 1)) not in labels)
        labels.add(label)
        detector = ifo or detector_of(reader) or _NO_DETECTOR
        for kind, known, active in _intervals(reader, start, end):
            tag, meaning = f"STREAMPSD-{label}_{kind.upper()}", f"{reader.name}: {_MEANINGS[kind]}"
            flags.append(QualityFlag(detector, tag, meaning, known, active))
    if not any(flag.known for flag in flags):
        raise InputError(f"{readers[0].store} has no rows in that span")
    return flags


def _intervals(
    reader: MonitorReader, start: float, end: float
) -> Iterator[tuple[str, list[Interval], list[Interval]]]:
    """Each kind, with the times when it was known and those when it was active."""
    changes, transients, gaps = [], [], []
    # What began long before the span may last into it.
    for event in reader.events():
        fields = event.details
        if event.alarm or event.is_return:
            changes.append(event)
        elif event.kind == "transient":
            transients.append((fields.get("gps_low", event.gps), fields.get("gps_high", event.gps)))
        elif event.kind == "gap":
            gaps.append((event.gps, event.gps + fields["duration"]))
    first, last = reader.start_gps, reader.end_gps
    whole = [] if first is None or last is None else [(first, last)]
    # An alarm that still stands is flagged only as far as the rows go.
    newest = max([-math.inf if last is None else last, *(event.gps for event in changes)])
    standing = [(each.event.gps, min(each.end_gps, newest)) for each in alarms(changes)]
    observing = _observing(reader, start, end)
    for kind, known, active in (
        ("alarm", observing, standing),
        ("transient", observing, transients),
        ("gap", whole, gaps),
    ):
        yield kind, union([*known, *active], start, end), union(active, start, end)


def _observing(reader: MonitorReader, start: float, end: float) -> list[Interval]:
    """The time of the rows that were observing."""
    rows = reader.columns(["gps_start", "flags"], start, end)
    observing: list[Interval] = []
    columns = rows.values["gps_start"], rows.durations, rows.values["flags"]
    for gps, duration, flags in zip(*(column.tolist() for column in columns), strict=True):
        if math.isfinite(gps) and not flags & Flag.NOT_OBSERVING.value:
            contiguous = observing and gps - observing[-1][1] < _ROW_SLACK * duration
            observing.append((observing.pop()[0] if contiguous else gps, gps + duration))
    return observing


def union(intervals: Iterable[Interval], start: float, end: float) -> list[Interval]:
    """Cut intervals to the span, and merge them into sorted ones that do not overlap."""
    merged: list[Interval] = []
    for low, high in sorted((max(low, start), min(high, end)) for low, high in intervals):
        if merged and low <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(high, merged[-1][1])
        elif low < high:
            merged.append((low, high))
    return merged
