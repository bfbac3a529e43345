"""Which samples no working sensor gives."""

import numpy as np

from streampsd.core.arrays import Floats, Mask

# Far above any reading, and low enough for sums of squares to stay finite.
_LARGEST = 1e100
_STUCK_FACTOR = 32
_LEAST_RUNS = 8


def repeat_limit(block: Floats, previous: int) -> int:
    """How many equal samples in a row mean a stuck sensor.

    A quiet integer sensor repeats itself, so this follows the block's own usual repeats.
    A block with too few values to tell keeps the `previous` limit.
    """
    if np.count_nonzero(block[1:] == block[:-1]) * 20 < len(block):
        return _STUCK_FACTOR
    lengths = _run_lengths(block)
    lengths = lengths[np.isfinite(block[np.cumsum(lengths) - 1])]
    if len(lengths) < _LEAST_RUNS:
        return previous
    return _STUCK_FACTOR * int(np.quantile(lengths, 0.9, method="lower"))


def bad_samples(block: Floats, limit: int, stuck_at: float | None) -> Mask:
    """`stuck_at` is the value that the sensor was stuck at just before the block."""
    bad = ~(np.abs(block) <= _LARGEST)
    if block[0] == stuck_at or np.count_nonzero(block[1:] == block[:-1]) >= limit - 1:
        lengths = _run_lengths(block)
        stuck = lengths >= limit
        stuck[0] |= block[0] == stuck_at
        bad |= np.repeat(stuck, lengths)
    return bad


def final_repeats(block: Floats) -> int:
    """The length of the run of equal samples that ends the block."""
    return 1 if block[-1] != block[-2] else int(_run_lengths(block)[-1])


def cause_of(bad_sample: float) -> str:
    if np.isnan(bad_sample):
        return "nan"
    if np.isinf(bad_sample):
        return "infinite"
    if abs(bad_sample) > _LARGEST:
        return "overflow"
    return "stuck" if bad_sample else "zeros"


def _run_lengths(block: Floats) -> np.ndarray:
    return np.diff(np.flatnonzero(block[1:] != block[:-1]), prepend=-1, append=len(block) - 1)
