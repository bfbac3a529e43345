"""The steps that have been reported and not yet undone, and the test for their end."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean, median
from typing import Annotated

import numpy as np

from streampsd.changes.steps import model
from streampsd.changes.steps.measure import Spectrogram, Step
from streampsd.core.arrays import Singles
from streampsd.core.saved import Key

_TIMING_HALVES = 8


@dataclass(frozen=True)
class LastingStep:
    """A step that is about to be reported, with what the search knew of it."""

    step: Step
    probability: float
    before: slice
    """The half segments that give the level before it."""
    span: int
    """The number of half segments after it that its evidence rests on."""
    deviation: float
    """The standard deviation of a shift of that span under wander."""

    @property
    def significance(self) -> float:
        return abs(self.step.log_ratio) / self.deviation


@dataclass(frozen=True)
class OpenStep:
    id: Annotated[str, Key("id")]
    """The subject of its alarm."""
    step: Annotated[Step, Key("step")]
    usual_per_day: Annotated[float, Key("usual_per_day")]
    before: Annotated[Singles, Key("before")]
    """(cell,): the log power before it."""
    span: Annotated[int, Key("span")]
    """The number of half segments that are averaged to tell whether it is undone."""
    deviation: Annotated[float, Key("deviation")]
    """The standard deviation of its shift under wander."""
    tolerance: Annotated[float, Key("tolerance")]
    """It is undone when the log power is this near to what it was before."""

    @classmethod
    def of(
        cls, id: str, change: LastingStep, usual_per_day: float, spectra: Spectrogram
    ) -> "OpenStep":
        size = abs(change.step.log_ratio)
        near = max(model.UNDONE_DEVIATIONS * change.deviation, min(size / 4, model.UNDONE_WITHIN))
        # Noise averages down as the root of the span.
        needed = change.span * (model.CLEAR_DEVIATIONS * change.deviation / size) ** 2
        span = int(np.clip(math.ceil(needed), model.LASTING, change.span))
        before = spectra.mean(change.before).astype(np.float32)
        return cls(
            id, change.step, usual_per_day, before, span, change.deviation, min(size / 2, near)
        )

    @property
    def cells(self) -> slice:
        return self.step.cells

    def earlier(self, seconds: float) -> "OpenStep":
        """After the clock was set back by so much."""
        times = {key: getattr(self.step, key) - seconds for key in ("gps", "gps_low", "gps_high")}
        return replace(self, step=replace(self.step, **times))

    def is_opposed_by(self, shift: float) -> bool:
        return shift * self.step.log_ratio < 0

    def is_undone_by(self, cells: slice, shift: float, spectra: Spectrogram) -> bool:
        """Whether a shift of these cells opposes it, and most of their weight lies in its band."""
        return self.is_opposed_by(shift) and _share(cells, self.step.cells, spectra) > 0.5

    def is_undone(self, spectra: Spectrogram, newest: bool) -> bool:
        """Whether the level is back. The `newest` step may also have gone past the old level."""
        if len(spectra.log_power) < self.span or not spectra.bands.cell_weights[self.cells].any():
            return False
        left = spectra.level(self.cells, self.before)[-self.span :].tolist()
        measures, sign = (fmean(left), median(left), left[-1] / 2), np.sign(self.step.log_ratio)
        return all((each * sign if newest else abs(each)) < self.tolerance for each in measures)

    def step_back(self, spectra: Spectrogram) -> Step:
        """The step by which it was undone. A gradual return is timed by its last part."""
        cells, count = self.step.cells, len(spectra.log_power)
        away = spectra.level(cells, self.before) / self.step.log_ratio
        if count < 3 or away.max() < 0.5 * self.tolerance / abs(self.step.log_ratio):
            # It was back before the window began.
            low, high = self.step.gps_high, max(float(spectra.window.times[0]), self.step.gps_high)
            return Step(high, low, high, cells.start, cells.stop, -self.step.log_ratio)
        # The change point is where the half segments before it lie beyond the tolerance, and those
        # after within.
        beyond = np.abs(away) - self.tolerance / abs(self.step.log_ratio)
        point = int(np.clip(np.argmax(np.cumsum(beyond)), 1, count - 2))
        before = slice(max(point - _TIMING_HALVES, 0), point)
        return spectra.step(cells, -self.step.log_ratio, before, slice(point + 1, count))


def undone_steps(steps: Sequence[OpenStep], spectra: Spectrogram) -> list[OpenStep]:
    """The oldest step that is undone, and the later ones that lie mostly in its band."""
    for index, step in enumerate(steps):
        if step.is_undone(spectra, step is steps[-1]):
            return [step, *(each for each in steps[index + 1 :] if _within(each, step, spectra))]
    return []


def _within(inner: OpenStep, outer: OpenStep, spectra: Spectrogram) -> bool:
    if _share(inner.cells, outer.cells, spectra) <= 0.5:
        return False
    # A narrow step that is still there hardly shows in the mean of a wide band.
    left = spectra.level(_common(inner.cells, outer.cells), outer.before)[-outer.span :]
    return bool(abs(left.mean()) < max(outer.tolerance, abs(inner.step.log_ratio) / 2))


def _common(cells: slice, other: slice) -> slice:
    return slice(max(cells.start, other.start), min(cells.stop, other.stop))


def _share(cells: slice, other: slice, spectra: Spectrogram) -> float:
    """How much of the weight of `cells` lies in `other`."""
    weights = spectra.bands.cell_weights
    return float(weights[_common(cells, other)].sum() / max(weights[cells].sum(), 1e-9))
