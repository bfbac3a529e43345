"""When a step happened, to a fraction of a block, and whether it was a step at all."""

import numpy as np

from streampsd.arrays import Floats, Mask
from streampsd.changes.blocks import BLOCKS_A_SEGMENT

_POINTS_A_HOP = 8
_REACH_BLOCKS = 48
_SLOW_BLOCKS = 6 * BLOCKS_A_SEGMENT
# The density of an outlier's log power: in a block with a transient, and in any other.
_DIRTY_OUTLIER, _CLEAN_OUTLIER = 3e-2, 1e-5


def step_time(
    times: Floats,
    power: Floats,
    clean: Mask,
    shape: float,
    levels: tuple[float, float],
    around: int,
    duration: float,
) -> Floats:
    """The 5, 50 and 95% points of the posterior of a step's time, near block `around`.

    A block that holds the step has a mean between the two levels, by the share of its squared
    window on each side. Blocks with a transient count too, as likely outliers.
    """
    near = slice(max(around - _REACH_BLOCKS, 0), around + _REACH_BLOCKS)
    times, power, clean = times[near], power[near], clean[near]
    count = len(times)
    # Points every eighth of a hop, of which some reach across any gap in the data.
    offsets = duration * (np.arange(_POINTS_A_HOP) / _POINTS_A_HOP - 0.5) / 2
    edges = (times[:, None] + offsets).ravel()
    phase = np.clip((edges[:, None] - times) / duration + 0.5, 0, 1)
    means = levels[1] + (levels[0] - levels[1]) * _share_before(phase, (1, -4 / 3, 1 / 3))
    middle = (phase[1:] + phase[:-1]) / 2
    early = _share_before(middle, (1, -8 / 5, 4 / 5, -8 / 35, 1 / 35))
    log_means = np.log(np.maximum(means, min(levels)))
    log_mean = (log_means[1:] + log_means[:-1]) / 2
    squares = levels[0] ** 2 * early + levels[1] ** 2 * (1 - early)
    shapes = 1 / (squares * np.exp(-2 * log_mean) / shape + np.diff(log_means, axis=0) ** 2 / 12)
    error = np.minimum(np.log(power + 1e-300) - log_mean, 100)
    fit = shapes * (error + 1 - np.exp(error)) + np.log(shapes / (2 * np.pi)) / 2
    # A transient only adds power, so it explains no block that is too quiet.
    outlier = np.where(~clean & (error > 0), np.log(_DIRTY_OUTLIER), np.log(_CLEAN_OUTLIER))
    log_density = np.logaddexp(fit, outlier).reshape(-1, count).sum(axis=1)
    mass = np.cumsum(np.exp(log_density - log_density.max()) * np.diff(edges))
    return np.interp(np.array([0.05, 0.5, 0.95]) * mass[-1], np.concatenate([[0], mass]), edges)


def _share_before(phase: Floats, cosines: tuple[float, ...]) -> Floats:
    """The integral up to `phase` of a power of the Hann window, given as a cosine series."""
    inside = (phase > 0) & (phase < 1)
    share = phase.copy()
    for order, weight in enumerate(cosines[1:], 1):
        share[inside] += weight * np.sin(2 * np.pi * order * phase[inside]) / (2 * np.pi * order)
    return np.clip(share, 0, 1)


def is_drift(power: Floats, cut: int) -> bool:
    """Whether a slow ramp, flat before and after, fits the log power as well as a step."""
    count = len(power)
    blocks = np.arange(count)
    knots = np.unique(np.linspace(0, count, count // (2 * BLOCKS_A_SEGMENT) + 2).round())
    start, end = (grid.ravel() for grid in np.meshgrid(knots, knots))
    slow = (end - start >= min(_SLOW_BLOCKS, count)) & (start < cut) & (cut < end)
    ramps = np.clip((blocks - start[slow, None]) / (end - start)[slow, None], 0, 1)
    shapes = np.vstack([blocks >= cut, ramps])
    shapes -= shapes.mean(axis=1, keepdims=True)
    explained = (shapes @ np.log(power + 1e-300)) ** 2 / (shapes**2).sum(axis=1)
    return bool(np.argmax(explained) > 0)
