"""Zarr chunks that grow in place. A write never touches the bytes of an earlier row.

zarr-python rewrites a whole chunk for each row and does not sync it, which is ten times too slow
and not durable. The files are plain Zarr version 3 all the same.
"""

import math
import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numcodecs import blosc
from numpy.typing import NDArray

from streampsd.core.arrays import Floats
from streampsd.core.errors import InputError
from streampsd.store.disk import Batch, opened, replace_file, write_at
from streampsd.store.schema import CHUNK_ROWS, LOG10_STEP, MISSING, SHARD_ROWS, VARIABLES, WANDER

# Blosc's threads cost more than they save on a row, and share one context between callers.
blosc.use_threads = False

_ENTRY = struct.Struct("<QQ")
_EMPTY_INDEX = b"\xff" * (_ENTRY.size * SHARD_ROWS)


def chunk_path(group: Path, name: str, number: int) -> str:
    return f"{group}/{name}/c.{number}" + ".0" * (len(VARIABLES[name].dimensions) - 1)


def write_column(
    batch: Batch, group: Path, name: str, first_row: int, values: NDArray[Any]
) -> None:
    """Chunks of per-row values are not compressed, so each row has its own place."""
    row_bytes = values[0].nbytes
    for number, slot, rows in _pieces(first_row, len(values), CHUNK_ROWS):
        path = chunk_path(group, name, number)
        if name in WANDER and slot and not os.path.exists(path):
            blank = np.full((CHUNK_ROWS, *values.shape[1:]), np.nan, values.dtype)
            replace_file(Path(path), blank.tobytes())
        file = batch.open(path, os.O_WRONLY | (0 if slot else os.O_CREAT))
        if slot == 0:
            os.ftruncate(file, CHUNK_ROWS * row_bytes)
            batch.folders.add(group / name)
        write_at(file, values[rows].tobytes(), slot * row_bytes)


def read_column(group: Path, name: str, rows: range, shape: tuple[int, ...]) -> NDArray[Any]:
    dtype = np.dtype(VARIABLES[name].dtype)
    row_bytes = dtype.itemsize * math.prod(shape)
    values = np.empty((len(rows), *shape), dtype)
    done = 0
    while done < len(rows):
        number, slot = divmod(rows[done], CHUNK_ROWS)
        count = min(len(rows) - done, len(range(slot, CHUNK_ROWS, rows.step)))
        size = ((count - 1) * rows.step + 1) * row_bytes
        path = chunk_path(group, name, number)
        if name in WANDER and not os.path.exists(path):
            values[done : done + count] = np.nan
            done += count
            continue
        with opened(path, os.O_RDONLY) as file:
            data = os.pread(file, size, slot * row_bytes)
        if len(data) < size:
            raise InputError(f"{path} is damaged: it is cut short")
        values[done : done + count] = np.frombuffer(data, dtype).reshape(-1, *shape)[:: rows.step]
        done += count
    return values


def write_spectra(
    batch: Batch, group: Path, name: str, first_row: int, spectra: list[bytes]
) -> None:
    for number, slot, rows in _pieces(first_row, len(spectra), SHARD_ROWS):
        packed = spectra[rows]
        file = batch.open(chunk_path(group, name, number), os.O_WRONLY | os.O_CREAT)
        end = os.fstat(file).st_size
        if slot == 0 or end < len(_EMPTY_INDEX):
            os.ftruncate(file, 0)
            write_at(file, _EMPTY_INDEX, 0)
            end = len(_EMPTY_INDEX)
            batch.folders.add(group / name)
        write_at(file, b"".join(packed), end)
        entries = b""
        for data in packed:
            entries += _ENTRY.pack(end, len(data))
            end += len(data)
        write_at(file, entries, slot * _ENTRY.size)


def read_spectrum(group: Path, name: str, row: int, shape: tuple[int, int]) -> Floats | None:
    """None if retention has deleted it."""
    number, slot = divmod(row, SHARD_ROWS)
    path = chunk_path(group, name, number)
    try:
        with opened(path, os.O_RDONLY) as file:
            offset, size = _ENTRY.unpack(os.pread(file, _ENTRY.size, slot * _ENTRY.size))
            if offset == size == 2**64 - 1:
                return None
            if size < 16 or offset + size > os.fstat(file).st_size:
                raise ValueError
            data = blosc.decompress(os.pread(file, size, offset))
        steps = np.frombuffer(data, "<i4").reshape(shape)
    except FileNotFoundError:
        return None
    except (struct.error, RuntimeError, ValueError):
        raise InputError(f"{path} is damaged: row {row} cannot be read") from None
    return np.where(steps == MISSING, np.nan, steps * LOG10_STEP)


def pack_spectrum(log10_psd: Floats) -> bytes:
    """32 bits hold any PSD. The upper two bytes hardly vary, and compress to almost nothing."""
    steps = np.rint(log10_psd * (1 / LOG10_STEP))
    if not np.isfinite(steps.sum()):
        steps[~np.isfinite(steps)] = MISSING
    data: bytes = blosc.compress(steps.astype("<i4", order="C"), b"zstd", 1, blosc.SHUFFLE)
    return data


def _pieces(first_row: int, count: int, chunk_rows: int) -> Iterator[tuple[int, int, slice]]:
    """For each chunk that the rows reach: its number, the first slot in it, and which rows."""
    done = 0
    while done < count:
        number, slot = divmod(first_row + done, chunk_rows)
        size = min(count - done, chunk_rows - slot)
        yield number, slot, slice(done, done + size)
        done += size
