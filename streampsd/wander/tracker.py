"""One channel's wander: each segment measures the levels, refits their model and filters them."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from streampsd.conditioning.blocks import BLOCKS_A_SEGMENT, CORRELATION, layout_for
from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats, Ints, Mask, Singles
from streampsd.core.saved import Key
from streampsd.inference.compiled import kernel
from streampsd.wander.allan import AllanVariances
from streampsd.wander.basis import interpolated, level_grid_for
from streampsd.wander.kalman import Levels
from streampsd.wander.measurement import Measurement, measure, noise_of
from streampsd.wander.model import WanderModel, fit_model
from streampsd.wander.running import RunningMeans

# The time constant, in segments, of the baseline and of the cells' excess variance.
_MEMORY = 32.0
_MEMORIES = np.array([_MEMORY])
# A cell's variance is in excess beyond this many times that of stationary Gaussian noise.
_TOLERATED_VARIANCE = 1.5
# A cell's squared residual, and the change of its baseline, are limited to these, in log power.
_LARGEST_SQUARE, _LARGEST_MOVE = 9.0, 0.5
# The model changes slowly, so it is fitted anew only when this share of its data is new.
_REFIT_SHARE = 1 / 16


@dataclass(frozen=True)
class Wander:
    baseline: Annotated[RunningMeans, Key("baseline")]
    """The mean power of each cell of the blocks, divided by the levels."""
    excess_variance: Annotated[Floats, Key("unrest")]
    """(cell,): the variance of log power about the levels, beyond the sampling variance."""
    allan: Annotated[AllanVariances, Key("allan")]
    model: Annotated[WanderModel, Key("motion")]
    unfitted: Annotated[int, Key("unfitted")]
    """The number of segments since `model` was fitted."""
    levels: Annotated[Levels, Key("levels")]
    mean_levels: Annotated[Floats, Key("taken_out")]
    """(node,): the running mean of the levels by which the averaged frames were divided."""
    segments: Annotated[int, Key("segments")]

    @classmethod
    def new(cls, plan: Plan, allan: AllanVariances | None = None) -> "Wander":
        """Start with unknown levels. `allan` carries the statistics over a long gap."""
        nodes, cells = len(level_grid_for(plan).nodes), np.zeros(len(layout_for(plan).widths))
        allan = allan.interrupted() if allan else AllanVariances.new(nodes)
        baseline, levels = RunningMeans.of(cells, cells, 1), Levels.new(np.eye(nodes))
        return cls(baseline, cells, allan, fit_model(allan), 0, levels, np.zeros(nodes), 0)

    @classmethod
    def first(
        cls, power: Floats, blocks: Floats, plan: Plan, allan: AllanVariances | None
    ) -> "Wander":
        """Start from one segment, as `updated` takes it. It defines the zero of the levels."""
        new, basis = cls.new(plan, allan), level_grid_for(plan).at_cells
        noise = noise_of(blocks * layout_for(plan).widths / CORRELATION, basis)
        baseline = RunningMeans.of(np.log(power), blocks / BLOCKS_A_SEGMENT, 1)
        levels = Levels.new(noise).with_uncertainty(np.diag(new.model.flicker))
        return replace(
            new, baseline=baseline, allan=new.allan.starting_with(noise), levels=levels, segments=1
        )

    def updated(
        self, power: Floats, blocks: Floats, memory: float, plan: Plan, ignored: Mask | None = None
    ) -> "Wander":
        """Add a segment, in which each cell has the mean `power` over so many `blocks`.

        Both are (cell,). `memory` is the time constant of the average spectrum, in segments. The
        `ignored` cells do not measure the levels, so that a line is not taken for wander.
        """
        measured, baseline, excess_variance = self._measured(power, blocks, plan, ignored)
        allan, model, unfitted = self.allan.updated(measured), self.model, self.unfitted + 1
        if unfitted >= _REFIT_SHARE * max(allan.counts[0].tolist()):
            model, unfitted = fit_model(allan), 0
        segments = self.segments + 1
        newest = _newest_share(segments, memory)
        levels = self.levels.updated(model, measured, newest)
        mean_levels = self.mean_levels + newest * (levels.total - self.mean_levels)
        return Wander(
            baseline, excess_variance, allan, model, unfitted, levels, mean_levels, segments
        )

    def _measured(
        self, power: Floats, blocks: Floats, plan: Plan, ignored: Mask | None
    ) -> tuple[Measurement, RunningMeans, Floats]:
        """Return the segment's levels, and the next `baseline` and `excess_variance`."""
        grid, layout, logs = level_grid_for(plan), layout_for(plan), np.log(power)
        if ignored is None or np.count_nonzero(ignored) == len(logs):
            ignored = np.zeros(len(logs), bool)
        basis, expected, old = grid.at_cells, self.levels.total, self.baseline
        points = basis.below, basis.share
        baseline = old.logs, old.weight, old.variances(_MEMORIES)
        excess, cells = self.excess_variance.copy(), np.empty((3, len(logs)))
        _weigh(logs, blocks, layout.widths, ignored, *baseline, excess, *points, expected, cells)
        log_ratios, shapes, before = cells[0], cells[1], cells[2]
        measured = measure(log_ratios, shapes, expected, basis)

        # What the levels do not explain updates the cells' excess variance and their baseline.
        rest, rate = logs - basis.curve(measured.levels), 1 / min(self.segments + 4, _MEMORY)
        _add_excess(rest, blocks, layout.freedom, *baseline, rate, excess)
        new = old.added(rest[None], blocks[None] / BLOCKS_A_SEGMENT, _MEMORIES)
        scratch = np.zeros(basis.nodes)
        _hold_levels(before, new.weight, ignored, grid.from_cells, *points, scratch, new.logs)
        return measured, new, excess

    def latest(self, memory: float) -> tuple[Floats, Floats]:
        """Return the latest levels, relative to their running mean before, and their covariance."""
        return self.levels.latest(_newest_share(self.segments, memory))

    def after_step(self, nodes: Mask, log_ratio: float, stale_cells: Mask) -> "Wander":
        """Let the levels at `nodes` follow a detected step, and keep it out of the statistics."""
        moves = np.ones((len(nodes), len(nodes))) if nodes.all() else np.diag(nodes * 1.0)
        return replace(
            self,
            baseline=self.baseline.forgetting(stale_cells),
            allan=self.allan.interrupted(),
            levels=self.levels.with_uncertainty(moves * log_ratio**2),
        )

    def after_gap(self, segments: float) -> "Wander":
        """Add the uncertainty that builds up in a gap of so many segments."""
        model = self.model
        moved = model.drift * segments - model.size * np.expm1(-2 * segments / model.memory)
        return replace(self, levels=self.levels.with_uncertainty(np.diag(moved)))


def _newest_share(segments: int, memory: float) -> float:
    return 1 / min(segments, max(memory, 1))


@kernel
def _weigh(
    logs: Floats,
    blocks: Floats,
    widths: Ints,
    ignored: Mask,
    baseline: Singles,
    weight: Singles,
    variance: Floats,
    excess_variance: Floats,
    below: Ints,
    share: Floats,
    expected: Floats,
    out: Floats,
) -> None:
    """Fill `out` (3, cell) with the log of power over baseline, its Gamma shape, and the baseline.

    A cell with no baseline takes its own power at the `expected` levels. It does not measure the
    levels, unless no cell has a baseline.
    """
    any_known = False
    for i in range(logs.size):
        any_known |= weight[i] > 0
    for i in range(logs.size):
        known, level = weight[i] > 0, interpolated(expected, below[i], share[i])
        before = baseline[0, i] if known else logs[i] - level
        shape = blocks[i] * widths[i] / CORRELATION
        shape /= 1 + shape * max(excess_variance[i], 0.0) + variance[0, i] * known
        used = (known or not any_known) and not ignored[i]
        out[0, i], out[1, i], out[2, i] = logs[i] - before, shape * used, before


@kernel
def _add_excess(
    rest: Floats,
    blocks: Floats,
    freedom: Floats,
    baseline: Singles,
    weight: Singles,
    variance: Floats,
    rate: float,
    excess_variance: Floats,
) -> None:
    """Update `excess_variance` in place. `rest` is the log power, minus the measured levels."""
    for i in range(rest.size):
        if weight[i] > 0:
            sampling = _TOLERATED_VARIANCE * (1 + variance[0, i]) / max(blocks[i] * freedom[i], 1.0)
            error = rest[i] - baseline[0, i]
            excess = min(error * error, _LARGEST_SQUARE) - sampling
            excess_variance[i] += (
                rate * blocks[i] / BLOCKS_A_SEGMENT * (excess - excess_variance[i])
            )


@kernel
def _hold_levels(
    before: Floats,
    weight: Singles,
    ignored: Mask,
    from_cells: Floats,
    below: Ints,
    share: Floats,
    levels: Floats,
    baseline: Singles,
) -> None:
    """Take from `baseline` the part of its change since `before` that the levels can describe.

    Otherwise the two would drift against each other. `levels` is scratch space, set to zero.
    """
    for i in range(before.size):
        if weight[i] > 1 and not ignored[i]:
            moved = min(max(baseline[0, i] - before[i], -_LARGEST_MOVE), _LARGEST_MOVE)
            for node in range(levels.size):
                levels[node] += from_cells[node, i] * moved
    for i in range(before.size):
        baseline[0, i] -= np.float32(interpolated(levels, below[i], share[i]))
