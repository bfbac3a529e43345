"""Channels from a file of named variables that can only be loaded whole, such as .npz or .mat."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from streampsd.readers.arrays.channels import Array, Indexer, contents_of_arrays
from streampsd.readers.arrays.metadata import as_scalar
from streampsd.readers.track import Contents

Variables = Iterator[tuple[str, NDArray[Any]]]
"""Pairs of a variable's path, such as run/acc, and its value."""


def contents_of_variables(path: Path, load: Callable[[str | None], Variables]) -> Contents:
    """List the channels. A variable such as `fs` gives the rate, and one such as `t` the times.

    `load(name)` yields at least the named variable, and `load(None)` yields them all.
    """

    def opened(name: str) -> AbstractContextManager[Indexer]:
        return nullcontext(dict(load(name))[name].__getitem__)

    arrays, scalars = [], {}
    for name, value in load(None):
        if value.size == 1:
            scalars[name] = as_scalar(value)
        elif value.size:
            arrays.append(Array(name, value.shape, value.dtype, partial(opened, name)))
    return contents_of_arrays(path, arrays, scalars)
