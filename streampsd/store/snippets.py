"""The whitened stretches that are kept around transients and alarms, within a size for each day.

Each is one NumPy `.npz` file, `whitened/<GPS day>/<event's GPS time>_<SNR or "alarm">.npz`, in the
monitor's side folder. They are no part of a commit: one that is lost or damaged costs only itself.
"""

import io
import math
import os
import re
import shutil
import zipfile
import zlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from streampsd.core.rows import Snippet, Whitened
from streampsd.store.files.damage import Damage
from streampsd.store.files.disk import make_folder, read_file, replace_file

FOLDER = "whitened"
_DAY = 86400
_NAME = re.compile(r"(-?\d+\.\d{6})_(alarm|\d+\.\d)\.npz")


@dataclass(frozen=True)
class Entry:
    """A stored snippet, as its file's name describes it."""

    path: Path
    gps: float
    snr: float
    """Infinite for an alarm, which outranks every transient."""


def entries(side: Path, start: float = -math.inf, end: float = math.inf) -> list[Entry]:
    """The snippets of the events from `start` to `end`, in time order."""
    days = (folder for day, folder in _days(side) if start - _DAY < day * _DAY <= end)
    found = (entry for folder in days for entry in _entries_in(folder))
    return sorted((each for each in found if start <= each.gps <= end), key=lambda each: each.gps)


def read_snippet(side: Path, gps: float) -> Snippet | None:
    """The snippet of the event at this time, or None if none is kept or its file is damaged."""
    return next(filter(None, map(_read, entries(side, gps - 1e-6, gps + 1e-6))), None)


def damaged_snippets(side: Path) -> list[Damage]:
    """Read every snippet. One that a writer has deleted meanwhile is no damage."""
    unread = (entry.path for entry in entries(side) if _read(entry) is None)
    return [Damage(path, "its whitened data cannot be read") for path in unread if path.exists()]


def snippet_bytes(side: Path, start: float) -> int:
    """The size of the snippets of the events from a GPS time on."""
    total = 0
    for day, folder in _days(side):
        with suppress(FileNotFoundError):
            if day * _DAY >= start:
                total += _day_bytes(folder, folder.stat().st_mtime_ns)
            elif (day + 1) * _DAY > start:
                total += _bytes_in(folder, start)
    return total


def write_snippets(side: Path, snippets: Iterable[Snippet], megabytes_a_day: float) -> None:
    """Store each snippet. On a full day the quietest transients go, and then the latest alarms."""
    days: dict[Path, dict[Entry, int]] = {}
    for snippet in snippets:
        folder = side / FOLDER / str(math.floor(snippet.gps / _DAY))
        label = "alarm" if snippet.snr is None else f"{min(snippet.snr, 1e15):.1f}"
        path, data = folder / f"{snippet.gps:.6f}_{label}.npz", _encoded(snippet)
        snr = math.inf if snippet.snr is None else float(label)
        new = Entry(path, float(f"{snippet.gps:.6f}"), snr)
        if folder not in days:
            days[folder] = {each: each.path.stat().st_size for each in _entries_in(folder)}
        sizes = days[folder]
        sizes[new], room = len(data), megabytes_a_day * 1e6
        for entry in sorted(sizes, key=lambda each: (-each.snr, each.gps)):
            room -= sizes[entry]
            if room < 0:
                del sizes[entry]
                entry.path.unlink(missing_ok=True)
        if new in sizes:
            make_folder(folder)
            replace_file(path, data, folder / ".partial")


def delete_snippets_before(side: Path, gps: float) -> None:
    for day, folder in _days(side):
        if (day + 1) * _DAY <= gps:
            shutil.rmtree(folder, ignore_errors=True)
        elif day * _DAY < gps:
            for entry in (each for each in _entries_in(folder) if each.gps < gps):
                entry.path.unlink(missing_ok=True)


def _read(entry: Entry) -> Snippet | None:
    with suppress(ValueError, KeyError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile):
        # Each member is read whole, so that its checksum is tested before NumPy parses it.
        archive = zipfile.ZipFile(io.BytesIO(read_file(entry.path) or b""))
        header, samples = (
            np.load(io.BytesIO(archive.read(name))) for name in ("header.npy", "samples.npy")
        )
        start, rate, low, high = header.tolist()
        snr = entry.snr if entry.snr < math.inf else None
        return Snippet(entry.gps, snr, (low, high), Whitened(start, rate, samples.astype(float)))
    return None


@lru_cache(maxsize=2**16)
def _day_bytes(folder: Path, _modified: int) -> int:
    """Retention asks after each append, so a folder is listed again only when it has changed."""
    return _bytes_in(folder, -math.inf)


def _bytes_in(folder: Path, start: float) -> int:
    return sum(entry.path.stat().st_size for entry in _entries_in(folder) if entry.gps >= start)


def _encoded(snippet: Snippet) -> bytes:
    data, file = snippet.data, io.BytesIO()
    header = np.array([data.gps_start, data.sample_rate, *snippet.band])
    np.savez(file, header=header, samples=data.samples.astype("<f2"))
    return file.getvalue()


def _days(side: Path) -> list[tuple[int, Path]]:
    names = _names_in(side / FOLDER)
    return [(int(name), side / FOLDER / name) for name in names if re.fullmatch(r"-?\d+", name)]


def _entries_in(folder: Path) -> list[Entry]:
    matches = filter(None, map(_NAME.fullmatch, _names_in(folder)))
    return [
        Entry(folder / match[0], float(match[1]), float(match[2].replace("alarm", "inf")))
        for match in matches
    ]


def _names_in(folder: Path) -> list[str]:
    try:
        return os.listdir(folder)
    except (FileNotFoundError, NotADirectoryError):
        return []
