"""Classic netCDF, read with SciPy. A netCDF-4 file is HDF5."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.io import netcdf_file

from streampsd.readers.arrays.channels import Array, Indexer, contents_of_arrays
from streampsd.readers.arrays.metadata import as_scalar
from streampsd.readers.arrays.packing import Packing
from streampsd.readers.track import Contents, reporting_damage


def contents(path: Path) -> Contents:
    with _opened(path) as file:
        described = _describe(path, file)
    return contents_of_arrays(path, *described)


@contextmanager
def _opened(path: Path) -> Iterator[netcdf_file]:
    with reporting_damage(path, "netCDF"), netcdf_file(path, mmap=True) as file:
        yield file


def _describe(path: Path, file: netcdf_file) -> tuple[list[Array], dict[str, Any]]:
    """Return the arrays and the scalars. Neither refers to the file's map, so it can be closed."""
    arrays = []
    # SciPy has no public list of attributes.
    scalars = {name: as_scalar(value) for name, value in file._attributes.items()}
    for name, variable in file.variables.items():
        attributes, dtype = variable._attributes, variable.data.dtype
        scalars |= {f"{name}/{key}": as_scalar(value) for key, value in attributes.items()}
        packing = Packing.of(attributes, dtype, is_netcdf=True)
        if variable.data.size == 1:
            scalars[name] = as_scalar(packing.decode(np.array(variable.data)))
        else:
            opened = partial(_reading, path, name, packing)
            arrays.append(Array(name, variable.shape, dtype, opened, variable.dimensions))
    return arrays, scalars


@contextmanager
def _reading(path: Path, name: str, packing: Packing) -> Iterator[Indexer]:
    def read(index: tuple[Any, ...]) -> NDArray[Any]:
        # The file is mapped anew for each block, since a map holds every page that it has touched.
        with _opened(path) as file:
            return packing.decode(np.array(file.variables[name].data[index]))

    yield read
