"""Checksums of the samples that came at each time, to recognise messages that are sent again."""

import math
import struct
import zlib
from array import array
from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from streampsd.assembly.ordering.block import Block
from streampsd.clock.limits import exact_tolerance
from streampsd.core.arrays import Floats, Ints
from streampsd.core.saved import Key

FINGERPRINT_SAMPLES = 16
# Samples with so many different values do not come twice by chance.
_DISTINCT_VALUES = 4
# Each of the newest messages keeps a fingerprint, since a broker may deliver any of them again.
_NEWEST = 256
_OLDER = 512
_THINNED_AT_ONCE = 128
# A reboot returns to the start of an epoch, so the last few stay dense at both of their ends.
_RECENT_EPOCHS = 4


class Fingerprint(NamedTuple):
    """The checksum of `size` samples from the stamp `gps` on."""

    gps: float
    size: int
    checksum: int
    epoch: int
    """How many times the clock had been set back before these samples."""
    position: int
    """How many samples had come before these."""


_FIELDS = len(Fingerprint._fields)


@dataclass(frozen=True)
class FingerprintsState:
    stamps: Annotated[Floats, Key("stamps")]
    numbers: Annotated[Ints, Key("numbers")]
    """There is one row for each stamp, with the other fields of its fingerprint."""
    epoch: Annotated[int, Key("epoch")]
    position: Annotated[int, Key("position")]


class Fingerprints:
    """A bounded list in time order. It is dense for recent data and sparser for older data."""

    def __init__(self, state: FingerprintsState | None) -> None:
        self.epoch, self._position = (state.epoch, state.position) if state else (0, 0)
        # The fields of all fingerprints, in one row. A float holds each of the integers exactly,
        # and takes a fifth of the memory of a tuple, which counts with a thousand channels.
        self._values = array("d")
        if state:
            self._values.frombytes(np.column_stack((state.stamps, state.numbers)).tobytes())

    @property
    def state(self) -> FingerprintsState:
        table = self._table()
        numbers = table[:, 1:].astype(np.int64)
        return FingerprintsState(table[:, 0].copy(), numbers, self.epoch, self._position)

    @property
    def latest_gps(self) -> float:
        return self._values[-_FIELDS] if self._values else -math.inf

    def add(self, block: Block, spacing: int, waiting: int) -> None:
        """Fingerprint every `spacing` samples. The last `waiting` messages are still in a queue."""
        samples, first, values = block.samples, self._position, self._values
        self._position += block.count
        for at in range(0, block.count, spacing):
            part = samples[at : at + FINGERPRINT_SAMPLES]
            entry = [
                block.gps + at / block.rate,
                len(part),
                _checksum(part),
                self.epoch,
                first + at,
            ]
            if values and entry[0] <= values[-_FIELDS]:
                place = _FIELDS * bisect_right(self._starts(), tuple(entry), key=self._entry)
                values[place:place] = array("d", entry)
            else:
                values.fromlist(entry)
            while len(values) > _FIELDS * (_NEWEST + waiting + _OLDER + _THINNED_AT_ONCE):
                self._thin(_NEWEST + waiting)

    def between(self, start: float, end: float) -> list[Fingerprint]:
        if start > self.latest_gps:
            return []
        starts, stamp = self._starts(), self._values.__getitem__
        first, stop = (bisect_left(starts, gps, key=stamp) for gps in (start, end))
        return list(map(self._entry, starts[first:stop]))

    def compare(
        self, gps: float, rate: float, samples: Floats
    ) -> tuple[dict[Fingerprint, bool], list[Fingerprint]]:
        """Return the fingerprints within these samples that match them, and those that do not.

        Each match maps to True if its samples are too varied to match by chance.
        """
        same, different, error = {}, [], exact_tolerance(rate)
        seen: dict[tuple[int, int], int] = {}
        for entry in self.between(gps - error, gps + (len(samples) - 0.5) / rate):
            at = max(round((entry.gps - gps) * rate), 0)
            if at + entry.size > len(samples):
                continue
            if (at, entry.size) not in seen:
                seen[at, entry.size] = _checksum(samples[at : at + entry.size])
            if seen[at, entry.size] == entry.checksum:
                same[entry] = is_distinctive(samples[at : at + entry.size])
            else:
                different.append(entry)
        return same, different

    def _starts(self) -> range:
        return range(0, len(self._values), _FIELDS)

    def _entry(self, start: int) -> Fingerprint:
        gps, *numbers = self._values[start : start + _FIELDS]
        return Fingerprint(gps, *map(int, numbers))

    def _table(self) -> Floats:
        """A copy with one row for each fingerprint."""
        return np.array(self._values).reshape(-1, _FIELDS)

    def _thin(self, newest: int) -> None:
        """Drop the old fingerprints that are closest together, relative to their age.

        In a recent epoch, the distance from its nearer end counts in place of the age.
        """
        table = self._table()
        older = np.argsort(table[:, -1], kind="stable")[:-newest]
        epochs, positions = table[older, -2:].T
        starts = positions[np.searchsorted(epochs, epochs)]
        ends = np.append(positions, self._position)[np.searchsorted(epochs, epochs, "right")]
        inside = np.minimum(positions - starts, ends - positions)
        recent = epochs > self.epoch - _RECENT_EPOCHS
        distances = np.where(recent, inside, self._position - positions) + 1
        costs = (positions[2:] - positions[:-2]) / distances[1:-1]
        dropped: set[int] = set()
        for at in (np.argsort(costs, kind="stable") + 1).tolist():
            if at - 1 not in dropped and at + 1 not in dropped:
                dropped.add(at)
                if len(dropped) == _THINNED_AT_ONCE:
                    break
        self._values[:] = array("d", np.delete(table, older[list(dropped)], 0).tobytes())


def is_distinctive(samples: Floats) -> bool:
    """Whether the samples are too varied to come twice by chance."""
    return len({value for value in samples.tolist() if math.isfinite(value)}) >= _DISTINCT_VALUES


def _checksum(samples: Floats) -> int:
    """A CRC-32 in single precision, since a replay may come in another type."""
    try:
        return zlib.crc32(struct.pack(f"<{len(samples)}f", *samples.tolist()))
    except OverflowError:
        with np.errstate(over="ignore"):
            return zlib.crc32(samples.astype("<f4").tobytes())
