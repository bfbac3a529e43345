"""NumPy's .npy: one series, or a table whose first column may be time."""

import math
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streampsd.core.errors import InputError
from streampsd.readers.arrays.channels import Array, contents_of_arrays
from streampsd.readers.track import Contents


def contents(path: Path) -> Contents:
    def read(index: tuple[Any, ...]) -> NDArray[Any]:
        # The file is mapped anew for each block, since a map holds every page that it has touched.
        return np.array(_mapped(path)[index])

    mapped = _mapped(path)
    array = Array("", mapped.shape, mapped.dtype, lambda: nullcontext(read))
    if array.dtype.kind not in "fiu" and not (array.dtype.names and array.headings):
        raise InputError(f"{path} holds {array.dtype} values, not real numbers")
    if math.prod(array.shape) < 2:
        raise InputError(f"{path} holds {'one sample' if mapped.size else 'no samples'}")
    if not array.headings:
        raise InputError(f"{path} has the shape {array.shape}: not a series, nor a few columns")
    return contents_of_arrays(path, [array], {})


def _mapped(path: Path) -> "np.memmap[Any, Any]":
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # The header is Python text, and its parser raises many kinds.
        causes = {"file size": "is cut short", "objects": "holds Python objects, not numbers"}
        cause = next((text for key, text in causes.items() if key in str(error)), "is damaged")
        raise InputError(f"{path}: this .npy file {cause}") from None
