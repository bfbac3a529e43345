"""Consecutive samples, and whether the next message continues them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated

import numpy as np

from streampsd.clock.limits import exact_tolerance, max_stamp_error, same_rate
from streampsd.core.arrays import Floats, Ints, Mask
from streampsd.core.saved import Key

# A block keeps this many of its last samples, to recognise a message that repeats them.
_TAIL = 32
# The relative error of single precision.
_SINGLE = 2e-7
# Messages share slices of these masks, all False and all True, which saves making one for each.
_MASKS = np.repeat([[False], [True]], 2**16, axis=1)
_MASKS.flags.writeable = False


@dataclass(frozen=True)
class BlockState:
    gps: Annotated[float, Key("gps")]
    rate: Annotated[float, Key("rate")]
    count: Annotated[int, Key("count")]
    message_size: Annotated[int, Key("grain")]
    chunks: Annotated[int, Key("chunks")]
    skew: Annotated[float, Key("skew")]
    overtaken: Annotated[float, Key("overtaken")]
    tail: Annotated[Floats, Key("tail")]
    samples: Annotated[Floats, Key("samples")]
    observing: Annotated[Mask, Key("observing")]
    arrival: Annotated[int, Key("arrival")] = 0


@dataclass(frozen=True)
class PackedBlocks:
    """Many short blocks, saved as a few arrays."""

    stamps: Annotated[Floats, Key("stamps")]
    rates: Annotated[Floats, Key("rates")]
    counts: Annotated[Ints, Key("counts")]
    samples: Annotated[Floats, Key("samples")]
    observing: Annotated[Mask, Key("observing")]

    @classmethod
    def of(cls, blocks: Sequence["Block"]) -> "PackedBlocks":
        return cls(
            np.array([block.gps for block in blocks]),
            np.array([block.rate for block in blocks]),
            np.array([block.count for block in blocks], np.int64),
            *joined([part for block in blocks for part in block.parts]),
        )

    def blocks(self) -> list["Block"]:
        edges = pairwise([0, *np.cumsum(self.counts).tolist()])
        return [
            Block.of(gps, rate, self.samples[a:b], self.observing[a:b])
            for gps, rate, (a, b) in zip(
                self.stamps.tolist(), self.rates.tolist(), edges, strict=True
            )
        ]


@dataclass(slots=True)
class Block:
    """Samples with no gap between them: one message, or several that were joined."""

    gps: float
    rate: float
    count: int
    """The number of its samples, including those already passed on."""
    message_size: int
    """The number of samples in its first message."""
    tail: Floats
    """Its last samples."""
    parts: list[tuple[Floats, Mask]]
    """The samples that have not been passed on, and whether the sensor was observing at each."""
    chunks: int = 1
    skew: float = 0.0
    """Seconds by which the sender's clock has run ahead of the count of samples."""
    overtaken: float = 0.0
    """Segments of earlier data that have arrived since it did."""
    arrival: int = 0
    """Of two blocks that wait, the one that came first has the lower number."""

    @classmethod
    def of(cls, gps: float, rate: float, samples: Floats, observing: bool | Mask) -> "Block":
        size = len(samples)
        mask = observing if isinstance(observing, np.ndarray) else _constant(size, bool(observing))
        return cls(gps, rate, size, size, samples[-_TAIL:], [(samples, mask)])

    @classmethod
    def restore(cls, saved: BlockState) -> "Block":
        parts = [(saved.samples, saved.observing)]
        return cls(
            saved.gps, saved.rate, saved.count, saved.message_size, saved.tail, parts,
            saved.chunks, saved.skew, saved.overtaken, saved.arrival,
        )  # fmt: skip

    def save(self) -> BlockState:
        self.parts = [joined(self.parts)]
        return BlockState(
            self.gps, self.rate, self.count, self.message_size, self.chunks, self.skew,
            self.overtaken, self.tail, *self.parts[0], self.arrival,
        )  # fmt: skip

    @property
    def end(self) -> float:
        """The time after its last sample, by the sender's clock."""
        return self.gps + self.skew + self.count / self.rate

    @property
    def samples(self) -> Floats:
        """The samples that have not been passed on."""
        if len(self.parts) != 1:
            self.parts = [joined(self.parts)]
        return self.parts[0][0]

    def offset(self, later: "Block") -> float:
        """Samples from this end to that start, by the stamps."""
        return (later.gps - self.gps - self.skew) * self.rate - self.count

    def extend(self, later: "Block", shared: int) -> None:
        """Add all but the first `shared` samples of `later`."""
        self.skew += later.skew
        if shared:
            samples, observing = joined(later.parts)
            later.parts = [(samples[shared:], observing[shared:])]
        added = later.count - shared
        self.parts += later.parts
        if added >= _TAIL == len(later.tail):
            self.tail = later.tail
        else:
            self.tail = np.concatenate((self.tail, later.tail[-added:]))[-_TAIL:]
        self.count += added
        self.chunks += later.chunks
        self.overtaken = min(self.overtaken, later.overtaken)


def _constant(size: int, value: bool) -> Mask:
    return _MASKS[int(value), :size] if size <= _MASKS.shape[1] else np.full(size, value)


def joined(parts: list[tuple[Floats, Mask]]) -> tuple[Floats, Mask]:
    if len(parts) == 1:
        return parts[0]
    if not parts:
        return np.empty(0), np.empty(0, bool)
    samples, masks = zip(*parts, strict=True)
    return np.concatenate(samples), np.concatenate(masks)


def shared_samples(first: Block, later: Block) -> int | None:
    """How many samples of `later` lie before the end of `first`; None if there is a gap.

    The timestamps are taken as exact, so that one missing sample is a gap.
    """
    if not same_rate(first.rate, later.rate):
        return None
    shared = -round(first.offset(later))
    return shared if shared >= 0 else None


def on_grid(first: Block, later: Block) -> bool:
    """Whether `later` starts a whole number of samples from the end of `first`."""
    offset = first.offset(later)
    return abs(offset - round(offset)) <= exact_tolerance(first.rate) * first.rate


def touches(first: Block, later: Block) -> bool:
    """Whether `later` starts exactly where `first` ends."""
    offset = abs(first.offset(later))
    return first.rate == later.rate and (
        not offset or offset <= exact_tolerance(first.rate) * first.rate
    )


def within_stamp_error(first: Block, later: Block) -> bool:
    """Whether a poor clock could explain the distance from the end of `first` to `later`."""
    length = max(first.message_size, later.message_size) / later.rate
    return first.rate == later.rate and abs(later.gps - first.end) <= max_stamp_error(length)


def disagree(one: Block, other: Block) -> bool:
    """Whether two blocks that still have all their samples differ where they overlap."""
    first, later = sorted((one, other), key=lambda block: block.gps)
    old = first.samples[round((later.gps - first.gps) * first.rate) :][: later.count]
    return not _alike(old, later.samples[: len(old)])


def repeats(first: Block, later: Block, shared: int) -> bool:
    """Whether the first `shared` samples of `later` end as `first` does."""
    if not 0 < shared <= later.count:
        return False
    # One sample is enough to rule out nearly every message whose stamp only jitters.
    if len(first.tail) and _differ(later.samples.item(shared - 1), first.tail.item(-1)):
        return False
    size = min(shared, len(first.tail))
    return _alike(later.samples[shared - size : shared], first.tail[-size:])


def _differ(one: float, other: float) -> bool:
    return abs(one - other) > _SINGLE * abs(other)


def _alike(one: Floats, other: Floats) -> bool:
    """Single precision is enough, since samples may come again in another type."""
    return np.allclose(one, other, rtol=_SINGLE, atol=0, equal_nan=True)
