"""One Zarr group of a monitor: its rows on one frequency grid, as of one commit."""

import heapq
import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streampsd.core.arrays import Floats
from streampsd.core.errors import InputError
from streampsd.core.rows import QUANTILES, Flag
from streampsd.store import chunks, layout
from streampsd.store.schema import COLUMNS, SPECTRA
from streampsd.store.spectrum import Posterior, Spectrum

SAME_TIME = 1e-6
"""Seconds. A float holds a GPS time to a quarter of this."""


@dataclass(frozen=True)
class GroupReader:
    folder: Path
    attributes: dict[str, Any]
    rows: int
    bins: int
    bands: int
    first: int = 0
    """A piece of a part (see `in_time_order`) has only the rows from `first` up to `rows`."""

    @classmethod
    def read(cls, folder: Path) -> "GroupReader":
        metadata = layout.read_group(folder)
        try:
            arrays = metadata["consolidated_metadata"]["metadata"]
            rows, _, bins = arrays["log10_psd"]["shape"]
            bands = arrays["band_rms"]["shape"][2]
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{folder} is damaged: its metadata lacks arrays") from None
        return cls(folder, metadata["attributes"], rows, bins, bands)

    @property
    def duration(self) -> float:
        return float(self.attributes["segment_seconds"])

    @cached_property
    def frequencies(self) -> Floats:
        return self._axis("frequency", self.bins)

    @cached_property
    def rms_bands(self) -> list[tuple[float, float]]:
        low, high = (self._axis(name, self.bands).tolist() for name in ("band_low", "band_high"))
        return list(zip(low, high, strict=True))

    def gps_start(self, row: int) -> float:
        return float(self.value("gps_start", row))

    def value(self, name: str, row: int) -> Any:
        return self.values(name, range(row, row + 1))[0]

    def values(self, name: str, rows: range) -> NDArray[Any]:
        sizes = {"quantile": len(QUANTILES), "band": self.bands}
        shape = tuple(sizes[axis] for axis in COLUMNS[name].dimensions[1:])
        return chunks.read_column(self.folder, name, rows, shape)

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
        """Cut wherever time goes back, as it does after a wrong time stamp."""
        cuts = pairwise([0, *self.attributes.get("time_restarts", ()), self.rows])
        return [replace(self, first=first, rows=rows) for first, rows in cuts if first < rows]

    def rows_in(self, start: float, end: float) -> range:
        """The rows that hold some of the time from `start` up to `end`."""
        return range(self.started_by(start - self.duration), self.started_by(end - 2 * SAME_TIME))

    def log10_psd(self, row: int, posterior: Posterior) -> Floats | None:
        shape = (len(QUANTILES), self.bins)
        return chunks.read_spectrum(self.folder, SPECTRA[posterior], row, shape)

    def spectrum(self, row: int, posterior: Posterior) -> Spectrum | None:
        """None if retention has deleted it."""
        log10_psd = self.log10_psd(row, posterior)
        if log10_psd is None:
            return None
        start = self.gps_start(row)
        pool, flags = int(self.value("pool_segments", row)), Flag(int(self.value("flags", row)))
        end = start + self.duration
        return Spectrum(self.frequencies, log10_psd, start, end, posterior, pool, flags)

    def _axis(self, name: str, size: int) -> Floats:
        path = chunks.chunk_path(self.folder, name, 0)
        values = np.fromfile(path, "<f8") if size else np.empty(0)
        if len(values) != size:
            raise InputError(f"{path} is damaged: it holds {len(values)} values, not {size}")
        return values


def read_parts(store: Path, monitor: str) -> list[GroupReader]:
    """In the order written. Empty if the store lacks the monitor."""
    parts: list[GroupReader] = []
    while True:
        try:
            parts.append(GroupReader.read(layout.part_folder(store, monitor, len(parts) + 1)))
        except (FileNotFoundError, NotADirectoryError):
            return parts


def in_time_order(parts: Sequence[GroupReader]) -> list[GroupReader]:
    """All rows, as pieces that follow each other in time. Usually these are just the parts."""
    pieces = [piece for part in parts for piece in part.rising_pieces()]
    waiting = sorted((piece.gps_start(piece.first), n, piece) for n, piece in enumerate(pieces))
    ordered = []
    while waiting:
        _, number, piece = heapq.heappop(waiting)
        cut = max(piece.started_by(waiting[0][0] if waiting else math.inf), piece.first + 1)
        ordered.append(replace(piece, rows=cut))
        if cut < piece.rows:
            heapq.heappush(waiting, (piece.gps_start(cut), number, replace(piece, first=cut)))
    return ordered
