"""Reading a monitor from a store, also while it is being written."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from streampsd.core.arrays import Floats
from streampsd.core.errors import InputError, suggestion
from streampsd.core.events import Event
from streampsd.store import layout
from streampsd.store.baseline import read_baseline
from streampsd.store.event_index import EventIndex
from streampsd.store.event_span import EventSpan
from streampsd.store.eventlog import EventLog
from streampsd.store.files.damage import Damage, Damaged, DamageLog
from streampsd.store.groups import read_groups
from streampsd.store.rows.chunks import scaled
from streampsd.store.rows.group_reader import SAME_TIME, GroupReader, Piece
from streampsd.store.rows.schema import METADATA
from streampsd.store.rows.spectrum import Posterior, Spectrum
from streampsd.store.rows.timeline import in_time_order

_NAMES_SHOWN = 12
# How many segments of data after a change are enough to show the new spectrum.
_SETTLED_SEGMENTS = 16


def monitors(store: Path, damage: DamageLog | None = None) -> list[str]:
    store, damage = Path(store), damage or DamageLog()
    layout.check_store(store, damage)
    names = set()
    for folder in store.iterdir():
        first = folder.name.partition("~")[0]
        name = unquote(first, errors="surrogatepass")
        if folder.name == "lost+found" or not re.fullmatch(r"[^~]+(~[1-9][0-9]*)?", folder.name):
            continue
        # A name that was cut is only in the metadata, and a group may have lost its metadata.
        if "%%" in first or not (folder / METADATA).exists():
            if folder.is_dir() and (group := GroupReader.read(folder, name, damage)):
                names.add(group.attributes["monitor"])
        else:
            names.add(name)
    return sorted(names)


def open_monitor(store: Path, name: str | None = None) -> "MonitorReader":
    """Open the monitor of this name, or with no name the store's only one."""
    store, damage = Path(store), DamageLog()
    layout.check_store(store, damage)
    if name is not None and (parts := read_groups(store, name, damage)):
        return MonitorReader(store, name, parts)
    names = monitors(store, damage)
    if not names:
        raise InputError(f"{store} holds no monitor yet")
    if name is None and len(names) == 1:
        return MonitorReader(store, names[0], read_groups(store, names[0], damage))
    shown = names[:_NAMES_SHOWN] + ["..."] * (len(names) > _NAMES_SHOWN)
    if name is None:
        raise InputError(f"{store} holds several monitors; name one of {', '.join(shown)}")
    hint = suggestion(name, names)
    hint = hint if hint.endswith("?") else f"choose from {', '.join(shown)}"
    raise InputError(f"{store} has no monitor {name!r}; {hint}")


@dataclass(frozen=True)
class Columns:
    """The per-row values of one monitor over a span, in order of time."""

    rms_bands: list[tuple[float, float]]
    """The bands of the span's last row. Earlier rows are NaN in any band that they lack."""
    durations: Floats
    """The length of each row's segment, in seconds."""
    periods: Floats
    """The usual seconds from each row to the next. Only for snapshots is it above `durations`."""
    values: dict[str, NDArray[Any]]
    """Each array by its name, with the rows along its first axis."""


class MonitorReader:
    """The rows that were committed when it was opened. Events are read when asked for.

    Damaged data read as missing, and their files are listed in `damage`.
    """

    def __init__(self, store: Path, name: str, parts: list[GroupReader]) -> None:
        self.store, self.name = store, name
        self._groups = parts
        self._newest = next((part for part in reversed(parts) if part.rows), parts[-1])
        self.attributes = self._newest.attributes
        self.channel: str = self.attributes["channel"]
        self.unit: str = self.attributes["unit"]
        self.rows = sum(part.rows for part in parts)
        self._damage = self._newest.damage
        side = layout.side_folder(store, name)
        self._log = EventLog(side, parts[-1].manifest.event_bytes, self._damage)

    @cached_property
    def parts(self) -> list[GroupReader]:
        """The rows as pieces in order of time, each of which lies in one group."""
        return in_time_order(self._groups)

    @property
    def damage(self) -> list[Damage]:
        """The damaged files that have been met and skipped so far."""
        return list(self._damage.found.values())

    @property
    def start_gps(self) -> float | None:
        return self.parts[0].gps_start(self.parts[0].first) if self.rows else None

    @property
    def end_gps(self) -> float | None:
        """The end of the row written last, which a wrong stamp in the future does not move."""
        last = self._newest
        return last.gps_start(last.rows - 1) + last.duration if self.rows else None

    @property
    def last_row(self) -> tuple[GroupReader, int]:
        """The row that was written last. There must be one."""
        return self._newest, self._newest.rows - 1

    @property
    def period(self) -> float | None:
        """The usual seconds from one of the newest rows to the next."""
        return self._newest.period if self.rows else None

    def row_at(self, gps: float) -> tuple[GroupReader, int] | None:
        """The row whose segment holds the time."""
        for part in reversed(self.parts):
            if (row := part.row_at(gps)) is not None:
                return part, row
        return None

    def rows_in(self, start: float, end: float) -> list[Piece]:
        """The rows that hold some of a GPS span, in order of time."""
        return [(part, rows) for part in self.parts if (rows := part.rows_in(start, end))]

    def spectrum_at(self, gps: float, posterior: Posterior = "rolling") -> Spectrum | None:
        """Give None in a gap, and where the spectrum is deleted or damaged."""
        found = self.row_at(gps)
        return found[0].spectrum(found[1], posterior) if found else None

    def why_no_spectrum(self, gps: float) -> str:
        """Say why the row that holds the time has no spectrum."""
        found = self.row_at(gps)
        if found is None:
            return "no row holds that time"
        if found[0].expired(found[1]):
            return "retention has deleted it"
        return "it was in a damaged file; see 'streampsd verify'"

    def latest(self, posterior: Posterior = "rolling") -> Spectrum | None:
        return self._newest.spectrum(self._newest.rows - 1, posterior) if self.rows else None

    def around(self, event: Event) -> tuple[Spectrum | None, Spectrum | None]:
        """The rolling posterior before an event, and once it has settled after it.

        For a transient the second is the posterior of its own segment.
        """
        onset = event.details.get("gps_low", event.gps)
        before = None
        for part in reversed(self.parts):
            if (ended := part.started_by(onset - part.duration)) > part.first:
                before = part.spectrum(ended - 1, "rolling")
                break
        if event.kind == "transient":
            return before, self.spectrum_at(event.gps, "segment")
        return before, self._settled_after(event)

    def _settled_after(self, event: Event) -> Spectrum | None:
        later = self.rows_in(event.raised_gps - 4 * SAME_TIME, math.inf)
        if not later:
            return None
        part, rows = later[0]
        end = event.raised_gps + _SETTLED_SEGMENTS * part.period
        for other in self.events(event.gps + SAME_TIME, end):
            if other.alarm or other.is_return:
                end = min(end, other.details.get("gps_low", other.gps))
        return part.spectrum(max(rows[0], part.started_by(end - part.duration) - 1), "rolling")

    def values(
        self, name: str, start: float = -math.inf, end: float = math.inf, most: int | None = None
    ) -> NDArray[Any]:
        """One per-row value over a span, as `columns` gives it."""
        return self.columns([name], start, end, most).values[name]

    def columns(
        self,
        names: Sequence[str],
        start: float = -math.inf,
        end: float = math.inf,
        most: int | None = None,
    ) -> "Columns":
        """Per-row values over a span, thinned to about `most` rows by a stride."""
        found = self.rows_in(start, end) or [(self._newest, range(0))]
        stride = max(math.ceil(sum(len(rows) for _, rows in found) / most), 1) if most else 1
        last = found[-1][0]
        values = {
            name: np.concatenate([_on_axes(last, g, name, rows[::stride]) for g, rows in found])
            for name in names
        }
        counts = [len(rows[::stride]) for _, rows in found]
        durations = np.repeat([g.duration if rows else 0.0 for g, rows in found], counts)
        periods = np.repeat([g.period if rows else 0.0 for g, rows in found], counts)
        return Columns(last.rms_bands, durations, periods, values)

    def events(
        self, start: float = -math.inf, end: float = math.inf, kind: str | None = None
    ) -> Iterator[Event]:
        """Parse the events of a GPS span, in order of time."""
        return self._log.between(start, end, kind)

    def alarm_events(self, start: float = -math.inf, end: float = math.inf) -> list[Event]:
        """The alarms and returns of a span, in order of time. A second read costs little."""
        return EventIndex(self._log).alarms_between(start, end)

    def event_span(self, start: float, end: float) -> EventSpan:
        """Count and rank a span's events. Unlike `events`, this stays quick for a long span."""
        return EventSpan(EventIndex(self._log), start, end)

    def baseline(self) -> Spectrum | None:
        """Give None also if it is damaged, or in another unit than the newest rows."""
        try:
            baseline = read_baseline(self.store, self.name)
        except Damaged as error:
            self._damage.note(error.damage)
            return None
        if baseline is None or baseline.unit in ("", self.unit):
            return baseline
        # The unit may only have been renamed, in which case its rows bear the new name too.
        found = self.row_at((baseline.gps_start + baseline.gps_end) / 2)
        return baseline if found and found[0].attributes["unit"] == self.unit else None


def _on_axes(last: GroupReader, group: GroupReader, name: str, rows: range) -> NDArray[Any]:
    """Read a group's values, laid out on the axes of `last`.

    RMS bands are matched one by one. If any other axis differs, the values are missing.
    """
    values, array = group.values(name, rows), last.table.arrays[name]
    axes = (a for a, axis in last.table.axes.items() if axis.dimensions[0] in array.dimensions)
    if group.folder == last.folder or all(
        np.array_equal(group.axis(a), last.axis(a)) for a in axes
    ):
        return values
    moved = scaled(array.encoding, last.blank(name, len(rows)))
    if array.dimensions[-1] != "band" or moved.shape[:-1] != values.shape[:-1]:
        return moved
    for index, band in enumerate(last.rms_bands):
        if band in group.rms_bands:
            moved[..., index] = values[..., group.rms_bands.index(band)]
    return moved
