"""Apache Parquet, read with PyArrow."""

import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streampsd.core.errors import InputError
from streampsd.readers.arrays.metadata import Metadata, as_scalar
from streampsd.readers.tables.table import contents_of
from streampsd.readers.tables.typed import Column, typed_tables
from streampsd.readers.times.order import Blocks
from streampsd.readers.track import Contents, optional, reporting_damage

# Without a buffer, PyArrow would load a column's whole row group at once.
_BUFFER_BYTES = 2**20
_TABLE = "table"


def contents(path: Path) -> Contents:
    parquet = optional("pyarrow.parquet", "formats", f"{path}: reading Parquet")
    with reporting_damage(path, "Parquet"), path.open("rb") as file:
        schema = parquet.read_schema(file)
    fields = [field for field in schema if _dtype(field.type) is not None]
    columns = list(map(_column, fields))

    def read(wanted: tuple[int, ...], size: int) -> Blocks:
        names = [fields[index].name for index in wanted]
        with reporting_damage(path, "Parquet"), path.open("rb") as file:
            reader = parquet.ParquetFile(file, buffer_size=_BUFFER_BYTES, pre_buffer=False)
            for batch in reader.iter_batches(size, columns=names, use_threads=False):
                if batch.num_rows:
                    yield [_to_numpy(batch.column(name)) for name in names]

    metadata = Metadata(_scalars(schema.metadata), [_TABLE])
    tables = typed_tables(path, "", columns, read, metadata.stated(_TABLE)) if columns else []
    if [len(table.channels) for table in tables] == [1] and not any(tables[0].units.values()):
        # The unit of the whole file is that of its only channel.
        units = dict.fromkeys(tables[0].units, metadata.unit(_TABLE, alone=True))
        tables = [replace(tables[0], units=units)]
    if not any(table.channels for table in tables):
        listed = ", ".join(f"{field.name} ({field.type})" for field in list(schema)[:8])
        raise InputError(f"{path} has no column of samples, one number a row; it has {listed}")
    return contents_of(tables)


def _dtype(kind: Any) -> np.dtype[Any] | None:
    """Return the NumPy type that a column of this Arrow type is read as, if it can be read."""
    from pyarrow import types

    kind = kind.value_type if types.is_dictionary(kind) else kind
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        return np.dtype(float)
    if types.is_timestamp(kind) or types.is_date(kind):
        return np.dtype("datetime64[ns]")
    if types.is_duration(kind):
        return np.dtype("timedelta64[ns]")
    return np.dtype(object) if "string" in str(kind)[:12] or types.is_time(kind) else None


def _column(field: Any) -> Column:
    scalars = _scalars(field.metadata)
    unit = str(scalars.get("unit") or scalars.get("units") or "")
    # A timestamp with a zone is stored in UTC.
    calendar = "UTC" if getattr(field.type, "tz", None) else ""
    is_index = field.name == "__index_level_0__"  # This is how pandas saves an unnamed index.
    name = "index" if is_index else field.name
    return Column(name, _dtype(field.type) or np.dtype(object), unit, calendar, is_index)


def _to_numpy(array: Any) -> NDArray[Any]:
    """A missing number becomes NaN."""
    from pyarrow import types

    array = array.dictionary_decode() if types.is_dictionary(array.type) else array
    array = array.cast("float64") if types.is_decimal(array.type) else array
    return array.to_numpy(zero_copy_only=False)


def _scalars(metadata: dict[bytes, bytes] | None) -> dict[str, Any]:
    """Return the key-value metadata, with the `attrs` that pandas keeps there as JSON."""
    found: dict[str, Any] = {k.decode(errors="replace"): v for k, v in (metadata or {}).items()}
    with suppress(KeyError, TypeError, ValueError):
        found |= json.loads(found["PANDAS_ATTRS"])
    return {k: as_scalar(v) for k, v in found.items() if isinstance(v, bytes | str | int | float)}
