"""The true order of messages whose timestamps jitter.

Links nearly always keep order. So the order of arrival is kept, unless messages are much longer
than the jitter and their timestamps clearly fit another order.
"""

import numpy as np

from streampsd.clock.limits import max_stamp_error
from streampsd.clock.quantiles import median
from streampsd.clock.steps import drift_and_jitter
from streampsd.core.arrays import Floats, Ints, Mask

# A stamp can tell a message's place only if the message is this many times the jitter long.
_CLEAR_JITTERS = 4.0
# Messages that overlap by this share of their length are not in their places.
_OVERLAP = 0.7


def true_order(
    stamps: Floats, lengths: Floats, end: float | None, jitter: float, farthest: float
) -> tuple[Ints, Ints]:
    """Return the indices of the messages in their true order, and those of wild messages.

    The messages follow a run that ends at `end`, and none moves by more than `farthest`. All
    arguments are in seconds.
    """
    order = np.arange(len(stamps))
    starts = stamps if end is None else np.concatenate(([end], stamps))
    if len(stamps) < 2 or (np.diff(starts) > -jitter).all() & (np.diff(stamps) >= 0).all():
        return order, order[:0]
    by_stamp = np.argsort(stamps, kind="stable")
    if end is None:
        spaces = lengths[by_stamp][:-1]
        jitter = max(jitter, drift_and_jitter(spaces, np.diff(stamps[by_stamp]) - spaces)[1])
    length = median(lengths)
    if length <= _CLEAR_JITTERS * jitter:
        return order, order[:0]
    # Each stop ends a range of messages that sorting only moves among themselves.
    stops = np.flatnonzero(np.maximum.accumulate(by_stamp) == order) + 1
    for start, stop in zip(np.r_[0, stops[:-1]], stops, strict=True):
        if stop - start > 1 and np.ptp(stamps[start:stop]) <= farthest + 2 * length:
            around = by_stamp[max(start - 1, 0) : stop + 1]
            jumps = np.diff(stamps[around]) - lengths[around][:-1]
            if start == 0 and end is not None:
                jumps = np.r_[stamps[around[0]] - end, jumps]
            offsets = np.r_[0, np.cumsum(jumps)]
            if (np.maximum.accumulate(offsets) - offsets).max() < _OVERLAP * length:
                order[start:stop] = by_stamp[start:stop]
    wild = _outliers(stamps[order], lengths[order], end)
    return order[~wild], order[wild]


def _outliers(stamps: Floats, lengths: Floats, end: float | None) -> Mask:
    """Flag each message that is far from both of its neighbours, while they touch each other."""
    ends = np.r_[np.nan if end is None else end, (stamps + lengths)[:-1]]
    nexts, half = np.r_[stamps[1:], np.nan], lengths / 2
    apart = np.minimum(np.abs(stamps - ends), np.abs(nexts - stamps - lengths)) > max_stamp_error(0)
    return apart & (np.abs(nexts - ends) < half)
