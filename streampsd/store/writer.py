"""The one writer of a monitor: it stores rows and events durably, and none of them twice."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from streampsd.conditioning.plan import Plan, plan_for
from streampsd.core.errors import InputError
from streampsd.core.events import Event
from streampsd.core.rows import Result, Row
from streampsd.settings.analysis import Analysis
from streampsd.store import attributes, layout
from streampsd.store.event_index import EventIndex
from streampsd.store.eventlog import EventLog
from streampsd.store.files.damage import Damaged, DamageLog
from streampsd.store.files.disk import Replaced, file_version, set_aside, writing
from streampsd.store.groups import read_groups
from streampsd.store.integrity.repair import repair_rows
from streampsd.store.integrity.verify import verify_rows
from streampsd.store.lock import MonitorLock
from streampsd.store.replays import ReplayFilter
from streampsd.store.rows.axes import axes_of
from streampsd.store.rows.group_reader import GroupReader
from streampsd.store.rows.group_writer import GroupWriter
from streampsd.store.rows.packed import Packed, pack
from streampsd.store.rows.retention import Retention
from streampsd.store.rows.schema import METADATA, SIDE, TABLES
from streampsd.store.snippets import delete_snippets_before, write_snippets
from streampsd.store.summaries.upkeep import summarise_before_deletion, summarise_new_rows

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Appended:
    """The number of rows, and the events, that were not in the store before an append."""

    rows: int
    events: tuple[Event, ...]


class MonitorWriter:
    """Holds the monitor's lock until it is closed. Use it from one thread at a time.

    A row that is already stored is skipped (see `ReplayFilter`). Any other is added, even if it
    goes back in time: one bad timestamp must not cost all later rows. Damage that stands in the
    way of an append is repaired.
    """

    KIND = "monitor"
    """The key of its table in `TABLES`."""

    def __init__(
        self,
        store: Path,
        name: str,
        settings: Analysis,
        *,
        channel: str = "",
        retain_days: float | None = None,
        retain_gb: float | None = None,
    ) -> None:
        self._store, self._name, self._settings = Path(store), name, settings
        self._attributes = attributes.fresh(name, channel, settings)
        self._retention = Retention(retain_days, retain_gb)
        self._unreported: dict[str, Event] = {}
        self._must_reload = False
        self._earlier_versions: list[tuple[int, int] | None] = []
        with writing(self._store):
            layout.create_store(self._store)
            self._lock = MonitorLock(self._store, name)
            try:
                self.created = not read_groups(self._store, name, DamageLog(quiet=True))
                """Whether the store lacked the monitor until this writer opened it."""
                self._load(least_rows=0)
                self._replays = ReplayFilter(self._groups, self._log)
            except BaseException:
                self.close()
                raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._lock.close()

    @property
    def store(self) -> Path:
        return self._store

    @property
    def rows(self) -> int:
        return sum(group.rows for group in self._groups)

    @property
    def end_gps(self) -> float | None:
        """The end of the row that was written last."""
        last = self._last_written
        return None if last is None else self._last_gps + last.duration

    def check(self) -> None:
        """Raise Replaced if the store was deleted, replaced or rolled back since the last write."""
        self._lock.check()
        if not self._must_reload:
            self._writer.check()
            # An older copy that is copied over the store leaves any newer group as it is.
            if _versions(self._earlier) != self._earlier_versions:
                raise Replaced(f"an earlier group of {self._writer.group.folder} was rolled back")

    def refuse_overlap(self, gps: float) -> None:
        """Raise InputError unless data that starts at this time follows the stored rows."""
        last, end = self._last_written, self.end_gps
        if last is not None and end is not None and gps < end - 1e-3 * last.duration:
            raise InputError(
                f"{self._store} already holds rows of monitor {self._name!r} up to GPS "
                f"{end:.15g}, and this data starts at {gps:.15g}.\n"
                "Rows are only added at the end: use another store or another monitor name."
            )

    def append(self, results: Sequence[Result | Packed], events: Sequence[Event] = ()) -> Appended:
        """Store the rows, their events and `events`. After a StoreError, call it again.

        Raises Replaced, before it writes, as `check` does.
        """
        packed = [each if isinstance(each, Packed) else pack(each) for each in results]
        events = [*events, *(event for result in results for event in result.events)]
        with writing(self._store):
            try:
                rows = self._append(packed, events)
            except Damaged:
                rows = self._append(packed, events)
        appended = Appended(rows, tuple(self._unreported.values()))
        self._unreported.clear()
        return appended

    @property
    def _groups(self) -> list[GroupReader]:
        return [*self._earlier, self._writer.group]

    @property
    def _last_written(self) -> GroupReader | None:
        return next((group for group in reversed(self._groups) if group.rows), None)

    def _plan_of(self, result: Packed) -> Plan:
        return plan_for(self._settings, result.sample_rate)

    def _row_seconds(self, plan: Plan) -> float:
        return plan.duration

    def _fits(self, group: GroupReader, plan: Plan) -> bool:
        """Whether rows made to the plan can be added to the group."""
        return attributes.fits(group, self._settings, plan)

    def _group_attributes(self, plan: Plan, first: Packed) -> dict[str, Any]:
        """What a new group records that only its first row can tell."""
        return {"unit": self._settings.unit or _implied_unit(first.row)}

    def _append(self, results: list[Packed], events: list[Event]) -> int:
        self.check()
        if self._must_reload:
            self._load(self.rows)
        timed = [(each, self._row_seconds(self._plan_of(each))) for each in results]
        self._must_reload = True
        events = self._log.with_stored_ids(events)
        self._unreported |= {event.id: event for event in events if not self._log.holds(event)}
        self._replays.note_clock_jumps(events, self._log)
        new = self._replays.unstored(self._groups, timed)
        # Events go first, so that whoever sees a row also sees its events.
        last_day = self._log.days()[-1:] if events else []
        self._log.append(events)
        side = layout.side_folder(self._store, self._name)
        snippets = (snippet for result in new for snippet in result.snippets)
        write_snippets(side, snippets, self._settings.snippets_mb_per_day)
        if self._log.sizes != self._writer.group.manifest.event_bytes:
            self._writer.amend(event_bytes=dict(self._log.sizes))
        for run in _runs(new, self._plan_of):
            self._append_rows(self._plan_of(run[0]), run)
            summarise_new_rows(self._writer.group, self._writer.group.rows - len(run))
        if not new:
            self._writer.commit()
        EventIndex(self._log).complete_days(events, last_day)
        self._retention.apply(self._groups, self._announce_deletion)
        if new:
            self._replays.resumed()
        self._earlier_versions = _versions(self._earlier)
        self._must_reload = False
        return len(new)

    def _load(self, least_rows: int) -> None:
        """Go on from the last commit. What a failed append left beyond it is written over."""
        groups = read_groups(self._store, self._name)
        if sum(group.rows for group in groups) < least_rows:
            raise Replaced(f"{self._store} was rolled back")
        if not groups:
            folder = layout.group_folder(self._store, self._name)
            groups = [GroupReader(folder, TABLES[self.KIND], self._attributes)]
        groups[-1] = self._repaired(groups[-1])
        if not groups[-1].rows:
            groups[-1] = replace(groups[-1], attributes=self._attributes, sizes={})
            groups[:-1] = [self._repaired(group) for group in groups[:-1]]
        self._earlier, self._writer = groups[:-1], GroupWriter(groups[-1])
        # A failed append may have deleted spectra that are still in the count.
        self._retention.recount()
        side = layout.side_folder(self._store, self._name)
        self._log = EventLog(side, groups[-1].manifest.event_bytes, DamageLog())
        # This comes before any write, since on a full disk it may be what makes room.
        self._retention.apply(self._groups, self._announce_deletion)
        self._writer.refresh()
        self._link_groups()
        last = self._last_written
        self._last_gps = last.gps_start(last.rows - 1) if last else -math.inf
        self._plan: Plan | None = None
        self._earlier_versions = _versions(self._earlier)
        self._must_reload = False

    def _repaired(self, group: GroupReader) -> GroupReader:
        """Repair the group if its metadata or the files of its last row are damaged."""
        damage = verify_rows(group, range(group.rows)[-1:])
        if (metadata := group.folder / METADATA) in group.damage.found:
            set_aside(metadata, group.folder / SIDE)
            damage.append(group.damage.found[metadata])
        if not damage:
            return group
        repaired = repair_rows(group, max(group.rows - 1, 0))
        for each in damage:
            fields = {"monitor": self._name, "path": str(each.path), "cause": each.cause}
            log.warning("a damaged file was set aside", extra=fields)
        return replace(repaired, damage=DamageLog())

    def _announce_deletion(self, index: int, first_kept: int) -> None:
        """Commit that a group's earlier spectra have expired, before their files are deleted."""
        newest = index == len(self._earlier)
        writer = self._writer if newest else GroupWriter(self._earlier[index])
        summarise_before_deletion(writer.group, first_kept)
        writer.amend(spectra_from_row=max(first_kept, writer.group.spectra_from_row))
        with suppress(Damaged):
            writer.refresh()
            # The earlier of two rows is taken, so that one wrong timestamp cannot delete them all.
            rows = first_kept - 1, writer.group.rows - 1
            last_deleted = min(map(writer.group.gps_start, rows))
            delete_snippets_before(layout.side_folder(self._store, self._name), last_deleted)
        if not newest:
            self._earlier[index] = writer.group

    def _append_rows(self, plan: Plan, rows: list[Packed]) -> None:
        group = self._writer.group
        goes_back = rows[0].row.gps_start <= self._last_gps
        if plan == self._plan and not goes_back:
            self._writer.append(rows)
        elif group.rows and self._fits(group, plan):
            restarts = {*group.attributes.get("time_restarts", ()), *[group.rows] * goes_back}
            timing = {"sample_rate": plan.sample_rate, "time_restarts": sorted(restarts)}
            wanted = attributes.updated(group, self._attributes | timing)
            axes = axes_of(group.table, plan)
            new_axes = {name: values for name, values in axes.items() if name not in group.axes}
            if wanted != group.attributes or new_axes:
                self._writer = GroupWriter(replace(group, attributes=wanted), new_axes)
                self._writer.refresh()
            self._writer.append(rows)
        else:
            self._start_group(plan, rows)
        self._plan, self._last_gps = plan, rows[-1].row.gps_start

    def _start_group(self, plan: Plan, rows: list[Packed]) -> None:
        """Commit a new group together with its first rows. It replaces an empty last one."""
        last = self._writer.group
        number = layout.group_number(last.folder) + bool(last.rows)
        described: dict[str, Any] = {
            **self._attributes,
            **self._group_attributes(plan, rows[0]),
            "sample_rate": plan.sample_rate,
            "segment_seconds": plan.duration,
        }
        folder = layout.group_folder(self._store, self._name, number)
        writer = GroupWriter(GroupReader(folder, last.table, described), axes_of(last.table, plan))
        writer.amend(event_bytes=dict(self._log.sizes))
        writer.prepare()
        writer.append(rows)
        self._earlier, self._writer = self._groups if last.rows else self._earlier, writer
        self._link_groups()

    def _link_groups(self) -> None:
        """Record in the previous group, for its readers, the group in which the rows continue."""
        if self._earlier and "continued_in" not in self._earlier[-1].attributes:
            group = self._earlier[-1]
            link = {"continued_in": self._writer.group.folder.name}
            writer = GroupWriter(replace(group, attributes=group.attributes | link))
            # Damage to old rows must not hold up new ones.
            with suppress(Damaged):
                writer.refresh()
                self._earlier[-1] = writer.group


def _versions(groups: list[GroupReader]) -> list[tuple[int, int] | None]:
    return [file_version(group.folder / METADATA) for group in groups]


def _runs(results: list[Packed], plan_of: Callable[[Packed], Plan]) -> Iterator[list[Packed]]:
    """Cut the results wherever the plan changes or time does not rise."""
    run: list[Packed] = []
    for result in results:
        if run and (
            plan_of(result) != plan_of(run[-1]) or result.row.gps_start <= run[-1].row.gps_start
        ):
            yield run
            run = []
        run.append(result)
    if run:
        yield run


def _implied_unit(row: Row) -> str:
    return "strain" if np.isfinite(row.bns_range_mpc).any() else ""
