"""WAV, as integer counts or floats. SciPy's reader would load a 24-bit file whole."""

import logging
import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from streampsd.core.errors import InputError
from streampsd.core.samples import Chunk
from streampsd.readers.track import UNNAMED, Contents, Track, rate_of, sliced

_log = logging.getLogger(__name__)

_EXTENSIBLE = 0xFFFE
# By format tag and bytes to a sample.
_TYPES = {(1, 1): "u1", (1, 2): "<i2", (1, 3): "<i4", (1, 4): "<i4", (3, 4): "<f4", (3, 8): "<f8"}


@dataclass(frozen=True)
class _Layout:
    rate: int
    channels: int
    width: int
    dtype: str
    offset: int
    count: int

    def read(self, file: BinaryIO, channel: int, rows: slice) -> NDArray[Any]:
        stride = self.channels * self.width
        file.seek(self.offset + rows.start * stride)
        raw = np.frombuffer(file.read((rows.stop - rows.start) * stride), np.uint8)
        own = raw.reshape(-1, self.channels, self.width)[:, channel]
        if self.width == 3:
            return np.pad(own, ((0, 0), (1, 0))).view(self.dtype).ravel() >> 8
        return own.copy().view(self.dtype).ravel()


def contents(path: Path) -> Contents:
    try:
        layout = _layout(path)
    except struct.error:
        raise InputError(f"{path}: this WAV file is cut short before its samples") from None
    names = tuple(map(str, range(1, layout.channels + 1))) if layout.channels > 1 else (UNNAMED,)

    def track(channel: str, given: float | None) -> Track:
        rate, _ = rate_of(path, layout.rate, given)
        number = names.index(channel)

        def chunks() -> Iterator[Chunk]:
            with path.open("rb") as file:
                yield from sliced(
                    channel, 0.0, rate, layout.count, lambda rows: layout.read(file, number, rows)
                )

        return Track(path, None, layout.count / rate, rate, chunks)

    return Contents(names, track, named=False)


def _layout(path: Path) -> _Layout:
    form = b""
    with path.open("rb") as file:
        file.seek(12)
        while True:
            name, size = struct.unpack("<4sI", file.read(8))
            offset = file.tell()
            if name == b"data":
                break
            if name == b"fmt ":
                form = file.read(min(size, 40))
            file.seek(offset + size + size % 2)
        present = file.seek(0, os.SEEK_END) - offset
    tag, channels, rate, _, stride = struct.unpack_from("<HHIIH", form)
    if tag == _EXTENSIBLE:
        (tag,) = struct.unpack_from("<H", form, 24)
    width = stride // max(channels, 1)
    if (tag, width) not in _TYPES or stride != width * channels:
        raise InputError(f"{path}: this WAV file is compressed or damaged; save it as PCM")
    # A recorder that is still running, or an RF64 file, leaves the size open.
    if size in (0, 0xFFFFFFFF):
        size = present
    if present < size:
        _log.warning("%s is cut short: %.0f%% of its samples are there", path, 100 * present / size)
    return _Layout(rate, channels, width, _TYPES[tag, width], offset, min(size, present) // stride)
