"""A monitor's saved state: with the journal from `position` on, it gives every later row."""

import struct
import zlib
from dataclasses import dataclass
from pathlib import Path

from streampsd.assembly.assembler import AssemblerState
from streampsd.core.errors import InputError, StreampsdError
from streampsd.store.codec import decode, encode
from streampsd.store.disk import replace_file

VERSION = 1

_MAGIC = b"SPSTATE"
# Magic, version, CRC-32 of what follows.
_HEADER = struct.Struct("<7sBI")


@dataclass(frozen=True)
class Checkpoint:
    position: int = 0
    """In the journal: all before it is in the store or in this state."""
    settings: str = ""
    """As JSON: the channel, and the settings that differ from the defaults."""
    assembler: AssemblerState | None = None
    monitor: bytes | None = None
    """An encoded `MonitorState`, which only workers open."""
    shed_gps: float | None = None
    """Where shedding began, if no row has followed it yet."""
    stored_rows: int = 0
    """How many the store had, to tell if it has since been deleted or rolled back."""


def save(path: Path, checkpoint: Checkpoint) -> None:
    """Atomic and durable."""
    body = encode(checkpoint)
    replace_file(path, _HEADER.pack(_MAGIC, VERSION, zlib.crc32(body)) + body)


def load(path: Path) -> Checkpoint:
    """A cold start if there is no file."""
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        return Checkpoint()
    magic, version, checksum = _HEADER.unpack(data[: _HEADER.size].ljust(_HEADER.size))
    if magic == _MAGIC and version > VERSION:
        raise InputError(
            f"{path} is saved state of format {version}, and this streampsd reads format "
            f"{VERSION}: upgrade streampsd"
        )
    body = memoryview(data)[_HEADER.size :]
    try:
        if magic != _MAGIC or checksum != zlib.crc32(body):
            raise ValueError("its checksum fails")
        return decode(Checkpoint, body)
    except ValueError as error:
        raise DamagedState(f"{path} is damaged: {error}") from None


class DamagedState(StreampsdError):
    pass
