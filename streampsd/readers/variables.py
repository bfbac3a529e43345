"""Files of named variables, which are loaded whole: NumPy's .npz, and MATLAB's .mat before 7.3."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streampsd.core.errors import InputError
from streampsd.readers.arrays import Array, contents_of, shapes, stated_by
from streampsd.readers.track import Contents


def contents(path: Path, kind: str) -> Contents:
    """`kind` is "npz" or "mat". A variable such as `fs` gives the rate, and `t` the times."""

    def opened(name: str) -> AbstractContextManager[Callable[..., NDArray[Any]]]:
        return nullcontext(dict(_variables(path, kind, name))[name].__getitem__)

    found, numbers = [], {}
    for name, value in _variables(path, kind, None):
        if value.size == 1:
            numbers[name.rpartition("/")[2]] = value
        else:
            found.append((name, value.shape, value.dtype))
    stated = stated_by(numbers)
    arrays = [Array(*each, partial(opened, each[0]), stated) for each in found]
    if not any(array.headings for array in arrays):
        raise InputError(f"{path} holds {shapes(arrays)}")
    return contents_of(path, arrays)


def _variables(path: Path, kind: str, only: str | None) -> Iterator[tuple[str, NDArray[Any]]]:
    try:
        with path.open("rb") as file:
            if kind == "mat":
                from scipy.io import loadmat

                names = only and [only.partition("/")[0]]
                yield from _fields("", loadmat(file, variable_names=names, simplify_cells=True))
                return
            with np.load(file, allow_pickle=False) as archive:
                for name in [only] if only else archive.files:
                    # Python objects are passed over, since loading them would run their code.
                    with suppress(*[] if only else [ValueError]):
                        yield name, np.asarray(archive[name])
    except Exception as error:  # The parsers raise many kinds.
        raise InputError(f"{path}: this .{kind} file is cut short or damaged ({error})") from None


def _fields(prefix: str, struct: Mapping[str, Any]) -> Iterator[tuple[str, NDArray[Any]]]:
    """A struct's fields are named as HDF5 would name them, such as run/acc."""
    for name, value in struct.items():
        if isinstance(value, Mapping):
            yield from _fields(f"{prefix}{name}/", value)
        elif isinstance(value, np.ndarray | float | int) and not name.startswith("__"):
            yield prefix + name, np.asarray(value)
