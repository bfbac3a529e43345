"""What the reader of every format gives."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, Literal

from numpy.typing import NDArray

from streampsd.assembly.stretch import nominal_rate, same_rate
from streampsd.core.errors import InputError
from streampsd.core.samples import Chunk

CHUNK_SAMPLES = 65536
UNNAMED = "data"

TimeUnit = Literal["s", "year", "sample"]


@dataclass(frozen=True)
class Track:
    """A track is one channel of one file. It holds no samples and keeps no file open."""

    path: Path
    start: float | None
    """This is None if the file does not say. Its chunks then count from 0."""
    duration: float
    rate: float
    chunks: Callable[[], Iterator[Chunk]]
    unit: str = ""
    time_unit: TimeUnit = "s"
    """This is the unit of `start` and `duration`. With "sample", nothing gave a rate: it is 1."""
    timing: str = ""
    """Which column gave the time and how it was read, for the user. Empty if it is no table."""
    unbroken: bool = False
    """True if it is known to have no hole, even where the stamps of its chunks drift."""
    slack: float | None = 0.0
    """Its ends may be off by so many seconds. None if only the assembler's clock can tell."""


@dataclass(frozen=True)
class Contents:
    """The channels of one file."""

    channels: tuple[str, ...]
    track: Callable[[str, float | None], Track]
    """This opens a channel, given its name and the rate that the user gave, if any."""
    masks: tuple[str, ...] = ()
    named: bool = True
    """False if the format has no real channel names, so that the user may give one."""
    aliases: tuple[str, ...] = ()
    """Further names that `track` takes, such as column2. They are not listed, nor matched."""


def rate_of(path: Path, stated: float | None, given: float | None) -> tuple[float, TimeUnit]:
    if stated is None:
        return (1.0, "sample") if given is None else (given, "s")
    if not 0 < stated < math.inf:
        raise InputError(f"{path}: its sample rate is {stated:g} Hz")
    if given is not None and not same_rate(stated, given):
        raise InputError(f"{path}: its sample rate is {stated:g} Hz, not the {given:g} of --rate")
    return nominal_rate(stated), "s"


def sliced(
    channel: str, gps: float, rate: float, count: int, read: Callable[[slice], NDArray[Any]]
) -> Iterator[Chunk]:
    for first in range(0, count, CHUNK_SAMPLES):
        samples = read(slice(first, min(first + CHUNK_SAMPLES, count)))
        yield Chunk(channel, gps + first / rate, rate, samples)


def optional(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"{purpose} needs an extra: pip install 'streampsd[{extra}]'") from None
