"""The background of the step search: the shifts that a channel's own wander makes.

For each search band and each span, it keeps running means of the shift's second and fourth
moments. They set the variance and the tails of the null hypothesis in `evidence`.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Annotated

import numpy as np

from streampsd.changes.steps import model
from streampsd.changes.steps.bands import BandLevels, search_bands
from streampsd.changes.steps.evidence import (
    Evidence,
    shift_at,
    span_before,
    variance_inflation,
)
from streampsd.conditioning.blocks import Layout
from streampsd.core.arrays import Floats, Ints
from streampsd.core.saved import Key
from streampsd.inference.compiled import kernel
from streampsd.inference.vector_math import vector_exp, vector_log

_BEFORE = np.array([span_before(span) for span in model.SPANS.tolist()])
# The variance of a shift between independent half segments, over that of one half segment.
_WHITE_VARIANCE = 1 / model.SPANS + 1 / _BEFORE
# Successive shifts overlap, so a segment adds only this many independent ones.
_SHIFTS_A_SEGMENT = 2 / (model.SPANS + _BEFORE / 2)
# Where each span n lies among the learned spans, on a log scale, as a fractional index.
_PLACES = np.interp(
    np.log(np.arange(model.LONGEST + 1).clip(1)), np.log(model.SPANS), range(len(model.SPANS))
)
# A subband's weight follows its wander over the span of this index, in bands of this width.
_WEIGHING_SPAN, _WEIGHING_BANDS = 4, 8

# A band with this large a noise variance holds nothing but lines, and is not learned.
_ONLY_LINES_VARIANCE = 1e3


@dataclass(frozen=True)
class StepBackground:
    """Running means of the shifts that wander has made. The first axis of each is the span."""

    excess: Annotated[Floats, Key("excess")]
    """(span, band): the squared shift, less the part that Gaussian noise explains."""
    scatter: Annotated[Floats, Key("scatter")]
    """(span, band): the variance within each side, less the part that Gaussian noise explains."""
    fourth: Annotated[Floats, Key("fourth")]
    """(span, 2): the fourth power of z over all bands, for falls and for rises."""
    counts: Annotated[Floats, Key("counts")]
    """(span,): the number of segments that have been learned."""

    @classmethod
    def new(cls, layout: Layout) -> "StepBackground":
        zeros = np.zeros((len(model.SPANS), len(search_bands(layout).low)))
        return cls(zeros, zeros, np.zeros((len(model.SPANS), 2)), np.zeros(len(model.SPANS)))

    def subband_wander(self, layout: Layout) -> Floats:
        """(subband,): the variance that wander adds to the level of one half segment.

        It is that of independent half segments which would make shifts of the learned size.
        """
        excess, wander = np.empty(self.excess.shape), np.empty(len(layout.band_edges) - 1)
        _subband_wander(self.excess, self.counts, _wider_bands(layout), excess, wander)
        return wander

    def evidence(self, bands: BandLevels, least_shift: float, gap: int, layout: Layout) -> Evidence:
        """The window's levels and the null hypothesis, as `log_bayes_factor` takes them."""
        noise, prior = bands.noise_variance, _prior_wander(layout) + 2 * bands.excess_scatter
        learned = np.empty((4, *self.excess.shape))
        every = np.empty((4, model.LONGEST + 1, len(noise)))
        _null_hypothesis(self.excess, self.scatter, self.fourth, self.counts, noise, prior, learned)
        _interpolate(learned, every)
        return Evidence(bands.sums, bands.squares, every[0], every[1], every[2:], least_shift, gap)

    def updated(self, bands: BandLevels, evidence: Evidence) -> "StepBackground":
        """Learn one shift of each span, from data older than any undecided step.

        This goes on under an alarm. A channel that has had earthquakes would otherwise raise more
        of its short disturbances as steps.
        """
        means = self.excess.copy(), self.scatter.copy(), self.fourth.copy(), self.counts.copy()
        _learn(evidence, bands.noise_variance, *means)
        return StepBackground(*means)

    def after_return(self, halves: float, rose: bool) -> "StepBackground":
        """Make the tails heavier if a step was undone after only a few half segments."""
        if halves > model.BURST_HALVES:
            return self
        shares = (halves >= model.SPANS) / np.maximum(self.counts, 2 * model.TAIL_SEGMENTS)
        far = 2 * model.TAIL_CLIP**4 * np.outer(shares, [not rose, rose])
        return replace(self, fourth=self.fourth + far)


@lru_cache
def _wider_bands(layout: Layout) -> Ints:
    """(subband, 3): the first of the wider bands that hold it, the one after their last, and the
    width that they all have."""
    bands, subbands = search_bands(layout), np.arange(len(layout.band_edges) - 1)[:, None]
    widths = bands.high - bands.low
    width = widths[widths <= _WEIGHING_BANDS].max()
    holds = (widths == width) & (bands.low <= subbands) & (subbands < bands.high)
    first = holds.argmax(axis=1)
    return np.column_stack([first, first + holds.sum(axis=1), np.full(len(first), width)])


@lru_cache
def _prior_wander(layout: Layout) -> Floats:
    """(band,): the prior variance of wander. It is about the most that could have gone unseen.

    Its root is 0.003 for the whole band of strain, and 0.04 for a slow sensor's few bins. It grows
    as the fourth root of how much lower, and how much narrower, a band is.
    """
    bands, edges = search_bands(layout), layout.cell_hz[layout.band_edges]
    low, high = edges[bands.low], edges[bands.high]
    bias = (edges[0] + edges[-1]) / (low + high)
    narrower = (edges[-1] - edges[0]) / (high - low)
    return min(4 / layout.bins, 0.1) ** 2 * np.sqrt(bias * narrower)


@kernel
def _prior_weight(counts: Floats, span: int) -> float:
    return model.PRIOR_SHIFTS / (counts[span] * _SHIFTS_A_SEGMENT[span] + model.PRIOR_SHIFTS)


@kernel
def _shrink(means: Floats, counts: Floats, growth: float, expected: Floats) -> None:
    """Shrink each span's means towards `growth` times the result for the next shorter span."""
    for span in range(len(expected)):
        weight = 1 - _prior_weight(counts, span)
        for index in range(means.shape[1]):
            prior = growth * expected[span - 1, index] if span else 0.0
            expected[span, index] = max(prior + weight * (means[span, index] - prior), 0.0)


@kernel
def _subband_wander(
    means: Floats, counts: Floats, wider: Ints, excess: Floats, wander: Floats
) -> None:
    """Fill `wander` (subband,) with each subband's slow variance, over that of white noise.

    Each is the larger of two estimates: its own, and one from the wider bands that contain it.
    """
    _shrink(means, counts, 1.0, excess[: _WEIGHING_SPAN + 1])
    for band in range(len(wander)):
        first, end, width, total = wider[band, 0], wider[band, 1], wider[band, 2], 0.0
        for index in range(first, end):
            total += excess[_WEIGHING_SPAN, index]
        larger = max(excess[_WEIGHING_SPAN, band], width * total / (end - first))
        wander[band] = larger / _WHITE_VARIANCE[_WEIGHING_SPAN]


@kernel
def _null_hypothesis(
    excess: Floats,
    extra_scatter: Floats,
    fourth: Floats,
    counts: Floats,
    noise: Floats,
    prior: Floats,
    tables: Floats,
) -> None:
    """Add Gaussian noise and the prior's wander to what was learned.

    `tables` is (4, span, band). It gets the log of the shift's variance, the scatter, and the
    tails of falls and of rises.
    """
    variance, scatter, share = tables[0], tables[1], tables[2]
    _shrink(excess, counts, model.PRIOR_GROWTH, variance)
    _shrink(extra_scatter, counts, 1.0, scatter)
    for span in range(len(counts)):
        weight = _prior_weight(counts, span)
        for index in range(len(noise)):
            wander = variance[span, index] + weight * prior[index]
            total = wander + noise[index] * _WHITE_VARIANCE[span]
            variance[span, index], share[span, index] = vector_log(total), wander / total
            scatter[span, index] += noise[index]
    _tails(fourth, counts, share, tables[3])


@kernel
def _interpolate(learned: Floats, every: Floats) -> None:
    """Interpolate those tables to every span, and turn the log of the variance into a variance."""
    for n in range(every.shape[1]):
        below = min(int(_PLACES[n]), learned.shape[1] - 2)
        for table in range(len(every)):
            low, high, out = learned[table, below], learned[table, below + 1], every[table, n]
            for index in range(len(out)):
                out[index] = low[index] + (_PLACES[n] - below) * (high[index] - low[index])
        for index in range(every.shape[2]):
            every[0, n, index] = vector_exp(every[0, n, index])


@kernel
def _tails(fourth: Floats, counts: Floats, falls: Floats, rises: Floats) -> None:
    """Write one over Student's degrees of freedom, as (span, band).

    At the start `falls` holds the part of each variance that is wander.
    """
    whole = falls.shape[1] - 1
    for span in range(len(counts)):
        weight = counts[span] / (counts[span] + model.TAIL_SEGMENTS)
        # Student's fourth moment is near 3 + 18 / freedom.
        fall = max(weight * (fourth[span, 0] - 3) / 18, 1 / model.MOST_FREEDOM)
        rise = max(weight * (fourth[span, 1] - 3) / 18, 1 / model.MOST_FREEDOM)
        shifts = counts[span] * _SHIFTS_A_SEGMENT[span]
        uncertainty = 1 / (model.FIRST_FREEDOM + model.FREEDOM_A_SHIFT * shifts)
        overall, bursts = falls[span, whole] * weight, 1 / model.RISE_FREEDOM[span]
        in_part, in_whole = 1 / model.LEAST_FREEDOM[0, span], 1 / model.LEAST_FREEDOM[1, span]
        for index in range(whole + 1):
            # The Gaussian rest of a variance adds nothing to the fourth cumulant.
            squared, most = falls[span, index] ** 2, in_whole if index == whole else in_part
            falls[span, index] = max(min(fall, most), squared * uncertainty)
            least = max(squared * uncertainty, max(squared, overall) * bursts)
            rises[span, index] = max(min(rise, most), least)


@kernel
def _learn(
    evidence: Evidence,
    noise: Floats,
    excess: Floats,
    scatter: Floats,
    fourth: Floats,
    counts: Floats,
) -> None:
    """Update the last four arrays in place."""
    sums, squares, gap = evidence.sums, evidence.squares, evidence.gap
    for span in range(len(counts)):
        n = model.SPANS[span]
        end = len(sums) - 1 - max(n + 1, model.LEARNING_DELAY)
        point = end - n - 1
        if point - gap < n:
            continue
        counts[span] = min(counts[span] + 1, model.MEMORY_SEGMENTS)
        share, white = 1 / counts[span], _WHITE_VARIANCE[span]
        # While few shifts have been seen, the clipping bounds are up to three times as wide.
        widening = 1 + 8 / (1 + counts[span] / n)
        falls = rises = bands = 0.0
        for index in range(len(noise)):
            variance, usual = evidence.variance[n, index], evidence.scatter[n, index]
            shift, spread, short = shift_at(sums, squares, gap, point, end, index)
            square = shift**2 / (short * variance_inflation(spread, usual))
            weight = 1.0 if noise[index] < _ONLY_LINES_VARIANCE else 0.0
            sample = (
                min(square, widening * model.VARIANCE_CLIP**2 * variance) - noise[index] * white
            )
            excess[span, index] += weight * share * (sample - excess[span, index])
            sample = min(spread, widening * model.SCATTER_CLIP**2 * usual) - noise[index]
            scatter[span, index] += weight * share * (sample - scatter[span, index])
            sample = weight * min(square / variance, model.TAIL_CLIP**2) ** 2
            falls += sample if shift < 0 else 0.0
            rises += sample if shift > 0 else 0.0
            bands += weight
        if bands:
            fourth[span, 0] += share * (2 * falls / bands - fourth[span, 0])
            fourth[span, 1] += share * (2 * rises / bands - fourth[span, 1])
