"""HDF5 as GWOSC, gwpy, PyCBC, MATLAB, netCDF-4 and pandas write it, and plain datasets."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import h5py

from streampsd.core.errors import InputError
from streampsd.readers.arrays.channels import Array, Indexer, array_tables, no_series, series_track
from streampsd.readers.arrays.metadata import Metadata, as_scalar, element_names
from streampsd.readers.arrays.packing import Packing
from streampsd.readers.formats.pandas_hdf5 import frame_tables
from streampsd.readers.gating import is_mask
from streampsd.readers.tables.table import contents_of
from streampsd.readers.times.headings import unit_seconds
from streampsd.readers.track import Contents, Track

_GWOSC_STRAIN = "strain/Strain"
# netCDF-4 stores a dimension that has no variable as a dataset of zeros, with this name.
_BARE_DIMENSION = "This is a netCDF dimension but not"
# MATLAB's arrays of structs or cells are followed up to this length, and its strings are read.
_MOST_ELEMENTS = 1000
_NO_FILTER = (
    "uses a compression that h5py lacks, such as blosc; "
    "save it with gzip, which is complib='zlib' in pandas"
)


class _Inventory:
    """What one walk through a file finds. It keeps no part of the file open."""

    def __init__(self, path: Path, file: h5py.File) -> None:
        self._path, self._file = path, file
        self._visited: set[Any] = set()
        self.arrays: list[Array] = []
        self.scalars: dict[str, Any] = {}
        self.frames: list[str] = []
        """The groups that hold a pandas frame."""
        self.masks: set[str] = set()
        self._visit("", file)

    def _visit(self, name: str, node: h5py.HLObject | None) -> None:
        # A link may be broken, or lead back up the tree.
        if not isinstance(node, h5py.Group | h5py.Dataset) or node.id in self._visited:
            return
        self._visited.add(node.id)
        prefix, attributes = f"{name}/" * bool(name), _attributes(node)
        self.scalars |= {prefix + key: as_scalar(value) for key, value in attributes.items()}
        if isinstance(node, h5py.Dataset):
            self._add_dataset(name, node, attributes)
        elif "pandas_type" in attributes:
            self.frames.append(name)
        else:
            # MATLAB keeps what its references point to under #refs#, and PyTables its indices
            # under _i_.
            for key in (key for key in node if not key.startswith(("#", "_i_"))):
                if isinstance(node.get(key, getlink=True), h5py.HardLink):
                    self._visit(prefix + key, node.get(key))

    def _add_dataset(self, name: str, node: h5py.Dataset, attributes: dict[str, Any]) -> None:
        def text(key: str) -> str:
            return str(as_scalar(attributes.get(key, "")) or "")

        if not node.size or "MATLAB_empty" in attributes or _BARE_DIMENSION in text("NAME"):
            return
        if h5py.check_ref_dtype(node.dtype) is h5py.Reference:
            self._follow(name, node, is_cell=text("MATLAB_class") == "cell")
        elif text("MATLAB_class") == "char":
            if node.size <= _MOST_ELEMENTS:
                self.scalars[name] = "".join(map(chr, node[()].ravel().tolist()))
        elif node.size == 1:
            with suppress(OSError, TypeError):
                self.scalars[name] = as_scalar(node[()])
        # The x axis of a spectrum is in Hz.
        elif unit_seconds(text("xunit") or text("Xunits") or "s") and "delta_f" not in attributes:
            dimensions = _dimensions(node, attributes)
            packing = Packing.of(attributes, node.dtype, is_netcdf=bool(dimensions))
            # It is read once, in order, so a cache of more than one chunk is wasted.
            cache = math.prod(node.chunks) * node.dtype.itemsize if node.chunks else 0
            opened = partial(_reading, self._path, node.name, cache, packing)
            self.arrays.append(Array(name, node.shape, node.dtype, opened, dimensions))
            if "bits" in attributes or node.dtype.kind == "b":
                self.masks.add(name)

    def _follow(self, name: str, node: h5py.Dataset, is_cell: bool) -> None:
        """Visit the elements of a MATLAB cell array, or of one field of an array of structs."""
        struct, _, field = name.rpartition("/")
        if node.size <= _MOST_ELEMENTS:
            for number, reference in enumerate(node[()].ravel(), start=1):
                own = f"{name}/{number}" if is_cell else f"{struct}/{number}/{field}"
                self._visit(own.lstrip("/"), self._file[reference] if reference else None)


def contents(path: Path) -> Contents:
    with _opened(path) as file:
        gwosc = _GWOSC_STRAIN in file and "meta/Detector" in file
        found = _Inventory(path, file)
        metadata = Metadata(found.scalars, [*(a.name for a in found.arrays), *found.frames])
        tables = [
            table
            for name in found.frames
            for table in frame_tables(
                path, file[name or "/"], metadata.stated(name), partial(_opened, path)
            )
        ]
    names = _channel_names(found.arrays, metadata, gwosc)
    timed = [array for array in found.arrays if _has_own_rate(array, metadata)]
    arrays = {names[array.name]: array for array in found.arrays}
    series = {n: a for n, a in arrays.items() if len(a.shape) == 1 and a.dtype.kind in "fiub"}
    # If any dataset states its own rate, the others are mostly metadata, and are not listed.
    listed = {names[array.name] for array in timed} or set(arrays)
    masks = tuple(
        n for n, a in series.items() if n in listed and (is_mask(n) or a.name in found.masks)
    )
    # These need no other dataset to be read.
    plain = [name for name in series if name in listed] if timed or len(arrays) == 1 else masks
    others = [array for name, array in arrays.items() if name not in plain]
    listed_others = [array for array in others if names[array.name] in listed]
    tables += array_tables(path, listed_others, metadata, names)
    tabled = contents_of(tables, find_masks=False)
    if others and not plain and not tabled.channels:
        raise no_series(path, others)

    def track(channel: str, given: float | None) -> Track:
        if channel in tabled.channels:
            return tabled.track(channel, given)
        if channel not in listed:
            for table in array_tables(path, others, metadata, names):
                if channel in table.channels:
                    return table.track(channel, given)
        array = series[channel]
        stated, unit = metadata.stated(array.name), metadata.unit(array.name, alone=False)
        return series_track(path, channel, array, stated, unit, given)

    channels = tuple(name for name in (*plain, *tabled.channels) if name not in masks)
    # A series that is not listed, such as an array of times, can still be asked for by name.
    return Contents(channels, track, masks, named=not gwosc, aliases=tuple(series))


def _has_own_rate(array: Array, metadata: Metadata) -> bool:
    """Whether the dataset's attributes time it. A netCDF variable is timed by its dimension."""
    source = metadata.rate_source(array.name)
    own = source is not None and source.scope == array.name
    return own and not array.dimensions and not metadata.stated(array.name).doubt


def _channel_names(arrays: list[Array], metadata: Metadata, gwosc: bool) -> dict[str, str]:
    """Return each dataset's name as a channel, by its path."""
    names = element_names([array.name for array in arrays], metadata)
    taken = set()
    for location, name in names.items():
        group, _, last = location.rpartition("/")
        name = metadata.text(f"{location}/name") or name
        if gwosc:
            name = f"{metadata.text('meta/Detector')}:{metadata.text(f'{group}/GWOSCmeta') or last}"
        names[location] = location if name in taken else name
        taken.add(name)
    return names


def _attributes(node: h5py.HLObject) -> dict[str, Any]:
    found = {}
    for key in node.attrs:
        # h5py cannot read every type of attribute.
        with suppress(OSError, TypeError):
            found[key] = node.attrs[key]
    return found


def _dimensions(node: h5py.Dataset, attributes: dict[str, Any]) -> tuple[str, ...]:
    """Return the path of the dimension scale of each axis, if every axis has one."""
    if as_scalar(attributes.get("CLASS", "")) == "DIMENSION_SCALE" and node.ndim == 1:
        return (node.name,)
    scales = attributes.get("DIMENSION_LIST", [])
    return tuple(node.file[s[0]].name for s in scales) if all(map(len, scales)) else ()


@contextmanager
def _opened(path: Path, cache_bytes: int = 0) -> Iterator[h5py.File]:
    try:
        with h5py.File(path, "r", locking=False, rdcc_nbytes=cache_bytes) as file:
            yield file
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        causes = {"truncated": "is cut short", "plugin": _NO_FILTER, "required filter": _NO_FILTER}
        known = (text for key, text in causes.items() if key in str(error))
        cause = next(known, f"is damaged ({error})")
        raise InputError(f"{path}: this HDF5 file {cause}") from None


@contextmanager
def _reading(path: Path, location: str, cache_bytes: int, packing: Packing) -> Iterator[Indexer]:
    with _opened(path, cache_bytes) as file:
        dataset = file[location]
        yield lambda index: packing.decode(dataset[index])
