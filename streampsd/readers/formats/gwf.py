"""Gravitational-wave frame files, read with LALFrame, which imports far faster than gwpy."""

import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any, BinaryIO

from streampsd.clock.limits import nominal_rate
from streampsd.core.errors import InputError
from streampsd.core.samples import Chunk
from streampsd.readers.gating import is_mask
from streampsd.readers.track import CHUNK_SAMPLES, Contents, Track, optional, rate_of

_MAGIC = b"IGWD\0"

_TYPES = {
    "I2": "INT2", "I4": "INT4", "I8": "INT8", "U2": "UINT2", "U4": "UINT4", "U8": "UINT8",
    "S": "REAL4", "D": "REAL8",
}  # fmt: skip
_HEADER_BYTES = 40
# The size of the end-of-file structure in bytes, by version of the format.
_CLOSING_BYTES = {6: 42, 7: 42, 8: 46, 9: 50}
_BIT_REVERSED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def library() -> ModuleType:
    """Import LALFrame, or raise an InputError that says what to install."""
    return optional("lalframe", "gwf", "reading GWF files")


class FrameFile:
    """An open frame file. Get one from `opened`."""

    def __init__(self, path: Path) -> None:
        self._lal, self._frame = optional("lal", "gwf", "reading GWF files"), library()
        self._path = path
        self._file = self._frame.FrFileOpenURL(str(path))
        self._frames = self._frame.FrFileQueryNFrame(self._file)
        self._last_reader = "FrFileReadREAL8TimeSeries"

    def names(self) -> list[str]:
        file = self._frame.FrameUFrFileOpen(str(self._path), "r")
        index = self._frame.FrameUFrTOCRead(file)
        return [
            getattr(self._frame, f"FrameUFrTOCQuery{kind}Name")(index, number)
            for kind in ("Adc", "Proc", "Sim")
            for number in range(max(getattr(self._frame, f"FrameUFrTOCQuery{kind}N")(index), 0))
        ]

    def chunks(self, channel: str) -> Iterator[Chunk]:
        for series in self._series(channel, range(self._frames)):
            rate = nominal_rate(1 / series.deltaT)
            whole = Chunk(channel, float(series.epoch), rate, series.data.data)
            yield from whole.parts(CHUNK_SAMPLES)

    def extent(self, channel: str) -> tuple[float, float, float, str]:
        """Return a channel's GPS start and end, its rate in Hz, and its unit."""
        first = next(self._series(channel, range(self._frames)), None)
        if first is None:
            raise InputError(f"{self._path}: {channel} holds no samples")
        last = next(self._series(channel, range(self._frames - 1, 0, -1)), first)
        end = float(last.epoch) + last.data.length * last.deltaT
        return float(first.epoch), end, 1 / first.deltaT, str(first.sampleUnits)

    def _series(self, channel: str, numbers: range) -> Iterator[Any]:
        """Yield the channel's LAL time series from each of the numbered frames that holds it.

        Asking for a channel's type decompresses it, so the type that worked last is tried first.
        """
        for number in numbers:
            try:
                series = getattr(self._frame, self._last_reader)(self._file, channel, number)
            except RuntimeError:
                try:
                    code = self._frame.FrFileQueryChanType(self._file, channel, number)
                except RuntimeError:
                    continue  # A channel may skip frames.
                self._last_reader = self._reader(channel, code)
                series = getattr(self._frame, self._last_reader)(self._file, channel, number)
            if series.data.length and series.deltaT > 0:
                yield series

    def _reader(self, channel: str, code: int) -> str:
        for short, name in _TYPES.items():
            if code == getattr(self._lal, f"{short}_TYPE_CODE"):
                return f"FrFileRead{name}TimeSeries"
        raise InputError(f"{self._path}: {channel} does not hold real numbers")


@contextmanager
def opened(path: Path) -> Iterator[FrameFile]:
    """Open a frame file, which must have passed `verify`."""
    lal = optional("lal", "gwf", f"{path}: reading GWF files")
    # LAL would otherwise print each error to stderr, besides raising it.
    lal.ClobberDebugLevel(lal.GetDebugLevel() & ~(lal.LALERROR | lal.LALWARNING))
    try:
        yield FrameFile(path)
    except RuntimeError as error:
        raise InputError(f"{path}: this frame file cannot be read ({error})") from None


def verify(path: Path) -> None:
    """Raise InputError if the file is cut short or damaged, which could crash LALFrame."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        size = file.seek(0, os.SEEK_END)
        if size < 2 * _HEADER_BYTES or not header.startswith(_MAGIC):
            raise InputError(f"{path}: this is not a whole frame file")
        version, order = header[5], "<" if header[12] == 0x34 else ">"
        if version not in _CLOSING_BYTES:
            raise InputError(f"{path}: frame format version {version} is not supported")
        file.seek(-_CLOSING_BYTES[version], os.SEEK_END)
        closing = file.read()
        if struct.unpack_from(f"{order}Q", closing)[0] != len(closing):
            raise InputError(f"{path}: this frame file is cut short")
        (stated,) = struct.unpack(f"{order}I", closing[-4:])
        if version >= 8 and header[39] and stated != _cksum(file, size - 4):
            raise InputError(f"{path}: this frame file is damaged: its checksum is wrong")


def _cksum(file: BinaryIO, size: int) -> int:
    """Return the POSIX cksum of the first `size` bytes. It is zlib's CRC with the bits reversed."""
    file.seek(0)
    crc = 0xFFFFFFFF
    for done in range(0, size, 2**20):
        crc = zlib.crc32(file.read(min(2**20, size - done)).translate(_BIT_REVERSED), crc)
    length = size.to_bytes((size.bit_length() + 7) // 8, "little")
    return int(f"{zlib.crc32(length.translate(_BIT_REVERSED), crc):032b}"[::-1], 2)


def contents(path: Path) -> Contents:
    verify(path)
    with opened(path) as file:
        names = file.names()

    def track(channel: str, given: float | None) -> Track:
        with opened(path) as file:
            start, end, stated, unit = file.extent(channel)
        rate, _ = rate_of(path, stated, given)
        return Track(path, start, end - start, rate, lambda: _chunks(path, channel), unit)

    channels = tuple(name for name in names if not is_mask(name))
    return Contents(channels, track, tuple(filter(is_mask, names)))


def _chunks(path: Path, channel: str) -> Iterator[Chunk]:
    with opened(path) as file:
        yield from file.chunks(channel)
