"""A few levels a decade, joined by straight lines."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streampsd.conditioning.blocks import layout_for
from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats, Ints
from streampsd.inference.compiled import kernel

_NODES_A_DECADE = 6.5
# In bins of a segment. A narrower hat would hold under two bins of a block.
_LEAST_SPACING = 6
# As a share of the band. Most bins lie in its top decade, which has structure of its own.
_MOST_SPACING = 0.2


class HatBasis(NamedTuple):
    """The hats at some places: a matrix (place, node) with two neighbouring entries in each row."""

    below: Ints
    """The node below each place."""
    share: Floats
    """That of the next node."""
    nodes: int

    @classmethod
    def at(cls, places: Floats, nodes: int) -> "HatBasis":
        """Node k stands at the place k."""
        below = np.minimum(places.astype(np.int64), nodes - 2)
        return cls(below, places - below, nodes)

    def curve(self, levels: Floats) -> Floats:
        out = np.empty(len(self.below))
        _curve(self.below, self.share, levels, out)
        return out

    def variance(self, covariance: Floats) -> Floats:
        """Of the curve, given the levels' covariance."""
        own, shared = covariance.diagonal().copy(), covariance.diagonal(1)
        bends = own[:-1] + own[1:] - 2 * shared
        return self.curve(own) - self.share * (1 - self.share) * bends[self.below]

    def variance_of_sums(self, covariance: Floats, weights: Floats) -> Floats:
        """Of sum(weights * curve), for each row of weights."""
        nodes = self.sums(weights)
        return (nodes @ covariance * nodes).sum(axis=1)

    def sums(self, weights: Floats) -> Floats:
        """(row, node): what each level adds to sum(weights * curve), for each row of weights."""
        out = np.zeros((len(weights), self.nodes))
        _add_sums(self.below, self.share, np.ascontiguousarray(weights), out)
        return out


@dataclass(frozen=True, eq=False)
class Hats:
    """The functions that are 1 at one node and fall to 0 at its neighbours."""

    nodes: Floats
    """Their frequencies, in Hz."""
    spacing: Floats
    """Of the nodes around each, in e-folds."""
    at_bins: HatBasis
    at_cells: HatBasis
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
    at_bins, at_cells = (HatBasis.at(places, len(nodes)) for places in (place, cells))
    matrix = at_cells.sums(np.eye(len(cells)))
    weighted = matrix.T * layout.widths
    fit = np.linalg.solve(weighted @ matrix + 1e-3 * np.eye(len(nodes)), weighted)
    hertz = np.interp(nodes, place, plan.frequencies)
    return Hats(hertz, np.gradient(np.log(hertz)), at_bins, at_cells, fit.astype(float))


@kernel
def _curve(below: Ints, share: Floats, levels: Floats, out: Floats) -> None:
    for i in range(out.size):
        node = max(below[i], 0)
        out[i] = levels[node] + share[i] * (levels[node + 1] - levels[node])


@kernel
def _add_sums(below: Ints, share: Floats, weights: Floats, out: Floats) -> None:
    for row in range(len(weights)):
        for i in range(below.size):
            node, upper = max(below[i], 0), weights[row, i] * share[i]
            out[row, node] += weights[row, i] - upper
            out[row, node + 1] += upper
