"""One Zarr group of a monitor: its rows on one frequency grid, as of one commit."""

import math
from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streampsd.arrays import Floats
from streampsd.errors import InputError
from streampsd.rows import QUANTILES, Flag
from streampsd.store import chunks, layout
from streampsd.store.schema import COLUMNS, SPECTRA
from streampsd.store.spectrum import Posterior, Spectrum

SAME_TIME = 1e-6
"""Seconds. A float holds a GPS time to a quarter of this."""


@dataclass(frozen=True)
class Part:
    folder: Path
    attributes: dict[str, Any]
    rows: int
    bins: int
    bands: int

    @classmethod
    def read(cls, folder: Path) -> "Part":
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
        """How many rows start at or before the time."""
        if math.isinf(gps):
            return self.rows if gps > 0 else 0
        return bisect_right(range(self.rows), gps + SAME_TIME, key=self.gps_start)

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


def read_parts(store: Path, monitor: str) -> list[Part]:
    """In order of time. Empty if the store lacks the monitor."""
    parts: list[Part] = []
    while True:
        try:
            parts.append(Part.read(layout.part_folder(store, monitor, len(parts) + 1)))
        except (FileNotFoundError, NotADirectoryError):
            return parts
