"""Deleting a monitor's oldest spectra, and any other arrays that expire, a shard at a time.

A shard's age is the length of the data that was stored after it. Timestamps and the host's clock
play no part, so a wrong one cannot make rows expire early.
"""

import logging
import math
import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress

from streampsd.store import layout
from streampsd.store.rows.group_reader import SAME_TIME, GroupReader
from streampsd.store.rows.schema import SHARD_ROWS
from streampsd.store.snippets import snippet_bytes

log = logging.getLogger(__name__)

# The index of a group among the monitor's, and the number of a shard in that group.
_Place = tuple[int, int]


class Retention:
    """Keeps a running total, so that its cost does not grow with the store."""

    def __init__(self, days: float | None, gigabytes: float | None) -> None:
        self._seconds = math.inf if days is None else days * 86400
        self._bytes = math.inf if gigabytes is None else gigabytes * 1e9
        self.recount()

    def recount(self) -> None:
        """Count again from the start, since the files may have changed."""
        self._oldest = self._uncounted = (0, 0)
        self._total = 0

    def apply(self, groups: Sequence[GroupReader], announce: Callable[[int, int], None]) -> None:
        """Delete what is due, but never the newest shard.

        `announce` is first told a group's index, and the row from which it will have spectra.
        """
        if not groups[-1].rows or self._seconds == self._bytes == math.inf:
            return
        newest = (len(groups) - 1, (groups[-1].rows - 1) // SHARD_ROWS)
        while self._uncounted < newest:
            self._total += _size(groups, self._uncounted)
            self._uncounted = _after(groups, self._uncounted)
        room = self._bytes - _size(groups, newest)
        place, total = self._oldest, self._total
        # The whitened snippets count too. Each is deleted with the spectra of its time.
        side = layout.side_folder(groups[0].folder.parent, groups[0].attributes["monitor"])
        deleted_until = -math.inf
        due: dict[tuple[int, str], dict[int, int]] = defaultdict(dict)
        while place < newest:
            index, shard = place
            size, too_old = _size(groups, place), _age(groups, place) > self._seconds + SAME_TIME
            if size or shard * SHARD_ROWS >= groups[index].spectra_from_row:
                snippets = snippet_bytes(side, deleted_until) if room < math.inf else 0
                if not too_old and total + snippets <= room:
                    break
                due[index, "retain_days" if too_old else "retain_gb"][shard] = size
                deleted_until = max(deleted_until, _last_start(groups[index], shard))
            place, total = _after(groups, place), total - size
        for (index, setting), sizes in due.items():
            if groups[index].rows:
                first_kept = min((max(sizes) + 1) * SHARD_ROWS, groups[index].rows)
                try:
                    announce(index, first_kept)
                except OSError:
                    # On a full disk the deletion has to go first, to make room for the commit.
                    _delete(groups[index], sizes, setting)
                    announce(index, first_kept)
                else:
                    _delete(groups[index], sizes, setting)
        self._oldest, self._total = place, total


def _delete(group: GroupReader, sizes: dict[int, int], setting: str) -> None:
    for path in (path for shard in sizes for path in _paths(group, shard)):
        with suppress(FileNotFoundError):
            os.unlink(path)
    first, stop = min(sizes) * SHARD_ROWS, min((max(sizes) + 1) * SHARD_ROWS, group.rows)
    fields = {
        "monitor": group.attributes["monitor"],
        "group": group.folder.name,
        "setting": setting,
        "rows": stop - first,
        "first_gps": float(group.value("gps_start", first)),
        "last_gps": float(group.value("gps_start", stop - 1)),
        "bytes": sum(sizes.values()),
    }
    log.info("retention deleted spectra", extra=fields)


def _last_start(group: GroupReader, shard: int) -> float:
    """The GPS start of a shard's last row, or of the group's last row if that is earlier."""
    rows = (min((shard + 1) * SHARD_ROWS, group.rows) - 1, group.rows - 1)
    return min(float(group.value("gps_start", row)) for row in rows) if group.rows else -math.inf


def _after(groups: Sequence[GroupReader], place: _Place) -> _Place:
    index, shard = place
    return (index, shard + 1) if (shard + 1) * SHARD_ROWS < groups[index].rows else (index + 1, 0)


def _paths(group: GroupReader, shard: int) -> list[str]:
    return [group.path(name, shard * SHARD_ROWS) for name in group.table.expiring]


def _size(groups: Sequence[GroupReader], place: _Place) -> int:
    size = 0
    for path in _paths(groups[place[0]], place[1]):
        with suppress(FileNotFoundError):
            size += os.path.getsize(path)
    return size


def _age(groups: Sequence[GroupReader], place: _Place) -> float:
    """The seconds of data that were stored after the shard's last row."""
    own, *later = groups[place[0] :]
    if not own.rows:
        return math.inf
    age = max(own.rows - (place[1] + 1) * SHARD_ROWS, 0) * own.duration
    for group in (group for group in later if group.rows):
        # A default segment follows the rate that the sensor claims, which may be wrong too.
        chosen = group.attributes["settings"].get("segment") is not None
        age += group.rows * (group.duration if chosen else min(group.duration, own.duration))
    return age
