"""Give each file of a series of snapshots its time: from the file, its name, or a fixed period."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import numpy as np

from streampsd.clock.limits import roundest
from streampsd.core.arrays import Floats
from streampsd.core.errors import InputError
from streampsd.core.gpstime import gps_from_unix
from streampsd.core.samples import Chunk
from streampsd.readers.track import Contents, Track

_DAY = 86400.0
# The columns of a clock, as loggers such as PRONOSTIA's write them: each one's limit and seconds.
_CLOCK_COLUMNS = ((24, 3600.0), (60, 60.0), (61, 1.0), (1_000_001, 1e-6))
_CLOCK_TEXT = "the first four columns as hour, minute, second and microsecond"
# Microseconds may be written with only five digits.
_CLOCK_RESOLUTION = 1e-5
# This is the year that strptime gives if the format has none.
_NO_YEAR = 1900


@dataclass(frozen=True)
class SnapshotTimes:
    """Where the time of each snapshot comes from. With neither field, it is the file's own."""

    name_format: str | None = None
    """A format for `strptime` that matches each file's name, with or without its suffixes."""
    every: float | None = None
    """Seconds from the start of one snapshot to the next, in the order in which they are given."""

    def applied(self, files: dict[Path, Contents]) -> dict[Path, Contents]:
        """Return the files with their tracks moved to their times."""
        if self.every is not None and not 0 < self.every < np.inf:
            raise InputError(f"--every must be positive and finite, not {self.every:g}")
        timed, last = {}, -np.inf
        for number, (path, contents) in enumerate(files.items()):
            start = rate = None
            source = ""
            if clock := _clock_of(contents):
                start, rate = clock
                # The clock has no date, so midnight has passed if it goes back by half a day.
                while start < last - _DAY / 2:
                    start += _DAY
                last, source = start, _CLOCK_TEXT
                contents = replace(contents, channels=contents.channels[len(_CLOCK_COLUMNS) :])
            if self.name_format is not None:
                start, source = _time_in_name(path, self.name_format), "each file's name"
            elif self.every is not None:
                start, source = number * self.every, f"one snapshot every {self.every:g} s"
            track = partial(self._track, contents, start, rate, source, len(files) > 1)
            timed[path] = replace(contents, track=track)
        return timed

    def _track(
        self, contents: Contents, start: float | None, clock_rate: float | None, source: str,
        one_of_several: bool, channel: str, rate: float | None,
    ) -> Track:  # fmt: skip
        """Open a channel at `start`, in seconds, or at its own time if that is None."""
        track = contents.track(channel, rate or clock_rate)
        if track.time_unit != "s":
            return track
        if self.every is not None and self.every < track.duration * (1 - 1e-9):
            raise InputError(
                f"{track.path} lasts {track.duration:g} s, which is longer than --every"
            )
        if start is None:
            if one_of_several and track.start is None:
                raise InputError(
                    f"{track.path} does not say when the snapshot was taken; "
                    "give --time-from-name FORMAT or --every SECONDS"
                )
            return track
        shift = start - (track.start or 0.0)

        def chunks() -> Iterator[Chunk]:
            return (replace(each, gps_start=each.gps_start + shift) for each in track.chunks())

        timing = f"Time: {source}; {track.rate:.10g} Hz"
        return replace(track, start=start, chunks=chunks, timing=timing)


def _time_in_name(path: Path, name_format: str) -> float:
    """Give GPS seconds, or seconds from the start of the year if the format has no year."""
    for cut in range(len(path.suffixes) + 1):
        with suppress(ValueError):
            moment = datetime.strptime(path.name.rsplit(".", cut)[0], name_format)
            moment = moment.replace(tzinfo=moment.tzinfo or UTC)
            if moment.year == _NO_YEAR:
                return (moment - datetime(_NO_YEAR, 1, 1, tzinfo=UTC)).total_seconds()
            return gps_from_unix(moment.timestamp())
    raise InputError(f"{path}: its name does not match --time-from-name {name_format!r}")


def _clock_of(contents: Contents) -> tuple[float, float] | None:
    """Give the time of day in seconds and the rate in Hz, if a table starts with clock columns."""
    if contents.named or len(contents.channels) <= len(_CLOCK_COLUMNS):
        return None
    times: Floats = np.zeros(1)
    for name, (limit, seconds) in zip(contents.channels, _CLOCK_COLUMNS, strict=False):
        track = contents.track(name, None)
        if track.start is not None:
            return None
        values = np.concatenate([chunk.samples for chunk in track.chunks()]).astype(float)
        whole = seconds < 1 or (values == values.round()).all()
        if not (whole and ((values >= 0) & (values < limit)).all()):
            return None
        times = times + seconds * values
    steps = np.diff(times) % _DAY
    if not len(steps) or (step := float(np.median(steps))) <= 0:
        return None
    # A few rows may be wrong, where one column turns over before the next.
    even = steps[np.abs(steps - step) <= max(step / 2, _CLOCK_RESOLUTION)]
    if len(even) < 0.9 * len(steps):
        return None
    return float(times[0]), roundest(1 / float(even.mean()), 2 * _CLOCK_RESOLUTION / even.sum())
