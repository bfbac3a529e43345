"""One segment's search for new steps in the window, and for the end of earlier ones."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from streampsd.changes.steps import model
from streampsd.changes.steps.background import StepBackground
from streampsd.changes.steps.bands import BandLevels
from streampsd.changes.steps.decision import Decision, decide
from streampsd.changes.steps.excursions import find_excursion
from streampsd.changes.steps.measure import Spectrogram
from streampsd.changes.steps.open_steps import OpenStep, undone_steps
from streampsd.changes.steps.prior import Prior
from streampsd.changes.steps.recent_level import RecentLevel
from streampsd.changes.steps.rjmcmc import Births, sample_change_points, single_point_factors
from streampsd.changes.transients.recent import Transient
from streampsd.changes.window import BLOCKS_A_HALF, Window
from streampsd.conditioning.blocks import Layout
from streampsd.core.arrays import Floats, Ints, Mask
from streampsd.core.saved import Key
from streampsd.settings.analysis import Analysis


@dataclass(frozen=True)
class SearchState:
    background: Annotated[StepBackground, Key("habits")]
    recent: Annotated[RecentLevel, Key("usual")]
    warm_gps: Annotated[Floats, Key("warm_gps")]
    """(change point,): the times of the last chain's best state, from which the next one starts."""
    warm_bands: Annotated[Ints, Key("warm_ranges")]

    @classmethod
    def new(cls, layout: Layout) -> "SearchState":
        return cls(
            StepBackground.new(layout), RecentLevel.new(layout), np.empty(0), np.empty(0, np.int64)
        )


@dataclass(frozen=True)
class Search:
    spectra: Spectrogram
    decision: Decision
    undone_steps: list[OpenStep]
    excursion: Transient | None
    probability: float
    """The posterior probability of a step in the last 13 segments."""
    model_per_day: float
    """How often a day the learned wander would give as much evidence for a step."""


def search(
    state: SearchState,
    window: Window,
    masked: Mask,
    open_steps: tuple[OpenStep, ...],
    from_start: bool,
    settings: Analysis,
    layout: Layout,
    rng: np.random.Generator,
) -> tuple[SearchState, Search | None]:
    """The next state, and what was found. That is None if there are too few data to search.

    `masked` is (cell,), and marks the cells that hold a line. `from_start` is as for `decide`.
    """
    times, half = window.half_times, BLOCKS_A_HALF * layout.hop
    if len(times) < 3 or np.count_nonzero(masked) == len(masked):
        return state, None
    halves = window.log_power(layout)
    bands = BandLevels.of(halves, masked, state.background.subband_wander(layout), layout)
    spectra = Spectrogram(window, halves, bands, layout)
    gap = 0 if settings.snapshots else _after_last_gap(times, half)
    evidence = state.background.evidence(bands, math.log(settings.least_change), gap, layout)
    single, prior = single_point_factors(evidence), Prior.of(settings.false_alarms_per_day, layout)
    warm_halves = times.searchsorted(state.warm_gps - half / 2)
    warm = zip(warm_halves.tolist(), state.warm_bands.tolist(), strict=True)
    births = Births.of(single, prior.log_odds)
    draws = sample_change_points(evidence, births, prior.log_odds, rng, warm)

    decision = decide(spectra, evidence, draws, prior, state.recent, open_steps, from_start)
    excursion = decision.loud_start or find_excursion(spectra, evidence.scatter[1])
    # A new step may undo an older one in passing, and must be reported first.
    back = [] if decision.change or decision.waiting else undone_steps(open_steps, spectra)
    per_day = prior.least_setting(single, layout) if decision.change else math.inf
    found = Search(spectra, decision, back, excursion, draws.any_probability, per_day)

    background, recent = state.background.updated(bands, evidence), state.recent.after(spectra)
    for each in reversed(back):
        lasted = (times[-1] - each.step.gps) / half - each.span
        background = background.after_return(lasted, each.step.log_ratio > 0)
        recent = recent.restored(each.step.cells, each.before)
    return SearchState(background, recent, times[draws.best[0]], draws.best[1].copy()), found


def _after_last_gap(times: Floats, half: float) -> int:
    """The first half segment after the last long gap, or 0. One lasts `half` seconds."""
    if times[-1] - times[0] < len(times) * half:
        return 0
    return int(np.flatnonzero(np.diff(times) > model.LONG_GAP * half).max(initial=-1)) + 1
