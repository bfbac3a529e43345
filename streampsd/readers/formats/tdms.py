"""National Instruments' TDMS, read with npTDMS, which also applies the file's scaling."""

import io
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from streampsd.clock.limits import same_rate
from streampsd.core.errors import InputError
from streampsd.core.gpstime import gps_from_unix
from streampsd.readers.arrays.channels import Array, Indexer, array_tables, no_series, series_track
from streampsd.readers.arrays.metadata import Metadata, as_scalar
from streampsd.readers.tables.table import contents_of
from streampsd.readers.tables.typed import as_numbers
from streampsd.readers.times.headings import read_heading, unit_seconds
from streampsd.readers.track import Contents, Stated, Track, optional, reporting_damage

_log = logging.getLogger(__name__)

# A segment begins with so many bytes. They hold this flag, and end with the size of its metadata.
_LEAD_IN_BYTES, _BIG_ENDIAN = 28, 1 << 6


def contents(path: Path) -> Contents:
    """A channel is named group/channel. If it is no waveform, a channel of times may time it."""
    arrays, waveforms, units, first = [], {}, {}, _first_properties(path)
    with _opened(path) as file:
        if file.file_status.incomplete_final_segment:
            _log.warning("%s is cut short; the samples before the cut are read", path)
        scalars = _scalars("", file.properties)
        for group in file.groups():
            scalars |= _scalars(f"{group.name}/", group.properties)
            for channel in group.channels():
                name, properties = f"{group.name}/{channel.name}", channel.properties
                unit = properties.get("unit_string") or properties.get("NI_UnitDescription") or ""
                scalars |= _scalars(f"{name}/", {**properties, "unit": unit})
                opened = partial(_reading, path, group.name, channel.name)
                array = Array(name, (len(channel),), channel.dtype, opened)
                if not _x_seconds(properties):
                    continue  # The x axis of a spectrum is in Hz.
                if array.headings and _waveform(properties) and not _has_times(channel, group):
                    waveforms[name] = array, first.get(channel.path, properties), properties
                    units[name] = str(unit)
                else:
                    arrays.append(array)
    metadata = Metadata(scalars, [*waveforms, *(array.name for array in arrays)])
    tabled = contents_of(array_tables(path, arrays, metadata))
    if not waveforms and not tabled.channels:
        raise no_series(path, arrays)

    def track(channel: str, given: float | None) -> Track:
        if channel not in waveforms:
            return tabled.track(channel, given)
        array, *properties = waveforms[channel]
        stated = _one_timing(f"{path}: {channel}", array.rows, *properties)
        return series_track(path, channel, array, stated, units[channel], given)

    channels = (*waveforms, *tabled.channels)
    return Contents(channels, track, tabled.masks)


def _scalars(prefix: str, properties: dict[str, Any]) -> dict[str, Any]:
    return {prefix + key: as_scalar(value) for key, value in properties.items()}


def _first_properties(path: Path) -> dict[str, dict[str, Any]]:
    """Return each channel's properties in the first segment. npTDMS gives only the last ones."""
    with path.open("rb") as file, reporting_damage(path, "TDMS"):
        lead_in = file.read(_LEAD_IN_BYTES)
        size = int.from_bytes(lead_in[-8:], "big" if lead_in[4] & _BIG_ENDIAN else "little")
        head = lead_in + file.read(min(size, path.stat().st_size))
    with _opened(path, io.BytesIO(head)) as first:
        return {each.path: each.properties for group in first.groups() for each in group.channels()}


def _one_timing(name: str, count: int, first: dict[str, Any], last: dict[str, Any]) -> Stated:
    """Return a waveform's rate and start. A program may write them again with each segment."""
    latest = _waveform(last) or Stated()
    stated = _waveform(first) or latest
    assert stated.rate and latest.rate
    if not same_rate(stated.rate, latest.rate):
        raise InputError(f"{name} changes its rate; save each recording in a group of its own")
    if (
        stated.start
        and latest.start
        and not 0 <= (latest.start - stated.start) * stated.rate < count
    ):
        raise InputError(f"{name} has pauses; save each recording in a group of its own")
    return stated if stated.start else latest


def _has_times(channel: Any, group: Any) -> bool:
    """Whether a channel of the group has its times. LabVIEW may still describe it as a waveform."""
    untimed = channel.properties.get("wf_increment") == 1
    return any(
        len(each) == len(channel)
        and (each.dtype.kind == "M" or (untimed and read_heading(each.name).timely))
        for each in group.channels()
    )


def _x_seconds(properties: dict[str, Any]) -> float | None:
    """Return the unit of a waveform's x axis in seconds, or None if it is no time."""
    unit = str(properties.get("wf_xunit_string") or "s")
    return unit_seconds(unit) or (1.0 if unit.lower() == "time" else None)


def _waveform(properties: dict[str, Any]) -> Stated | None:
    """Return the rate and start of a waveform, or None if it has no timing."""
    seconds = _x_seconds(properties) or 1.0
    step, moment = properties.get("wf_increment"), properties.get("wf_start_time")
    start = float(properties.get("wf_start_offset", 0.0)) * seconds
    # A time near LabVIEW's epoch of 1904 is relative, or was never set.
    dated = isinstance(moment, np.datetime64) and moment > np.datetime64("1970-01-02")
    if dated:
        start += gps_from_unix(float(as_numbers(np.array([moment]))[0]))
    # LabVIEW writes a step of 1 for data that have no timing.
    if not step or (step == 1 and not dated):
        return None
    return Stated(1 / (float(step) * seconds), start or None)


@contextmanager
def _opened(path: Path, part: BinaryIO | None = None) -> Iterator[Any]:
    nptdms = optional("nptdms", "formats", f"{path}: reading TDMS")
    # These would report a cut-off file each time that it is opened. `contents` does so once.
    for name in ("nptdms.reader", "nptdms.tdms_segment"):
        logging.getLogger(name).setLevel(logging.ERROR)
    # Given a path, npTDMS would trust a .tdms_index file beside it, which may be out of date.
    raw = part or path.open("rb")
    with raw, reporting_damage(path, "TDMS"), nptdms.TdmsFile.open(raw) as file:
        yield file


@contextmanager
def _reading(path: Path, group: str, channel: str) -> Iterator[Indexer]:
    """Give a reader of consecutive slices. A random slice would load its chunk again each time."""
    with _opened(path) as file:
        chunks = (chunk[:] for chunk in file[group][channel].data_chunks())
        rest: NDArray[Any] = np.empty(0, file[group][channel].dtype)

        def read(index: tuple[slice, ...]) -> NDArray[Any]:
            nonlocal rest
            count, parts, held = index[0].stop - index[0].start, [rest] * bool(len(rest)), len(rest)
            while held < count and (part := next(chunks, None)) is not None:
                parts.append(part)
                held += len(part)
            values = np.concatenate(parts) if len(parts) > 1 else [*parts, rest][0]
            rest = values[count:]
            return values[:count]

        yield read
