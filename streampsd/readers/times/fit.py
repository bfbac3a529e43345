"""The sample rate and the unbroken runs of a column of times, from a robust fit over all rows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.core.errors import InputError
from streampsd.readers.times import holes

_WINDOW = 65536
# A knot sums up this many stamps, or more if the jitter needs them.
_KNOT_STAMPS = 256
# Clocks are up to 5% off. A rate that differs by more than this, and stays so, has changed.
_RATE_CHANGE = 0.08
_UNEVEN = "its times are not evenly spaced"


class TooCoarse(InputError):
    """The stamps take too few values to give a rate."""


@dataclass
class Run:
    """A run is a series of rows with none missing between them."""

    first_row: int
    first_stamp: float
    count: int = 0
    knots: list[tuple[float, float]] = field(default_factory=list)
    """Each is a row, counted within the run, and its time after `first_stamp` without jitter."""


@dataclass(frozen=True)
class TimeFit:
    """This is the line through a column of times, with one offset for each run."""

    rate: float
    doubt: float
    """This is the relative error that rounding and jitter leave in the rate."""
    jitter: float
    tick: float
    slack: float
    runs: list[Run]

    @property
    def set_backs(self) -> int:
        """This counts the runs that begin before the one above them has ended."""
        return sum(
            later.first_stamp < run.first_stamp + run.knots[-1][1]
            for run, later in pairwise(self.runs)
        )

    def allows(self, rate: float) -> bool:
        return abs(rate / self.rate - 1) <= 2 * self.doubt + 1e-12

    def drifts(self, run: Run, rate: float) -> bool:
        """Whether the run's stamps leave a line of this rate by more than jitter explains."""
        rows, times = np.array(run.knots).T
        return bool(np.ptp(times - rows / rate) > 2 * self.slack)

    def times(self, run: Run, rate: float, rows: Floats) -> Floats:
        """The times of some of a run's rows, without jitter."""
        at, times = np.array(run.knots).T
        drifts = self.drifts(run, rate)
        rate = self.rate if drifts else rate
        lags = times - at / rate
        if drifts:
            return run.first_stamp + np.interp(rows, at, lags) + rows / rate
        # The first stamp stands unless the others show it to be wrong, so exact times stay exact.
        lag = float(np.median(lags))
        lag = max(lag, 0.0) if self.tick and lag > -self.tick else lag
        return run.first_stamp + (lag if abs(lag) > 0.5 / rate else 0.0) + rows / rate


def measure(blocks: Iterator[Floats]) -> TimeFit:
    """Times are taken in the order given. An InputError does not name the file."""
    runs: list[Run] = []
    steps, noise, largest = [], np.zeros(3), 0.0
    for rows, times, own, total in _windows(blocks):
        if len(times) < (2 if total == len(times) else 4):
            raise TooCoarse("its times barely advance, so they give no sample rate")
        try:
            found = holes.survey(rows, times)
        except holes.Uneven:
            raise InputError(f"{_UNEVEN}; resample the data first") from None
        _extend(runs, rows, times, own, found)
        steps.append(found.step)
        noise = np.maximum(noise, (found.jitter, found.tick, found.slack))
        largest = max(largest, np.abs(times).max())
        if len(runs) > 4 and len(runs) * 8 > total:
            raise InputError(f"{_UNEVEN}; resample the data first")
    for run, end in zip(runs, [run.first_row for run in runs[1:]] + [total], strict=True):
        run.count = end - run.first_row
        run.knots = run.knots or [(0.0, 0.0)]
    jitter, tick, slack = noise.tolist()
    step, scatter = _line(runs, float(np.median(steps)))
    for run in runs:
        _check_steady(run, step, 2 * jitter + tick)
    error = 5 * scatter + 2 * float(np.spacing(largest))
    # Rounding shifts all stamps alike, until a column of fixed digits loses one more.
    error += min(tick, 2 * step)
    doubt = error * math.sqrt(len(runs)) / (total * step)
    return TimeFit(1 / step, doubt, jitter, tick, slack, runs)


def roundest(rate: float, doubt: float) -> float:
    """A power of two if the doubt allows it, or else the rate or period of fewest digits."""
    candidates = [2.0 ** round(math.log2(rate))] if doubt < 0.01 else []
    for digits in range(1, 13):
        candidates += [float(f"{rate:.{digits}g}"), 1 / float(f"{1 / rate:.{digits}g}")]
    whole = [candidate for candidate in candidates if candidate == round(candidate)]
    return next((c for c in whole + candidates if abs(c / rate - 1) <= doubt + 1e-12), rate)


def _windows(blocks: Iterator[Floats]) -> Iterator[tuple[Floats, Floats, slice, int]]:
    """Distinct stamps and their first rows, the slice that is new, and the rows read so far.

    Where rows share a stamp, the first of them is the one that it times best.
    """
    rows, times, done, total = np.empty(0), np.empty(0), 0, 0
    for block in blocks:
        if not np.isfinite(block).all():
            row = total + int(np.argmin(np.isfinite(block))) + 1
            raise InputError(f"row {row} has a value but no time; mend or delete it")
        new = np.flatnonzero(np.diff(block, prepend=times[-1] if total else np.nan) != 0)
        rows, times = np.r_[rows, total + new], np.r_[times, block[new]]
        total += len(block)
        if len(times) > _WINDOW + 2 * holes.CONTEXT:
            yield rows, times, slice(done, len(times) - holes.CONTEXT), total
            kept = slice(-4 * holes.CONTEXT, None)
            rows, times, done = rows[kept], times[kept], 3 * holes.CONTEXT
    yield rows, times, slice(done, len(times)), total


def _extend(runs: list[Run], rows: Floats, times: Floats, own: slice, found: holes.Survey) -> None:
    breaks = found.breaks[(found.breaks >= own.start) & (found.breaks < own.stop)].tolist()
    for first, last in pairwise(sorted({own.start, *breaks, own.stop})):
        if not runs or first != own.start or breaks[:1] == [first]:
            runs.append(Run(int(rows[first]), float(times[first])))
        run = runs[-1]
        kept = first + np.flatnonzero(~found.stalled[first:last])
        at = rows[kept] - run.first_row
        lags = times[kept] - run.first_stamp - at * found.step
        size = max(_KNOT_STAMPS, found.width)
        count = max(len(kept) // size, min(len(kept) // 3, 8), min(len(kept), 2))
        for one, other in pairwise(np.linspace(0, len(kept), count + 1).astype(int)):
            middle = float(at[one:other].mean())
            run.knots.append((middle, middle * found.step + float(np.median(lags[one:other]))))


def _line(runs: list[Run], step: float) -> tuple[float, float]:
    """The slope that all runs' knots share, and their scatter, with wild knots left out."""
    rows, times = np.array([knot for run in runs for knot in run.knots]).T
    owner = np.repeat(np.arange(len(runs)), [len(run.knots) for run in runs])
    # Knots of short runs rest on fewer stamps.
    stamps = np.array([run.count / len(run.knots) for run in runs])[owner]
    weights = stamps = stamps / stamps.max()

    def centred(values: Floats) -> Floats:
        return values - (np.bincount(owner, weights * values) / np.bincount(owner, weights))[owner]

    for _ in range(5):
        spread, errors = centred(rows), centred(times - rows * step)
        if not spread.any():
            return step, 0.0
        correction = float(weights @ (spread * errors) / (weights @ spread**2))
        step += correction
        errors = np.abs(errors - spread * correction) * np.sqrt(stamps)
        scatter = 1.5 * float(np.median(errors[spread != 0]))
        weights = stamps * np.where(errors > 5 * scatter, 1e-9, 1.0)
    if step <= 0:
        raise InputError(f"{_UNEVEN}; resample the data first")
    return step, scatter


def _check_steady(run: Run, step: float, noise: float) -> None:
    rows, times = np.array(run.knots).T
    expected = np.diff(rows) * step
    errors = np.diff(times) - expected
    off = np.sign(errors) * (np.abs(errors) > _RATE_CHANGE * expected + noise)
    lasting = np.flatnonzero(np.abs(off[:-2] + off[1:-1] + off[2:]) == 3)
    if len(lasting):
        first, last = run.first_stamp + times[[lasting[0], lasting[-1] + 3]]
        raise InputError(
            f"{_UNEVEN} between {first:.15g} and {last:.15g}; "
            "split the file where the rate changes, or resample it"
        )
