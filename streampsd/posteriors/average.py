"""The running average of a channel's periodograms, which is the rolling posterior's state."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Annotated

import numpy as np

from streampsd.conditioning.blocks import layout_for
from streampsd.conditioning.clean import Cleaned
from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats, Mask, Singles
from streampsd.core.saved import Key
from streampsd.inference.compiled import kernel
from streampsd.inference.vector_math import exp, log, single_exp, vector_exp, vector_log
from streampsd.lines.footprints import Footprints, Tones
from streampsd.posteriors import detail
from streampsd.posteriors.recurring import RecentBursts
from streampsd.posteriors.shape import Shape, fit_shape, spline_for
from streampsd.wander.allan import AllanVariances
from streampsd.wander.basis import level_grid_for
from streampsd.wander.running import RunningMeans
from streampsd.wander.tracker import Wander

# Half-overlapping Hann frames share a little: this many are worth one independent frame.
_OVERLAP = 1.056
# A frame gets half its weight where the log level has just jumped by this much, because the jump
# may lie anywhere within the frame.
_HALF_WEIGHT_JUMP = math.sqrt(2)
# A transient within so many standard deviations of the wander is taken for wander.
_WANDER_DEVIATIONS = 3.0
_TINY = float(np.finfo(float).smallest_normal)


@dataclass(frozen=True)
class AverageSpectrum:
    means: Annotated[RunningMeans, Key("means")]
    """Running means of periodogram / level: the long one, then those of `detail.MEMORIES`."""
    memory: Annotated[int, Key("memory")]
    """The long mean's time constant in frames. It is as precise as so many plain segments."""
    segments: Annotated[float, Key("segments")]
    """The effective number of segments in the long mean."""
    correlation: Annotated[Singles, Key("correlation")]
    """(bin,): how many neighbouring bins are worth one independent ordinate."""
    wander: Annotated[Wander, Key("wander")]
    shape: Annotated[Shape, Key("shape")]
    scores: Annotated[Singles, Key("scores")]
    """(model, zone): the log likelihoods of the candidate models of `detail`."""
    tones: Annotated[Tones, Key("tone_bins")] = field(default_factory=Tones)
    bursts: Annotated[RecentBursts | None, Key("bursts")] = None
    """The transients that were removed lately. None until there has been one."""

    @classmethod
    def of(
        cls,
        logs: Floats,
        frames: Floats,
        correlation: Floats,
        wander: Wander,
        memory: int,
        plan: Plan,
    ) -> "AverageSpectrum":
        """Start from `logs`, the log of a mean of `frames` periodograms. Both are (bin,)."""
        means = RunningMeans.of(logs, frames, 1 + len(detail.MEMORIES))
        counts = 1 / means.variances(_memories(memory)[:1], _OVERLAP)[0]
        shape = fit_shape(logs, counts, correlation, spline_for(plan), None)
        segments = min(max(float(frames.mean()), 1.0), memory)
        scores = detail.initial_scores(len(logs))
        single = correlation.astype(np.float32)
        return cls(means, memory, segments, single, wander, shape, scores)

    @classmethod
    def first(
        cls, data: Cleaned, memory: int, plan: Plan, allan: AllanVariances | None = None
    ) -> "AverageSpectrum":
        """Start from one segment. `allan` carries the wander statistics over a long gap."""
        wander = Wander.first(data.cell_power, data.cell_blocks, plan, allan)
        return cls.of(
            np.log(data.frames[-1]), data.weights[-1], data.correlation, wander, memory, plan
        )

    def variances(self) -> Floats:
        """Return (memory, bin): the variance of each of `means`, over that of one periodogram."""
        return self.means.variances(_memories(self.memory), _OVERLAP)

    def updated(
        self,
        data: Cleaned,
        lines: Footprints | None,
        predictions: Singles,
        shape: Floats,
        memory: int,
        plan: Plan,
    ) -> "AverageSpectrum":
        """Add a segment. The `detail.predictions` and the log `shape` were made before it."""
        basis, memories, means = level_grid_for(plan).at_bins, _memories(memory), self.means
        if lines and np.count_nonzero(lines.stale):
            means = means.forgetting(lines.stale)
        ignored = lines.changing_cells if lines else None
        wander = self.wander.updated(data.cell_power, data.cell_blocks, memory / 2, plan, ignored)

        levels = basis.curve(self.wander.levels.total), basis.curve(wander.levels.total)
        logs, weights = np.empty(data.frames.shape), np.empty(data.frames.shape)
        seen = np.zeros((2, predictions.shape[1]), np.float32)
        frames = data.frames, data.weights
        weight = _divide_by_levels(*frames, *levels, shape, means.weight, logs, weights, seen)
        scores = detail.updated_scores(self.scores, predictions, seen)
        means = means.added(logs, weights, memories)
        correlation = self.correlation.copy()
        _follow(data.correlation, correlation)

        logs = means.logs[0] + basis.curve(wander.mean_levels)
        known, tones = (lines.bins, lines.tones) if lines else (None, Tones())
        counts = 1 / means.variances(memories[:1], _OVERLAP)[0]
        fitted = fit_shape(logs, counts, correlation, spline_for(plan), self.shape, known)
        segments = min(self.segments + weight, memory)
        bursts = self.bursts
        if data.burst_psd is not None and data.burst_psd.any():
            bursts = bursts or RecentBursts.none(len(data.cell_power))
            log_noise = shape + levels[1]
            psd = _beyond_wander(data.burst_psd, log_noise, self.wander, plan)
            bursts = bursts.added(wander.segments, psd, _snr(data.burst_psd, log_noise, plan))
        return AverageSpectrum(
            means, memory, segments, correlation, wander, fitted, scores, tones, bursts
        )

    def after_step(
        self, f_low: float, f_high: float, ratio: float, plan: Plan
    ) -> "AverageSpectrum":
        """Prepare for a step of power by `ratio` between two frequencies, in Hz.

        The levels follow the step, so the average is cleared only around the band's edges.
        """
        nodes = level_grid_for(plan).nodes
        spans = [
            (nodes[max(above - 2, 0)], nodes[min(above + 1, len(nodes) - 1)])
            for edge in (f_low, f_high)
            if nodes[1] < edge < nodes[-1] * 0.98
            for above in [int(np.searchsorted(nodes, edge))]
        ]
        moved = (np.append(nodes[1:], np.inf) > f_low) & (np.append(0, nodes[:-1]) < f_high)
        cells = layout_for(plan).middle_hz
        wander = self.wander.after_step(moved, math.log(ratio), _within(spans, cells))
        bursts = self.bursts and self.bursts.forgetting(_within([(f_low, f_high)], cells))
        stale = _within(spans, plan.frequencies)
        segments = self.segments * (1 - float(stale.mean()))
        means = self.means.forgetting(stale)
        return replace(self, means=means, wander=wander, segments=segments, bursts=bursts)


@lru_cache
def _memories(memory: int) -> Floats:
    """Return the time constants of `AverageSpectrum.means` in frames, given the longest."""
    return np.minimum([memory, *detail.MEMORIES], float(memory))


def _beyond_wander(burst_psd: Floats, log_noise: Floats, wander: Wander, plan: Plan) -> Floats:
    """Clear the cells of `burst_psd` (block, cell) whose power the wander could have brought.

    Fast wander sets off transients too. The levels follow it, so it must not be added again.
    """
    variance = level_grid_for(plan).at_cells.curve(wander.model.size + wander.model.flicker)
    noise = exp(np.interp(layout_for(plan).middle_hz, plan.frequencies, log_noise))
    usual = noise * np.expm1(_WANDER_DEVIATIONS * np.sqrt(variance))
    return burst_psd * (np.abs(burst_psd.mean(axis=0)) > usual)


def _snr(burst_psd: Floats, log_noise: Floats, plan: Plan) -> float:
    """Return the matched-filter SNR of a segment's bursts (block, cell), in this (bin,) noise."""
    psd = np.interp(plan.frequencies, layout_for(plan).middle_hz, burst_psd.mean(axis=0))
    return math.sqrt(2 * exp(log(np.maximum(psd, 0)) - log_noise, 100).sum())


def _within(spans: Sequence[tuple[float, float]], frequencies: Floats) -> Mask:
    inside = np.zeros(len(frequencies), bool)
    for low, high in spans:
        inside |= (frequencies >= low) & (frequencies <= high)
    return inside


@kernel
def _divide_by_levels(
    frames: Floats,
    frame_weights: Floats,
    before: Floats,
    level: Floats,
    shape: Floats,
    known: Singles,
    logs: Floats,
    weights: Floats,
    seen: Singles,
) -> float:
    """Fill `logs` and `weights` (frame, bin) for the means, and `seen` for the detail's scores.

    `before` and `level` are the log levels of the last segment and of this one. A bin is scored
    only if its mean has a `known` weight. Returns the segment's weight, as a mean over the bins.
    """
    last, total = len(frames) - 1, 0.0
    for frame in range(last + 1):
        for i in range(level.size):
            fall = before[i] - level[i]
            # The earlier frame is half at the last segment's level.
            mixed = (1 + vector_exp(min(max(fall, -700.0), 700.0))) / 2 if frame < last else 1.0
            logs[frame, i] = vector_log(max(frames[frame, i] / mixed, _TINY)) - level[i]
            weights[frame, i] = frame_weights[frame, i] / (1 + fall * fall / _HALF_WEIGHT_JUMP**2)
    for i in range(level.size):
        seen[0, i] = single_exp(min(max(logs[last, i] - shape[i], -30.0), 30.0))
        seen[1, i] = weights[last, i] * (known[i] > 0)
        total += max(frame_weights[0, i], frame_weights[last, i])
    return total / level.size


@kernel
def _follow(newest: Floats, mean: Singles) -> None:
    """Update a running `mean` whose memory is four segments."""
    for i in range(mean.size):
        mean[i] += (newest[i] - mean[i]) / 4
