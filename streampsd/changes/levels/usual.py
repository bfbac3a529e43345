"""The usual range of each half octave's level, learned from the older half of its life."""

from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np

from streampsd.changes.levels import model
from streampsd.changes.levels.half_octaves import HalfOctaves
from streampsd.core.arrays import Floats, Ints, Mask, Singles
from streampsd.core.saved import Key
from streampsd.inference.medians import median

# The 95% point of a normal distribution.
_NORMAL_SCORE = 1.645
# The width that a few samples of steady noise give is often this much too large.
_WIDTH_ALLOWANCE = 1.25
SIDES = np.array([[-1.0], [1.0]])
"""An axis of sides holds the fall and then the rise."""


@dataclass(frozen=True)
class Bounds:
    """How far a level may lie from `middle`. The distances are (side, band), and positive."""

    middle: Floats
    """(band,): the usual level."""
    usual: Floats
    """To the end of the usual range."""
    back: Floats
    """Within this, a level that was out has come back."""
    alike: Floats
    """Within this, a level belongs to this machine state."""
    out: Floats
    """Beyond this, a level that stays is a drift. It exceeds `alike` while the history is short."""
    hold: Floats
    """(band,): the number of segments for which it must stay."""
    steady: Mask
    """(band,): whether the band wanders little, beyond the scatter of Gaussian noise."""
    learned: Mask
    """(band,): whether there are samples enough to raise a drift. A baseline needs only two."""

    def within(self, levels: Floats, distances: Floats, middle: Floats | None = None) -> Mask:
        """(band,): whether the levels lie within some distances of the middle, or of another."""
        apart = levels - (self.middle if middle is None else middle)
        return (-apart <= distances[0]) & (apart <= distances[1])


@dataclass(frozen=True)
class UsualRange:
    """Samples of the level, evenly spaced over the time in which each band had no alarm."""

    samples: Annotated[Singles, Key("samples")]
    """(sample, band), oldest first. Each band uses only the first `counts` rows."""
    counts: Annotated[Ints, Key("counts")]
    strides: Annotated[Ints, Key("strides")]
    """(band,): one of this many levels that are offered is kept."""
    waited: Annotated[Ints, Key("waited")]
    """(band,): the number of levels offered since one was kept."""
    quantiles: Annotated[Floats, Key("quantiles")]
    """(3, band): the low end, the median and the high end of the older half of the samples."""
    pinned: Annotated[Floats | None, Key("pinned")] = None
    """(band,): the levels of a baseline, which take the place of the median."""
    _bounds: dict[float, Bounds] = field(
        default_factory=dict, init=False, compare=False, repr=False
    )

    @classmethod
    def of(cls, samples: Floats | Singles) -> "UsualRange":
        ones, kept = np.ones(samples.shape[1], np.int64), samples.astype(np.float32)
        counts = len(samples) * ones
        return cls(kept, counts, ones, 0 * ones, _quantiles(kept, counts))

    def updated(self, levels: Floats, learning: Mask) -> "UsualRange":
        """Offer a level to each band that is `learning`."""
        waited = self.waited + learning
        due = waited >= self.strides
        if not due.any():
            return replace(self, waited=waited)
        counts = self.counts + due
        samples = np.zeros((max(counts.max(), len(self.samples)), len(levels)), np.float32)
        samples[: len(self.samples)] = self.samples
        samples[self.counts[due], due] = levels[due]
        full = counts == model.MOST_SAMPLES
        if full.any():
            samples[: model.MOST_SAMPLES // 2, full] = samples[::2, full]
        counts, strides = counts >> full, self.strides << full
        quantiles = _quantiles(samples, counts)
        return UsualRange(samples, counts, strides, waited * ~due, quantiles, self.pinned)

    def without_onset(self, signs: Floats) -> "UsualRange":
        """Forget each band's newest samples, as far back as they all lie on one side of the median.

        `signs` is (band,): positive for the side above, negative for below, and zero for neither.
        """
        inside = (self.samples - self.quantiles[1]) * signs <= 0
        numbers = np.arange(1, len(self.samples) + 1)[:, None]
        kept = (numbers * (inside & (numbers <= self.counts))).max(axis=0)
        counts = np.maximum(kept, _used(self.counts))
        return replace(self, counts=counts)

    def moved_to(self, levels: Floats, bands: Mask) -> "UsualRange":
        """The same spread about new levels, in some bands."""
        shift = (levels - self.quantiles[1]) * bands
        pinned = None if self.pinned is None else np.where(bands, levels, self.pinned)
        samples = (self.samples + shift).astype(np.float32)
        return replace(self, samples=samples, quantiles=self.quantiles + shift, pinned=pinned)

    @property
    def middle(self) -> Floats:
        return self.quantiles[1] if self.pinned is None else self.pinned

    def bounds(self, bands: HalfOctaves, least_log_ratio: float) -> Bounds:
        """The thresholds that follow from this range, none of them under `least_log_ratio`."""
        if least_log_ratio not in self._bounds:
            self._bounds[least_log_ratio] = self._new_bounds(bands, least_log_ratio)
        return self._bounds[least_log_ratio]

    def _new_bounds(self, bands: HalfOctaves, least_log_ratio: float) -> Bounds:
        used = _used(self.counts)
        # The median of few samples has an error of its own.
        noise = _NORMAL_SCORE * bands.error(model.SMOOTHING) * np.sqrt(1 + 1.5 / used)
        usual = np.maximum(np.abs(self.quantiles[::2] - self.quantiles[1]), noise)
        width = usual[0] + usual[1]
        segments = used * self.strides * model.SAMPLE_EVERY
        wander = np.sqrt(np.maximum(width**2 - (2 * _WIDTH_ALLOWANCE * noise) ** 2, 0))
        # A channel that wanders in most of its bands is assumed to be able to in all.
        wander = np.maximum(wander, median(wander))
        margin = np.minimum(np.maximum(width, np.hypot(2 * noise, wander)), model.MOST_MARGIN)
        hold = np.maximum(model.MOST_HOLD * margin / model.MOST_MARGIN, model.LEAST_HOLD)
        young = np.minimum(wander, model.MOST_MARGIN) * model.YOUNG_SEGMENTS / segments
        alike, out = (np.maximum(usual + margin + more, least_log_ratio) for more in (0, young))
        steady = wander < np.maximum(model.MOST_MARGIN / 2, 2 * noise)
        learned = self.counts >= (model.LEAST_SAMPLES if self.pinned is None else 2)
        return Bounds(self.middle, usual, (usual + alike) / 2, alike, out, hold, steady, learned)


def _used(counts: Ints) -> Ints:
    return np.maximum(counts // 2, np.minimum(counts, model.LEAST_SAMPLES))


def _quantiles(samples: Singles, counts: Ints) -> Floats:
    used = _used(counts)
    older = np.where(np.arange(used.max())[:, None] < used, samples[: used.max()], np.inf)
    ordered, columns = np.sort(older, axis=0).astype(float), np.arange(len(counts))
    # With these positions, each sample estimates its own quantile without bias in probability.
    places = np.outer([model.QUANTILE, 0.5, 1 - model.QUANTILE], used + 1) - 1
    places = places.clip(0, used - 1)
    below = ordered[np.floor(places).astype(int), columns]
    return below + (places % 1) * (ordered[np.ceil(places).astype(int), columns] - below)
