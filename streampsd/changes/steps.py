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
from streampsd.changes.verdict import Verdict, judge
from streampsd.changes.window import BLOCKS_A_TICK, Window
from streampsd.conditioning.blocks import Layout
from streampsd.core.arrays import Floats, Ints, Mask
from streampsd.settings.analysis import Analysis

DAY = 86400.0
_LONG_GAP_TICKS = 16
# The prior expects this many steps for each false alarm that is allowed: wander passes for a step
# of the least probability about that seldom. `benchmarks.alarms_rate` measures it.
_STEPS_A_FALSE_ALARM = 600.0
# The odds of a step at one tick cannot grow without bound. Once those of the whole band near their
# limit, its parts take over, so that the rate of alarms still grows in step with the setting.
_MOST_WHOLE_ODDS, _MOST_PART_ODDS, _TAKEOVER = 0.25, 1.0, 0.12
# A change needs these posterior odds. Past such prior odds, the operator has asked for so many
# alarms that less probable ones are raised too.
_NEEDED_ODDS, _EAGER, _LEAST_NEEDED = 9.0, 0.6, 1.0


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
    odds_of_one = _STEPS_A_FALSE_ALARM * tick / DAY
    odds = odds_of_one * settings.false_alarms_per_day
    log_odds = _log_odds(odds, log_prior)
    needed = float(
        np.clip(_NEEDED_ODDS * (_EAGER / max(odds, _EAGER)) ** 1.5, _LEAST_NEEDED, _NEEDED_ODDS)
    )
    warm = np.array([np.searchsorted(times, state.warm_gps - tick / 2), state.warm_ranges])
    draws = sample_cuts(evidence, lone, log_odds, rng, warm)
    verdict = judge(
        scene, evidence, draws, log_odds, needed / (1 + needed), state.usual, alarms, from_start
    )
    apart = verdict.loud_start or find_excursion(scene, evidence.scatter[1])
    back = [] if verdict.change or verdict.waiting else returned(alarms, scene)
    habits = state.habits.taught(seen, evidence)
    usual = state.usual.after(scene)
    for alarm in reversed(back):
        habits = habits.after_return(
            (times[-1] - alarm.step.gps) / tick - alarm.span, alarm.step.log_ratio > 0
        )
        usual = usual.restored(alarm.step.cells, alarm.before)
    state = SearchState(habits, usual, times[draws.best[0]], draws.best[1])
    found = Search(scene, verdict, back, apart, draws.probability(0, len(ticks)))
    if verdict.change:
        # This is the setting at which the evidence would just have been enough.
        log_rate = math.log(_NEEDED_ODDS / odds_of_one) - max(logsumexp(lone + log_prior), -100)
        found = replace(found, model_per_day=min(math.exp(log_rate), settings.false_alarms_per_day))
    return state, found


def _log_odds(odds: float, log_prior: Floats) -> Floats:
    """(range,): of a cut at one tick. The last range is the whole band."""
    whole, odds = math.exp(log_prior[-1]), min(odds, 1e6)
    parts = min((1 - whole) * odds + _TAKEOVER * odds**2, _MOST_PART_ODDS)
    each = log_prior[:-1] + math.log(max(parts, 1e-300) / max(1 - whole, 1e-9))
    return np.append(each, math.log(max(whole * odds / (1 + odds / _MOST_WHOLE_ODDS), 1e-300)))
