"""Apparent gaps between exact timestamps that really come from a slow sensor.

Timestamps that are rounded to whole samples look exact. If the sensor is slow, they skip a tick of
the clock now and then. One skip looks just like a gap, but skips come at even intervals.

`gaps[i]` samples seem to be missing after `counts[i]` contiguous ones. `message_size` and `segment`
are in samples too.
"""

import numpy as np

from streampsd.clock.limits import MAX_DRIFT, RESOLUTIONS
from streampsd.clock.quantiles import median
from streampsd.core.arrays import Floats

_LONGEST_MESSAGE_S = 30.0
# This many gaps in proportion to the samples between them are no coincidence.
_EVEN_GAPS = 5
# This many even intervals are needed if a skip is shorter than a message, and if it is not.
_PART_INTERVALS, _WHOLE_INTERVALS = 2, 6
# An oscillator's error, and with it the interval, changes by this fraction with its temperature.
_UNSTEADY = 0.1
SPANS_NEEDED = _WHOLE_INTERVALS + 1


def is_file(message_size: int, rate: float, segment: int) -> bool:
    """Whether so many samples at once are a file, after which a logger may really pause."""
    return message_size > max(_LONGEST_MESSAGE_S * rate, segment)


def are_dense(gaps: Floats, counts: Floats, message_size: int) -> bool:
    """Whether gaps that wait within one window are small, and in proportion to the samples."""
    if len(gaps) < 2 or gaps.min() <= 0:
        return False
    if len(gaps) > 2:
        # The first block may have begun at any point between two gaps.
        gaps, counts = gaps[1:], counts[1:]
    share = median(gaps / counts)
    # A gap after every message is off by the stamps' jitter. Others are off by up to a message.
    each = (counts == message_size).all()
    errors = np.abs(gaps - share * counts)
    even = errors <= max(1, share * message_size * (0.5 if each else 1))
    alike = np.ptp(counts) == 0 and even.all()
    # Gaps of one or two samples have a median that may be far above their mean.
    small = gaps[even].sum() <= MAX_DRIFT * counts[even].sum()
    return bool(small and (alike or even.sum() >= _EVEN_GAPS))


def are_periodic(
    gaps: Floats, counts: Floats, message_size: int, rate: float, segment: int
) -> bool:
    """Whether the latest gaps are one tick each, at even intervals, however long those are."""
    if len(gaps) < 2 or is_file(message_size, rate, segment):
        return False
    if not any(abs(gaps[-1] - tick * rate) < 0.05 for tick in RESOLUTIONS):
        return False
    whole = gaps[-1] > message_size - 0.5
    needed = _WHOLE_INTERVALS if whole else _PART_INTERVALS
    if len(gaps) <= needed or np.ptp(gaps[-needed - 1 :]) > 0.05:
        return False
    counts = counts[-needed:]
    # A logger may also drop every hundredth message, and is then more regular than an oscillator.
    if whole and np.ptp(counts) == 0 and counts[0] > 2 * segment:
        return False
    even = np.ptp(counts) <= max(message_size, _UNSTEADY * counts.min())
    return bool(even and gaps[-1] <= MAX_DRIFT * counts.max())
