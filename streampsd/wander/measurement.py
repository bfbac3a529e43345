"""A robust estimate of the band levels from one segment."""

import math
from dataclasses import dataclass

import numpy as np

from streampsd.core.arrays import Floats, Ints
from streampsd.inference import banded
from streampsd.inference.bases import BANDS
from streampsd.inference.compiled import kernel
from streampsd.inference.medians import median_of_first
from streampsd.inference.vector_math import vector_exp
from streampsd.wander.basis import LinearBasis, interpolated

# A cell this many standard deviations off the curve has half its weight.
_OUTLIER = 4.0
# This prior precision keeps a level finite where the segment has no usable data.
_RIDGE = 0.25
_HUBER_ROUNDS, _LIKELIHOOD_ROUNDS = 3, 2


@dataclass(frozen=True)
class Measurement:
    levels: Floats
    """(node,): the log of one segment's power over the baseline."""
    noise: Floats
    """(node, node): the covariance of the errors of `levels`."""


def measure(logs: Floats, shapes: Floats, expected: Floats, basis: LinearBasis) -> Measurement:
    """Fit the levels by maximum likelihood, with outlying cells weighted down.

    `logs` is (cell,): the log of power over baseline. That ratio is Gamma distributed, with the
    shape parameters `shapes`. The iteration starts from the `expected` levels, (node,).
    """
    nodes, points = basis.nodes, (basis.below, basis.share)
    measured = Measurement(np.empty(nodes), np.empty((nodes, nodes)))
    scratch = np.empty((3, max(len(logs), nodes))), np.empty((nodes, BANDS)), np.empty(nodes)
    _fit(*points, logs, shapes, expected, *scratch, measured.levels, measured.noise)
    return measured


def noise_of(shapes: Floats, basis: LinearBasis) -> Floats:
    """Return the `noise` of a measurement with these Gamma `shapes` and no outliers."""
    design = basis.dense()
    return np.linalg.inv(design.T * shapes @ design + _RIDGE * np.eye(basis.nodes)).astype(float)


@kernel
def _fit(
    below: Ints,
    share: Floats,
    logs: Floats,
    shapes: Floats,
    expected: Floats,
    scratch: Floats,
    factor: Floats,
    step: Floats,
    levels: Floats,
    noise: Floats,
) -> None:
    """Fill `levels` and `noise` by iteratively reweighted least squares."""
    unbiased, roots, residuals = scratch[0], scratch[1], scratch[2]
    for i in range(logs.size):
        # The log of a Gamma variable is low by log(k) - digamma(k), of which this is the series.
        shape = max(shapes[i], 2.0)
        square = 1 / (shape * shape)
        bias = 0.5 / shape + square * (1 / 12 - square * (1 / 120 - square / 252))
        unbiased[i], roots[i] = logs[i] + bias, math.sqrt(abs(shape))
        residuals[i] = unbiased[i] - interpolated(expected, below[i], share[i])
    shift = median_of_first(residuals, logs.size)
    for node in range(levels.size):
        levels[node] = expected[node] + shift
    for round_ in range(_HUBER_ROUNDS + _LIKELIHOOD_ROUNDS):
        # Huber's regression on the logs comes near the answer from any distance.
        huber = round_ < _HUBER_ROUNDS
        for node in range(levels.size):
            step[node] = huber * _RIDGE * (expected[node] + shift - levels[node])
            for band in range(BANDS):
                factor[node, band] = 0.0 if band else _RIDGE
        for i in range(below.size):
            node, upper, lower = below[i], share[i], 1 - share[i]
            curve = lower * levels[node] + upper * levels[node + 1]
            if huber:
                error = unbiased[i] - curve
                weight = shapes[i] / max(math.fabs(error) * roots[i] / 2, 1.0)
            else:
                # The cube root of a Gamma variable is nearly normal.
                root = vector_exp(min(max(logs[i] - curve, -30.0), 30.0) / 3)
                error = root * root * root - 1
                weight = shapes[i] / (1 + (3 * (root - 1) * roots[i] / _OUTLIER) ** 8)
            step[node] += weight * lower * error
            step[node + 1] += weight * upper * error
            factor[node, 0] += weight * lower * lower
            factor[node + 1, 0] += weight * upper * upper
            factor[node + 1, 1] += weight * lower * upper
        banded.cholesky(factor)
        banded.solve_lower(factor, step)
        banded.solve_upper(factor, step)
        for node in range(levels.size):
            levels[node] += step[node]
    for node in range(levels.size):
        for other in range(levels.size):
            noise[node, other] = node == other
        banded.solve_lower(factor, noise[node])
        banded.solve_upper(factor, noise[node])
