"""Telling, for `check`, whether new rows will join a monitor's stored group or start another."""

from pathlib import Path

from streampsd.settings.analysis import Analysis
from streampsd.store import attributes, layout
from streampsd.store.files.damage import DamageLog
from streampsd.store.groups import read_groups


def describe_next_append(store: Path, monitor: str, settings: Analysis) -> str | None:
    """Give the words that follow "Monitor NAME", or None if the store has no rows of it.

    It assumes the sample rate of the newest rows. Raises InputError for a newer format.
    """
    damage = DamageLog(quiet=True)
    groups = read_groups(Path(store), monitor, damage)
    rows = sum(group.rows for group in groups)
    if not rows:
        return None
    last = groups[-1]
    text = f"goes on after {rows:,} stored row{'s' * (rows != 1)}"
    if last.rows and (edits := attributes.breaking_edits(last, settings)):
        folder = layout.group_folder(Path(store), monitor, layout.group_number(last.folder) + 1)
        text += f" in a new group, {folder.name}, since {' and '.join(edits)}"
    return "; ".join([text, *map(str, damage.found.values())])
