"""The one writer of a monitor: rows and events, durable and never twice."""

import fcntl
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np

from streampsd.conditioning.plan import Plan, plan_for
from streampsd.core.errors import InputError
from streampsd.core.events import Event
from streampsd.core.rows import QUANTILES, Result, Row
from streampsd.settings.analysis import Analysis
from streampsd.store import attributes, layout
from streampsd.store.disk import Replaced, make_folder, sync_folder, writing
from streampsd.store.eventlog import EventLog
from streampsd.store.group_reader import SAME_TIME, GroupReader, read_parts
from streampsd.store.group_writer import GroupWriter
from streampsd.store.packed import Packed, pack
from streampsd.store.retention import Retention


@dataclass(frozen=True)
class Appended:
    """What was not in the store before."""

    rows: int
    events: tuple[Event, ...]


class MonitorWriter:
    """Holds the monitor's lock until it is closed. Use it from one thread at a time.

    With `overlap="skip"`, a row whose time is already stored is taken for a replay. Any other
    is added, even if it goes back in time: one wrong stamp must not cost all later rows.
    """

    def __init__(
        self,
        store: Path,
        name: str,
        settings: Analysis,
        *,
        channel: str = "",
        overlap: Literal["skip", "refuse"] = "skip",
        retain_days: float | None = None,
        retain_gb: float | None = None,
    ) -> None:
        self._store, self._name, self._settings = Path(store), name, settings
        self._attributes = attributes.fresh(name, channel, settings)
        self._overlap = overlap
        self._retention = Retention(retain_days, retain_gb)
        side = layout.side_folder(self._store, name)
        self._log = EventLog(side)
        self._unreported: dict[str, Event] = {}
        self._in_doubt = False
        self._lock: int | None = None
        try:
            with writing(self._store):
                layout.create_store(self._store)
                self._take_lock(side)
                self._load()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._lock is not None:
            fcntl.flock(self._lock, fcntl.LOCK_UN)
            os.close(self._lock)
            self._lock = None

    @property
    def rows(self) -> int:
        return sum(part.rows for part in self._parts)

    @property
    def end_gps(self) -> float | None:
        """The end of the newest row."""
        return self._last_gps + self._group.part.duration if self._group.part.rows else None

    def check(self) -> None:
        """Raise Replaced if the monitor's files are no longer those that this writer left."""
        assert self._lock is not None
        try:
            lock = os.stat(layout.side_folder(self._store, self._name) / "lock")
            same = os.path.samestat(lock, os.fstat(self._lock))
            same &= (
                self._in_doubt
                or read_parts(self._store, self._name)[-1].rows == self._group.part.rows
            )
        except (FileNotFoundError, NotADirectoryError, IndexError):
            same = False
        if not same:
            raise Replaced(f"{self._store} was deleted, replaced or rolled back")

    def refuse_overlap(self, gps: float) -> None:
        """Raise InputError unless data that starts at this time follows the stored rows."""
        end = self.end_gps
        if end is not None and gps < end - 1e-3 * self._group.part.duration:
            raise InputError(
                f"{self._store} already holds rows of monitor {self._name!r} up to GPS "
                f"{end:.15g}, and this data starts at {gps:.15g}.\n"
                "Rows are only added at the end: use another store or another monitor name."
            )

    def append(self, results: Sequence[Result | Packed], events: Sequence[Event] = ()) -> Appended:
        """Store the rows, their events and `events`. After a StoreError, call it again."""
        if self._lock is None:
            raise ValueError("the writer is closed")
        packed = [each if isinstance(each, Packed) else pack(each) for each in results]
        with writing(self._store):
            self.check()
            if self._in_doubt:
                self._load()
            if results and self._overlap == "refuse":
                self.refuse_overlap(results[0].row.gps_start)
            new = self._unstored(packed)
            self._in_doubt = True
            # Events go first, so that whoever sees a row also sees its events.
            self._append_events([*events, *(event for r in results for event in r.events)])
            for run in _runs(new):
                plan = plan_for(self._settings, run[0].sample_rate)
                self._append_rows(plan, run)
            self._retention.apply(self._parts)
            self._in_doubt = False
        appended = Appended(len(new), tuple(self._unreported.values()))
        self._unreported.clear()
        return appended

    @property
    def _parts(self) -> list[GroupReader]:
        return [*self._earlier, self._group.part]

    def _take_lock(self, side: Path) -> None:
        make_folder(side)
        self._lock = os.open(side / "lock", os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{self._store}: another writer has monitor {self._name!r} open; a monitor has "
                "one writer at a time"
            ) from None

    def _load(self) -> None:
        """Go on from the last commit. What a failed append left beyond it is written over."""
        parts = read_parts(self._store, self._name)
        self._earlier = parts[:-1]
        if parts and parts[-1].rows:
            last = parts[-1]
            attributes.refuse_misfit(last, self._settings)
            self._retention.apply(parts)
            self._last_gps = last.gps_start(last.rows - 1)
            self._resume(last, {})
            self._link_parts()
        else:
            self._last_gps = -math.inf
            folder = layout.part_folder(self._store, self._name)
            self._group = GroupWriter(GroupReader(folder, self._attributes, 0, 0, 0))
            self._group.lay_out(None)
            self._group.mend()
            self._group.commit(0)
        starts = (piece.gps_start(piece.rows - 1) for piece in self._pieces())
        self._horizon = max(starts, default=-math.inf)
        self._plan: Plan | None = None
        self._in_doubt = False

    def _resume(self, part: GroupReader, wanted: dict[str, Any]) -> None:
        make_folder(part.folder / layout.SIDE)
        self._group = GroupWriter(replace(part, attributes=attributes.updated(part, wanted)))
        self._group.mend()
        if self._group.part.attributes != part.attributes:
            self._group.commit(part.rows)
        # The last commit may be in place and yet have failed to sync.
        sync_folder(part.folder)

    def _unstored(self, results: Sequence[Packed]) -> list[Packed]:
        new: dict[float, Packed] = {}
        for result in results:
            start = result.row.gps_start
            if start > self._horizon + SAME_TIME or not self._covers(result):
                new.setdefault(start, result)
        return list(new.values())

    def _covers(self, result: Packed) -> bool:
        middle = result.row.gps_start + plan_for(self._settings, result.sample_rate).duration / 2
        return any(piece.row_at(middle) is not None for piece in self._pieces())

    def _pieces(self) -> list[GroupReader]:
        return [piece for part in self._parts for piece in part.rising_pieces()]

    def _append_events(self, events: list[Event]) -> None:
        self._unreported |= {event.id: event for event in events if not self._log.holds(event)}
        self._log.append(events)

    def _append_rows(self, plan: Plan, rows: list[Packed]) -> None:
        _check_shapes(plan, rows)
        part = self._group.part
        goes_back = rows[0].row.gps_start < self._last_gps
        if plan == self._plan and not goes_back:
            self._group.append(rows)
        elif part.rows and attributes.fits(part, plan):
            restarts = {*part.attributes.get("time_restarts", ()), *[part.rows] * goes_back}
            news = {"sample_rate": plan.sample_rate, "time_restarts": sorted(restarts)}
            self._resume(part, self._attributes | news)
            self._group.append(rows)
        else:
            self._start_part(plan, rows)
        self._plan, self._last_gps = plan, rows[-1].row.gps_start
        self._horizon = max(self._horizon, self._last_gps)

    def _start_part(self, plan: Plan, rows: list[Packed]) -> None:
        """A part appears together with its first rows."""
        earlier = [part for part in self._parts if part.rows]
        folder = layout.part_folder(self._store, self._name, len(earlier) + 1)
        described = {
            **self._attributes,
            "unit": self._settings.unit or _implied_unit(rows[0].row),
            "sample_rate": plan.sample_rate,
            "segment_seconds": plan.duration,
        }
        group = GroupWriter(
            GroupReader(folder, described, 0, len(plan.frequencies), len(plan.rms_bands))
        )
        group.lay_out(plan)
        group.mend()
        group.append(rows)
        self._earlier, self._group = earlier, group
        self._link_parts()

    def _link_parts(self) -> None:
        """Tell those who open the group before this one that the rows go on."""
        if self._earlier and "continued_in" not in self._earlier[-1].attributes:
            part = self._earlier[-1]
            link = {"continued_in": self._group.part.folder.name}
            group = GroupWriter(replace(part, attributes=part.attributes | link))
            group.commit(part.rows)
            self._earlier[-1] = group.part


def _runs(results: list[Packed]) -> Iterator[list[Packed]]:
    """Stretches at one sample rate in which time rises."""
    run: list[Packed] = []
    for result in results:
        if run and (
            result.sample_rate != run[-1].sample_rate
            or result.row.gps_start < run[-1].row.gps_start
        ):
            yield run
            run = []
        run.append(result)
    if run:
        yield run


def _implied_unit(row: Row) -> str:
    return "strain" if np.isfinite(row.bns_range_mpc).any() else ""


def _check_shapes(plan: Plan, rows: list[Packed]) -> None:
    """Values are written as raw bytes, so one of the wrong size would displace others."""
    count = len(QUANTILES)
    spectrum = (count, len(plan.frequencies))
    wanted = (spectrum, spectrum, (count, len(plan.rms_bands)), (count,))
    for each in rows:
        shapes = (*each.shapes, each.row.band_rms.shape, each.row.bns_range_mpc.shape)
        if shapes != wanted:
            raise ValueError(f"a row has shapes {shapes}, but its settings give {wanted}")
        if {each.row.wander_sd.shape, each.row.wander_seconds.shape} - {(0,), wanted[2][1:]}:
            raise ValueError(f"a row's wander must have a value for each of {wanted[2][1]} bands")
