"""The band levels' grid of nodes, about six a decade, and linear interpolation between them."""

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
# In bins of a segment. A narrower basis function would span under two bins of a block.
_LEAST_SPACING = 6
# As a share of the band. Most bins lie in its top decade, which has structure of its own.
_MOST_SPACING = 0.2


class LinearBasis(NamedTuple):
    """Linear interpolation from the nodes to a set of points, as a sparse (point, node) matrix."""

    below: Ints
    """(point,): the index of the node below."""
    share: Floats
    """(point,): the weight of the node above."""
    nodes: int

    @classmethod
    def at(cls, places: Floats, nodes: int) -> "LinearBasis":
        """Build the basis for points at `places`, on a scale where node k lies at k."""
        below = np.minimum(places.astype(np.int64), nodes - 2)
        return cls(below, places - below, nodes)

    def dense(self) -> Floats:
        """Return the (point, node) matrix."""
        return np.maximum(1 - np.abs((self.below + self.share)[:, None] - np.arange(self.nodes)), 0)

    def curve(self, levels: Floats) -> Floats:
        """Interpolate (node,) values to (point,)."""
        out = np.empty(len(self.below))
        _fill_curve(self.below, self.share, levels, out)
        return out

    def variance(self, covariance: Floats) -> Floats:
        """Return the (point,) variance of the curve, given the (node, node) covariance."""
        out = np.empty(len(self.below))
        _fill_variance(self.below, self.share, covariance, out)
        return out

    def variance_of_sums(self, covariance: Floats, weights: Floats) -> Floats:
        """Return the variance of sum(weights * curve) for each row of (row, point) weights."""
        nodes = self.sums(weights)
        return (nodes @ covariance * nodes).sum(axis=1)

    def sums(self, weights: Floats) -> Floats:
        """Project (row, point) weights onto the basis, which gives (row, node)."""
        out = np.zeros((len(weights), self.nodes))
        _add_sums(self.below, self.share, np.ascontiguousarray(weights), out)
        return out


@dataclass(frozen=True, eq=False)
class LevelGrid:
    """The nodes at which the levels are defined, with their basis at bins and at block cells."""

    nodes: Floats
    """(node,): the frequencies, in Hz."""
    spacing: Floats
    """(node,): the local spacing of the nodes, in e-folds."""
    at_bins: LinearBasis
    at_cells: LinearBasis
    from_cells: Floats
    """(node, cell): the least-squares fit of the levels to a curve on the cells."""


@lru_cache
def level_grid_for(plan: Plan) -> LevelGrid:
    bins, layout = np.arange(plan.first_bin, plan.last_bin + 1), layout_for(plan)
    spacing = np.minimum(bins * math.log(10) / _NODES_A_DECADE, _MOST_SPACING * len(bins))
    density = 1 / np.maximum(spacing, _LEAST_SPACING)
    place = np.cumsum(density) - density[0]
    nodes = np.arange(round(place[-1]) + 1)
    place *= nodes[-1] / place[-1]
    cells = np.interp(layout.middle_hz, plan.frequencies, place)
    at_bins, at_cells = (LinearBasis.at(places, len(nodes)) for places in (place, cells))
    matrix = at_cells.dense()
    weighted = matrix.T * layout.widths
    fit = np.linalg.solve(weighted @ matrix + 1e-3 * np.eye(len(nodes)), weighted)
    hertz = np.interp(nodes, place, plan.frequencies)
    return LevelGrid(
        hertz, np.gradient(np.log(hertz)), at_bins, at_cells, np.array(fit, float, order="C")
    )


@kernel
def interpolated(levels: Floats, below: int, share: float) -> float:
    """Return the curve through `levels` at one point of a `LinearBasis`."""
    node = max(below, 0)  # The compiler then omits its check for a negative index.
    return levels[node] + share * (levels[node + 1] - levels[node])


@kernel
def interpolated_variance(covariance: Floats, below: int, share: float) -> float:
    """Return the variance of `interpolated`, given the levels' (node, node) covariance."""
    node, rest = max(below, 0), 1 - share
    own = rest * rest * covariance[node, node] + share * share * covariance[node + 1, node + 1]
    return own + 2 * rest * share * covariance[node, node + 1]


@kernel
def _fill_curve(below: Ints, share: Floats, levels: Floats, out: Floats) -> None:
    for i in range(out.size):
        out[i] = interpolated(levels, below[i], share[i])


@kernel
def _fill_variance(below: Ints, share: Floats, covariance: Floats, out: Floats) -> None:
    for i in range(out.size):
        out[i] = interpolated_variance(covariance, below[i], share[i])


@kernel
def _add_sums(below: Ints, share: Floats, weights: Floats, out: Floats) -> None:
    for row in range(len(weights)):
        i = 0
        while i < below.size:
            node, whole, upper = below[i], 0.0, 0.0
            while i < below.size and below[i] == node:
                whole, upper, i = whole + weights[row, i], upper + weights[row, i] * share[i], i + 1
            out[row, node] += whole - upper
            out[row, node + 1] += upper
