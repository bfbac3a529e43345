"""Appending rows to one Zarr group. Replacing the group's `zarr.json` comes last, and commits."""

import os
import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from numpy.typing import NDArray

from streampsd.store.files import disk
from streampsd.store.files.checked_json import compact, with_checksum
from streampsd.store.files.disk import read_file, replace_file
from streampsd.store.rows import checksums, chunks, manifest, metadata
from streampsd.store.rows.commit import SPARE
from streampsd.store.rows.group_reader import GroupReader
from streampsd.store.rows.manifest import ChecksumFile
from streampsd.store.rows.packed import Packed, encode_row
from streampsd.store.rows.schema import METADATA, SIDE


class GroupWriter:
    """Writes one group of any table. The caller holds the lock, and calls `prepare` first.

    `group` is what has been committed, or what the next commit will make so. It gains every array
    of its table whose dimensions it has. `axes` are the values of axes that it lacks so far.
    """

    def __init__(self, group: GroupReader, axes: Mapping[str, NDArray[Any]] | None = None) -> None:
        self._new_axes = dict(axes or {})
        self.group = _with_new_arrays(group, self._new_axes)
        self._scratch = group.folder / SIDE / "commit"
        self._committed = read_file(group.folder / METADATA)
        for name in self.group.arrays.keys() - group.arrays.keys() if group.rows else ():
            # An older release has appended since the array was written, so its files are stale.
            disk.set_folder_aside(group.folder / name, group.folder / SIDE)
        sizes, unit = tuple(self.group.sizes.items()), group.attributes["unit"]
        self._arrays = metadata.array_documents(group.table, tuple(self.group.arrays), sizes, unit)
        self.amend(spectra_from_row=group.spectra_from_row)

    def amend(self, **changes: Any) -> None:
        """Change fields of the manifest. They take effect with the next commit."""
        self.group = replace(self.group, manifest=replace(self.group.manifest, **changes))
        attributes = self.group.attributes | {manifest.KEY: vars(self.group.manifest)}
        self._document = metadata.group_document(attributes, self._arrays)

    def check(self) -> None:
        """Raise Replaced unless the group's commit is the one that this writer last saw."""
        if read_file(self.group.folder / METADATA) != self._committed:
            raise disk.Replaced(f"{self.group.folder} was deleted, replaced or rolled back")

    def prepare(self) -> None:
        """Write the folders, axes and copies of metadata that are missing or out of date."""
        folder = self.group.folder
        disk.make_folder(folder / checksums.FOLDER)
        if missing := [name for name in self._arrays if not (folder / name).is_dir()]:
            for name in missing:
                (folder / name).mkdir()
            disk.sync_folder(folder)
        self._write_axes()
        lasting = replace(self.group.manifest, spectra_from_row=None, event_bytes={})
        spare = with_checksum(compact(self.group.attributes | {manifest.KEY: vars(lasting)}))
        if read_file(folder / SPARE) != spare:
            replace_file(folder / SPARE, spare)
        # Each array's own metadata is only a copy, so it needs no sync.
        side = metadata.group_document({"long_name": "files that are not Zarr"}, {})
        for name, template in {**self._arrays, SIDE: side}.items():
            path = folder / name / METADATA
            if read_file(path) != (document := metadata.finished(template, self.group.rows)):
                self._scratch.write_bytes(document)
                self._scratch.replace(path)

    def refresh(self) -> None:
        """Prepare the group and commit it, durably, with no new rows."""
        self.prepare()
        self.commit()
        # The last commit may be in place and yet have failed to sync.
        disk.sync_folder(self.group.folder)

    def append(self, results: Sequence[Packed]) -> None:
        """Raises Damaged, and commits nothing, if a file has lost rows that these must follow."""
        group, first = self.group, self.group.rows
        shapes = {name: group.row_shape(name) for name in group.per_row}
        stored = [{n: self._bytes(each, n, shapes[n]) for n in shapes} for each in results]
        total = first + len(results)
        document = metadata.finished(self._document, total)
        with disk.Batch() as batch:
            for name, array in group.per_row.items():
                write = chunks.write_shard if array.encoding.compressed else chunks.write_chunk
                for _, rows in group.by_file(name, range(first, total)):
                    data = [stored[row - first][name] for row in rows]
                    is_first = rows[0] == group.first_row(name)
                    blank = group.missing_row(name) if is_first else None
                    write(batch, group.path(name, rows[0]), rows[0], data, blank)
            for series in group.checksums:
                records = [
                    series.record(first + index, stored[index], each.fingerprint)
                    for index, each in enumerate(results)
                ]
                series.write(batch, first, records)
            scratch = batch.open(self._scratch, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
            disk.write_at(scratch, document, 0)
        # Committing into a copy that was put here meanwhile would invent the rows that it lacks.
        self.check()
        os.replace(self._scratch, group.folder / METADATA)
        disk.sync_folder(group.folder)
        self._note_commit(document, total)

    def commit(self) -> None:
        """Make the attributes and the manifest visible as they now are, with no new rows."""
        document = metadata.finished(self._document, self.group.rows)
        if document != self._committed:
            replace_file(self.group.folder / METADATA, document, self._scratch)
            self._note_commit(document, self.group.rows)

    def _note_commit(self, document: bytes, rows: int) -> None:
        folder = self.group.folder
        self.group, self._committed = replace(self.group, rows=rows), document
        # These copies serve readers that skip consolidated metadata. `prepare` restores them.
        for name in self.group.per_row:
            with suppress(OSError), disk.opened(f"{folder}/{name}/{METADATA}", os.O_WRONLY) as file:
                disk.write_at(file, metadata.finished(self._arrays[name], rows), 0)

    def _write_axes(self) -> None:
        group, crc32 = self.group, {}
        for name in group.axes if group.rows else self._new_axes:
            values = self._new_axes[name] if name in self._new_axes else group.axis(name)
            data = values.astype(group.axes[name].encoding.dtype).tobytes()
            if read_file(group.folder / name / "c.0") != data:
                replace_file(group.folder / name / "c.0", data)
            crc32[name] = zlib.crc32(data)
        self.amend(axes=dict(sorted(crc32.items())))

    def _bytes(self, result: Packed, name: str, wanted: tuple[int, ...]) -> bytes:
        group = self.group
        encoded = result.encoded.get(name)
        shape, data = encoded or encode_row(group.table, name, getattr(result.row, name))
        # Values are written as raw bytes, so one of the wrong size would displace others.
        if data and shape != wanted:
            raise ValueError(
                f"the shapes of {name} differ: {shape} in a row, {wanted} in the store"
            )
        return data or group.missing_row(name)


def _with_new_arrays(group: GroupReader, axes: Mapping[str, NDArray[Any]]) -> GroupReader:
    """Record the arrays that the group gains, and forget any that only a later release knows."""
    table, old = group.table, group.manifest
    sizes = {each.dimensions[0]: 0 for each in table.axes.values() if not group.rows}
    sizes |= {**table.sizes, **group.sizes}
    sizes |= {table.axes[name].dimensions[0]: len(values) for name, values in axes.items()}
    first_rows = {name: group.first_row(name) for name in group.arrays}
    first_rows |= dict.fromkeys(axes if group.rows else table.axes, 0)
    for name, array in table.per_row.items():
        if sizes.keys() >= set(array.dimensions[1:]):
            first_rows.setdefault(name, group.rows)
    more = [
        ChecksumFile(
            from_row=each["from_row"],
            arrays=[name if name in group.arrays else "" for name in each["arrays"]],
        )
        for each in old.more_checksums
    ]
    checked = {*table.first_checksums, *(name for each in more for name in each["arrays"])}
    if unchecked := [name for name in table.per_row if name in first_rows.keys() - checked]:
        more.append(ChecksumFile(from_row=group.rows, arrays=unchecked))
    new = replace(old, first_rows=dict(sorted(first_rows.items())), more_checksums=more)
    return replace(group, sizes=sizes, manifest=new)
