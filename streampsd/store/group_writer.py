"""Appending rows to one Zarr group. Its consolidated metadata is replaced last, and commits."""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from streampsd.conditioning.plan import Plan
from streampsd.core.gpstime import unix_from_gps
from streampsd.core.rows import QUANTILES
from streampsd.store import chunks
from streampsd.store.disk import Batch, make_folder, opened, replace_file, sync_folder, write_at
from streampsd.store.group_reader import GroupReader
from streampsd.store.layout import METADATA, SIDE
from streampsd.store.packed import Packed
from streampsd.store.schema import AXES, COLUMNS, SPECTRA, VARIABLES, WANDER, array_metadata

# One date beyond the year 2262, from a wrong stamp, would stop xarray opening the group.
_LAST_UNIX = 9.2e9
_ROWS = "<rows>"
_ROWS_FIELD = b'"shape":["<rows>"'
_EMPTY_GROUP = {
    "zarr_format": 3,
    "node_type": "group",
    "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": {}},
}


class GroupWriter:
    """`part` is what has been committed, or will be by the first commit."""

    def __init__(self, part: GroupReader) -> None:
        self.part = part
        unit = part.attributes["unit"]
        self._arrays = {
            name: _encode(array_metadata(name, _ROWS, part.bins, part.bands, unit))
            for name in VARIABLES
        }
        listed = b",".join(b'"%s":%s' % (name.encode(), doc) for name, doc in self._arrays.items())
        group = _encode({**_EMPTY_GROUP, "attributes": part.attributes})
        # Serialised once: a commit only fills in the number of rows.
        self._document = group.replace(b'"metadata":{}', b'"metadata":{%s}' % listed, 1)

    def lay_out(self, plan: Plan | None) -> None:
        """Make the folders and, once the plan is known, the axes."""
        folder = self.part.folder
        make_folder(folder / SIDE)
        for name in VARIABLES:
            (folder / name).mkdir(exist_ok=True)
        axes = {"quantile": np.array(QUANTILES)}
        if plan is not None:
            low, high = np.transpose(plan.rms_bands)
            axes |= {"frequency": plan.frequencies, "band_low": low, "band_high": high}
        for name, values in axes.items():
            replace_file(folder / name / "c.0", values.astype(AXES[name].dtype).tobytes())
        sync_folder(folder)

    def append(self, results: Sequence[Packed]) -> None:
        rows = [result.row for result in results]
        folder, first = self.part.folder, self.part.rows
        with Batch() as batch:
            for name in SPECTRA.values():
                chunks.write_spectra(
                    batch, folder, name, first, [result.spectra[name] for result in results]
                )
            for name, column in COLUMNS.items():
                if name == "time":
                    values: list[Any] = [_microseconds(row.gps_start) for row in rows]
                elif name in WANDER:
                    unknown = np.full(self.part.bands, np.nan)
                    given = [getattr(row, name) for row in rows]
                    values = [each if len(each) else unknown for each in given]
                else:
                    values = [getattr(row, name) for row in rows]
                chunks.write_column(batch, folder, name, first, np.array(values, column.dtype))
        self.commit(first + len(rows))

    def commit(self, rows: int) -> None:
        folder = self.part.folder
        replace_file(folder / METADATA, _with_rows(self._document, rows), folder / SIDE / "commit")
        self.part = replace(self.part, rows=rows)
        # These copies serve readers that skip consolidated metadata. `mend` restores them.
        with suppress(OSError):
            for name in (*COLUMNS, *SPECTRA.values()):
                with opened(f"{folder}/{name}/{METADATA}", os.O_WRONLY) as file:
                    write_at(file, _with_rows(self._arrays[name], rows), 0)

    def mend(self) -> None:
        """Bring each array's own metadata into line with the group's. It needs no sync."""
        documents = {name: _with_rows(doc, self.part.rows) for name, doc in self._arrays.items()}
        for name, document in {**documents, SIDE: _encode(_EMPTY_GROUP)}.items():
            path = self.part.folder / name / METADATA
            if not path.exists() or path.read_bytes() != document:
                make_folder(path.parent)
                scratch = self.part.folder / SIDE / "commit"
                scratch.write_bytes(document)
                scratch.replace(path)


def _microseconds(gps: float) -> int:
    return round(min(max(unix_from_gps(gps), -_LAST_UNIX), _LAST_UNIX) * 1e6)


def _encode(metadata: object) -> bytes:
    return json.dumps(metadata, separators=(",", ":")).encode()


def _with_rows(document: bytes, rows: int) -> bytes:
    """The number has a fixed width, so that a file can be overwritten without being cut."""
    return document.replace(_ROWS_FIELD, b'"shape":[%12d' % rows)
