"""What an operator has told a monitor: which alarms are accepted, and which baseline is pinned.

An acceptance is an event in the monitor's log, dated at the end of its newest row. Whoever
continues the monitor applies it before the first segment after that time, so a replay of the
journal applies it at the same place. Only the monitor's writer may add to the log. Others leave a
request, an empty file with the alarm's id as its name, and the writer turns it into the event.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Self
from urllib.parse import quote, unquote

from streampsd.core.arrays import Floats
from streampsd.core.events import Event
from streampsd.core.saved import Key
from streampsd.store import layout
from streampsd.store.files.disk import make_folder, sync_folder, writing
from streampsd.store.reader import MonitorReader
from streampsd.store.rows.spectrum import Spectrum

# No saved state is so far behind the log that it has missed more acceptances than this.
_MOST_ACCEPTANCES = 256


@dataclass(frozen=True)
class PinnedPsd:
    """The median of a pinned baseline."""

    frequencies: Annotated[Floats, Key("frequencies")]
    log10_psd: Annotated[Floats, Key("log10_psd")]

    @classmethod
    def of(cls, baseline: Spectrum | None) -> Self | None:
        return None if baseline is None else cls(baseline.frequencies, baseline.log10_psd[1])


@dataclass(frozen=True)
class OperatorInput:
    accepted: tuple[tuple[float, str], ...] = ()
    """The GPS time of each acceptance, and the id of its alarm. Applying one twice does nothing."""
    baseline: PinnedPsd | None = None

    @classmethod
    def read(cls, reader: MonitorReader) -> "OperatorInput":
        return cls(baseline=PinnedPsd.of(reader.baseline())).with_events(reader.alarm_events())

    def with_events(self, events: Sequence[Event]) -> "OperatorInput":
        """Add the acceptances that are among these events."""
        new = [(e.gps, e.reverts) for e in events if e.reverts and e.details.get("accepted")]
        # The monitor may know an alarm of an earlier release by the id that this one would give it.
        fingerprints = {event.id: event.fingerprint for event in events if event.stored_id}
        new += [(gps, fingerprints[id]) for gps, id in new if id in fingerprints]
        every = sorted({*self.accepted, *new})
        return OperatorInput(tuple(every[-_MOST_ACCEPTANCES:]), self.baseline)


def request_acceptance(store: Path, monitor: str, alarm_id: str) -> None:
    folder = _requests(store, monitor)
    with writing(store):
        make_folder(folder)
        (folder / quote(alarm_id, safe="")).touch()
        sync_folder(folder)


def requested_acceptances(store: Path, monitor: str) -> list[str]:
    """The ids of the alarms that wait to be accepted."""
    try:
        return sorted(map(unquote, os.listdir(_requests(store, monitor))))
    except (FileNotFoundError, NotADirectoryError):
        return []


def remove_requests(store: Path, monitor: str, alarm_ids: Sequence[str]) -> None:
    for alarm_id in alarm_ids:
        (_requests(store, monitor) / quote(alarm_id, safe="")).unlink(missing_ok=True)


@lru_cache(maxsize=2**16)
def _requests(store: Path, monitor: str) -> Path:
    """The daemon keeps looking in this folder, and making its path costs more than a look."""
    return layout.side_folder(Path(store), monitor) / "accept"
