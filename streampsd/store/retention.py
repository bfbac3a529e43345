"""Deleting a monitor's oldest spectra, a shard at a time."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress

from streampsd.store.chunks import chunk_path
from streampsd.store.group_reader import GroupReader
from streampsd.store.schema import SHARD_ROWS, SPECTRA

# It takes this many rows to move the present on, so one wrong stamp cannot age everything.
_WITNESS_ROWS = 16


class Retention:
    """Keeps a running total, so that its cost does not grow with the store."""

    def __init__(self, days: float | None, gigabytes: float | None) -> None:
        self._seconds = math.inf if days is None else days * 86400
        self._bytes = math.inf if gigabytes is None else gigabytes * 1e9
        # As (part, shard): the oldest that is kept, and the first that is not in the total.
        self._oldest = self._uncounted = (0, 0)
        self._total = 0

    def apply(self, parts: Sequence[GroupReader]) -> None:
        """Age counts back from the newest rows, not the clock. The newest shard always stays."""
        if not parts[-1].rows or self._seconds == self._bytes == math.inf:
            return
        newest = (len(parts) - 1, (parts[-1].rows - 1) // SHARD_ROWS)
        while self._uncounted < newest:
            self._total += _size(parts, self._uncounted)
            self._uncounted = _after(parts, self._uncounted)
        room = self._bytes - _size(parts, newest)
        recent = range(parts[-1].rows)[-_WITNESS_ROWS:]
        now = parts[-1].values("gps_start", recent).min()
        cutoff = now - self._seconds if len(recent) == _WITNESS_ROWS else -math.inf
        while self._oldest < newest:
            size = _size(parts, self._oldest)
            if size and self._total <= room and _last_gps(parts, self._oldest) > cutoff:
                break
            for path in _paths(parts, self._oldest):
                with suppress(FileNotFoundError):
                    os.unlink(path)
            self._total -= size
            self._oldest = _after(parts, self._oldest)


def _after(parts: Sequence[GroupReader], place: tuple[int, int]) -> tuple[int, int]:
    part, shard = place
    return (part, shard + 1) if (shard + 1) * SHARD_ROWS < parts[part].rows else (part + 1, 0)


def _paths(parts: Sequence[GroupReader], place: tuple[int, int]) -> list[str]:
    return [chunk_path(parts[place[0]].folder, name, place[1]) for name in SPECTRA.values()]


def _size(parts: Sequence[GroupReader], place: tuple[int, int]) -> int:
    size = 0
    for path in _paths(parts, place):
        with suppress(FileNotFoundError):
            size += os.path.getsize(path)
    return size


def _last_gps(parts: Sequence[GroupReader], place: tuple[int, int]) -> float:
    """A shard is no younger than anything written after it, whatever its own stamps say."""
    part = parts[place[0]]
    last = min((place[1] + 1) * SHARD_ROWS, part.rows) - 1
    later = [piece for piece in part.rising_pieces() if piece.first > last]
    later += [piece for other in parts[place[0] + 1 :] for piece in other.rising_pieces()]
    return min([part.gps_start(last), *(piece.gps_start(piece.first) for piece in later)])
