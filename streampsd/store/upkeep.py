"""Verifying and repairing a whole monitor: its groups, events, snippets and baseline."""

from dataclasses import replace
from pathlib import Path

from streampsd.store import layout
from streampsd.store.baseline import baseline_path, clear_baseline, read_baseline
from streampsd.store.eventlog import EventLog
from streampsd.store.files.damage import Damage, Damaged, DamageLog
from streampsd.store.files.disk import set_aside, writing
from streampsd.store.groups import read_groups
from streampsd.store.integrity.repair import emptied, repair_rows
from streampsd.store.integrity.verify import verify_metadata, verify_rows
from streampsd.store.lock import MonitorLock
from streampsd.store.rows.group_reader import GroupReader
from streampsd.store.rows.schema import METADATA, SIDE
from streampsd.store.snippets import damaged_snippets
from streampsd.store.summaries.upkeep import repair_summaries, verify_summaries


def verify_monitor(store: Path, monitor: str) -> list[Damage]:
    """Give one entry for each of the monitor's damaged files."""
    damage = DamageLog(quiet=True)
    groups = read_groups(store, monitor, damage)
    for folder in _missing_groups(store, monitor, groups):
        damage.note(Damage(folder, "the whole group is missing"))
    for group in groups:
        verify_metadata(group)
        for each in verify_rows(group, range(group.rows)) + verify_summaries(group):
            damage.note(each)
    if groups:
        side = layout.side_folder(store, monitor)
        EventLog(side, groups[-1].manifest.event_bytes, damage).verify()
        for each in damaged_snippets(side):
            damage.note(each)
    try:
        read_baseline(store, monitor, cached=False)
    except Damaged as error:
        damage.note(error.damage)
    return list(damage.found.values())


def repair_monitor(store: Path, monitor: str, damage: list[Damage]) -> None:
    """Repair what `verify_monitor` found. Raises InputError if a writer has the monitor open."""
    damaged, quiet = {each.path for each in damage}, DamageLog(quiet=True)
    side = layout.side_folder(store, monitor)
    with writing(store), MonitorLock(store, monitor):
        groups = read_groups(store, monitor, quiet)
        events = EventLog(side, groups[-1].manifest.event_bytes, quiet)
        events.repair()
        groups[-1] = replace(
            groups[-1], manifest=replace(groups[-1].manifest, event_bytes=events.sizes)
        )
        if (baseline := baseline_path(store, monitor)) in damaged:
            set_aside(baseline, side)
            clear_baseline(store, monitor)
        for each in damaged_snippets(side):
            set_aside(each.path, side)
            each.path.unlink(missing_ok=True)
        for folder in _missing_groups(store, monitor, groups):
            emptied(replace(groups[-1], folder=folder))
        for group in groups:
            repair_summaries(group)
            own = [path for path in damaged if path.is_relative_to(group.folder)]
            for path in (path for path in own if path.suffix == ".json"):
                set_aside(path, group.folder / SIDE)
            if own or group is groups[-1]:
                repair_rows(group, 0 if own else group.rows)


def _missing_groups(store: Path, monitor: str, groups: list[GroupReader]) -> list[Path]:
    """The folders of the groups that the others show to have been there."""
    if not groups:
        return []
    count = layout.group_number(groups[-1].folder) + ("continued_in" in groups[-1].attributes)
    folders = [layout.group_folder(store, monitor, number + 1) for number in range(count)]
    present = {group.folder for group in groups}
    # A running daemon may have begun the next group since the others were read.
    return [each for each in folders if each not in present and not (each / METADATA).exists()]
