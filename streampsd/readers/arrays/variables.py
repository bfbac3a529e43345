"""Channels from a file of named variables that can only be loaded whole, such as .npz or .mat."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from streampsd.readers.arrays.channels import Array, Indexer, array_tables, no_series
from streampsd.readers.arrays.metadata import Metadata, as_scalar, element_names
from streampsd.readers.tables.table import contents_of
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
    paths = [array.name for array in arrays if array.headings]
    metadata = Metadata(scalars, paths)
    if not (tables := array_tables(path, arrays, metadata, element_names(paths, metadata))):
        raise no_series(path, arrays)
    return contents_of(tables)
