"""The types that every format's module returns, and the functions that those modules share."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, Literal

from numpy.typing import NDArray

from streampsd.clock.limits import nominal_rate, same_rate
from streampsd.core.errors import InputError, first_line
from streampsd.core.samples import Chunk

_log = logging.getLogger(__name__)

CHUNK_SAMPLES = 65536
RELATIVE_S = 1e8
"""Times below this (1983 as GPS) count from the start of a recording."""
LATEST_GPS = 1e11
"""The year 5000. No true time is as late."""
UNNAMED = "data"
"""The name of a channel that its file does not name."""

TimeUnit = Literal["s", "year", "sample"]


@dataclass(frozen=True)
class Track:
    """One channel of one file. It holds no samples and keeps no file open."""

    path: Path
    start: float | None
    """GPS time of the first sample. If the file gives none, it is None and chunks count from 0."""
    duration: float
    """From the first sample to the end of the last, gaps included."""
    rate: float
    """Samples per `time_unit`."""
    chunks: Callable[[], Iterator[Chunk]]
    """Opens the file and yields its samples from the start. It may be called again."""
    unit: str = ""
    """The physical unit of the samples, if the file states one."""
    time_unit: TimeUnit = "s"
    """The unit of `start` and `duration`. It is "sample", with a rate of 1, if no rate is known."""
    timing: str = ""
    """For a table, a line that tells the user which column gave the time and how it was read."""
    unbroken: bool = False
    """True if no sample is missing, even where the timestamps of its chunks drift."""
    slack: float | None = 0.0
    """The uncertainty of its start and end times in seconds, or None if its clock drifts."""


@dataclass(frozen=True)
class Contents:
    """The channels of one file."""

    channels: tuple[str, ...]
    track: Callable[[str, float | None], Track]
    """Opens a channel, given its name and the rate in Hz that the user gave, if any."""
    masks: tuple[str, ...] = ()
    """State vectors and data-quality masks. They can gate data, and no pattern matches them."""
    named: bool = True
    """False if the format has no real channel names, so that the user may give one."""
    aliases: tuple[str, ...] = ()
    """Further names that `track` accepts, such as column2. They are not listed or matched."""


@dataclass(frozen=True)
class Stated:
    """What a file's header says: the rate in Hz, the GPS start, and the duration in seconds."""

    rate: float | None = None
    start: float | None = None
    duration: float | None = None
    doubt: str = ""
    """Why the rate may not be meant for this channel. The user's rate then overrides it."""
    why_no_rate: str = ""
    """For the user, if the file gives rates but none could be used."""

    def rate_for(self, path: Path, channel: str, given: float | None) -> tuple[float, TimeUnit]:
        """Like `rate_of`, with a warning if a doubtful rate is used."""
        if self.doubt and not given:
            advice = f"if it is not that of {channel}, give --rate"
            _log.warning("%s: the rate of %g Hz %s; %s", path, self.rate, self.doubt, advice)
        return rate_of(path, None if self.doubt and given else self.rate, given)


def rate_of(path: Path, stated: float | None, given: float | None) -> tuple[float, TimeUnit]:
    """Return the sample rate and its time unit. Raises InputError if the two rates disagree.

    `stated` is the file's rate and `given` is the user's, both in Hz.
    """
    if stated is None:
        return (1.0, "sample") if given is None else (given, "s")
    if not 0 < stated < math.inf:
        raise InputError(f"{path}: its sample rate is {stated:g} Hz")
    if given is not None and not same_rate(stated, given):
        raise InputError(f"{path}: its sample rate is {stated:g} Hz, not the {given:g} of --rate")
    return nominal_rate(stated), "s"


def numbered_channels(count: int) -> tuple[str, ...]:
    """Name the channels of a sound file: 1, 2 and so on, if there are several."""
    return tuple(map(str, range(1, count + 1))) if count > 1 else (UNNAMED,)


def sliced(
    channel: str, gps: float, rate: float, count: int, read: Callable[[slice], NDArray[Any]]
) -> Iterator[Chunk]:
    """Yield `count` samples in chunks of bounded size, the first of them at GPS time `gps`."""
    for first in range(0, count, CHUNK_SAMPLES):
        samples = read(slice(first, min(first + CHUNK_SAMPLES, count)))
        yield Chunk(channel, gps + first / rate, rate, samples)


@contextmanager
def reporting_damage(path: Path, format_name: str) -> Iterator[None]:
    """Turn whatever a library raises on a bad file into an InputError that names the file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # Parsers raise many kinds, some of them bare Exception.
        cause = f"is cut short or damaged ({first_line(error)})"
        raise InputError(f"{path}: this {format_name} file {cause}") from None


def optional(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a library of an optional extra, or raise an InputError that says what to install."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"{purpose} needs an extra: pip install 'streampsd[{extra}]'") from None
