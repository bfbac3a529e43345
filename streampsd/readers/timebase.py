"""The sample rate and the unbroken runs of a column of rounded times."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.core.errors import InputError


class OutOfOrder(Exception):
    pass


@dataclass
class Run:
    start: float
    last: float
    count: int


@dataclass(frozen=True)
class Timebase:
    rate: float
    doubt: float
    """The relative error that rounding of the times leaves in the rate."""
    runs: list[Run]

    @property
    def counts_rows(self) -> bool:
        """Whether the times may be just row numbers."""
        return self.rate == 1 and self.runs[0].start in (0, 1)

    def allows(self, rate: float) -> bool:
        return abs(rate / self.rate - 1) <= 2 * self.doubt


def measure(path: Path, blocks: Iterator[Floats]) -> Timebase:
    """Raises OutOfOrder if a time is earlier than the one before it."""
    runs: list[Run] = []
    longest = step = scatter = 0.0
    for times in blocks:
        if not np.isfinite(times).all():
            raise InputError(f"{path}: a row has a value but no time")
        steps = np.diff(times, prepend=runs[-1].last if runs else times[0])
        if (steps < 0).any():
            raise OutOfOrder
        if not runs:
            longest, step = _usual_steps(path, steps[1:])
            runs.append(Run(float(times[0]), 0.0, 0))
        for number, part in enumerate(np.split(times, np.flatnonzero(steps > longest))):
            if number:
                runs.append(Run(float(part[0]), 0.0, 0))
            if len(part):
                runs[-1].last, runs[-1].count = float(part[-1]), runs[-1].count + len(part)
                scatter = max(scatter, _scatter(path, part, step, longest))
        if len(runs) > 4 and len(runs) * 8 > sum(run.count for run in runs):
            raise InputError(f"{path}: its times are not evenly spaced; resample the data first")
    span = sum(run.last - run.start for run in runs)
    rate = sum(run.count - 1 for run in runs) / span
    doubt = (scatter + 2 * float(np.spacing(abs(runs[-1].last)))) * math.sqrt(len(runs)) / span
    return Timebase(_roundest(rate, doubt), doubt, runs)


def _usual_steps(path: Path, steps: Floats) -> tuple[float, float]:
    """The longest step that is no gap, and the mean of those."""
    moving = steps[steps > 0]
    if not len(moving):
        raise InputError(f"{path}: its times do not advance, so they give no sample rate")
    longest = 1.5 * float(np.quantile(moving, 0.85, method="lower"))
    if 0 < (len(steps) - len(moving)) * 50 <= len(steps):
        raise InputError(f"{path}: two rows have the same time and different values")
    return longest, float(steps[steps <= longest].mean())


def _scatter(path: Path, times: Floats, step: float, longest: float) -> float:
    """The spread of a run's times about a straight line."""
    if len(times) < 3:
        return 0.0
    span = times[-1] - times[0]
    errors = times - np.linspace(times[0], times[-1], len(times))
    expected = step * (len(times) - 1)
    if np.ptp(errors) > 4 * longest or abs(span - expected) > 4 * longest + 0.02 * expected:
        raise InputError(
            f"{path}: its times are not evenly spaced between {times[0]:.15g} and "
            f"{times[-1]:.15g}; split the file where the rate changes, or resample it"
        )
    return float(np.ptp(errors))


def _roundest(rate: float, doubt: float) -> float:
    """A power of two if the times allow it, or else the rate or period of fewest digits."""
    candidates = [2.0 ** round(math.log2(rate))] if doubt < 0.01 else []
    for digits in range(1, 13):
        candidates += [float(f"{rate:.{digits}g}"), 1 / float(f"{1 / rate:.{digits}g}")]
    whole = [candidate for candidate in candidates if candidate == round(candidate)]
    return next((c for c in whole + candidates if abs(c / rate - 1) <= doubt + 1e-12), rate)
