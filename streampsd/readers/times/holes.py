"""Where rows are missing, judged from stamps that may be rounded, jittered or late.

A stamp's *lag* is its time less the time that the count of rows predicts. Jitter moves the lag
both ways and a late stamp raises it for a moment, but only a hole raises it for good.
"""

from dataclasses import dataclass

import numpy as np

from streampsd.core.arrays import Floats, Ints, Mask

# Stamps to a running median. Up to seven late ones in a row leave no trace in it.
_LEAST_WIDTH = 15
_MOST_WIDTH = 4095
# A logger that stalls is taken to have caught up within this many rows, or seconds.
_STALL, _STALL_S = 1024, 5.0
CONTEXT = 2 * _MOST_WIDTH
"""A hole is judged by at most this many stamps on each side."""
# Even runs of fewer rows than this, with long pauses, are batches stamped as they were written.
_LEAST_BURST = 128
# Computers' clocks tick in whole seconds, in milliseconds, or 64 times a second on Windows.
_TICKS = (1.0, 1e-3, 1 / 64)
# Jitter of 0.2 s takes a stamp back by less than this many seconds. More is a clock set back.
_SET_BACK = 1.5
# Neighbouring lags differ by about the jitter if it is their own, and by under this share if not.
_SHARED = 0.3


class Uneven(Exception):
    """The stamps have no usual step."""


@dataclass(frozen=True)
class Survey:
    """This is what a window of distinct stamps shows. All times are in the stamps' unit."""

    step: float
    breaks: Ints
    """These are the stamps that follow a hole, or a clock that was set back."""
    lasting: Floats
    """These are the lags without jitter and stalls."""
    stalled: Mask
    """These stamps are late, and say nothing about the rate."""
    width: int
    """Jitter averages out over this many stamps."""
    jitter: float
    tick: float
    """This is the stamps' resolution if it is too coarse to tell rows apart, and else 0."""
    slack: float
    """A smaller rise of the lag is no hole."""


def survey(rows: Floats, times: Floats) -> Survey:
    """Each of `times` differs from the one before, and `rows` has the first row that bears it."""
    step, reach = _usual_step(rows, times)
    shared = np.diff(rows) > 1
    if reach > 1 and not shared.any() and _are_thinned(times):
        raise Uneven
    tick = _tick(np.abs(np.diff(times)[shared])) if shared.sum() >= min(4, len(shared)) else 0.0
    lags = (times - times[0]) - (rows - rows[0]) * step
    if np.ptp(lags) < 0.1 * step:
        # Most columns are exact, and need none of the filters.
        none, level = np.empty(0, np.int64), np.zeros(len(lags))
        return Survey(step, none, level, level > 0, _LEAST_WIDTH, lags.std(), tick, 0.5 * step)
    found = _survey(rows, times, step, reach, tick)
    if _beats(rows, times, found):
        return _survey(rows, times, _step_over(rows, times, found, False), reach, 1.5 * step)
    return _survey(rows, times, _step_over(rows, times, found, True), reach, tick)


def is_tick(step: float) -> bool:
    """Whether a clock may be unable to show a smaller step than this."""
    return any(abs(step / tick - 1) < 0.01 for tick in _TICKS)


def _tick(advances: Floats) -> float:
    """The usual advance from a shared stamp. There is none if jitter made them equal by chance."""
    usual = float(np.quantile(advances, 0.5, method="lower"))
    return usual if np.mean(np.abs(advances - usual) < 0.1 * usual) >= 0.5 else 0.0


def _slopes(rows: Floats, times: Floats, reach: int) -> Floats:
    return (times[reach:] - times[:-reach]) / (rows[reach:] - rows[:-reach])


def _usual_step(rows: Floats, times: Floats) -> tuple[float, int]:
    """The time from row to row, over the fewest stamps at which most measures of it agree."""
    reach = max(min(4 * _batch(np.diff(times)), len(times) // 4), 1)
    while True:
        slopes = _slopes(rows, times, reach)
        usual = float(np.quantile(slopes, 0.5, method="lower"))
        errors = np.abs(slopes - usual)
        if usual > 0 and np.mean(errors <= 0.15 * usual) >= 0.7:
            spans = (rows[reach:] - rows[:-reach]) * (errors <= 0.4 * usual)
            return float(np.average(slopes, weights=spans)), reach
        reach *= 2
        if reach > len(times) // 4:
            raise Uneven


def _are_thinned(times: Floats) -> bool:
    """Whether these are exact stamps with many rows missing at random, which is no jitter.

    Rounded stamps lie on a grid too, but they do not stray from a line by several of its steps.
    """
    steps = np.diff(times)
    if (
        steps.min() < 0.3 * np.median(steps)
        or np.abs((steps / steps.min() + 0.5) % 1 - 0.5).max() > 0.05
    ):
        return False
    reach = min(64, len(times) // 2)
    return bool(np.ptp(np.quantile(times[reach:] - times[:-reach], [0.2, 0.8])) > 2.5 * steps.min())


def _batch(steps: Floats) -> int:
    """How many rows are written at a time, if most of the time passes between such batches."""
    usual = np.median(steps)
    pauses = np.flatnonzero(steps > 2 * usual + np.mean(steps))
    if len(pauses) < 8 or np.sort(steps[pauses])[:-2].sum() < usual * len(steps):
        return 0
    size = int(np.median(np.diff(pauses)))
    even = np.mean(np.abs(steps - usual) <= 0.02 * usual) > 0.7
    busy = usual * size > 0.05 * np.median(steps[pauses])
    return 0 if even and (busy or size >= _LEAST_BURST) else size


def _step_over(rows: Floats, times: Floats, found: Survey, skip_all: bool) -> float:
    """The step again, over long spans with no break. A beat's breaks are no reason to skip one."""
    sizes = np.diff(times)[found.breaks - 1] / found.step
    breaks = found.breaks if skip_all else found.breaks[np.abs(sizes - 2) > 0.5]
    runs = np.searchsorted(breaks, np.arange(len(times)), side="right")
    # A sixth of a run is long against jitter, yet few such spans cross a hole that was missed.
    reach = int(np.bincount(runs).max()) // 6
    if not reach:
        return found.step
    slopes = _slopes(rows, found.lasting, reach)[runs[reach:] == runs[:-reach]]
    step = found.step + float(np.median(slopes))
    return step if step > 0 else found.step


def _survey(rows: Floats, times: Floats, step: float, reach: int, tick: float) -> Survey:
    lags = (times - times[0]) - (rows - rows[0]) * step
    width = _width(lags, step, reach)
    backs = _set_backs(times, step)
    # The filters must not see across a set-back, so the lag is joined up there.
    joins = np.zeros(len(lags))
    joins[backs] = lags[backs] - lags[backs - 1]
    lags -= np.cumsum(joins)
    level = _running_median(lags, width)
    jitter = float(np.quantile(np.abs(lags - level), 0.7))
    # Holes only raise the level, so its falls show how far noise moves it.
    span = max(min(2 * width, len(lags) // 4), 1)
    falls = -float(np.quantile(level[span:] - level[:-span], 0.1))
    slack = max(0.5 * step, 0.9 * tick, 3.5 * falls, 8 * jitter / np.sqrt(width))
    if np.median(np.abs(np.diff(lags))) < _SHARED * jitter:
        # Rows that share their jitter average out far less than their number promises.
        slack = max(slack, 4 * jitter)
    # Late stamps just before a hole would drag the median up ahead of it.
    floor = _without_peaks(lags, width)
    punctual = np.where(lags - floor > slack + 8 * jitter, floor, lags)
    stall = int(max(_STALL * step, _STALL_S) / max(step, tick))
    stall = min(max(stall, 2 * width), CONTEXT)
    lasting = _without_peaks(_running_median(punctual, width), stall)
    breaks = _rises(punctual, lasting, width, slack, jitter)
    if tick:
        # A run's first stamp may stand for only the end of a tick, so the next one is a rise.
        follows = np.isin(breaks - 1, np.r_[0, breaks, backs])
        breaks = breaks[~follows | (lasting[breaks] - lasting[breaks - 1] > tick)]
    stalled = lags - lasting > 0.5 * step + tick + 6 * np.median(np.abs(lags - lasting))
    if stalled.any():
        # Nothing follows the last stamps to show that they are only late, as others are.
        breaks = breaks[breaks < len(lags) - 2]
    return Survey(step, np.union1d(breaks, backs), lasting, stalled, width, jitter, tick, slack)


def _width(lags: Floats, step: float, reach: int) -> int:
    """Wide enough to span several messages, where all rows of a message share their jitter."""
    falls = np.flatnonzero(np.diff(lags) < -0.25 * step)
    message = int(np.median(np.diff(falls))) if len(falls) >= 8 else 0
    width = min(max(4 * reach, 8 * message), len(lags) // 4, _MOST_WIDTH)
    return max(width, _LEAST_WIDTH) | 1


def _set_backs(times: Floats, step: float) -> Ints:
    """The stamps at which time goes back and stays there."""
    far = max(_SET_BACK, 3 * step)
    backs = []
    for at in np.flatnonzero(np.diff(times) < -far) + 1:
        before, after = times[max(at - 5, 0) : at], times[at : at + 5]
        if len(before) == len(after) == 5 and after.max() < before.min() + 10 * step - far:
            backs.append(at)
    return np.array(backs, np.int64)


def _running_median(lags: Floats, width: int) -> Floats:
    """The lags without their jitter. Unlike a mean, this keeps a hole's edge sharp."""
    from scipy.ndimage import median_filter

    return median_filter(np.pad(lags, width, "edge"), width)[width:-width]


def _without_peaks(lags: Floats, width: int) -> Floats:
    """The lags without any rise that is undone within `width` stamps."""
    from scipy.ndimage import grey_opening

    return grey_opening(np.pad(lags, width, "edge"), width | 1)[width:-width]


def _rises(lags: Floats, lasting: Floats, width: int, slack: float, jitter: float) -> Ints:
    """The stamps at which the lag rises for good: at once, or blurred by jitter."""
    sharp = np.flatnonzero(np.diff(lasting) > max(slack, 5 * jitter)) + 1
    half = width // 2
    risen = np.zeros(len(lags), bool)
    risen[width:-width] = (lasting[2 * half :] - lasting[: -2 * half])[half + 1 : -half - 1] > slack
    blurred = []
    for first, last in np.flatnonzero(np.diff(risen, prepend=False)).reshape(-1, 2):
        if not np.any((sharp >= first - width) & (sharp <= last + width)):
            near = lags[first - half : last + half]
            blurred.append(first - half + 1 + np.argmin(np.cumsum(near - near.mean())[:-1]))
    return np.union1d(sharp, blurred).astype(np.int64)


def _beats(rows: Floats, times: Floats, found: Survey) -> bool:
    """Whether the breaks are a clock that skips a tick because the rows are a little slower."""
    sizes = np.diff(times)[found.breaks - 1] / found.step
    spacings = np.diff(rows[found.breaks[np.abs(sizes - 2) <= 0.5]])
    if len(spacings) < 3 or not is_tick(found.step):
        return False
    usual = np.median(spacings)
    regular = np.mean(np.abs(spacings - usual) <= 0.2 * usual + 1) >= 0.75
    return bool(regular and usual * (len(spacings) + 2) > 0.7 * (rows[-1] - rows[0]))
