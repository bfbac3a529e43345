"""Decide which of the sampled change points is a step that should be reported.

The posterior says whether the level stepped. A step is reported once it has lasted, if it still
holds, and if it leads away from the channel's recent level.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from streampsd.changes.steps import model
from streampsd.changes.steps.bands import search_bands
from streampsd.changes.steps.evidence import Evidence, log_bayes_factor, span_before
from streampsd.changes.steps.excursions import excursion
from streampsd.changes.steps.measure import Spectrogram
from streampsd.changes.steps.open_steps import LastingStep, OpenStep
from streampsd.changes.steps.prior import Prior
from streampsd.changes.steps.recent_level import RecentLevel
from streampsd.changes.steps.rjmcmc import Draws
from streampsd.changes.transients.recent import Transient
from streampsd.changes.window import BLOCKS_A_HALF
from streampsd.core.arrays import Floats
from streampsd.inference.medians import median


@dataclass(frozen=True)
class Decision:
    change: LastingStep | None = None
    loud_start: Transient | None = None
    waiting: bool = False
    """Whether there is a probable step that has not lasted long enough yet."""
    pending_gps: float = math.inf
    """When such a step began, if it is large enough to pass for a transient meanwhile."""


@dataclass(frozen=True)
class _ChangePoint:
    """A probable step in band `index`. `before` and `after` end at its neighbours."""

    index: int
    probability: float
    level: Floats
    before: slice
    half: int
    after: slice

    @cached_property
    def shift(self) -> float:
        return float(self.level[self.after].mean() - self.level[self.before].mean())


def decide(
    spectra: Spectrogram,
    evidence: Evidence,
    draws: Draws,
    prior: Prior,
    recent: RecentLevel,
    open_steps: Sequence[OpenStep],
    from_start: bool,
) -> Decision:
    """Decide on the oldest probable change point that is not dismissed.

    `from_start` is true if the window starts with the stream, and false if it starts after a step.
    """
    if draws.any_probability < prior.least_probability:
        return Decision()
    count, layout = len(spectra.log_power), spectra.layout
    for point in _probable_points(spectra, evidence, draws, prior):
        if from_start and point.half < 2 and point.shift < 0:
            # A loud start of a stream cannot be told from a burst.
            start = slice(0, point.half + 1)
            return Decision(loud_start=excursion(spectra, point.index, start, point.after, start))
        # A change point right after a step is the rest of that step's onset.
        if not from_start and point.half < model.LASTING:
            continue
        if not _still_holds(point, evidence):
            continue
        if not _leads_away(point, spectra, recent.level, open_steps):
            continue
        # Where further change points follow at once, the last stretch is the one that has to last.
        following = [half for half in draws.best[0] if half <= point.half + model.LASTING < count]
        settled = slice(int(max([point.half, *following])) + 1, count)
        searched = search_bands(layout).cells(point.index, layout)
        cells, log_ratio = spectra.changed_cells(searched, point.before, settled)
        if log_ratio / point.shift < 0.5 or abs(log_ratio) < evidence.least_shift:
            continue
        age = count - point.half - 1
        line_bins = max(model.NARROW_SHARE * layout.bins, model.NARROW_BINS)
        narrow = layout.widths[cells].sum() < min(line_bins, layout.bins)
        if age < (model.LASTING_NARROW if narrow else model.LASTING):
            began = spectra.window.times[point.half * BLOCKS_A_HALF]
            return Decision(
                waiting=True, pending_gps=began if abs(point.shift) > model.LOUD else math.inf
            )
        span, step = min(age, model.LONGEST), spectra.step(cells, log_ratio, point.before, settled)
        deviation = math.sqrt(evidence.variance[span, point.index])
        return Decision(LastingStep(step, point.probability, point.before, span, deviation))
    return Decision()


def _probable_points(
    spectra: Spectrogram, evidence: Evidence, draws: Draws, prior: Prior
) -> Iterator[_ChangePoint]:
    """The probable change points of the sampler's best state, oldest first."""
    count, least = len(spectra.log_power), prior.least_probability
    edges = [-1, *draws.best[0].tolist(), count]
    for number, index in enumerate(draws.best[1]):
        earlier, half, later = edges[number : number + 3]
        probability = draws.probability((earlier + half) / 2, (half + later) / 2)
        # A change point may be probable only because it ends the stretch of its neighbour.
        alone = log_bayes_factor(evidence, earlier + 1, half, later, index) + prior.log_odds[index]
        if probability < least or alone < math.log(model.BEST_POINT_SHARE * least / (1 - least)):
            continue
        level = spectra.bands.level(index)
        half = _sharpened(level, earlier + 1, half, later)
        before = slice(max(earlier + 1, half - span_before(count - half - 1)), half)
        point = _ChangePoint(index, probability, level, before, half, slice(half + 1, later))
        if point.shift:
            yield point


def _sharpened(level: Floats, first: int, half: int, last: int) -> int:
    """Refine the time by least squares, since a large step's Bayes factor hardly depends on it."""
    first, last = max(first, half - model.LONGEST), min(last, half + model.LONGEST)

    # The best time is the one whose own value and two means explain the most of the sum of squares.
    values = level[first:last] - level[half]
    sums, own = values.cumsum().tolist(), values.tolist()

    def explained(point: int) -> float:
        early, late = sums[point - first - 1], sums[-1] - sums[point - first]
        total = early**2 / (point - first) + own[point - first] ** 2 + late**2 / (last - point - 1)
        # Of two times that tie, the earlier wins whatever the rounding errors.
        return round(total, 9)

    return max(range(max(half - 2, first + 1), min(half + 3, last - 1)), key=explained)


def _still_holds(point: _ChangePoint, evidence: Evidence) -> bool:
    """Whether the level is past the step's midpoint: on average, in the last third, and now."""
    progress = (point.level[point.half + 1 :] - point.level[point.before].mean()) / point.shift
    doubt = 2 * math.sqrt(evidence.scatter[1, point.index]) / abs(point.shift)
    lately = progress[-max(len(progress) // 3, 2) :]
    return bool(min(progress.mean(), lately.mean(), progress[-1] + doubt) >= 0.5)


def _leads_away(
    point: _ChangePoint, spectra: Spectrogram, recent: Floats | None, open_steps: Sequence[OpenStep]
) -> bool:
    """Whether a step leads away from earlier levels, or from one plateau to another."""
    cells, shift = search_bands(spectra.layout).cells(point.index, spectra.layout), point.shift
    undone = [step for step in open_steps if step.is_undone_by(cells, shift, spectra)]
    # Each is the share of the step that lies beyond an earlier level.
    past = [spectra.level(cells, step.before)[point.after].mean() / shift for step in undone]
    beyond = [
        *past,
        (point.level[point.after].mean() - median(point.level[: point.half])) / shift,
    ]
    if recent is not None:
        # The band of an open step is known not to be at its recent level.
        apart = [] if undone else [step.cells for step in open_steps if step.is_opposed_by(shift)]
        beyond.append(spectra.level(cells, recent, apart)[point.after].mean() / shift)
    if min(beyond) >= model.AWAY_SHARE:
        return True
    return bool(
        undone and max(past) < -model.AWAY_SHARE and _has_plateaus(undone[-1], point, spectra)
    )


def _has_plateaus(step: OpenStep, point: _ChangePoint, spectra: Spectrogram) -> bool:
    """Whether an open step's band was steady on both sides of a change point, unlike a coda."""
    level = spectra.level(step.cells, step.before)
    calm = model.PLATEAU_VARIANCE * (spectra.noise_variance(step.cells) + (point.shift / 10) ** 2)
    sides = level[: point.half - 1], level[point.half + 2 :]
    return all(len(side) >= model.PLATEAU_HALVES and side.var() < calm for side in sides)
