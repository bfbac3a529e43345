"""NumPy's .npy: one series, or a table whose first column may be time."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streampsd.core.errors import InputError
from streampsd.readers.table import ColumnTable, TimeColumn, is_monotonic
from streampsd.readers.track import CHUNK_SAMPLES, UNNAMED, Contents


def contents(path: Path) -> Contents:
    head = _columns(path, slice(0, 256))
    timed = len(head) > 1 and is_monotonic(head[0])
    values = range(timed, len(head))
    names = {f"column{i + 1}" if len(values) > 1 else UNNAMED: i for i in values}

    def blocks(wanted: tuple[int, ...]) -> Iterator[list[NDArray[Any]]]:
        first = 0
        while len((columns := _columns(path, slice(first, first + CHUNK_SAMPLES)))[0]):
            yield [columns[i] for i in wanted]
            first += CHUNK_SAMPLES

    return ColumnTable(path, names, TimeColumn(0) if timed else None, blocks).contents()


def _columns(path: Path, rows: slice) -> NDArray[Any]:
    """A copy, through a map of its own: one lasting map would keep every page it touched."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # The header is Python text, and its parser raises many kinds.
        causes = {"file size": "is cut short", "objects": "holds Python objects, not numbers"}
        cause = next((text for key, text in causes.items() if key in str(error)), "is damaged")
        raise InputError(f"{path}: this .npy file {cause}") from None
    if array.dtype.kind not in "fiu":
        raise InputError(f"{path} holds {array.dtype} values, not real numbers")
    shape = [length for length in array.shape if length != 1]
    if not math.prod(shape) or not shape:
        raise InputError(f"{path} holds {'one sample' if array.size else 'no samples'}")
    if len(shape) > 2 or (len(shape) == 2 and min(shape) > 64):
        raise InputError(f"{path} has the shape {array.shape}: not a series, nor a few columns")
    table = np.atleast_2d(array.squeeze())
    return np.array((table if table.shape[0] <= table.shape[1] else table.T)[:, rows])
