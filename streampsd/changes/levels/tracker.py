"""Follow each half octave's level, and say what the steps and the slow changes amount to.

The step detector knows only the last 40 segments. Here its steps are compared with the usual range
of each machine state, so that a switch of state is no alarm and a return is measured.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from streampsd.changes.book import MOST_STANDING, Finding
from streampsd.changes.levels import model
from streampsd.changes.levels.departures import Departure
from streampsd.changes.levels.drift import DriftTimers, drifted, moved_with
from streampsd.changes.levels.half_octaves import HalfOctaves
from streampsd.changes.levels.state import Jump, LevelState
from streampsd.changes.levels.states import distance, steady_samples
from streampsd.changes.levels.usual import Bounds, UsualRange
from streampsd.core.arrays import Floats, Mask
from streampsd.core.ratios import ratio_from_log
from streampsd.inference.medians import median


@dataclass
class LevelTracker:
    """Compares one segment's band levels with their usual ranges. Make a new one for each segment.

    `run` changes `state` in place, and leaves its results in `findings` and `switch`.
    """

    state: LevelState
    bands: HalfOctaves
    least: float
    """The log of the least ratio of power that is a drift."""
    learn_states: bool
    findings: list[Finding] = field(default_factory=list)
    switch: tuple[Jump, int] | None = None
    """A switch to the current state, and the number of the state before."""

    def run(
        self, gps: float, levels: Floats, steps: Sequence[Finding], baseline: Floats | None
    ) -> None:
        """Take in a segment's middle time, its levels, and what the step detector found in it."""
        self.state.recent = self.state.recent.appended(gps, levels)
        self._start_range()
        self._pin(baseline)
        if steps:
            self._jumped(steps)
        if self._has_states:
            self._follow_switch()
        recent = self.state.recent
        if self.state.pending and recent.since_jump >= model.SETTLING:
            # The first two segments may still hold a part of the jump.
            settled = model.SETTLING - 2
            self._settle(self.state.pending, recent.level(settled), settled)
        if recent.since_jump >= model.LEAST_AFTER_JUMP:
            self._compare()

    @property
    def _has_states(self) -> bool:
        return self.learn_states and len(self.state.states.known) > 1

    def _put(self, departure: Departure) -> None:
        """Add a departure, or replace the one that has its subject."""
        by_subject = {each.subject: each for each in (*self.state.departures, departure)}
        self.state.departures = tuple(by_subject.values())[-MOST_STANDING:]

    def _bounds(self, state: int) -> Bounds:
        return self.state.states.known[state].bounds(self.bands, self.least)

    def _start_range(self) -> None:
        """Until the first sample is complete, the usual level is the median of all there is."""
        recent = self.state.recent
        unbroken = recent.since_jump == len(recent.times) and not self.state.departures
        if unbroken and recent.since_jump <= model.SAMPLE_EVERY:
            first = median(recent.levels)
            self.state.states = self.state.states.with_usual(UsualRange.of(first[None]))
            self.state.baseline = None

    def _pin(self, baseline: Floats | None) -> None:
        known = self.state.baseline
        if baseline is not known and (baseline is None or known is None or any(baseline != known)):
            self.state.states = self.state.states.with_baseline(baseline, self.bands)
            self.state.baseline = baseline

    def _begin_jump(self, gps: float, subject: str, fields: dict[str, Any]) -> Jump:
        """Note a jump, which ends the visit to the level before it."""
        visit = self.state.recent.before(gps)
        for each in self.state.departures:
            if each.subject == self.state.visitor:
                self._put(replace(each, visit=steady_samples(visit, each.reference, self.bands)))
        self.state.recent, self.state.visitor = self.state.recent.with_jump(gps), ""
        numbers = {key: value for key, value in fields.items() if key != "supersedes"}
        last = visit[-model.LEAST_VISIT :]
        supersedes = tuple(fields.get("supersedes", ()))
        return Jump(subject, gps, numbers, supersedes, median(last), len(last))

    def _jumped(self, steps: Sequence[Finding]) -> None:
        """Take in a new step, or the undoing of some old ones."""
        first = steps[0]
        undone = {step.subject for step in steps if step.over}
        for each in self.state.standing():
            if each.subject in undone:
                self._put(replace(each, undone_age=each.age))
        # A step that undoes another in passing is reported twice, in either order.
        apart, pending = self.state.recent.after_jump(first.gps), self.state.pending
        same = apart <= (1 if first.over else model.LEAST_AFTER_JUMP)
        if same and (first.over or self.state.recent.since_jump >= model.SETTLING):
            return
        repeated = same and pending and not pending.subject
        if pending and not repeated:
            between = self.state.recent.before(first.gps)
            self._settle(pending, median(between), len(between))
        jump = self._begin_jump(first.gps, "" if first.over else first.subject, first.details)
        if pending and repeated:
            jump = replace(jump, before=pending.before, before_segments=pending.before_segments)
        if first.over or repeated or self._has_states or self._opposed(jump):
            self.state.pending, self.state.undoing = jump, jump
        else:
            self._raise_step(jump)

    def _named(self, jump: Jump) -> Mask:
        return self.bands.shares(jump.details["f_low"], jump.details["f_high"]) > 0

    def _opposed(self, jump: Jump) -> list[Departure]:
        """The standing faults that a step goes against, and so may be undoing.

        A step that lies mostly outside their bands is news, whatever it does inside them.
        """
        named, sign = self._named(jump), math.log(jump.details["power_ratio"])
        opposed = [d for d in self.state.standing() if (d.sizes[named] * sign < 0).any()]
        inside = np.any([each.named | each.bands for each in opposed], axis=0)
        return opposed if opposed and self.bands.mean(1.0 * inside, named) >= 0.5 else []

    def _raise_step(self, jump: Jump) -> None:
        """Raise a step as the step detector measured it, unless a standing drift absorbs it."""
        shares = self.bands.shares(jump.details["f_low"], jump.details["f_high"])
        size, state = math.log(jump.details["power_ratio"]), self.state.states.current
        if any(each.absorbs(size, shares > 0) for each in self.state.standing()):
            return
        before, count, states = jump.before, jump.before_segments, self.state.states
        if count < model.LEAST_AFTER_JUMP:
            # So few segments may all hold a part of the step, so go back from the level after it.
            before = self.state.recent.level(model.LEAST_AFTER_JUMP) - size * shares
        if not self.state.departures and states.usual.counts.max() == 1:
            # The first sample may have been taken across the step.
            first = replace(UsualRange.of(before[None]), pinned=states.usual.pinned)
            self.state.states = states.with_usual(first)
        self._put(Departure.of_step(jump.subject, state, size, shares, before, count, self.bands))
        self.state.visitor, self.state.undoing = jump.subject, None
        self.findings.append(Finding("change", jump.subject, jump.gps, jump.fields, size))

    def _unexplained(self, state: int, levels: Floats, count: int) -> Mask:
        """The bands that neither a state's usual range nor its standing alarms account for."""
        bounds, standing = self._bounds(state), self.state.standing(state)
        error = model.DEVIATIONS * self.bands.error(count)
        covered = np.max([bounds.alike, *(each.covers() for each in standing)], axis=0)
        explained = bounds.within(levels, np.hypot(covered, error))
        for each in standing:
            both = np.hypot(error, model.DEVIATIONS * self.bands.error(each.reference_segments))
            explained |= bounds.within(levels, np.hypot(bounds.alike, both), each.reference)
        return ~explained

    def _settle(self, jump: Jump, levels: Floats, count: int) -> None:
        """Decide what a jump was, now that the median of `count` segments after it is `levels`."""
        self.state.pending = None
        states, bands = self.state.states, self.bands
        nearest = states.nearest(levels, bands) if self._has_states else states.current
        bounds = self._bounds(nearest)
        # A step is sized against whichever is nearer: the level before it, or a known state.
        as_found = distance(levels, jump.before, bands) <= distance(levels, bounds.middle, bands)
        ordinary = nearest == states.nearest(jump.before, bands) and not self._opposed(jump)
        if jump.subject and (as_found or ordinary):
            if not self._is_decay(jump, levels, count):
                self._raise_step(jump)
            return
        unexplained = self._unexplained(nearest, levels, count)
        if nearest == states.current:
            # Only a band that the jump has moved can be blamed on it.
            unexplained &= self._named(jump) & ~bounds.within(levels, bounds.out, jump.before)
        if nearest != states.current:
            self._switch(jump, nearest, told=not unexplained.any())
        if unexplained.any():
            self._raise_against_state(jump, levels - bounds.middle, unexplained, bounds)

    def _raise_against_state(self, jump: Jump, apart: Floats, out: Mask, bounds: Bounds) -> None:
        """Raise a step with the band and the size by which it differs from the current state."""
        clearest = int(np.argmax(out * abs(apart) / bounds.out[1]))
        run, state = moved_with(clearest, apart, bounds), self.state.states.current
        size, (f_low, f_high) = self.bands.mean(apart, run), self.bands.span(run)
        fields = jump.fields | {
            "f_low": f_low,
            "f_high": f_high,
            "power_ratio": ratio_from_log(size),
        }
        subject = f"step {jump.gps:.6f} against {state}"
        self._put(Departure.of(subject, True, state, size, bounds.middle, run))
        self.state.visitor, self.state.undoing = subject, None
        self.findings.append(Finding("change", subject, jump.gps, fields, size))

    def _is_decay(self, jump: Jump, levels: Floats, count: int) -> bool:
        """Whether a step is only a part of the way back from a fault that was never steady."""
        opposed = self._opposed(jump)
        if not opposed or self._unexplained(self.state.states.current, levels, count).any():
            return False
        return not any(each.is_as_raised(jump.before, self.bands) for each in opposed)

    def _follow_switch(self) -> None:
        """Switch to another known state if the level has moved there suddenly."""
        recent, states, bands = self.state.recent, self.state.states, self.bands
        count, jump = model.SWITCH_SEGMENTS, self.state.pending
        levels = median(recent.levels[-count:])
        nearest = states.nearest(levels, bands)
        if nearest == states.current or recent.since_jump < count:
            return
        rows = recent.levels[-recent.count(model.SWITCH_WITHIN + count) :]
        there = np.array([states.nearest(row, bands) == nearest for row in rows])
        between = distance(states.usual.middle, states.known[nearest].middle, bands)
        moved = distance(levels, jump.before if jump else median(rows[:count]), bands)
        # A drift that creeps up to another state's level is still a drift.
        if not there[-count:].all() or moved < between / 2:
            return
        fits = not self._unexplained(nearest, levels, count).any()
        arrived = len(rows) - int(np.flatnonzero(~there).max(initial=-1)) - 1
        if jump and fits:
            self._switch(jump, nearest, told=True)
        elif not jump and (fits or arrived >= model.SETTLING):
            low, high = recent.time(arrived), recent.time(arrived - 1)
            times = {"gps_low": low, "gps_high": high}
            self._switch(self._begin_jump((low + high) / 2, "", times), nearest, told=fits)

    def _switch(self, jump: Jump, state: int, told: bool) -> None:
        states, timers = self.state.states, DriftTimers.new(len(self.bands.bins), jump.gps)
        self.switch = (jump, states.current) if told else self.switch
        self.state.states, self.state.timers = replace(states, current=state), timers
        self.state.pending, self.state.undoing = None, jump
        # What was calm in an earlier run says nothing about this one.
        for each in self.state.standing():
            self._put(replace(each, calm=0 * each.calm))

    def _compare(self) -> None:
        """Compare the level with the current state's usual range, and let the range learn it."""
        recent, bands = self.state.recent, self.bands
        self._follow_departures()
        if self.state.pending:
            return
        bounds, levels = self._bounds(self.state.states.current), recent.level(model.SMOOTHING)
        apart, standing, states = levels - bounds.middle, self.state.standing(), self.state.states
        timers = self.state.timers.updated(
            apart, bounds, standing, recent.time(model.SMOOTHING // 2)
        )
        if drift := drifted(timers, recent, bounds, standing, states.current, bands):
            self.findings.append(drift[0])
            self._put(drift[1])
        if recent.since_jump > model.SAMPLE_EVERY and recent.since_jump % model.SAMPLE_EVERY == 0:
            usual = states.usual.updated(levels, ~self.state.held())
            # A steady band unlearns a drift's onset. One that wanders widely keeps it, since it may
            # belong to a cycle, such as day and night, that is longer than the history so far.
            for each in standing:
                usual = usual if each.sudden else usual.without_onset(each.sizes * bounds.steady)
            states = states.with_usual(usual)
        self.state.timers, self.state.states = timers, states

    def _follow_departures(self) -> None:
        """End each fault of the current state that has come back or has been accepted."""
        recent, bands = self.state.recent, self.bands
        for each in self.state.standing():
            states = self.state.states
            bounds = self._bounds(states.current)
            departure = each.with_calm(recent, bounds, bands)
            # The level after an undecided jump may belong to another state.
            if not self.state.pending:
                departure = departure.resized(recent, bounds, bands)
            if departure.is_over(recent, bounds, bands):
                self.findings.append(self._return_of(departure))
                # The jump that waited has turned out to be this return.
                if (jump := self.state.pending) and self._is_way_back(jump, each):
                    self.state.pending = None
                if departure.visit is not None and self.learn_states and not departure.accepted:
                    states = states.with_visit(departure.visit, bands, self.least)
            elif departure.accepted and recent.since_jump >= model.ACCEPTED_SEGMENTS:
                levels = recent.level(model.ACCEPTED_SEGMENTS)
                states = states.with_usual(states.usual.moved_to(levels, departure.bands))
                self.findings.append(self._return_of(departure))
            else:
                self._put(departure)
                continue
            left = tuple(d for d in self.state.departures if d.subject != each.subject)
            self.state.departures, self.state.states = left, states

    def _is_way_back(self, jump: Jump, departure: Departure) -> bool:
        """Whether a jump did no more than to end a departure."""
        if not jump.subject:
            return True
        recent, opposed = self.state.recent, {each.subject for each in self._opposed(jump)}
        now = recent.level(model.SMOOTHING), recent.count(model.SMOOTHING)
        return departure.subject in opposed and not self._unexplained(departure.state, *now).any()

    def _return_of(self, departure: Departure) -> Finding:
        recent, bands, jump = self.state.recent, self.bands, self.state.undoing
        calm = int(departure.calm.min(initial=model.RECENT, where=departure.bands))
        gps = recent.time(min(calm, departure.age))
        if not departure.sudden:
            apart = recent.level(model.SMOOTHING) - self.state.states.usual.middle
            ratio = ratio_from_log(bands.mean(apart, departure.named))
            return Finding("drift", departure.subject, gps, {"power_ratio": ratio}, over=True)
        fields: dict[str, Any] = {
            "probability": float(ndtr(departure.gone_by(recent, bands))),
            "gps_low": min(recent.time(min(calm + model.SMOOTHING, departure.age)), gps),
            "gps_high": gps,
            "supersedes": [],
        }
        if jump and recent.since_jump <= min(calm + model.SETTLING, model.RECENT):
            gps = jump.gps
            fields |= {key: jump.fields[key] for key in fields if key in jump.fields}
        left = departure.remainder(recent, bands, model.SMOOTHING)
        fields["power_ratio"] = ratio_from_log(left - departure.log_ratio)
        return Finding("change", departure.subject, gps, fields, over=True)
