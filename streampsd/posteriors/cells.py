"""The periodogram over its reference, averaged in cells that are even in log frequency."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streampsd.conditioning.periodogram import HANN_CORRELATION
from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats, Ints, Mask
from streampsd.inference.compiled import kernel
from streampsd.inference.medians import running_median
from streampsd.inference.protocol import Ordinates
from streampsd.inference.vector_math import vector_exp

_MOST_CELLS = 128
_MEDIAN_CELLS = 7
"""The level around a bin is the median of this many cells."""
_LOG_NEW_PEAK = math.log(16)
"""A bin of plain noise is this far over the level around it once in ten million times."""
_LOG_NEW_SHOULDER = math.log(4)
"""The bins beside such a peak belong to it while they are this far over that level."""
_WIDEST_LOG_RATIO = 100.0
"""Ratios are clipped here, so that their sums and squares cannot overflow."""


@dataclass(frozen=True)
class Cells:
    edges: Ints
    """(cell + 1,): the first bin of each cell, and then the number of bins."""
    position: Floats
    """(cell,): the mean log frequency, with the band scaled to [0, 1]."""
    below: Ints
    share: Floats
    """(bin,): each bin lies this fraction of the way from the cell `below` to the next."""


@lru_cache
def cells_for(plan: Plan) -> Cells:
    """Divide the band into cells, none narrower than a bin."""
    bins = np.arange(plan.first_bin, plan.last_bin + 1)
    low, high = np.log([bins[0] - 0.5, bins[-1] + 0.5])
    bin_position = (np.log(bins) - low) / (high - low)
    _, starts, sizes = np.unique(
        np.floor(bin_position * _MOST_CELLS), return_index=True, return_counts=True
    )
    position = np.add.reduceat(bin_position, starts) / sizes
    below = np.searchsorted(position[1:-1], bin_position)
    share = np.maximum(bin_position - position[below], 0) / np.diff(position)[below]
    return Cells(np.append(starts, len(bins)), position, below, share)


class CellRatios(NamedTuple):
    data: Ordinates
    log_scale: float
    """The ratios in `data` have been divided by the exponential of this."""
    lines: Mask
    """(bin,): the bins that were left out, which are the known lines and any new narrow peaks."""


def cell_ratios(log_ratio: Floats, known: Mask, cells: Cells) -> CellRatios:
    """Average the ratio (bin,) over each cell, without lines, and scale it to order one.

    Narrow peaks that are not among the `known` lines count as lines too, since each would lift its
    whole cell.
    """
    work, lines = np.empty(len(known)), np.empty(len(known), bool)
    power, count = np.empty(len(cells.position)), np.empty(len(cells.position))
    usual = _mean_logs(log_ratio, known, cells.edges, work, power)
    around = running_median(power, _MEDIAN_CELLS)
    _mark_lines(log_ratio, known, cells.edges, around, usual, work, lines)
    log_scale = _average(log_ratio, lines, cells.edges, usual, work, power, count)
    return CellRatios(Ordinates(cells.position, power, count), log_scale, lines)


@kernel
def _mean_logs(log_ratio: Floats, known: Mask, edges: Ints, work: Floats, means: Floats) -> float:
    """Returns the mean of the logs outside `known`, and writes each cell's mean into `means`."""
    total = bins = 0.0
    for i in range(known.size):
        total += 0.0 if known[i] else log_ratio[i]
        bins += not known[i]
    usual = total / bins
    for i in range(known.size):
        work[i] = usual if known[i] else log_ratio[i]
    for cell in range(means.size):
        means[cell] = _sum(work[edges[cell] : edges[cell + 1]]) / (edges[cell + 1] - edges[cell])
    return usual


@kernel
def _mark_lines(
    log_ratio: Floats,
    known: Mask,
    edges: Ints,
    around: Floats,
    usual: float,
    excess: Floats,
    lines: Mask,
) -> None:
    """Marks the `known` bins, and the peaks over `around` (cell,) with their shoulders."""
    for cell in range(around.size):
        # Take the higher side at the edge of a step. An exponential's mean log is -0.577.
        beside = max(around[max(cell - 1, 0)], around[min(cell + 1, around.size - 1)])
        level = max(max(around[cell], beside), usual) + np.euler_gamma
        for i in range(max(edges[cell], 0), edges[cell + 1]):
            excess[i] = log_ratio[i] - level
    inside, marked = False, 0
    for i in range(lines.size):
        inside = excess[i] > (_LOG_NEW_SHOULDER if inside else _LOG_NEW_PEAK)
        lines[i] = inside
    for back in range(lines.size):
        i = max(lines.size - 1 - back, 0)
        inside = lines[i] or (inside and excess[i] > _LOG_NEW_SHOULDER)
        lines[i] = inside or known[i]
        marked += lines[i]
    if marked == lines.size:  # Some bins must be left for the engine.
        for i in range(lines.size):
            lines[i] = known[i]


@kernel
def _average(
    log_ratio: Floats,
    lines: Mask,
    edges: Ints,
    usual: float,
    ratios: Floats,
    power: Floats,
    count: Floats,
) -> float:
    """Fills the `power` and `count` of `Ordinates`, and returns the log of their scale."""
    for i in range(lines.size):
        ratio = vector_exp(min(max(log_ratio[i] - usual, -_WIDEST_LOG_RATIO), _WIDEST_LOG_RATIO))
        ratios[i] = 0.0 if lines[i] else ratio
    logs = total = 0.0
    for cell in range(power.size):
        start, stop = edges[cell], edges[cell + 1]
        bins = stop - start - _sum(lines[start:stop])
        power[cell] = _sum(ratios[start:stop]) / bins if bins else 1.0
        count[cell] = bins / HANN_CORRELATION
        logs, total = logs + bins * math.log(power[cell]), total + bins
    inverse = math.exp(-logs / total)
    for cell in range(power.size):
        power[cell] *= inverse if count[cell] else 1.0
    return usual + logs / total


@kernel
def _sum(values: Floats | Mask) -> float:
    total = 0.0
    for i in range(values.size):
        total += values[i]
    return total
