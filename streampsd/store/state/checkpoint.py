"""A monitor's saved state: with the journal from `position` on, it gives every later row."""

import struct
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, TypeVar

from streampsd.assembly.assembler import AssemblerState
from streampsd.assembly.joining.joiner import JoinerState
from streampsd.core.errors import InputError, StreampsdError
from streampsd.core.saved import Key
from streampsd.store.files.disk import replace_file
from streampsd.store.operator_input import PinnedPsd
from streampsd.store.state.codec import decode, encode

T = TypeVar("T")

VERSION = 1

_MAGIC = b"SPSTATE"
# Magic, version, CRC-32 of what follows.
_HEADER = struct.Struct("<7sBI")


@dataclass(frozen=True)
class Checkpoint:
    position: Annotated[int, Key("position")] = 0
    """All that the journal holds before this position is in the store or in this state."""
    settings: Annotated[str, Key("settings")] = ""
    """The channel and the settings that differ from the defaults, as JSON."""
    assembler: Annotated[AssemblerState | None, Key("assembler")] = None
    monitor: Annotated[bytes | None, Key("monitor")] = None
    """An encoded `MonitorState`, which only workers open."""
    joiner: Annotated[JoinerState | None, Key("joiner")] = None
    """Only a noise budget has this. Its `monitor` is an encoded `BudgetState`."""
    shed_gps: Annotated[float | None, Key("shed_gps")] = None
    """When the daemon began to drop samples to catch up, if no row has been made since."""
    stored_rows: Annotated[int, Key("stored_rows")] = 0
    """How many rows the store had, to tell if it has since been deleted or rolled back."""
    stored_start_gps: Annotated[float | None, Key("stored_start_gps")] = None
    """The start of the oldest row that the store had, where the gap begins if it is deleted."""
    stored_end_gps: Annotated[float | None, Key("stored_end_gps")] = None
    """The end of the newest row that the store had."""
    lost_gps: Annotated[float | None, Key("lost_gps")] = None
    """The start of data that a deleted store or journal lost, if no row has been made since."""
    baseline: Annotated[PinnedPsd | None, Key("baseline")] = None
    """The baseline that the daemon had in force."""
    machine_state: Annotated[int | None, Key("machine_state")] = None
    """The state of the last `state` event, which spares start-up a search of the event log."""


def save(path: Path, checkpoint: object) -> None:
    """Replace the file, atomically and durably, with a dataclass whose fields have keys."""
    body = encode(checkpoint)
    replace_file(path, _HEADER.pack(_MAGIC, VERSION, zlib.crc32(body)) + body)


def load(path: Path) -> Checkpoint:
    """Give a cold start if there is no file. Raises DamagedState if it cannot be decoded."""
    return read(Checkpoint, path) or Checkpoint()


def read(cls: type[T], path: Path) -> T | None:
    """Give what `save` wrote, or None if there is no file. Raises DamagedState."""
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        return None
    magic, version, checksum = _HEADER.unpack(data[: _HEADER.size].ljust(_HEADER.size, b"\0"))
    body = memoryview(data)[_HEADER.size :]
    sound = magic == _MAGIC and checksum == zlib.crc32(body)
    # The checksum leaves out the version, so a later format must change how it is made.
    if sound and (version ^ VERSION).bit_count() == 1:
        raise DamagedState(f"{path} is damaged: a bit of its version has flipped")
    if magic == _MAGIC and version > VERSION:
        raise InputError(
            f"{path} is saved state of format {version}, and this streampsd reads format "
            f"{VERSION}: upgrade streampsd"
        )
    try:
        if not sound:
            raise ValueError("its checksum fails")
        return decode(cls, body)
    except ValueError as error:
        raise DamagedState(f"{path} is damaged: {error}") from None


class DamagedState(StreampsdError):
    """Saved state cannot be decoded, so the monitor has to start cold."""
