"""One segment's search for steps in the window, and for the return from earlier ones."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from streampsd.changes.alarms import Alarm, returned
from streampsd.changes.excursions import find_excursion
from streampsd.changes.habits import Habits
from streampsd.changes.measure import Scene
from streampsd.changes.ranges import RangeLevels, ranges_for
from streampsd.changes.rjmcmc import lone_factors, sample_cuts
from streampsd.changes.transients import Transient
from streampsd.changes.usual import UsualLevel
from streampsd.changes.verdict import LEAST_PROBABILITY, Verdict, judge
from streampsd.changes.window import BLOCKS_A_TICK, Window
from streampsd.conditioning.blocks import Layout
from streampsd.core.arrays import Floats, Ints, Mask
from streampsd.settings.analysis import Analysis

DAY = 86400.0
# Wander passes for a step with the probability that is asked for only once in this many steps
# that the prior expects. It is measured by `benchmarks.alarms_rate`.
_STEPS_A_FALSE_ALARM = 600.0
_HIGHEST_LOG_ODDS = -0.7
_LONG_GAP_TICKS = 16


@dataclass(frozen=True)
class SearchState:
    habits: Habits
    usual: UsualLevel
    warm_gps: Floats
    warm_ranges: Ints

    @classmethod
    def new(cls, layout: Layout) -> "SearchState":
        return cls(Habits.new(layout), UsualLevel.new(layout), np.empty(0), np.empty(0, np.int64))


@dataclass(frozen=True)
class Search:
    scene: Scene
    verdict: Verdict
    returned: list[Alarm]
    excursion: Transient | None = None
    probability: float = 0.0
    """That there is a step among the recent ticks."""
    model_per_day: float = math.inf
    """How often the learned wander would give as much evidence for one."""


def search(
    state: SearchState,
    window: Window,
    masked: Mask,
    alarms: tuple[Alarm, ...],
    from_start: bool,
    settings: Analysis,
    layout: Layout,
    rng: np.random.Generator,
) -> tuple[SearchState, Search]:
    """`masked` is the cells that hold a line."""
    ticks, times, tick = window.ticks(layout), window.tick_times, BLOCKS_A_TICK * layout.hop
    seen = RangeLevels.of(ticks, masked, state.habits.band_wander(layout), layout)
    scene = Scene(window, ticks, seen, layout)
    if len(ticks) < 3 or masked.all():
        return state, Search(scene, Verdict(), [])
    gaps = np.flatnonzero(np.diff(times) > _LONG_GAP_TICKS * tick)
    gap = int(gaps[-1]) + 1 if gaps.size else 0
    evidence = state.habits.evidence(seen, math.log(settings.least_change), gap, layout)
    lone, log_prior = lone_factors(evidence), ranges_for(layout).log_prior
    log_odds_of_one = math.log(_STEPS_A_FALSE_ALARM * tick / DAY)
    log_odds = min(log_odds_of_one + math.log(settings.false_alarms_per_day), _HIGHEST_LOG_ODDS)
    warm = np.array([np.searchsorted(times, state.warm_gps - tick / 2), state.warm_ranges])
    draws = sample_cuts(evidence, lone, log_prior, log_odds, rng, warm)
    verdict = judge(scene, evidence, draws, log_prior + log_odds, state.usual, alarms, from_start)
    apart = verdict.loud_start or find_excursion(scene, evidence.scatter[1])
    back = [] if verdict.change or verdict.waiting else returned(alarms, scene)
    habits = state.habits.taught(seen, evidence)
    usual = state.usual.after(scene)
    for alarm in reversed(back):
        habits = habits.after_return(
            (times[-alarm.span] - alarm.step.gps) / tick, alarm.step.log_ratio > 0
        )
        usual = usual.restored(alarm.step.cells, alarm.before)
    state = SearchState(habits, usual, times[draws.best[0]], draws.best[1])
    found = Search(scene, verdict, back, apart, draws.probability(0, len(ticks)))
    if verdict.change:
        # This is the setting at which the evidence would just have been enough.
        needed = math.log(LEAST_PROBABILITY / (1 - LEAST_PROBABILITY))
        log_rate = needed - log_odds_of_one - max(logsumexp(lone + log_prior), -100)
        found = replace(found, model_per_day=min(math.exp(log_rate), DAY / tick))
    return state, found
