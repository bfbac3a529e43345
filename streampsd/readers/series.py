"""A file as one whole, unbroken series."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.core.errors import InputError
from streampsd.readers.recording import read_recordings
from streampsd.readers.track import TimeUnit


@dataclass(frozen=True)
class Series:
    samples: Floats
    sample_rate: float
    """This counts the samples in one `time_unit`."""
    gps_start: float
    """This is in years, if that is the `time_unit`."""
    channel: str
    time_unit: TimeUnit
    unit: str
    timing: str = ""
    """Which column gave the time and how it was read, for the user. Empty if it is no table."""


def read_series(
    path: Path | str, *, channel: str | None = None, rate: float | None = None
) -> Series:
    """A file that gives no rate has one sample per unit of time, unless `rate` says otherwise."""
    recording, *others = read_recordings([path], [channel] if channel else [], rate)
    if others:
        raise InputError(f"{path}: {channel!r} matches {len(others) + 1} channels; name one")
    parts, end = [], recording.gps_start
    for chunk in recording.chunks():
        if not recording.unbroken and abs(chunk.gps_start - end) * chunk.sample_rate > 0.5:
            raise InputError(
                f"{path}: the series has a gap from {end:.15g} to {chunk.gps_start:.15g}; "
                "give one unbroken stretch"
            )
        if chunk.sample_rate != recording.sample_rate:
            raise InputError(f"{path}: the sample rate changes at {end:.15g}")
        parts.append(chunk.samples)
        end = chunk.gps_start + len(chunk.samples) / chunk.sample_rate
    return Series(
        np.concatenate(parts, dtype=np.float64),
        recording.sample_rate,
        recording.gps_start,
        recording.channel,
        recording.time_unit,
        recording.unit,
        recording.timing,
    )
