"""MATLAB's .mat files before version 7.3. Later ones are HDF5."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.io import loadmat
from scipy.io.matlab import mat_struct

from streampsd.readers.arrays.channels import LEAST_ROWS
from streampsd.readers.arrays.variables import Variables, contents_of_variables
from streampsd.readers.track import Contents, reporting_damage


def contents(path: Path) -> Contents:
    return contents_of_variables(path, partial(_load, path))


def _load(path: Path, only: str | None) -> Variables:
    names = only and [only.partition("/")[0]]
    with reporting_damage(path, ".mat"), path.open("rb") as file:
        variables = loadmat(file, variable_names=names, simplify_cells=True)
        for name, value in variables.items():
            if not name.startswith("__"):
                yield from _flatten(name, value)


def _flatten(name: str, value: Any) -> Variables:
    """Yield the arrays inside a value, named as HDF5 would name them.

    A field of a struct is run/acc. The elements of an array of structs or of cells are numbered
    from 1, as in run/2/acc.
    """
    if isinstance(value, mat_struct):
        value = {key: each for key, each in vars(value).items() if key != "_fieldnames"}
    if isinstance(value, Mapping):
        for key, each in value.items():
            yield from _flatten(f"{name}/{key}", each)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        elements = value if isinstance(value, list) else value.ravel("F").tolist()
        if columns := _as_columns(elements):
            yield from _flatten(name, columns)
        else:
            for number, each in enumerate(elements, start=1):
                yield from _flatten(f"{name}/{number}", each)
    elif isinstance(value, np.ndarray | np.generic | float | int | str):
        yield name, np.asarray(value)


def _as_columns(elements: list[Any]) -> dict[str, NDArray[Any]]:
    """Return the fields as series, if an array of structs has one struct for each sample."""
    if len(elements) < LEAST_ROWS or not all(isinstance(each, Mapping) for each in elements):
        return {}
    fields = {key: [each.get(key) for each in elements] for key in elements[0]}
    if not all(np.isscalar(value) for values in fields.values() for value in values):
        return {}
    return {key: np.array(values) for key, values in fields.items()}
