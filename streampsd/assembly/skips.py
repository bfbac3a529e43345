"""Holes between exact stamps that are really a slow clock.

Stamps that are rounded to whole samples look exact. If the sensor is slow, they skip a tick
whenever it has lost one. A single skip is just like a hole, but skips come at even intervals.

Here `holes[i]` samples are missing after a stretch of `counts[i]`, in messages of `grain` samples.
"""

import numpy as np

from streampsd.assembly.ranks import median
from streampsd.assembly.stretch import MOST_DRIFT
from streampsd.core.arrays import Floats

_LONGEST_MESSAGE_S = 30.0
# Stamps are rounded to one of these, in seconds.
_TICKS = (1.0, 0.1, 0.01, 0.001)
# So many holes in proportion to the messages between them are no chance,
_EVEN_HOLES = 5
# and so many even intervals, between skips that are less than a message or may be a lost one.
_PART_INTERVALS, _WHOLE_INTERVALS = 2, 6
# An oscillator's error, and with it the interval, changes by this share with its temperature.
_UNSTEADY = 0.1
REMEMBERED = _WHOLE_INTERVALS + 1
"""No more stretches than this are needed."""


def is_file(grain: int, rate: float, segment: int) -> bool:
    """Whether so many samples at once are a file, after which a logger may really pause."""
    return grain > max(_LONGEST_MESSAGE_S * rate, segment)


def are_dense(holes: Floats, counts: Floats, grain: int) -> bool:
    """Whether holes that wait within one window are small, and in proportion to the samples."""
    if len(holes) < 2 or holes.min() <= 0:
        return False
    if len(holes) > 2:
        # The first stretch may have begun at any point between two holes.
        holes, counts = holes[1:], counts[1:]
    share = median(holes / counts)
    # A hole after every message is off by the stamps' jitter. Others are off by up to a message.
    each = (counts == grain).all()
    errors = np.abs(holes - share * counts)
    even = errors <= max(1, share * grain * (0.5 if each else 1))
    alike = np.ptp(counts) == 0 and even.all()
    # Holes of one or two samples have a median that may be far above their mean.
    small = holes[even].sum() <= MOST_DRIFT * counts[even].sum()
    return bool(small and (alike or even.sum() >= _EVEN_HOLES))


def beat(holes: Floats, counts: Floats, grain: int, rate: float, segment: int) -> bool:
    """Whether the latest holes are one tick each, at even intervals, however long those are."""
    if len(holes) < 2 or is_file(grain, rate, segment):
        return False
    if not any(abs(holes[-1] - tick * rate) < 0.05 for tick in _TICKS):
        return False
    whole = holes[-1] > grain - 0.5
    needed = _WHOLE_INTERVALS if whole else _PART_INTERVALS
    if len(holes) <= needed or np.ptp(holes[-needed - 1 :]) > 0.05:
        return False
    counts = counts[-needed:]
    # A logger may also drop every hundredth message, and is then more regular than an oscillator.
    if whole and np.ptp(counts) == 0 and counts[0] > 2 * segment:
        return False
    even = np.ptp(counts) <= max(grain, _UNSTEADY * counts.min())
    return bool(even and holes[-1] <= MOST_DRIFT * counts.max())
