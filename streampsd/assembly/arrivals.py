"""The true order of messages whose stamps jitter.

Links keep order far more often than not, so the order of arrival stands unless messages are
much longer than the jitter and their stamps fit another order cleanly.
"""

import numpy as np

from streampsd.assembly.line import usual_jump
from streampsd.assembly.ranks import median
from streampsd.assembly.stretch import reach_seconds
from streampsd.core.arrays import Floats, Ints, Mask

# A stamp can tell a message's place only if the message is this many times the jitter long.
_CLEAR_JITTERS = 4.0
# Messages that overlap by this share of their length are not in their places.
_OVERLAP = 0.7


def true_order(
    stamps: Floats, lengths: Floats, end: float | None, jitter: float, farthest: float
) -> tuple[Ints, Ints]:
    """Gives the places of the messages that belong, in order, and the places of intruders.

    The messages follow a run that ends at `end`. None moves by more than `farthest` seconds.
    """
    order = np.arange(len(stamps))
    starts = stamps if end is None else np.concatenate(([end], stamps))
    if len(stamps) < 2 or (np.diff(starts) > -jitter).all() & (np.diff(stamps) >= 0).all():
        return order, order[:0]
    by_stamp = np.argsort(stamps, kind="stable")
    if end is None:
        spaces = lengths[by_stamp][:-1]
        jitter = max(jitter, usual_jump(spaces, np.diff(stamps[by_stamp]) - spaces)[1])
    length = median(lengths)
    if length <= _CLEAR_JITTERS * jitter:
        return order, order[:0]
    # A block is a range of messages that sorting only moves among themselves.
    stops = np.flatnonzero(np.maximum.accumulate(by_stamp) == order) + 1
    for start, stop in zip(np.r_[0, stops[:-1]], stops, strict=True):
        if stop - start > 1 and np.ptp(stamps[start:stop]) <= farthest + 2 * length:
            around = by_stamp[max(start - 1, 0) : stop + 1]
            jumps = np.diff(stamps[around]) - lengths[around][:-1]
            if start == 0 and end is not None:
                jumps = np.r_[stamps[around[0]] - end, jumps]
            lateness = np.r_[0, np.cumsum(jumps)]
            if (np.maximum.accumulate(lateness) - lateness).max() < _OVERLAP * length:
                order[start:stop] = by_stamp[start:stop]
    intrudes = _intruders(stamps[order], lengths[order], end)
    return order[~intrudes], order[intrudes]


def _intruders(stamps: Floats, lengths: Floats, end: float | None) -> Mask:
    """An intruder is far from both of its neighbours, and they touch each other."""
    ends = np.r_[np.nan if end is None else end, (stamps + lengths)[:-1]]
    nexts, half = np.r_[stamps[1:], np.nan], lengths / 2
    apart = np.minimum(np.abs(stamps - ends), np.abs(nexts - stamps - lengths)) > reach_seconds(0)
    return apart & (np.abs(nexts - ends) < half)
