"""Where things are in a store, and which versions of it can be opened."""

import json
import os
import re
from hashlib import sha256
from pathlib import Path
from typing import Any
from urllib.parse import quote
from uuid import uuid4

from streampsd.core.errors import InputError
from streampsd.store.disk import make_folder, replace_file

FORMAT_VERSION = 1
METADATA = "zarr.json"
SIDE = "side"
"""A monitor's subgroup for the files that are not Zarr: events, baseline and lock."""

_SPECIAL = re.compile(r"[/\\%~]|^[. ]|^_(?=_)|[. ]$|(?<=^zarr)\.(?=json$)")
_LONGEST_NAME_BYTES = 200

# xarray warns unless the root has consolidated metadata, yet the root cannot list monitors that
# other processes write. zarr-python takes an empty object to mean "ask each group".
_ROOT = {
    "zarr_format": 3,
    "node_type": "group",
    "attributes": {"streampsd_format": FORMAT_VERSION},
    "consolidated_metadata": {},
}


def group_name(monitor: str) -> str:
    """One path component, different for each name, and the name itself wherever that is safe."""
    if not monitor:
        raise InputError("a monitor's name cannot be empty")
    name = _SPECIAL.sub(lambda match: f"%{ord(match[0]):02X}", monitor)
    name = "".join(c if c.isprintable() else quote(c, errors="surrogatepass") for c in name)
    encoded = name.encode()
    if len(encoded) <= _LONGEST_NAME_BYTES:
        return name
    return f"{encoded[:160].decode(errors='ignore')}%%{sha256(encoded).hexdigest()[:32]}"


def part_folder(store: Path, monitor: str, number: int = 1) -> Path:
    """A monitor has one group for each stretch of time on one frequency grid."""
    return store / (group_name(monitor) + (f"~{number}" if number > 1 else ""))


def side_folder(store: Path, monitor: str) -> Path:
    return part_folder(store, monitor) / SIDE


def read_group(folder: Path) -> dict[str, Any]:
    """A group's metadata. Raises FileNotFoundError if it has none."""
    path = folder / METADATA
    try:
        metadata: dict[str, Any] = json.loads(path.read_bytes())
        version = metadata.get("attributes", {}).get("streampsd_format")
    except (ValueError, AttributeError, RecursionError):
        raise InputError(f"{path} is damaged: it is not Zarr metadata") from None
    if not isinstance(version, int):
        raise InputError(f"{folder} is Zarr data that streampsd did not write")
    refuse_newer(folder, version)
    return metadata


def refuse_newer(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this streampsd reads up to "
            f"{FORMAT_VERSION}: upgrade streampsd"
        )


def check_store(store: Path) -> None:
    try:
        monitor = read_group(store)["attributes"].get("monitor")
    except (FileNotFoundError, NotADirectoryError):
        cause = "is not a streampsd store" if store.exists() else "does not exist"
        raise InputError(f"{store} {cause}") from None
    if monitor is not None:
        raise InputError(f"{store} is the monitor {monitor!r}; the store is the folder above it")


def create_store(store: Path) -> None:
    """Safe beside other processes that do the same, since all write the same bytes."""
    if store.exists() and not store.is_dir():
        raise InputError(f"{store} is a file; a store is a folder")
    make_folder(store)
    occupied = any(name[0] != "." and name != "lost+found" for name in os.listdir(store))
    if (store / METADATA).exists():
        check_store(store)
        # Anything else is a list frozen by zarr.consolidate_metadata, which would hide new rows.
        if read_group(store).get("consolidated_metadata") == {}:
            return
    elif occupied:
        raise InputError(f"{store} holds other files and is not a streampsd store")
    replace_file(store / METADATA, json.dumps(_ROOT).encode(), store / f".{uuid4().hex}.partial")
