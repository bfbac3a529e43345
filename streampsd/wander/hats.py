"""A few levels a decade, joined by straight lines, and one segment's measurement of them."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import digamma

from streampsd.conditioning.blocks import layout_for
from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats

_NODES_A_DECADE = 6.5
# In bins of a segment. A narrower hat would hold under two bins of a block.
_LEAST_SPACING = 6
# As a share of the band. Most bins lie in its top decade, which has structure of its own.
_MOST_SPACING = 0.2
# A cell this many standard deviations off the curve has half its weight.
_OUTLIER = 4.0
# The precision that holds a level which the segment says nothing about.
_RIDGE = 0.25


@dataclass(frozen=True, eq=False)
class Hats:
    """The functions that are 1 at one node and fall to 0 at its neighbours."""

    nodes: Floats
    """Their frequencies, in Hz."""
    at_bins: Floats
    """(frequency, node)"""
    at_cells: Floats
    """(cell, node)"""
    from_cells: Floats
    """(node, cell): the least-squares fit of the levels to a curve on the cells."""


@lru_cache
def hats_for(plan: Plan) -> Hats:
    bins, layout = np.arange(plan.first_bin, plan.last_bin + 1), layout_for(plan)
    spacing = np.minimum(bins * math.log(10) / _NODES_A_DECADE, _MOST_SPACING * len(bins))
    density = 1 / np.maximum(spacing, _LEAST_SPACING)
    place = np.cumsum(density) - density[0]
    nodes = np.arange(round(place[-1]) + 1)
    place *= nodes[-1] / place[-1]
    cells = np.interp((layout.cell_hz[1:] + layout.cell_hz[:-1]) / 2, plan.frequencies, place)
    at_bins, at_cells = (np.maximum(1 - np.abs(x[:, None] - nodes), 0) for x in (place, cells))
    weighted = at_cells.T * layout.widths
    fit = np.linalg.solve(weighted @ at_cells + 1e-3 * np.eye(len(nodes)), weighted)
    return Hats(np.interp(nodes, place, plan.frequencies), at_bins, at_cells, fit)


@dataclass(frozen=True)
class Measurement:
    levels: Floats
    """(node,): the log of one segment's power over the baseline."""
    noise: Floats
    """(node, node): the covariance of their errors."""


def measure(logs: Floats, shapes: Floats, expected: Floats, hats: Hats) -> Measurement:
    """The levels of greatest likelihood, with little heed to a cell that lies far off them.

    `logs` is the log of each cell's power over the baseline. That ratio is a Gamma variable,
    which counts as `shapes` ordinates. The search starts from the `expected` levels.
    """
    basis, ridge = hats.at_cells, _RIDGE * np.eye(len(expected))
    own = np.maximum(shapes, 2.0)
    # Huber's regression on the logs comes near the answer from any distance.
    unbiased = logs - digamma(own) + np.log(own)
    levels = anchor = expected + np.median(unbiased - basis @ expected)
    for _ in range(3):
        errors = unbiased - basis @ levels
        weighted = basis.T * (shapes / np.maximum(np.abs(errors) * np.sqrt(own) / 2, 1))
        slope = weighted @ errors - _RIDGE * (levels - anchor)
        levels = levels + np.linalg.solve(weighted @ basis + ridge, slope)
    for _ in range(2):
        errors = np.clip(logs - basis @ levels, -30, 30)
        # The cube root of a Gamma variable is nearly normal.
        scores = 3 * np.expm1(errors / 3) * np.sqrt(own)
        weighted = basis.T * (shapes / (1 + (scores / _OUTLIER) ** 8))
        noise = np.linalg.inv(weighted @ basis + ridge)
        levels = levels + noise @ (weighted @ np.expm1(errors))
    return Measurement(levels, noise)
