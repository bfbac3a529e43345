"""What is kept from one segment to the next about the half octaves' levels."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Annotated, Any

import numpy as np

from streampsd.changes.levels.departures import Departure
from streampsd.changes.levels.drift import DriftTimers
from streampsd.changes.levels.half_octaves import HalfOctaves
from streampsd.changes.levels.recent import RecentLevels
from streampsd.changes.levels.states import States
from streampsd.core.arrays import Floats, Mask
from streampsd.core.saved import Key


@dataclass(frozen=True)
class Jump:
    """A sudden change of level: a step, the undoing of one, or a switch of state."""

    subject: Annotated[str, Key("subject")]
    """That of a new step, and otherwise empty."""
    gps: Annotated[float, Key("gps")]
    details: Annotated[dict[str, Any], Key("details")]
    """The numbers of a `change` event."""
    supersedes: Annotated[tuple[str, ...], Key("supersedes")]
    before: Annotated[Floats, Key("before")]
    """(band,): the level before it."""
    before_segments: Annotated[int, Key("before_segments")]

    @property
    def fields(self) -> dict[str, Any]:
        return self.details | {"supersedes": list(self.supersedes)}


@dataclass
class LevelState:
    """Only `LevelTracker` assigns to the fields, and only in its own copy."""

    recent: Annotated[RecentLevels, Key("recent")]
    timers: Annotated[DriftTimers, Key("timers")]
    states: Annotated[States, Key("states")] = field(default_factory=States)
    departures: Annotated[tuple[Departure, ...], Key("departures")] = ()
    pending: Annotated[Jump | None, Key("pending")] = None
    """A jump that waits for enough segments to show where it led."""
    undoing: Annotated[Jump | None, Key("undoing")] = None
    """The latest jump, unless it was raised as an alarm. It dates a prompt return."""
    visitor: Annotated[str, Key("visitor")] = ""
    """The subject of the alarm that the latest jump raised, if it raised one."""
    baseline: Annotated[Floats | None, Key("baseline")] = None
    """(band,): the levels of the pinned baseline, as they were given."""

    @classmethod
    def new(cls, bands: HalfOctaves, gps: float) -> "LevelState":
        count = len(bands.bins)
        return cls(RecentLevels(np.empty(0), np.empty((0, count)), 0), DriftTimers.new(count, gps))

    def standing(self, state: int | None = None) -> list[Departure]:
        """The departures of a machine state, by default the current one."""
        number = self.states.current if state is None else state
        return [each for each in self.departures if each.state == number]

    def held(self, steps: bool = True) -> Mask:
        """(band,): where an alarm stands in the current state, or only where a drift does."""
        held = np.zeros(self.recent.levels.shape[1], bool)
        for each in self.standing():
            held |= each.held & (steps or not each.sudden)
        return held

    def earlier(self, seconds: float) -> "LevelState":
        """After the clock was set back by so much."""
        recent, old = replace(self.recent, times=self.recent.times - seconds), self.timers
        timers = DriftTimers(old.outside, old.crossed_gps - seconds, old.left_gps - seconds)
        return replace(self, recent=recent, timers=timers, undoing=None)

    def accepting(self, subjects: Collection[str]) -> tuple["LevelState", set[str]]:
        """Accept these faults, and the others in their bands. Gives the subjects of them all."""
        chosen = [each for each in self.departures if each.subject in subjects]
        accepted = {*subjects} | {
            each.subject
            for each in self.departures
            if any(each.state == one.state and (each.bands & one.bands).any() for one in chosen)
        }
        marked = (replace(d, accepted=d.accepted or d.subject in accepted) for d in self.departures)
        return replace(self, departures=tuple(marked)), accepted
