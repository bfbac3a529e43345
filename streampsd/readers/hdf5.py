"""HDF5 as GWOSC, gwpy and PyCBC write it, and bare datasets."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py

from streampsd.core.errors import InputError
from streampsd.core.samples import Chunk
from streampsd.readers.gating import is_mask
from streampsd.readers.track import Contents, Track, rate_of, sliced

_STARTS = ("Xstart", "x0", "t0", "start_time", "gps_start")
_STEPS = ("Xspacing", "dx", "dt", "delta_t")
_RATES = ("sample_rate", "sampling_rate")
_SECONDS = {"": 1.0, "s": 1.0, "second": 1.0, "seconds": 1.0, "ms": 1e-3, "min": 60.0, "h": 3600.0}
_GWOSC_STRAIN = "strain/Strain"


@dataclass(frozen=True)
class _Dataset:
    location: str
    count: int
    chunk_bytes: int
    start: float | None
    rate: float | None
    unit: str
    mask: bool


def contents(path: Path) -> Contents:
    with _opened(path) as file:
        gwosc = _GWOSC_STRAIN in file and "meta/Detector" in file
        found = _datasets(file, f"{_text(file['meta/Detector'][()])}:" if gwosc else "")

    def track(channel: str, given: float | None) -> Track:
        dataset = found[channel]
        rate, time_unit = rate_of(path, dataset.rate, given)

        def chunks() -> Iterator[Chunk]:
            # It is read once, in order, so a cache of more than one chunk is wasted.
            with _opened(path, dataset.chunk_bytes) as file:
                read = file[dataset.location].__getitem__
                yield from sliced(channel, dataset.start or 0.0, rate, dataset.count, read)

        duration = dataset.count / rate
        return Track(path, dataset.start, duration, rate, chunks, dataset.unit, time_unit)

    channels = tuple(name for name, dataset in found.items() if not dataset.mask)
    masks = tuple(name for name, dataset in found.items() if dataset.mask)
    return Contents(channels, track, masks, named=not gwosc)


@contextmanager
def _opened(path: Path, cache_bytes: int = 0) -> Iterator[h5py.File]:
    try:
        with h5py.File(path, "r", locking=False, rdcc_nbytes=cache_bytes) as file:
            yield file
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        cause = "is cut short" if "truncated" in str(error) else f"is damaged ({error})"
        raise InputError(f"{path}: this HDF5 file {cause}") from None


def _datasets(file: h5py.File, detector: str) -> dict[str, _Dataset]:
    """Rows of real numbers. If any has a sample rate, those without one are not channels."""
    found: dict[str, _Dataset] = {}

    def visit(location: str, node: h5py.HLObject) -> None:
        if not isinstance(node, h5py.Dataset) or node.ndim != 1 or node.dtype.kind not in "fiub":
            return
        attributes = node.attrs
        seconds = _SECONDS.get(_text(attributes.get("xunit", attributes.get("Xunits", ""))))
        if seconds is None or "delta_f" in attributes:
            return
        name = _text(attributes.get("name", "")) or location
        if detector:
            meta = node.parent.get("GWOSCmeta")
            name = detector + (_text(meta[()]) if meta is not None else location.split("/")[-1])
        start, step = _number(attributes, _STARTS), _number(attributes, _STEPS)
        found[location if name in found else name] = _Dataset(
            location,
            len(node),
            node.chunks[0] * node.dtype.itemsize if node.chunks else 0,
            None if start is None else start * seconds,
            1 / (step * seconds) if step else _number(attributes, _RATES),
            _text(attributes.get("unit", attributes.get("Yunits", ""))),
            is_mask(name) or "bits" in attributes or node.dtype.kind == "b",
        )

    file.visititems(visit)
    return {name: dataset for name, dataset in found.items() if dataset.rate} or found


def _number(attributes: Mapping[str, Any], keys: tuple[str, ...]) -> float | None:
    return next((float(attributes[key]) for key in keys if key in attributes), None)


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
