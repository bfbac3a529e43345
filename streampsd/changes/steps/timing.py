"""When a step happened, to a fraction of a block."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from streampsd.core.arrays import Floats, Mask

_POINTS_A_HOP = 8
_REACH_BLOCKS = 48
# The probability of an outlier: too loud or too quiet in a flagged block, and in any other block.
# These and the values below were fitted so that the 90% interval covers 90% of real steps' times.
_LOUD_OUTLIER, _QUIET_OUTLIER, _CLEAN_OUTLIER = 0.1, 3e-3, 1e-4
_BURST_BLOCKS, _BURST_ODDS = 6, 3e-3
# The likelihood is raised to this power, because the band and the levels were fitted to the same
# data.
_WEIGHT = 0.7
# A sudden step in a steep spectrum clicks. So a block that holds it is likely to be too loud, and
# the time is blurred. The chance is lower in a block with a transient, which may be a glitch.
_CLICK, _BLUR_POINTS = (0.7, 0.25), 2.6


@dataclass(frozen=True)
class PowerTrack:
    """Every block's power in one part of a step's band."""

    power: Floats
    shape: float
    """The shape of the Gamma distribution of one block's power."""
    before: float
    after: float
    """The mean power on either side of the step."""


def step_time(
    times: Floats, clean: Mask, tracks: Sequence[PowerTrack], around: int, duration: float
) -> Floats:
    """The 5, 50 and 95% points of the posterior of a step's time, near block `around`.

    A block that holds the step has a mean between the two levels, by the share of its squared
    window on each side. Blocks with a transient count too, as likely outliers in each track.
    """
    near = slice(max(around - _REACH_BLOCKS, 0), around + _REACH_BLOCKS)
    times, clean = times[near], clean[near]
    # Points every eighth of a hop. One of the spans between them crosses any gap in the data.
    offsets = duration * (np.arange(_POINTS_A_HOP) / _POINTS_A_HOP - 0.5) / 2
    edges = (times[:, None] + offsets).ravel()
    phase = np.clip((edges[:, None] - times) / duration + 0.5, 0, 1)
    share = _share_before(phase, (1, -4 / 3, 1 / 3))
    variance_share = _share_before((phase[1:] + phase[:-1]) / 2, (1, -1.6, 0.8, -8 / 35, 1 / 35))
    clicks = np.abs(share[1:] + share[:-1] - 1) < 0.998
    log_fits = np.zeros((len(edges) - 1, len(times)))
    for track in tracks:
        log_means = np.log(track.before * share + track.after * (1 - share))
        log_mean = (log_means[1:] + log_means[:-1]) / 2
        squares = track.before**2 * variance_share + track.after**2 * (1 - variance_share)
        variance = squares * np.exp(-2 * log_mean) / (_WEIGHT * track.shape)
        shapes = 1 / (variance + np.diff(log_means, axis=0) ** 2 / 12)
        error = np.minimum(np.log(track.power[near] + 1e-300) - log_mean, 100)
        fit = shapes * (error + 1 - np.exp(error)) + np.log(shapes / (2 * np.pi)) / 2
        # A transient only adds power, so it hardly explains a block that is too quiet.
        flagged = np.where(error > 0, _LOUD_OUTLIER, _QUIET_OUTLIER)
        outlier = np.where(clean, _CLEAN_OUTLIER, flagged)
        outlier = (
            np.where(clicks & (error > 0), np.where(clean, *_CLICK), outlier)
            / (1 + np.abs(error)) ** 2
        )
        log_fits += np.log(np.exp(fit) + outlier)
    log_density = log_fits.sum(axis=1)
    if tracks[0].after > tracks[0].before:
        bursts = _log_burst_factor(log_fits[0] - log_fits[-1])
        log_density += np.repeat(bursts, _POINTS_A_HOP)[:-1]
    mass = np.exp(log_density - log_density.max()) * np.diff(edges)
    mass = np.cumsum(gaussian_filter1d(mass, _BLUR_POINTS))
    return np.interp(np.array([0.05, 0.5, 0.95]) * mass[-1], np.concatenate([[0], mass]), edges)


def _log_burst_factor(gains: Floats) -> Floats:
    """For a rise at each block: the allowance for a faint burst that ended a little earlier.

    Such a burst would otherwise pull the rise back to itself. `gains` is each block's log
    likelihood at the higher level over that at the lower.
    """
    sums = np.concatenate([np.full(_BURST_BLOCKS, np.inf), [0], np.cumsum(gains)])
    starts = np.lib.stride_tricks.sliding_window_view(sums[:-1], _BURST_BLOCKS)[1:]
    ending = np.logaddexp.reduce(sums[_BURST_BLOCKS + 1 :, None] - starts, axis=1)
    earlier = np.concatenate([[-np.inf] * 2, np.logaddexp.accumulate(ending)])[: len(gains)]
    return np.logaddexp(0, np.log(_BURST_ODDS) + earlier)


def _share_before(phase: Floats, cosines: tuple[float, ...]) -> Floats:
    """The integral up to `phase` of a power of the Hann window, given as a cosine series."""
    inside = (phase > 0) & (phase < 1)
    share = phase.copy()
    for order, weight in enumerate(cosines[1:], 1):
        share[inside] += weight * np.sin(2 * np.pi * order * phase[inside]) / (2 * np.pi * order)
    return np.clip(share, 0, 1)
