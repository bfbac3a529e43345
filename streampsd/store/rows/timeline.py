"""The rows of a monitor's groups along one axis of time, however its clock has jumped."""

import heapq
import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.store.rows.group_reader import GroupReader


def in_time_order(groups: Sequence[GroupReader]) -> list[GroupReader]:
    """Give runs of rows (pieces) that follow each other in time. Usually each is a whole group.

    Where a clock that was set back gave two rows one time, only the later written is in a piece.
    """
    waiting: list[tuple[float, int, GroupReader]] = []

    def wait(number: int, piece: GroupReader, first: int) -> None:
        if first < piece.rows:
            heapq.heappush(waiting, (piece.gps_start(first), number, replace(piece, first=first)))

    for number, piece in enumerate(piece for group in groups for piece in group.rising_pieces()):
        wait(number, piece, piece.first)
    ordered = []
    while waiting:
        _, number, piece = heapq.heappop(waiting)
        cut = _mostly_before(piece, waiting[0][0] if waiting else math.inf)
        if cut > piece.first:
            ordered.append(replace(piece, rows=cut))
            wait(number, piece, cut)
        else:
            overlapping = dict([(number, piece), heapq.heappop(waiting)[1:]])
            older, newer = overlapping[min(overlapping)], overlapping[max(overlapping)]
            wait(max(overlapping), newer, newer.first)
            hidden = _mostly_before(older, _first_gap(newer))
            wait(min(overlapping), older, max(hidden, older.first + 1))
    return ordered


def broken_at_gaps(times: Floats, spacing: float, *curves: Floats) -> list[Floats]:
    """Give the times and the curves, each as (time, ...), with a point of NaN added in each gap."""
    gaps = np.flatnonzero(np.diff(times) > 1.5 * spacing) + 1
    broken = (np.insert(curve, gaps, np.nan, axis=0) for curve in curves)
    return [np.insert(times, gaps, times[gaps]), *broken]


def _mostly_before(piece: GroupReader, gps: float) -> int:
    """The first row whose middle lies after the time."""
    return piece.started_by(gps - piece.duration / 2)


def _first_gap(piece: GroupReader) -> float:
    """The time at which the piece's rows stop following each other without a break."""
    start = piece.gps_start(piece.first)

    def late(row: int) -> bool:
        return piece.gps_start(row) > start + (row - piece.first + 0.5) * piece.duration

    stop = bisect_left(range(piece.rows), True, piece.first, key=late)
    return piece.gps_start(stop - 1) + piece.duration
