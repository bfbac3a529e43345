"""Read one channel of a file into memory, as a series without gaps."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.core.errors import InputError
from streampsd.readers.recording import read_recordings
from streampsd.readers.track import TimeUnit


@dataclass(frozen=True)
class Series:
    """Evenly spaced samples without gaps."""

    samples: Floats
    """Shape (sample,)."""
    sample_rate: float
    """Samples per `time_unit`."""
    gps_start: float
    """Time of the first sample: GPS seconds, or a calendar year if that is the `time_unit`."""
    channel: str
    time_unit: TimeUnit
    unit: str
    timing: str = ""
    """For a table, a line that tells the user which column gave the time and how it was read."""


def read_series(
    path: Path | str, *, channel: str | None = None, rate: float | None = None
) -> Series:
    """Read one channel whole. Raises InputError if it has a gap or changes its rate.

    `rate` is in Hz. If neither it nor the file gives a rate, time is counted in samples.
    """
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
