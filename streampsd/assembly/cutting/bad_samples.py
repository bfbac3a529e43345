"""Finding samples that no working sensor gives, and samples that are clipped."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from streampsd.core.arrays import Floats, Mask
from streampsd.core.saved import Key

# This is far above any reading, and low enough for sums of squares to stay finite.
_LARGEST = 1e100
# The PSD of smaller samples would lie on the floor that keeps its log finite.
_SMALLEST = 1e-110
STUCK_FACTOR = 32
"""A sensor is stuck if it repeats a value this many times longer than it usually does."""
# With at most one repeat in this many samples, nine in ten runs of equal values have length 1.
_ORDINARY_SPACING = 11
_MIN_RUNS = 8
# A sensor whose noise is under one count stays on one value and visits its two neighbours.
_QUIET_VALUES = 3
# It stays this many times longer than its mean with a probability of exp(-20), or 2e-9.
_QUIET_FACTOR = 20
_QUIET_MEMORY = 0.9
# A value is a clipping rail if it occurs this many times more often than each of the next few.
# The top of a quantised sine occurs up to 2.4 times as often as the value below it.
_PILE_FACTOR = 4
_PILE_NEIGHBOURS = 4
_MIN_VALUES = 8


@dataclass(frozen=True)
class QuietSensor:
    """How seldom a sensor moves if its noise is under one count. All zero for other sensors."""

    samples: Annotated[float, Key("samples")] = 0.0
    returns: Annotated[float, Key("rests")] = 0.0
    """Exponentially weighted counts of samples, and of returns to the most visited value."""
    repeats: Annotated[int, Key("repeats")] = 0
    """This many samples just before the next block equal `value`."""
    value: Annotated[float, Key("value")] = 0.0

    def updated(self, block: Floats) -> "QuietSensor":
        """Learn from a block. A value that is held but never returned to is ignored."""
        moves = block[1:] != block[:-1]
        if np.count_nonzero(moves) * 4 > len(block):
            return QuietSensor()
        values, visits = np.unique(block[np.r_[True, moves]], return_counts=True)
        if len(values) > _QUIET_VALUES or not np.isfinite(values).all():
            return self if len(values) <= 2 * _QUIET_VALUES else QuietSensor()
        repeats = self.repeats if block[0] == self.value else 0
        if visits.max() == 1:
            return replace(self, repeats=repeats)
        samples = _QUIET_MEMORY * self.samples + len(block) + repeats
        return QuietSensor(samples, _QUIET_MEMORY * self.returns + int(visits.max()) - 1, repeats)

    def ending_in(self, block: Floats) -> "QuietSensor":
        if not self.returns:
            return self
        last = _final_repeats(block)
        repeats = last + self.repeats * (last == len(block))
        return replace(self, repeats=repeats, value=float(block[-1]))

    def longest_repeat(self, size: int) -> int | None:
        """The run of equal samples that means stuck, if one block is too short to tell it."""
        longest = int(_QUIET_FACTOR * self.samples / self.returns) if self.returns else 0
        return longest if 2 * longest > size else None


def is_ordinary(block: Floats) -> bool:
    """Whether the block is plainly healthy, so that the dearer tests below would find nothing.

    Its values are then in range, few repeat, and none pile up at its lowest or highest value.
    """
    low, high = block.item(block.argmin()), block.item(block.argmax())
    if not (-_LARGEST <= low <= high <= _LARGEST and max(-low, high) >= _SMALLEST):
        return False
    same = block[1:] == block[:-1]
    repeats = np.count_nonzero(same)
    if repeats * _ORDINARY_SPACING > len(block) or (same[-1] and same[-2]):
        return False
    if repeats >= STUCK_FACTOR - 1 and np.count_nonzero(same[1:] & same[:-1]) >= STUCK_FACTOR - 2:
        return False
    piled = max(np.count_nonzero(block == low), np.count_nonzero(block == high))
    return int(piled) <= _PILE_FACTOR


def repeat_limit(block: Floats, previous: int) -> int:
    """How many equal samples in a row mean a stuck sensor.

    A quiet integer sensor repeats itself, so this follows the block's own usual repeats.
    A block with too few values to tell keeps the `previous` limit.
    """
    if np.count_nonzero(block[1:] == block[:-1]) * 20 < len(block):
        return STUCK_FACTOR
    lengths = _run_lengths(block)
    lengths = lengths[np.isfinite(block[np.cumsum(lengths) - 1])]
    if len(lengths) < _MIN_RUNS:
        return previous
    return STUCK_FACTOR * int(np.quantile(lengths, 0.9, method="lower"))


def with_last_repeat(samples: Floats, size: int, limit: int, final: bool) -> Floats | None:
    """The first block, and as much more as shows whether the repeat at its end will last.

    None means that more samples are needed, unless these are the `final` ones.
    """
    block = samples[:size]
    repeats = _final_repeats(block) if len(block) == size else 0
    ahead = limit - repeats
    if repeats * 8 < limit or ahead > size // 2:
        return block
    if any(rail == block[-1] for rail in _rails(block)):
        ahead = max(ahead, size // 2 - repeats)
    after = samples[size : size + max(ahead, 0)]
    moved = np.flatnonzero(after != block[-1])
    if len(moved):
        return samples[: size + moved[0]]
    return samples[: size + len(after)] if final or len(after) >= ahead else None


def find_bad(
    seen: Floats, size: int, limit: int, stuck_at: float | None, before: int, fill: float | None
) -> tuple[Mask, bool]:
    """Return a mask of the bad samples among the first `size`, and whether any are clipped.

    `limit` equal samples in a row are stuck. So are leading samples equal to `stuck_at`, the value
    at which the sensor was last stuck. `before` samples equal to the first came just before `seen`.
    """
    bad = ~(np.abs(seen) <= _LARGEST)
    if abs(seen[0]) < _SMALLEST and 0 < np.abs(seen).max() < _SMALLEST:
        bad[:] = True
    if fill is not None:
        bad |= _is_fill(seen, fill)
    repeats = np.count_nonzero(seen[1:] == seen[:-1])
    rails = _rails(seen[:size][~bad[:size]] if bad.any() else seen[:size])
    if seen[0] == stuck_at or repeats + before >= limit - 1:
        lengths = _run_lengths(seen)
        counted = np.r_[lengths[0] + before, lengths[1:]]
        stuck = counted >= limit
        values = seen[np.cumsum(lengths) - 1]
        for rail in rails:
            tops = stuck & (values == rail) & (lengths < size // 2)
            if tops.any() and (len(rails) == 2 or _is_approached(values, tops, seen[~bad])):
                stuck &= ~tops
        stuck[0] |= seen[0] == stuck_at
        bad |= np.repeat(stuck, lengths)
    return bad[:size], bool(rails)


def cause_of(bad_sample: float, fill: float | None) -> str:
    if fill is not None and _is_fill(np.array(bad_sample), fill):
        return "fill"
    if np.isnan(bad_sample):
        return "nan"
    if np.isinf(bad_sample):
        return "infinite"
    if abs(bad_sample) > _LARGEST:
        return "overflow"
    if 0 < abs(bad_sample) < _SMALLEST:
        return "underflow"
    return "stuck" if bad_sample else "zeros"


def _is_fill(samples: Floats, fill: float) -> Mask:
    """A file in single precision holds the fill value rounded."""
    with np.errstate(over="ignore"):
        return (samples == fill) | (samples == float(np.float32(fill)))


def _rails(block: Floats) -> list[float]:
    """The lowest and the highest value, where samples pile up as on a limit of the range."""
    if not len(block):
        return []
    piled = [np.count_nonzero(block == end) > _PILE_FACTOR for end in (block.min(), block.max())]
    if not any(piled):
        return []
    values, counts = np.unique(block, return_counts=True)
    if len(values) < _MIN_VALUES:
        return []
    return [
        float(values[end])
        for end, inward in ((0, counts), (-1, counts[::-1]))
        if inward[0] > _PILE_FACTOR * inward[1 : 1 + _PILE_NEIGHBOURS].max()
    ]


def _is_approached(values: Floats, tops: Mask, good: Floats) -> bool:
    """Whether the signal runs into its flat tops, where a dropout would jump to them."""
    at = np.flatnonzero(tops)
    beside = np.r_[at[at > 0] - 1, at[at < len(values) - 1] + 1]
    steps = np.nan_to_num(np.abs(values[beside] - values[at[0]]), nan=np.inf)
    return bool(np.median(steps) <= np.ptp(good) / 4)


def _final_repeats(block: Floats) -> int:
    return 1 if block[-1] != block[-2] else int(_run_lengths(block)[-1])


def _run_lengths(block: Floats) -> np.ndarray:
    return np.diff(np.flatnonzero(block[1:] != block[:-1]), prepend=-1, append=len(block) - 1)
