"""One Zarr group of a monitor: its rows on one frequency grid, as of one commit."""

import math
import os
import struct
import zlib
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streampsd.conditioning.snapshots import PERIOD_ROWS, snapshot_period
from streampsd.core.arrays import Floats
from streampsd.core.rows import Flag
from streampsd.store.files.damage import Damage, Damaged, DamageLog
from streampsd.store.files.disk import read_at, read_file
from streampsd.store.rows import chunks
from streampsd.store.rows.checksums import Checksums, Records
from streampsd.store.rows.commit import read_commit
from streampsd.store.rows.manifest import Manifest
from streampsd.store.rows.schema import (
    CHUNK_ROWS,
    SHARD_ROWS,
    SPECTRA,
    TIMES,
    Array,
    Table,
    gps_of,
    time_of,
)
from streampsd.store.rows.spectrum import Posterior, Spectrum

SAME_TIME = 1e-6
"""Times within so many seconds are equal. A float holds a GPS time to a quarter of this."""

Piece = tuple["GroupReader", range]
"""Some rows of one group, which follow each other in time."""


@dataclass(frozen=True)
class GroupReader:
    """Reads a group of any table. It skips damaged data, and notes each such file in `damage`."""

    folder: Path
    table: Table
    attributes: dict[str, Any]
    rows: int = 0
    sizes: dict[str, int] = field(default_factory=dict)
    """The size of each dimension other than `time`."""
    manifest: Manifest = field(default_factory=Manifest)
    damage: DamageLog = field(default_factory=DamageLog, compare=False)
    first: int = 0
    """A piece of a group (see `rising_pieces`) has only the rows from `first` up to `rows`."""

    @classmethod
    def read(cls, folder: Path, monitor: str, damage: DamageLog) -> "GroupReader | None":
        """Give None if nothing was ever committed in the folder."""
        commit, fault = read_commit(folder, monitor)
        if fault is not None:
            damage.note(fault)
        return None if commit is None else cls(folder, **vars(commit), damage=damage)

    @cached_property
    def arrays(self) -> dict[str, Array]:
        """The arrays of the table that the group has. Any other reads as missing."""
        return {n: each for n, each in self.table.arrays.items() if n in self.manifest.first_rows}

    @cached_property
    def axes(self) -> dict[str, Array]:
        return {name: each for name, each in self.arrays.items() if name in self.table.axes}

    @cached_property
    def per_row(self) -> dict[str, Array]:
        return {name: each for name, each in self.arrays.items() if name in self.table.per_row}

    @cached_property
    def checksums(self) -> list[Checksums]:
        first = Checksums(
            self.folder, 0, self.manifest.checked_from_row, self.table.first_checksums
        )
        more = enumerate(self.manifest.more_checksums, 1)
        return [first, *(Checksums(self.folder, series, **each) for series, each in more)]

    @property
    def bins(self) -> int:
        return self._size("frequency")

    @property
    def duration(self) -> float:
        """The seconds that one row covers."""
        return float(self.attributes["segment_seconds"] * self.attributes.get("row_segments", 1))

    @cached_property
    def period(self) -> float:
        """The usual seconds from one row to the next: `duration`, or the period of snapshots."""
        if not self.attributes["settings"].get("snapshots"):
            return self.duration
        starts = self.values("gps_start", range(self.first, self.rows)[-PERIOD_ROWS:])
        return snapshot_period(starts, self.duration) or self.duration

    def wander_seconds(self, row: int) -> Floats:
        """The wander's time constant in each band. The stored one leaves out snapshots' pauses."""
        seconds: Floats = self.value("wander_seconds", row) * self.period / self.duration
        return seconds

    def drawn_spans(self, starts: Floats) -> tuple[Floats, Floats]:
        """The GPS times between which to draw the rows that have these rising starts.

        A snapshot is too short to see, so it reaches halfway to its neighbours, but no further than
        one period. A missed snapshot therefore shows as a gap once the next is missed too.
        """
        ends = starts + self.duration
        if self.period == self.duration or len(starts) < 2:
            return starts, ends
        halfway = (ends[:-1] + starts[1:]) / 2
        lows = np.maximum(np.r_[starts[0], halfway], starts - self.period)
        return lows, np.minimum(np.r_[halfway, ends[-1]], ends + self.period)

    @cached_property
    def frequencies(self) -> Floats:
        return self.axis("frequency")

    @cached_property
    def rms_bands(self) -> list[tuple[float, float]]:
        low, high = (self.axis(name).tolist() for name in ("band_low", "band_high"))
        return list(zip(low, high, strict=True))

    @cached_property
    def spectra_from_row(self) -> int:
        """Retention has deleted the spectra of the rows before this one."""
        if self.manifest.spectra_from_row is not None:
            return self.manifest.spectra_from_row
        # The oldest file that is there tells. Retention never deletes the newest.
        shards = [max(self.rows - 1, 0) // SHARD_ROWS]
        for name in self.table.expiring:
            with suppress(FileNotFoundError, NotADirectoryError):
                files = os.listdir(self.folder / name)
                numbers = (file.removeprefix("c.").split(".")[0] for file in files)
                shards += [int(number) for number in numbers if number.isdecimal()]
        return min(shards) * SHARD_ROWS

    def first_row(self, name: str) -> int:
        """The first row that has a value of this array."""
        return self.manifest.first_rows.get(name, self.rows)

    def row_shape(self, name: str) -> tuple[int, ...]:
        return tuple(map(self._size, self.table.arrays[name].dimensions[1:]))

    def path(self, name: str, row: int) -> str:
        """The file that holds this row of an array."""
        zeros = ".0" * (len(self.table.arrays[name].dimensions) - 1)
        return f"{self.folder}/{name}/c.{row // self._file_rows(name)}{zeros}"

    def by_file(self, name: str, rows: range) -> Iterator[tuple[int, range]]:
        """Give the number of each file of an array that the rows reach, and its share of them."""
        return chunks.by_chunk(rows, self._file_rows(name))

    def gps_start(self, row: int) -> float:
        """Raises Damaged if both `gps_start` and `time` have lost it."""
        # A search reads many single rows, and arrays would make each five times slower.
        path, checksums = self.path("gps_start", row), self.checksums[0]
        data = read_at(path, 8 * (row % CHUNK_ROWS), 8) or b""
        unchecked = row < checksums.from_row
        if len(data) == 8 and (unchecked or checksums.matches("gps_start", row, data)):
            gps: float = struct.unpack("<d", data)[0]
            if math.isfinite(gps):
                return gps
        gps = float(self.value("gps_start", row))
        if math.isnan(gps):
            cause = f"row {row} has no time; run 'streampsd verify --repair'"
            raise Damaged(Damage(Path(path), cause))
        return gps

    def value(self, name: str, row: int) -> Any:
        return self.values(name, range(row, row + 1))[0]

    def values(self, name: str, rows: range) -> NDArray[Any]:
        """An array's values as (row, ...). One that is damaged, expired or absent is missing.

        A damaged time is rebuilt from the other array of times.
        """
        encoding = self.table.arrays[name].encoding
        values = self.blank(name, len(rows))
        if encoding.compressed:
            for index, row in enumerate(rows):
                if found := self.compressed_row(name, row):
                    values[index] = found[1]
        elif rows:
            found_by_file = [self.checked(name, each)[0] for _, each in chunks.by_chunk(rows)]
            values = np.concatenate(found_by_file)
        return chunks.scaled(encoding, values)

    def checked(self, name: str, rows: range) -> tuple[NDArray[Any], list[int]]:
        """The stored numbers of some rows of one uncompressed file, and which were damaged."""
        values, bad = self._stored(name, rows)
        if bad and name in TIMES:
            others = self._stored("time" if name == "gps_start" else "gps_start", rows)[0]
            convert = gps_of if name == "gps_start" else time_of
            values[bad] = [convert(other) for other in others[bad].tolist()]
        return values, bad

    def blank(self, name: str, count: int) -> NDArray[Any]:
        """So many rows of the stored number that stands for a missing value."""
        encoding = self.table.arrays[name].encoding
        return np.full((count, *self.row_shape(name)), encoding.missing, encoding.dtype)

    def missing_row(self, name: str) -> bytes:
        """The stored bytes of a row that has no values."""
        shape = self.row_shape(name)
        encoding = replace(self.table.arrays[name].encoding, step=None)
        return chunks.encode(encoding, self.blank(name, 1).reshape(shape), shape)

    def started_by(self, gps: float) -> int:
        """The first row that starts after the time. The rows must be in order of time."""
        if math.isinf(gps):
            return self.rows if gps > 0 else self.first
        return bisect_right(range(self.rows), gps + SAME_TIME, self.first, key=self.gps_start)

    def row_at(self, gps: float) -> int | None:
        """The row whose segment holds the time."""
        row = self.started_by(gps) - 1
        holds = row >= self.first and gps < self.gps_start(row) + self.duration - SAME_TIME / 2
        return row if holds else None

    def rising_pieces(self) -> list["GroupReader"]:
        """Cut the rows wherever time goes back, and leave out those that have lost their time."""
        untimed = [edge for span in self.manifest.lost.get("gps_start", ()) for edge in span]
        restarts = (row for row in self.attributes.get("time_restarts", ()) if row < self.rows)
        return [
            replace(self, first=first, rows=rows)
            for first, rows in pairwise(sorted({0, *restarts, *untimed, self.rows}))
            if not self.manifest.has_lost("gps_start", first)
        ]

    def rows_in(self, start: float, end: float) -> range:
        """The rows that hold some of the time from `start` up to `end`."""
        return range(self.started_by(start - self.duration), self.started_by(end - 2 * SAME_TIME))

    def log10_psd(self, row: int, posterior: Posterior) -> Floats | None:
        """Give None if retention has deleted the spectrum, or if it is damaged."""
        name = SPECTRA[posterior]
        found = self.compressed_row(name, row)
        return None if found is None else chunks.scaled(self.arrays[name].encoding, found[1])

    def spectrum(self, row: int, posterior: Posterior) -> Spectrum | None:
        """Give None if retention has deleted the spectrum, or if it is damaged."""
        log10_psd = self.log10_psd(row, posterior)
        if log10_psd is None:
            return None
        start = self.gps_start(row)
        pool, flags = int(self.value("pool_segments", row)), Flag(int(self.value("flags", row)))
        end, unit = start + self.duration, self.attributes["unit"]
        return Spectrum(self.frequencies, log10_psd, start, end, posterior, pool, flags, unit)

    def compressed_row(self, name: str, row: int) -> tuple[bytes, NDArray[Any]] | None:
        """A row of a compressed array as bytes and as stored numbers, if it is there and intact."""
        if row < self.first_row(name):
            return None
        array, path, shape = self.arrays[name], self.path(name, row), self.row_shape(name)
        size = math.prod(shape) * np.dtype(array.encoding.dtype).itemsize
        try:
            data = chunks.read_packed(path, row, size)
            if data and not self._mismatches(name, range(row, row + 1), [data]):
                return data, chunks.decompress(array.encoding, data, shape)
            lost = self.manifest.has_lost(name, row)
            if not data and (lost or (array.expires and self.expired(row))):
                return None
            cause = "it is missing" if data is None else f"row {row} cannot be read"
        except ValueError:
            cause = f"row {row} cannot be read"
        self.damage.note(Damage(Path(path), cause))
        return None

    def fingerprint(self, row: int) -> int:
        """What `Packed.fingerprint` was for the row, or zero if that is not known."""
        rows = self.checksums[0].covered(range(row, row + 1))
        return Records(self.checksums[0], rows).fingerprint(0) if rows else 0

    def axis(self, name: str) -> Floats:
        """A damaged axis is made again from the settings. Raises Damaged if that fails."""
        array, path = self.table.axes[name], self.folder / name / "c.0"
        size = self._size(array.dimensions[0]) if name in self.axes else 0
        data = (read_file(path) or b"") if size else b""
        checksum, dtype = zlib.crc32(data), np.dtype(array.encoding.dtype)
        whole = len(data) == dtype.itemsize * size
        if whole and self.manifest.axes.get(name, checksum) == checksum:
            return np.frombuffer(data, dtype).copy()
        damage = Damage(path, "its checksum fails" if whole else "it has the wrong size")
        self.damage.note(damage)
        # The settings bring in pydantic, which a reader has no other need of.
        from streampsd.store.rows.axes import recorded_axes

        with suppress(ValueError, KeyError):
            if len(values := recorded_axes(self.table, self.attributes)[name]) == size:
                return values
        raise Damaged(damage)

    def _size(self, dimension: str) -> int:
        return self.sizes.get(dimension, self.table.sizes.get(dimension, 0))

    def _file_rows(self, name: str) -> int:
        return SHARD_ROWS if self.table.arrays[name].encoding.compressed else CHUNK_ROWS

    def _stored(self, name: str, rows: range) -> tuple[NDArray[Any], list[int]]:
        values = self.blank(name, len(rows))
        skipped = len(rows) - len(chunks.rows_from(rows, self.first_row(name)))
        if skipped == len(rows):
            return values, []
        path = self.path(name, rows[0])
        slots, reached = chunks.read_slots(path, rows, values[:1].nbytes)
        stored = slots.view(values.dtype).reshape(values.shape)
        failed = self._mismatches(name, rows[skipped:reached], slots[skipped:reached])
        bad = {skipped + index for index in failed} | set(range(max(reached, skipped), len(rows)))
        if name == "gps_start":
            untimed = np.flatnonzero(~np.isfinite(stored)).tolist()
            bad |= {index for index in untimed if not self.manifest.has_lost(name, rows[index])}
        if bad:
            cause = f"row {rows[min(bad)]} fails its checksum" if failed else "it lacks rows"
            self.damage.note(Damage(Path(path), cause))
            stored[list(bad)] = values[0]
        values[skipped:] = stored[skipped:]
        return values, sorted(bad)

    def _mismatches(self, name: str, rows: range, stored: Any) -> list[int]:
        """The indices of rows that fail their checksum. Those with no intact checksum pass."""
        checksums = next((each for each in self.checksums if name in each.arrays), None)
        if checksums is None or not (covered := checksums.covered(rows)):
            return []
        early = len(rows) - len(covered)
        if len(covered) == 1 and checksums.matches(name, covered[0], stored[early]):
            return []
        records = Records(checksums, covered)
        doubtful = records.mismatches(name, stored[early:])
        failed = [early + index for index in doubtful if records.intact(index)]
        if len(failed) < len(doubtful):
            self.damage.note(Damage(Path(records.path), "some rows cannot be checked"))
        return failed

    def expired(self, row: int) -> bool:
        """Whether retention has deleted the row's spectra, perhaps since this commit was read."""
        if row < self.spectra_from_row:
            return True
        now = GroupReader.read(self.folder, self.attributes["monitor"], self.damage)
        return now is not None and row < now.spectra_from_row
