"""The posterior of one segment's PSD. An engine samples its ratio to the rolling PSD."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import gammainccinv

from streampsd.conditioning.periodogram import HANN_CORRELATION
from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats, Ints, Mask, Singles
from streampsd.core.rows import QUANTILES
from streampsd.inference.compiled import kernel
from streampsd.inference.protocol import Arrays, Engine, Fit
from streampsd.inference.sampling import sample
from streampsd.inference.vector_math import exp, vector_sqrt
from streampsd.posteriors.cells import Cells, cell_ratios, cells_for
from streampsd.posteriors.marginals import NORMAL_SCORES
from streampsd.posteriors.reference import Reference

_UNRESOLVED_SHARE = 0.8
"""This share of the reference's variance is added to the engine's, whose interval holds the rest
at the scales that its curve resolves. It was set on simulations."""
_MOVE_SHARE = 0.5
"""The same for the change of the band levels, which is smoother."""
_JUMP_DENSITY = 0.02 / 20
"""The prior of a jump in a line's log power: a probability of 0.02, spread over a span of 20."""
_LEAST_PROBABILITY = 0.05
"""A line's interval spans every hypothesis that is more probable than this."""
_HIGHEST_LINE = 300.0
"""The log of a line's power over the floor is clipped here, so that nothing overflows."""
_SCORE = float(NORMAL_SCORES[-1, 0])
"""The outer quantiles of a Gaussian lie this many standard deviations from its mean."""


@dataclass(frozen=True)
class SegmentPosterior:
    log_psd: Floats
    """(quantile, bin): the natural log of the PSD."""
    fit: Fit
    draws: Singles
    """(cell, draw): the engine's draws of the log ratio."""
    cells: Cells
    lines: Mask
    reference: Reference

    def integrals(self, weights: Floats, exponent: int) -> Floats:
        """Return (quantile, row) of sum(weights * S**exponent), as `Marginals.integrals` does."""
        basis, integrals = self.reference.basis, np.empty((len(QUANTILES), len(weights)))
        _integrate(
            weights,
            exp(exponent * self.log_psd[1]),
            self.log_psd,
            self.lines,
            self.cells.edges,
            self.draws,
            basis.below,
            basis.share,
            self.reference.move_covariance,
            np.empty(len(self.reference.moves)),
            np.empty(self.draws.shape[1]),
            integrals,
        )
        return integrals


def segment_posterior(
    log_periodogram: Floats,
    reference: Reference,
    plan: Plan,
    engine: Engine,
    rng: np.random.Generator,
    warm: Arrays | None,
) -> SegmentPosterior:
    """`log_periodogram` is (bin,), and `warm` is the chain's state from the last fit."""
    cells, basis = cells_for(plan), reference.basis
    log_smooth = reference.log_floor + basis.curve(reference.moves)
    data, log_scale, lines = cell_ratios(log_periodogram - log_smooth, reference.lines, cells)
    fit = engine.quick_fit(data, rng) or sample(engine, data, rng, warm)

    draws = np.ascontiguousarray(fit.log_psd.T, np.float32)
    log_psd = np.empty((len(QUANTILES), len(lines)))
    _add_quantiles(
        log_smooth,
        log_scale,
        cell_quantiles(draws),
        cells.below,
        cells.share,
        reference.variance,
        basis.variance(reference.move_covariance),
        log_psd,
    )
    _fit_lines(
        log_periodogram,
        reference.log_psd,
        reference.log_floor,
        lines,
        reference.segments,
        _level_quantiles(reference.segments),
        log_psd,
    )
    return SegmentPosterior(log_psd, fit, draws, cells, lines, reference)


def cell_quantiles(draws: Singles) -> Floats:
    """Return (quantile, cell) of the draws (cell, draw), as `np.quantile` does but faster."""
    quantiles = np.empty((len(QUANTILES), len(draws)))
    _interpolate_ranks(np.sort(draws), quantiles)
    return quantiles


@kernel
def _interpolate_ranks(ordered: Singles, quantiles: Floats) -> None:
    for row in range(len(QUANTILES)):
        rank = QUANTILES[row] * (ordered.shape[1] - 1)
        below = int(rank)
        for cell in range(len(ordered)):
            lower, upper = np.float64(ordered[cell, below]), np.float64(ordered[cell, below + 1])
            quantiles[row, cell] = lower + (rank - below) * (upper - lower)


@lru_cache(maxsize=512)
def _level_quantiles(segments: int) -> Floats:
    """Return (quantile, count) of log(S / mean of `count` periodograms), under the prior 1 / S.

    The three counts are `segments`, one more, and 1.
    """
    counts = np.array([segments, segments + 1, 1])
    return np.log(counts / gammainccinv(counts, np.array(QUANTILES)[:, None]))


@kernel
def _add_quantiles(
    log_smooth: Floats,
    log_scale: float,
    quantiles: Floats,
    below: Ints,
    share: Floats,
    variance: Floats,
    move_variance: Floats,
    log_psd: Floats,
) -> None:
    """Fills `log_psd` with the sum of the first three arguments, interpolated to the bins.

    The intervals are widened for the uncertainty of the reference.
    """
    for i in range(below.size):
        cell = max(below[i], 0)
        low = quantiles[0, cell] + share[i] * (quantiles[0, cell + 1] - quantiles[0, cell])
        median = quantiles[1, cell] + share[i] * (quantiles[1, cell + 1] - quantiles[1, cell])
        high = quantiles[2, cell] + share[i] * (quantiles[2, cell + 1] - quantiles[2, cell])
        log_psd[0, i], log_psd[1, i], log_psd[2, i] = median - low, median, high - median
    for i in range(below.size):
        margin = _SCORE**2 * (_UNRESOLVED_SHARE * variance[i] + _MOVE_SHARE * move_variance[i])
        log_psd[1, i] += log_smooth[i] + log_scale
        log_psd[0, i] = log_psd[1, i] - vector_sqrt(log_psd[0, i] * log_psd[0, i] + margin)
        log_psd[2, i] = log_psd[1, i] + vector_sqrt(log_psd[2, i] * log_psd[2, i] + margin)


@kernel
def _fit_lines(
    log_periodogram: Floats,
    log_reference: Floats,
    log_floor: Floats,
    lines: Mask,
    segments: int,
    table: Floats,
    log_psd: Floats,
) -> None:
    """Replaces the quantiles at `lines` by those of a conjugate inverse-Gamma update.

    There are three hypotheses: the line follows the floor, keeps its power, or has jumped. The
    median is that of the likeliest. `table` is `_level_quantiles(segments)`.
    """
    for i in range(lines.size):
        if not lines[i]:
            continue
        # Powers are in units of the reference's floor.
        floor = log_floor[i]
        power = math.exp(min(log_periodogram[i] - floor, _HIGHEST_LINE))
        level = math.exp(min(log_reference[i] - table[1, 0] - floor, _HIGHEST_LINE))
        ratio = math.exp(min(max(log_psd[1, i] - floor, -_HIGHEST_LINE), _HIGHEST_LINE))
        follows, followed = _updated_level(level * ratio, power, segments)
        keeps, kept = _updated_level(max(level - 1, 0.0) + ratio, power, segments)
        odds, best = (follows, keeps, _JUMP_DENSITY), max(max(follows, keeps), _JUMP_DENSITY)
        means = (floor + followed, floor + kept, log_periodogram[i])
        log_psd[0, i], log_psd[2, i] = math.inf, -math.inf
        for k in range(3):
            column = 2 if k == 2 else 1
            if odds[k] == best:
                log_psd[1, i] = means[k] + table[1, column]
            if odds[k] > _LEAST_PROBABILITY * (follows + keeps + _JUMP_DENSITY):
                log_psd[0, i] = min(log_psd[0, i], means[k] + table[0, column])
                log_psd[2, i] = max(log_psd[2, i], means[k] + table[2, column])


@kernel
def _updated_level(prior: float, power: float, segments: int) -> tuple[float, float]:
    """Updates a `prior` mean of so many periodograms with one more, `power`.

    Returns the density of log(power) times the prior probability 1 / 2, and the new mean's log.
    """
    share = power / prior
    density = share / 2 * math.exp(-(segments + 1) * math.log1p(share / segments))
    return density, math.log((segments * prior + power) / (segments + 1))


@kernel
def _integrate(
    weights: Floats,
    values: Floats,
    log_psd: Floats,
    lines: Mask,
    edges: Ints,
    draws: Singles,
    below: Ints,
    share: Floats,
    move_covariance: Floats,
    by_node: Floats,
    by_draw: Floats,
    integrals: Floats,
) -> None:
    """Fills `integrals` with the quantiles of sum(weights * values), for each row of `weights`.

    The variance of the sum's log has three parts: the lines' own, the engine's, and that of the
    change in the band levels. `by_node` and `by_draw` are scratch space.
    """
    for row in range(len(weights)):
        total = variance = mean = 0.0
        for i in range(values.size):
            total += weights[row, i] * values[i]
        for node in range(by_node.size):
            by_node[node] = 0.0
        for draw in range(by_draw.size):
            by_draw[draw] = 0.0
        for cell in range(len(draws)):
            in_cell = 0.0
            for i in range(max(edges[cell], 0), edges[cell + 1]):
                if not weights[row, i]:
                    continue
                part = weights[row, i] * values[i] / total
                if lines[i]:
                    sd = part * (log_psd[2, i] - log_psd[0, i]) / (2 * _SCORE)
                    variance += HANN_CORRELATION * sd * sd
                else:
                    in_cell += part
                    by_node[max(below[i], 0)] += part * (1 - share[i])
                    by_node[max(below[i], 0) + 1] += part * share[i]
            for draw in range(by_draw.size if in_cell else 0):
                by_draw[draw] += in_cell * draws[cell, draw]
        for draw in range(by_draw.size):
            mean += by_draw[draw] / by_draw.size
        for draw in range(by_draw.size):
            variance += (by_draw[draw] - mean) * (by_draw[draw] - mean) / by_draw.size
        for a in range(by_node.size):
            for b in range(by_node.size):
                variance += _MOVE_SHARE * by_node[a] * move_covariance[a, b] * by_node[b]
        factor = math.exp(_SCORE * math.sqrt(variance))
        integrals[1, row] = total
        integrals[0, row], integrals[2, row] = total / factor, total * factor
