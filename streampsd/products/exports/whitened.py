"""Writes a whitened series to a file, a part at a time, with NaN wherever it has no samples."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
from numpy.typing import NDArray

from streampsd.core.errors import InputError
from streampsd.products.output import check_output

Parts = Iterable[tuple[int, NDArray[Any]]]
"""Samples in order, each part after the index of its first sample. The last may be empty, and
then gives the length of the series."""

_BLOCK = 2**16
_MOST_MISSING = 2**28
"""A longer gap, in samples, is refused by the formats that must store each missing sample."""


@dataclass(frozen=True)
class Axis:
    name: str
    gps_start: float
    sample_rate: float


def write_whitened(path: Path, axis: Axis, parts: Parts) -> None:
    """The suffix picks the format. The file appears only when it is complete."""
    if (write := _WRITERS.get(path.suffix.lower())) is None:
        raise InputError(f"cannot write {path}: its name must end in {', '.join(_WRITERS)}")
    check_output(path)
    partial = path.with_name(f".{uuid4().hex}.partial")
    try:
        write(partial, axis, parts)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _hdf5(path: Path, axis: Axis, parts: Parts) -> None:
    """As gwpy writes a TimeSeries. Gaps take no room."""
    import h5py

    with h5py.File(path, "w") as file:
        name = axis.name.replace("/", "_")
        series = file.create_dataset(
            name, (0,), "f8", maxshape=(None,), chunks=(_BLOCK // 4,), fillvalue=np.nan
        )
        series.attrs.update(
            name=axis.name, x0=axis.gps_start, dx=1 / axis.sample_rate, xunit="s", unit=""
        )
        for index, samples in parts:
            series.resize((index + len(samples),))
            series[index:] = samples


def _npy(path: Path, axis: Axis, parts: Parts) -> None:
    with path.open("wb") as file:

        def write_header(length: int) -> None:
            # NumPy pads the header, so that it has the same size for any length.
            header = {"descr": "<f8", "fortran_order": False, "shape": (length,)}
            file.seek(0)
            np.lib.format.write_array_header_1_0(file, header)

        write_header(length := 0)
        for index, samples in _filled(parts):
            file.write(samples.astype("<f8").tobytes())
            length = index + len(samples)
        write_header(length)


def _text(header: str, separator: str) -> Callable[[Path, Axis, Parts], None]:
    def write(path: Path, axis: Axis, parts: Parts) -> None:
        with path.open("w") as file:
            file.write(header)
            for index, samples in _filled(parts):
                times = axis.gps_start + (index + np.arange(len(samples))) / axis.sample_rate
                rows = zip(times.tolist(), samples.tolist(), strict=True)
                file.writelines(f"{time!r}{separator}{value:.7g}\n" for time, value in rows)

    return write


def _filled(parts: Parts) -> Iterator[tuple[int, NDArray[Any]]]:
    """The same parts, with NaN between them."""
    done = 0
    for index, samples in parts:
        if index - done > _MOST_MISSING:
            raise InputError(f"a gap of {index - done} samples is too long; write an .hdf5 file")
        for start in range(done, index, _BLOCK):
            yield start, np.full(min(_BLOCK, index - start), np.nan)
        yield index, samples
        done = index + len(samples)


_WRITERS = {
    ".hdf5": _hdf5,
    ".h5": _hdf5,
    ".npy": _npy,
    ".csv": _text("gps,whitened\n", ","),
    ".txt": _text("# gps whitened\n", " "),
}
