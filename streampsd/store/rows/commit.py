"""Reading a group's last commit from its `zarr.json`, or from the copies if that is damaged."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median_high
from typing import Any

import numpy as np

from streampsd.core.errors import InputError
from streampsd.store.files import checked_json
from streampsd.store.files.damage import Damage
from streampsd.store.files.disk import read_file
from streampsd.store.rows import manifest
from streampsd.store.rows.chunks import by_chunk, read_slots
from streampsd.store.rows.manifest import Manifest
from streampsd.store.rows.schema import METADATA, SIDE, TABLES, TIMES, Table, table_of

FORMAT_VERSION = 1
SPARE = f"{SIDE}/attributes.json"
"""A copy of the group's attributes. Each array's own metadata is the copy of the rest."""

_MALFORMED = (ValueError, LookupError, TypeError, AttributeError)
# Neither release recorded which arrays a group has, so these say what each of them wrote.
_FIRST_RELEASE = {
    *("frequency", "quantile", "band_low", "band_high", "time", "gps_start", "ess", "rhat"),
    *("swap_rate", "pool_segments", "flags", "change_probability", "band_rms", "bns_range_mpc"),
    *("log10_psd", "log10_rolling_psd"),
}
_SECOND_RELEASE_ADDED = ("wander_sd", "wander_seconds")


@dataclass(frozen=True)
class Commit:
    table: Table
    attributes: dict[str, Any]
    rows: int
    sizes: dict[str, int]
    """The size of each dimension other than `time`."""
    manifest: Manifest


def read_commit(folder: Path, monitor: str) -> tuple[Commit | None, Damage | None]:
    """Give None for a group that was never committed, and what is left of a damaged one.

    Raises InputError for a newer format, and for a Zarr group that is not ours.
    """
    text = read_file(folder / METADATA)
    if text is None:
        if not folder.is_dir() or not _salvaged(folder, monitor).rows:
            return None, None
        # The first commit of a new group may have come since the file was looked for.
        text = read_file(folder / METADATA)
    try:
        return _parse(folder, text), None
    except InputError:
        raise
    except _MALFORMED as error:
        cause = str(error) if type(error) is ValueError else "it does not describe the arrays"
        return _salvaged(folder, monitor), Damage(folder / METADATA, cause)


def holds_arrays(folder: Path) -> bool:
    """Whether this is the folder of one of our groups, whatever its metadata says."""
    return any((folder / name).is_dir() for table in TABLES.values() for name in table.expiring)


def refuse_newer(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this streampsd reads up to "
            f"{FORMAT_VERSION}: upgrade streampsd"
        )


def _parse(folder: Path, text: bytes | None) -> Commit:
    if text is None:
        raise ValueError("it is missing")
    document = checked_json.parse(text)
    attributes = document.get("attributes", {})
    arrays = (document.get("consolidated_metadata") or {}).get("metadata", {})
    if arrays.keys() - {SIDE} == _FIRST_RELEASE:
        # When the first release appends to a newer group, it leaves a stale manifest and checksum.
        attributes.pop(manifest.KEY, None)
    else:
        checked_json.check(text)
    if "streampsd_format" not in attributes and not holds_arrays(folder):
        raise InputError(f"{folder} is Zarr data that streampsd did not write")
    refuse_newer(folder, attributes["streampsd_format"])
    table = table_of(arrays)
    names = [name for name in table.arrays if name in arrays]
    if manifest.KEY not in attributes and not set(names) >= _FIRST_RELEASE:
        raise ValueError("it does not describe the arrays")
    sizes: dict[str, int] = {}
    for name in names:
        for axis, size in zip(table.arrays[name].dimensions, arrays[name]["shape"], strict=True):
            # The first release wrote no checksum, so only this finds damage to its shapes.
            if sizes.setdefault(axis, size) != size:
                raise ValueError("its arrays differ in size")
    return _commit(table, attributes, sizes, names)


def _commit(
    table: Table, attributes: dict[str, Any], sizes: dict[str, int], names: Iterable[str]
) -> Commit:
    """`names` are the arrays that the group is taken to have if it has no manifest."""
    rows, needed = sizes["time"], {"monitor", "channel", "unit", "settings", "history"}
    if needed - attributes.keys() or (rows and not attributes["segment_seconds"] > 0):
        raise ValueError("it lacks attributes")
    if not all(isinstance(size, int) and size >= 0 for size in sizes.values()):
        raise ValueError("its shapes are not sizes")
    if saved := attributes.get(manifest.KEY):
        added = dict.fromkeys(_SECOND_RELEASE_ADDED, saved["checked_from_row"])
        first_rows = dict.fromkeys(sorted(_FIRST_RELEASE), 0) | added
        found = Manifest.from_json({"first_rows": first_rows} | saved)
    else:
        found = Manifest(rows, None, first_rows=dict.fromkeys(names, 0))
    # Nothing can be read of an array if every record of its shape is lost.
    sized = {n for n, each in table.arrays.items() if sizes.keys() >= set(each.dimensions)}
    found = replace(found, first_rows={n: row for n, row in found.first_rows.items() if n in sized})
    plain = {k: v for k, v in attributes.items() if k not in (manifest.KEY, checked_json.KEY)}
    return Commit(table, plain, rows, {k: v for k, v in sizes.items() if k != "time"}, found)


def _salvaged(folder: Path, monitor: str) -> Commit:
    """Rebuild a damaged commit from the copies of its metadata.

    They are written after each commit, so they may lack its last rows, but never have more.
    """
    blank: dict[str, Any] = {"streampsd_format": FORMAT_VERSION, "monitor": monitor}
    blank |= {"channel": "", "unit": "", "settings": {}, "history": []}
    names = {*TIMES, "frequency", *os.listdir(folder)}
    table = table_of(names)
    sizes, unit = _sizes_and_unit(folder, table)
    if sizes.get("time") and sizes.get("frequency"):
        with suppress(*_MALFORMED):
            commit = _commit(table, checked_json.load(read_file(folder / SPARE) or b""), sizes, ())
            kept = replace(commit.manifest, spectra_from_row=None, event_bytes={})
            return replace(commit, manifest=kept.cut_to(commit.rows))
        with suppress(*_MALFORMED):
            attributes = blank | {"unit": unit} | _timing(folder, sizes["time"])
            return _commit(table, attributes, sizes, sorted(names & table.arrays.keys()))
    return Commit(table, blank, 0, {}, Manifest())


def _sizes_and_unit(folder: Path, table: Table) -> tuple[dict[str, int], str]:
    """The size of each dimension, by a vote of the arrays' own metadata, and the monitor's unit."""
    votes: dict[str, list[int]] = defaultdict(list)
    unit = ""
    for name, array in table.arrays.items():
        with suppress(*_MALFORMED):
            document = checked_json.load(read_file(folder / name / METADATA) or b"")
            for axis, size in zip(array.dimensions, document["shape"], strict=True):
                votes[axis] += [int(size)]
            unit = re.findall(r"log10\((.*)\^2/Hz\)", document["attributes"]["units"])[0]
            unit = re.sub(r"^\((.*)\)$", r"\1", unit)
    sizes = {axis: median_high(each) for axis, each in votes.items() if each}
    return sizes, "" if unit == "input" else unit


def _timing(folder: Path, rows: int) -> dict[str, Any]:
    """The attributes that no reader can do without, worked out from the arrays."""
    frequencies = np.frombuffer(read_file(folder / "frequency/c.0") or b"", "<f8")
    if not frequencies[-1] > frequencies[0]:
        raise ValueError("the frequencies do not rise")
    duration = (len(frequencies) - 1) / (frequencies[-1] - frequencies[0])
    starts = np.concatenate(
        [
            read_slots(f"{folder}/gps_start/c.{number}", inside, 8)[0].view("<f8")[:, 0]
            for number, inside in by_chunk(range(rows))
        ]
    )
    restarts = np.flatnonzero(starts[1:] <= starts[:-1]) + 1
    return {"segment_seconds": float(f"{duration:.12g}"), "time_restarts": restarts.tolist()}
