"""A pandas DataFrame or Series in a group of an HDF5 file, in the format "fixed" or "table".

pandas itself would need PyTables, and would unpickle the file's attributes, which can run code.
"""

import pickletools
import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from streampsd.core.errors import InputError
from streampsd.readers.arrays.metadata import as_scalar
from streampsd.readers.tables.long_form import names_a_channel
from streampsd.readers.tables.table import ColumnTable
from streampsd.readers.tables.typed import Column, typed_tables
from streampsd.readers.times.order import Blocks
from streampsd.readers.track import Stated


@dataclass(frozen=True)
class _Stored:
    """Where one column lies."""

    column: Column
    dataset: str
    field: str | None
    """The field of a table's compound type."""
    position: int | None
    """Its place in a block of columns of one type."""


def frame_tables(
    path: Path,
    group: h5py.Group,
    stated: Stated,
    opened: Callable[[], AbstractContextManager[h5py.File]],
) -> list[ColumnTable]:
    """Return the channels of the frame in `group`. `opened` opens the file again, to read them."""
    name = group.name.strip("/")
    is_table = "table" in str(as_scalar(group.attrs["pandas_type"]))
    if not is_table and any(key.endswith("_nlevels") for key in group.attrs):
        raise InputError(
            f"{path}: the pandas frame {name} has a MultiIndex; "
            "call reset_index() before saving it, or save it with format='table'"
        )
    stored = _table_columns(group["table"]) if is_table else _fixed_columns(group)
    pickled = [each.column.name for each in stored if each.column.dtype.kind == "O"]
    stored = [each for each in stored if each.column.dtype.kind in "fiuMmS"]
    rows = len(group[stored[0].dataset])

    def read(wanted: tuple[int, ...], size: int) -> Blocks:
        with opened() as file:
            datasets = {stored[i].dataset: file[stored[i].dataset] for i in wanted}
            for first in range(0, rows, size):
                blocks = {key: each[first : first + size] for key, each in datasets.items()}
                yield [_column_of(blocks[stored[i].dataset], stored[i]) for i in wanted]

    tables = typed_tables(path, name, [each.column for each in stored], read, stated)
    if pickled and tables:
        _refuse_long_form(path, name, pickled, tables[0])
    return tables


def _column_of(block: Any, stored: _Stored) -> Any:
    values = block[stored.field] if stored.field else block
    values = values if stored.position is None else values[:, stored.position]
    return values.view(stored.column.dtype) if stored.column.dtype.kind in "Mm" else values


def _column(name: str, dtype: np.dtype[Any], kind: Any) -> Column:
    """pandas stores dates as integers. `kind` is the attribute that gives their true type."""
    found = re.match(r"(datetime64|timedelta64)(?:\[(\w+))?", str(as_scalar(kind)))
    return Column(name, np.dtype(f"{found[1]}[{found[2] or 'ns'}]") if found else dtype)


def _table_columns(table: h5py.Dataset) -> list[_Stored]:
    stored = []
    for field in table.dtype.names:
        dtype, kind = table.dtype[field], table.attrs.get(f"{field}_kind")
        if field == "index":
            info = _pickled_names(table.parent.attrs.get("info"))
            name = dict(pairwise(info)).get("index_name", field)
            name = field if name.startswith("values_block") or name in table.dtype.names else name
            column = replace(_column(name, dtype, kind), is_index=True)
            stored.append(_Stored(column, table.name, field, None))
            continue
        width = dtype.shape[0] if dtype.shape else 1
        names = _pickled_names(kind)
        names = names if len(names) == width else [f"{field}_{at + 1}" for at in range(width)]
        for at, name in enumerate(names):
            column = _column(name, dtype.base, table.attrs.get(f"{field}_dtype"))
            stored.append(_Stored(column, table.name, field, at if dtype.shape else None))
    return stored


def _fixed_columns(group: h5py.Group) -> list[_Stored]:
    is_series = "values" in group
    index = group["index" if is_series else "axis1"]
    name = _label(index.attrs.get("name")) or "index"
    column = replace(_column(name, index.dtype, index.attrs.get("kind")), is_index=True)
    stored = [_Stored(column, index.name, None, None)]
    if is_series:
        column = Column(_label(group.attrs.get("name")), group["values"].dtype)
        return [*stored, _Stored(column, group["values"].name, None, None)]
    for block in range(int(group.attrs["nblocks"])):
        values = group[f"block{block}_values"]
        for at, item in enumerate(group[f"block{block}_items"][()].tolist()):
            column = _column(_label(item), values.dtype, values.attrs.get("value_type"))
            stored.append(_Stored(column, values.name, None, at))
    return stored


def _label(value: Any) -> str:
    """Return a name as text. PyTables writes None as its pickle, which is "N."."""
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return "" if value is None or text == "N." else text


def _pickled_names(pickled: Any) -> list[str]:
    """Return the strings and numbers of a pickled list, by parsing it and without running it."""
    kinds = ("UNICODE", "STRING", "INT", "LONG", "FLOAT")
    try:
        return [str(arg) for op, arg, _ in pickletools.genops(bytes(pickled)) if op.name in kinds]
    except (TypeError, ValueError):
        return []


def _refuse_long_form(path: Path, name: str, pickled: list[str], table: ColumnTable) -> None:
    """Raise InputError if a column of text that cannot be read may name each row's channel."""
    repeats, last = False, -np.inf
    for (times,) in table.blocks((table.time.index,)) if table.time else ():
        repeats, last = repeats or bool((np.diff(times, prepend=last) <= 0).any()), times[-1]
    if repeats or any(map(names_a_channel, pickled)):
        raise InputError(
            f"{path}: the column {pickled[0]!r} of the pandas frame {name} may name the channel of "
            "each row, but is stored as a pickle; save the frame with format='table', or as Parquet"
        )
