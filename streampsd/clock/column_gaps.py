"""Gaps in a file's column of timestamps, which may be rounded, jittered or late.

A stamp's offset is its time minus the time that the count of rows predicts. Jitter moves the offset
both ways, and a late stamp raises it briefly. Only a gap raises it permanently. A file has stamps
on both sides of each row, so a running median and a morphological opening can separate the three.
"""

from dataclasses import dataclass

import numpy as np

from streampsd.clock.limits import MAX_JITTER_S, may_be_resolution
from streampsd.core.arrays import Floats, Ints, Mask

# The width of the running median, in stamps. At 15, seven late ones in a row leave no trace.
_MIN_WIDTH, _MAX_WIDTH = 15, 4095
# A logger that stalls is taken to have caught up within this many rows, or seconds.
_STALL, _STALL_S = 1024, 5.0
CONTEXT = 2 * _MAX_WIDTH
"""At most this many stamps on each side decide whether there is a gap."""
# Even runs of fewer rows than this, with long pauses, are batches stamped as they were written.
_MIN_BURST = 128
# Neighbouring rows share their jitter if their offsets differ by less than this fraction of it.
_SHARED_JITTER = 0.3


class Uneven(Exception):
    """The stamps have no typical spacing."""


@dataclass(frozen=True)
class WindowFit:
    """What one window of distinct stamps shows. All times are in the stamps' unit."""

    period: float
    """The time from one row to the next."""
    breaks: Ints
    """The indices of the stamps that follow a gap, or a clock that was set back."""
    smoothed: Floats
    """The offsets, with jitter and stalls filtered out."""
    late: Mask
    """The stamps that are late, and so say nothing about the rate."""
    width: int
    """Jitter averages out over this many stamps."""
    jitter: float
    resolution: float
    """The unit of the stamps if several rows share one, and otherwise 0."""
    min_gap: float
    """A smaller rise of the offset is no gap."""


def fit_window(rows: Floats, times: Floats) -> WindowFit:
    """`times` holds each stamp once, and `rows` the number of the first row that has it."""
    period, stride = _typical_period(rows, times)
    shared = np.diff(rows) > 1
    if stride > 1 and not shared.any() and _has_random_losses(times):
        raise Uneven
    resolution = (
        _resolution(np.abs(np.diff(times)[shared])) if shared.sum() >= min(4, len(shared)) else 0.0
    )
    offsets = (times - times[0]) - (rows - rows[0]) * period
    if np.ptp(offsets) < 0.1 * period:
        # Most columns are exact, and need none of the filters.
        none, level = np.empty(0, np.int64), np.zeros(len(offsets))
        return WindowFit(
            period, none, level, level > 0, _MIN_WIDTH, offsets.std(), resolution, 0.5 * period
        )
    found = _find_breaks(rows, times, period, stride, resolution)
    if _is_slow_clock(rows, times, found):
        return _find_breaks(
            rows, times, _refined_period(rows, times, found, False), stride, 1.5 * period
        )
    return _find_breaks(rows, times, _refined_period(rows, times, found, True), stride, resolution)


def _resolution(advances: Floats) -> float:
    """The typical advance after a shared stamp, or 0 if stamps are equal only by chance."""
    usual = float(np.quantile(advances, 0.5, method="lower"))
    return usual if np.mean(np.abs(advances - usual) < 0.1 * usual) >= 0.5 else 0.0


def _slopes(rows: Floats, times: Floats, stride: int) -> Floats:
    return (times[stride:] - times[:-stride]) / (rows[stride:] - rows[:-stride])


def _typical_period(rows: Floats, times: Floats) -> tuple[float, int]:
    """The time from row to row, and the shortest stride in stamps at which its estimates agree."""
    stride = max(min(4 * _batch_size(np.diff(times)), len(times) // 4), 1)
    while True:
        slopes = _slopes(rows, times, stride)
        usual = float(np.quantile(slopes, 0.5, method="lower"))
        errors = np.abs(slopes - usual)
        if usual > 0 and np.mean(errors <= 0.15 * usual) >= 0.7:
            spans = (rows[stride:] - rows[:-stride]) * (errors <= 0.4 * usual)
            return float(np.average(slopes, weights=spans)), stride
        stride *= 2
        if stride > len(times) // 4:
            raise Uneven


def _has_random_losses(times: Floats) -> bool:
    """Whether these are exact stamps with many rows missing at random, rather than jittered ones.

    Rounded stamps lie on a grid too, but they stay within a grid step or two of a straight line.
    """
    steps = np.diff(times)
    if (
        steps.min() < 0.3 * np.median(steps)
        or np.abs((steps / steps.min() + 0.5) % 1 - 0.5).max() > 0.05
    ):
        return False
    stride = min(64, len(times) // 2)
    return bool(
        np.ptp(np.quantile(times[stride:] - times[:-stride], [0.2, 0.8])) > 2.5 * steps.min()
    )


def _batch_size(steps: Floats) -> int:
    """How many rows are written at a time, if most of the time passes between such batches."""
    usual = np.median(steps)
    pauses = np.flatnonzero(steps > 2 * usual + np.mean(steps))
    if len(pauses) < 8 or np.sort(steps[pauses])[:-2].sum() < usual * len(steps):
        return 0
    size = int(np.median(np.diff(pauses)))
    even = np.mean(np.abs(steps - usual) <= 0.02 * usual) > 0.7
    busy = usual * size > 0.05 * np.median(steps[pauses])
    return 0 if even and (busy or size >= _MIN_BURST) else size


def _refined_period(rows: Floats, times: Floats, found: WindowFit, skip_all: bool) -> float:
    """The period from long spans with no break. Unless `skip_all`, one missing tick is no break."""
    sizes = np.diff(times)[found.breaks - 1] / found.period
    breaks = found.breaks if skip_all else found.breaks[np.abs(sizes - 2) > 0.5]
    runs = np.searchsorted(breaks, np.arange(len(times)), side="right")
    # A sixth of a run is long against jitter, yet few such spans cross a gap that was missed.
    stride = int(np.bincount(runs).max()) // 6
    if not stride:
        return found.period
    slopes = _slopes(rows, found.smoothed, stride)[runs[stride:] == runs[:-stride]]
    period = found.period + float(np.median(slopes))
    return period if period > 0 else found.period


def _find_breaks(
    rows: Floats, times: Floats, period: float, stride: int, resolution: float
) -> WindowFit:
    offsets = (times - times[0]) - (rows - rows[0]) * period
    width = _median_width(offsets, period, stride)
    backs = _set_backs(times, period)
    # The filters must not see across a set-back, so the offset is joined up there.
    joins = np.zeros(len(offsets))
    joins[backs] = offsets[backs] - offsets[backs - 1]
    offsets -= np.cumsum(joins)
    level = _running_median(offsets, width)
    jitter = float(np.quantile(np.abs(offsets - level), 0.7))
    # Gaps only raise the level, so its falls show how far noise moves it.
    span = max(min(2 * width, len(offsets) // 4), 1)
    falls = -float(np.quantile(level[span:] - level[:-span], 0.1))
    min_gap = max(0.5 * period, 0.9 * resolution, 3.5 * falls, 8 * jitter / np.sqrt(width))
    if np.median(np.abs(np.diff(offsets))) < _SHARED_JITTER * jitter:
        # Jitter that is shared by many rows averages out slowly.
        min_gap = max(min_gap, 4 * jitter)
    # Late stamps just before a gap would drag the median up ahead of it.
    floor = _without_peaks(offsets, width)
    on_time = np.where(offsets - floor > min_gap + 8 * jitter, floor, offsets)
    stall = int(max(_STALL * period, _STALL_S) / max(period, resolution))
    stall = min(max(stall, 2 * width), CONTEXT)
    smoothed = _without_peaks(_running_median(on_time, width), stall)
    breaks = _rises(on_time, smoothed, width, min_gap, jitter)
    if resolution:
        # A run's first stamp may stand for only the end of a tick, so the next one can rise.
        follows = np.isin(breaks - 1, np.r_[0, breaks, backs])
        breaks = breaks[~follows | (smoothed[breaks] - smoothed[breaks - 1] > resolution)]
    late = offsets - smoothed > 0.5 * period + resolution + 6 * np.median(
        np.abs(offsets - smoothed)
    )
    if late.any():
        # This logger is sometimes late, so a rise in the last two stamps proves no gap.
        breaks = breaks[breaks < len(offsets) - 2]
    return WindowFit(
        period, np.union1d(breaks, backs), smoothed, late, width, jitter, resolution, min_gap
    )


def _median_width(offsets: Floats, period: float, stride: int) -> int:
    """A width that spans several messages, since all rows of a message share their jitter."""
    falls = np.flatnonzero(np.diff(offsets) < -0.25 * period)
    message = int(np.median(np.diff(falls))) if len(falls) >= 8 else 0
    width = min(max(4 * stride, 8 * message), len(offsets) // 4, _MAX_WIDTH)
    return max(width, _MIN_WIDTH) | 1


def _set_backs(times: Floats, period: float) -> Ints:
    """The stamps at which time goes back and stays there."""
    far = max(MAX_JITTER_S, 3 * period)
    backs = []
    for at in np.flatnonzero(np.diff(times) < -far) + 1:
        before, after = times[max(at - 5, 0) : at], times[at : at + 5]
        if len(before) == len(after) == 5 and after.max() < before.min() + 10 * period - far:
            backs.append(at)
    return np.array(backs, np.int64)


def _running_median(offsets: Floats, width: int) -> Floats:
    """The offsets without their jitter. Unlike a mean, this keeps a gap's edge sharp."""
    from scipy.ndimage import median_filter

    return median_filter(np.pad(offsets, width, "edge"), width)[width:-width]


def _without_peaks(offsets: Floats, width: int) -> Floats:
    """The offsets without any rise that is undone within `width` stamps."""
    from scipy.ndimage import grey_opening

    return grey_opening(np.pad(offsets, width, "edge"), width | 1)[width:-width]


def _rises(offsets: Floats, smoothed: Floats, width: int, min_gap: float, jitter: float) -> Ints:
    """The indices at which the offset rises permanently, either sharply or blurred by jitter."""
    sharp = np.flatnonzero(np.diff(smoothed) > max(min_gap, 5 * jitter)) + 1
    half = width // 2
    risen = np.zeros(len(offsets), bool)
    risen[width:-width] = (smoothed[2 * half :] - smoothed[: -2 * half])[
        half + 1 : -half - 1
    ] > min_gap
    blurred = []
    for first, last in np.flatnonzero(np.diff(risen, prepend=False)).reshape(-1, 2):
        if not np.any((sharp >= first - width) & (sharp <= last + width)):
            near = offsets[first - half : last + half]
            blurred.append(first - half + 1 + np.argmin(np.cumsum(near - near.mean())[:-1]))
    return np.union1d(sharp, blurred).astype(np.int64)


def _is_slow_clock(rows: Floats, times: Floats, found: WindowFit) -> bool:
    """Whether the breaks are evenly spaced skips of one tick, as a slightly slow sensor makes."""
    sizes = np.diff(times)[found.breaks - 1] / found.period
    spacings = np.diff(rows[found.breaks[np.abs(sizes - 2) <= 0.5]])
    if len(spacings) < 3 or not may_be_resolution(found.period):
        return False
    usual = np.median(spacings)
    regular = np.mean(np.abs(spacings - usual) <= 0.2 * usual + 1) >= 0.75
    return bool(regular and usual * (len(spacings) + 2) > 0.7 * (rows[-1] - rows[0]))
