"""What a standing step or drift alarm covers, and the test of whether the noise has come back."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Annotated

import numpy as np

from streampsd.changes.book import ESCALATION
from streampsd.changes.levels import model
from streampsd.changes.levels.half_octaves import HalfOctaves, with_neighbours
from streampsd.changes.levels.recent import RecentLevels
from streampsd.changes.levels.usual import SIDES, Bounds
from streampsd.core.arrays import Floats, Ints, Mask, Singles
from streampsd.core.saved import Key


@dataclass(frozen=True)
class Departure:
    """One fault's departure from the usual level. Its arrays are (band,)."""

    subject: Annotated[str, Key("subject")]
    """As in the alarm book."""
    sudden: Annotated[bool, Key("sudden")]
    """True for a step, and false for a drift."""
    state: Annotated[int, Key("state")]
    """The machine state against which it was measured. It can end only in that state."""
    log_ratio: Annotated[float, Key("log_ratio")]
    """The size that its latest alarm gave."""
    reference: Annotated[Floats, Key("reference")]
    """The level against which that size was measured."""
    named: Annotated[Mask, Key("named")]
    """The bands that its first alarm named."""
    bands: Annotated[Mask, Key("bands")]
    """These, and the bands that have moved with them."""
    sizes: Annotated[Floats, Key("sizes")]
    """How far from the usual level it accounts for each band. It is zero in one that is back."""
    calm: Annotated[Ints, Key("calm")]
    """For how many segments in a row each band has been back."""
    share: Annotated[float, Key("share")] = 1.0
    """The share of the `named` bands' width that a step fills."""
    reference_segments: Annotated[int, Key("reference_segments")] = model.RECENT
    """The number of segments that `reference` rests on."""
    receded: Annotated[bool, Key("receded")] = False
    """Whether a drift has shrunk by the factor of an escalation. Growing again is then news."""
    accepted: Annotated[bool, Key("accepted")] = False
    """If so its alarm is over, and it only waits for enough segments to set the new usual level."""
    age: Annotated[int, Key("age")] = 0
    undone_age: Annotated[int | None, Key("undone_age")] = None
    """Its age when the step detector saw the step undone."""
    visit: Annotated[Singles | None, Key("visit")] = None
    """(sample, band): its level, if that was steady until the next sudden change."""

    @classmethod
    def of(
        cls, subject: str, sudden: bool, state: int, size: float, reference: Floats, bands: Mask
    ) -> "Departure":
        calm = np.zeros(len(bands), np.int64)
        return cls(
            subject, sudden, state, size, reference, bands, bands, np.where(bands, size, 0.0), calm
        )

    @classmethod
    def of_step(
        cls,
        subject: str,
        state: int,
        size: float,
        shares: Floats,
        before: Floats,
        before_segments: int,
        bands: HalfOctaves,
    ) -> "Departure":
        """For a step that fills `shares` of each half octave, from the level `before`."""
        made = cls.of(subject, True, state, size, before, shares > 0)
        share = bands.mean(shares, made.named)
        return replace(made, share=share, reference_segments=before_segments)

    @property
    def held(self) -> Mask:
        """The bands that are not back yet. They learn nothing."""
        return self.sizes != 0

    def covers(self, further: Floats | float = ESCALATION) -> Floats:
        """(side, band): how far from the usual level a band may go and still be this fault.

        A step covers as much again as its own size, but at least `further` and at most
        `ESCALATION`. So a small step does not hide a drift that is much larger than itself.
        """
        sizes = SIDES * self.sizes
        more = np.minimum(np.maximum(sizes, further), ESCALATION) if self.sudden else ESCALATION
        return (sizes + more) * (sizes > 0) * (not self.receded)

    def is_growing(self, bounds: Bounds) -> Mask:
        """Whether a step may still grow or spread, as an earthquake does with its surface waves."""
        return self.sudden & (self.age < model.GROWING_HOLDS * bounds.hold)

    def with_calm(self, recent: RecentLevels, bounds: Bounds, bands: HalfOctaves) -> "Departure":
        """One segment later, with each band's count of segments in which it has been back."""
        levels, count = recent.level(model.SMOOTHING), recent.count(model.SMOOTHING)
        back = bounds.within(levels, _widened(bounds.back, bands, count))
        if self.sudden:
            distances = _widened(bounds.back, bands, count, self.reference_segments)
            back |= bounds.within(levels, distances, self.reference)
        return replace(self, calm=(self.calm + 1) * back, age=self.age + 1)

    def resized(self, recent: RecentLevels, bounds: Bounds, bands: HalfOctaves) -> "Departure":
        """With the bands and the sizes that it accounts for now."""
        levels, count = recent.level(model.SMOOTHING), recent.count(model.SMOOTHING)
        apart, left = levels - bounds.middle, recent.level(model.RECENT) - bounds.middle
        if not self.sudden:
            shrunk = np.abs(apart[self.bands]).max() < abs(self.log_ratio) - ESCALATION
            inside = bounds.within(left + bounds.middle, bounds.out)[self.bands].all()
            receded = bool(self.receded or (shrunk and inside))
            # It spreads to a neighbour that has been outside its usual range for a long time.
            out = left * np.sign(self.log_ratio) > bounds.usual[int(self.log_ratio > 0)]
            known = recent.count(model.RECENT) >= model.LEAST_VISIT and not receded
            covered = self.bands | (with_neighbours(self.bands) & out & known)
            return replace(self, receded=receded, bands=covered, sizes=self.log_ratio * covered)
        distances = _widened(bounds.out, bands, count, self.reference_segments)
        growing = self.is_growing(bounds) & (self.calm == 0)
        covered = self.bands | (growing & ~bounds.within(levels, distances, self.reference))
        grown = growing & covered & (apart * self.sizes >= self.sizes**2)
        # Once it has stopped growing, it accounts only for as much as is left of it.
        shrunk = ~self.is_growing(bounds) & (left * self.sizes > 0) & (abs(left) < abs(self.sizes))
        sizes = np.where(grown, apart, np.where(shrunk, left, self.sizes))
        # A band that is back is let go, so that what happens in it later is another fault.
        covered &= (self.calm < bounds.hold) | (self.named & (self.undone_age is None))
        return replace(self, bands=covered, sizes=sizes * covered)

    def is_over(self, recent: RecentLevels, bounds: Bounds, bands: HalfOctaves) -> bool:
        """Whether every one of its bands is back."""
        needed = bounds.hold
        if self.sudden:
            # A sudden return is believed at once. The longer it fails to show, the more it needs.
            waited = min(recent.since_jump, self.age - (self.undone_age or 0))
            needed = np.minimum(needed, max(waited // 4, 1))
        if not np.all(self.calm >= needed, where=self.bands):
            return False
        if not self.sudden or self.gone_by(recent, bands) > model.DEVIATIONS:
            return True
        # A small step can be `back` while half of it is left. So it must have been seen undone, and
        # the mean of its bands must be inside the usual range itself.
        side = int(self.log_ratio > 0)
        beyond = SIDES[side] * (recent.level(model.SMOOTHING) - bounds.middle) - bounds.usual[side]
        return self.undone_age is not None and bands.mean(beyond, self.named) <= 0

    def absorbs(self, log_ratio: float, named: Mask) -> bool:
        """Whether a step in these bands is small, and only carries this drift further."""
        drifting = not (self.sudden or self.receded or self.accepted)
        further = 0 < log_ratio * np.sign(self.log_ratio) < model.SAME_SIZE
        return bool(drifting and further and self.bands[named].mean() >= 0.5)

    def is_as_raised(self, levels: Floats, bands: HalfOctaves) -> bool:
        """Whether a step still had about the size that its alarm gave, at these levels."""
        size = bands.mean(levels - self.reference, self.named)
        return self.sudden and abs(size - self.log_ratio * self.share) < model.SAME_SIZE

    def remainder(self, recent: RecentLevels, bands: HalfOctaves, segments: int) -> float:
        """The mean level of the last segments over `reference`, in the bands that it named."""
        return bands.mean(recent.level(segments) - self.reference, self.named)

    def gone_by(self, recent: RecentLevels, bands: HalfOctaves) -> float:
        """By how many standard errors less than a third of a step is left."""
        left = self.remainder(recent, bands, model.RECENT) * math.copysign(1, self.log_ratio)
        errors = np.hypot(
            bands.error(recent.count(model.RECENT)), bands.error(self.reference_segments)
        )
        return (abs(self.log_ratio) * self.share / 3 - left) * math.sqrt(
            sum(errors[self.named] ** -2)
        )


def _widened(distances: Floats, bands: HalfOctaves, *segments: int) -> Floats:
    """Add the errors of medians of so many segments, less the one that the bounds allow for."""
    return np.sqrt(distances**2 + _further_error(bands, segments))


@lru_cache
def _further_error(bands: HalfOctaves, segments: tuple[int, ...]) -> Floats:
    variance = sum(bands.error(count) ** 2 for count in segments)
    return model.DEVIATIONS**2 * (variance - bands.error(model.SMOOTHING) ** 2)
