"""Consecutive samples, and whether the next message continues them."""

from dataclasses import dataclass, field

import numpy as np

from streampsd.core.arrays import Floats, Mask

_SAME_RATE = 1e-4
_ROUNDING_S = 1.05e-3
_JITTER_SAMPLES = 4.5
_DRIFT = 5e-4
_TAIL = 32
# The most that a sensor's rate may be off: 5%, and some room for error.
MOST_DRIFT = 0.06
# The most that two stamps may disagree: a second of rounding, and jitter.
_MOST_JITTER_S = 1.5


def nominal_rate(rate: float) -> float:
    """The rate without its rounding error: 4096 for 4095.9999999, 0.1 for 0.100000001."""
    if not 1e-300 < rate < 1e300:
        return rate
    nearest = float(round(rate)) if rate >= 0.75 else 1 / round(1 / rate)
    return nearest if abs(nearest - rate) <= 1e-6 * rate else float(f"{rate:.10g}")


def same_rate(one: float, other: float) -> bool:
    return abs(one - other) <= _SAME_RATE * one


def reach_seconds(length: float) -> float:
    """How far a cheap clock can put the next stamp from the end of a message this long."""
    return _MOST_JITTER_S + MOST_DRIFT * length


@dataclass(frozen=True)
class StretchState:
    gps: float
    rate: float
    count: int
    grain: int
    chunks: int
    skew: float
    overtaken: float
    tail: Floats
    samples: Floats
    observing: Mask


@dataclass(slots=True)
class Stretch:
    gps: float
    rate: float
    count: int
    """All of its samples, also those already taken."""
    grain: int
    """The length of its first chunk."""
    chunks: int = 1
    skew: float = 0.0
    """Seconds by which the sender's clock has run ahead of the count of samples."""
    overtaken: float = 0.0
    """Segments of earlier data that have arrived since it did."""
    tail: Floats = field(default_factory=lambda: np.empty(0))
    parts: list[tuple[Floats, Mask]] = field(default_factory=list)

    @classmethod
    def of(cls, gps: float, rate: float, samples: Floats, observing: bool) -> "Stretch":
        size = len(samples)
        parts = [(samples, np.full(size, observing))]
        return cls(gps, rate, size, size, tail=samples[-_TAIL:], parts=parts)

    @classmethod
    def restore(cls, saved: StretchState) -> "Stretch":
        return cls(
            saved.gps, saved.rate, saved.count, saved.grain, saved.chunks, saved.skew,
            saved.overtaken, saved.tail, [(saved.samples, saved.observing)],
        )  # fmt: skip

    def save(self) -> StretchState:
        self.parts = [joined(self.parts)]
        return StretchState(
            self.gps, self.rate, self.count, self.grain, self.chunks, self.skew,
            self.overtaken, self.tail, *self.parts[0],
        )  # fmt: skip

    @property
    def end(self) -> float:
        """By the sender's clock."""
        return self.gps + self.skew + self.count / self.rate

    def offset(self, later: "Stretch") -> float:
        """Samples from this end to that start, by the stamps."""
        return (later.gps - self.gps - self.skew) * self.rate - self.count

    def extend(self, later: "Stretch", shared: int, exact: bool) -> None:
        """Add all but the first `shared` samples of `later`."""
        if not exact:
            # Half of each error: jitter averages out, and drift is followed.
            self.skew += (self.offset(later) + shared) / self.rate / 2 + later.skew
        if shared:
            samples, observing = joined(later.parts)
            later.parts = [(samples[shared:], observing[shared:])]
        added = later.count - shared
        self.parts += later.parts
        self.tail = np.concatenate((self.tail, later.tail[-added:]))[-_TAIL:]
        self.count += added
        self.chunks += later.chunks
        self.overtaken = min(self.overtaken, later.overtaken)


def joined(parts: list[tuple[Floats, Mask]]) -> tuple[Floats, Mask]:
    if len(parts) == 1:
        return parts[0]
    if not parts:
        return np.empty(0), np.empty(0, bool)
    return np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts])


def shared_samples(first: Stretch, later: Stretch, exact: bool) -> tuple[int | None, bool]:
    """How many samples of `later` lie before the end of `first`; None if there is a hole.

    Also whether the stamps are still `exact`. While they are, they are believed to the
    sample, so that one missing sample is a gap. Once one is seen to be off, all get slack.
    """
    if not same_rate(first.rate, later.rate):
        return None, exact
    offset = first.offset(later)
    nearest = round(offset)
    on_grid = abs(offset - nearest) <= max(0.02, 2e-6 * first.rate)
    if exact and on_grid and nearest >= 0:
        return (None if nearest else 0), True
    slack = _slack(later)
    if offset > slack:
        return None, exact
    if exact and on_grid and (-nearest >= later.count or _repeats(first, later, -nearest)):
        return -nearest, True
    if offset >= -slack:
        again = nearest < 0 and _repeats(first, later, later.count)
        return (later.count if again else 0), False
    return _aligned(first, later, -nearest, slack, exact)


def _slack(later: Stretch) -> float:
    """Under half a message, or a lost one would pass for jitter."""
    jitter = min(_JITTER_SAMPLES, later.grain / 2)
    return max(_ROUNDING_S * later.rate, jitter) + _DRIFT * later.grain


def _aligned(
    first: Stretch, later: Stretch, guess: int, slack: float, exact: bool
) -> tuple[int, bool]:
    """The overlap near `guess` at which the samples themselves agree."""
    reach = min(int(slack) + 1, 256)
    if guess - reach <= later.count:
        for shift in sorted(range(-reach, reach + 1), key=abs):
            if _repeats(first, later, guess + shift):
                return guess + shift, exact and not shift
    return (max(guess, later.count) if later.count - guess < slack else guess), exact


def _repeats(first: Stretch, later: Stretch, shared: int) -> bool:
    """Whether the first `shared` samples of `later` end as `first` does."""
    if not 0 < shared <= later.count:
        return False
    later.parts = [joined(later.parts)]
    size = min(shared, len(first.tail))
    return later.parts[0][0][shared - size : shared].tobytes() == first.tail[-size:].tobytes()
