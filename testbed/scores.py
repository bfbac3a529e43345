"""How well a rolling PSD foretells the next segment, beside the running estimates in common use."""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal, stats

from streampsd import Monitor
from streampsd.conditioning.periodogram import HANN_CORRELATION

WELCHES = "mean of 8", "mean of 32", "median of 32"
_DRAWS = 400


def followed(samples, rate, **settings):
    """Each result of a real monitor, with the state that it left."""
    monitor = Monitor("m", rate, **settings)
    for second in np.array_split(samples, max(len(samples) // 256, 1)):
        for result in monitor.push(second):
            yield result, monitor._state


def hann_frames(samples, plan):
    """(frame, frequency): half-overlapping periodograms. Frame 2k is segment k."""
    size = plan.segment_samples
    frames = sliding_window_view(samples[: len(samples) // size * size], size)[:: size // 2]
    return signal.periodogram(frames, plan.sample_rate, "hann")[1][:, plan.bins]


def rivals(frames):
    """For each name, (segment, frequency): the estimate once that segment is in."""
    ends = range(1, len(frames) + 1, 2)

    def past(segments):
        return (frames[max(end - 2 * segments + 1, 0) : end] for end in ends)

    found = {f"mean of {n}": np.array([each.mean(axis=0) for each in past(n)]) for n in (8, 32)}
    found["median of 32"] = np.array([_median(each) for each in past(32)])
    found["SGN"] = sgn(frames)[::2]
    return found


def _median(frames):
    """With the bias that scipy's `welch` takes out."""
    pairs = 2 * np.arange(1, (len(frames) - 1) // 2 + 1)
    return np.median(frames, axis=0) / (1 + np.sum(1 / (pairs + 1) - 1 / pairs))


def sgn(frames):
    """The estimate of GstLAL and SGN: a median of 7 frames, then a geometric mean over 64."""
    estimates, level = np.empty_like(frames), 0.0
    for index in range(len(frames)):
        recent = frames[max(index - 6, 0) : index + 1]
        newest = np.log(np.sort(recent, axis=0)[len(recent) // 2]) - _log_bias(len(recent))
        level = level + (newest - level) / min(index + 1, 64)
        estimates[index] = np.exp(level)
    return estimates


@cache
def _log_bias(count):
    """The mean log of the middle one of so many exponentials."""
    middle = count // 2
    return stats.beta(middle + 1, count - middle).expect(lambda u: np.log(-np.log1p(-u)))


def gains(psds, frames, skipped):
    """For each rival, by how many nats a bin `psds` foretells better: a 5% trimmed mean."""

    def scores(estimates):
        used = estimates[skipped - 1 : len(frames) // 2]
        return np.mean(frames[2 * skipped :: 2] / used + np.log(used), axis=1)

    ours = scores(psds)
    return {
        name: stats.trim_mean(scores(each) - ours, 0.05) for name, each in rivals(frames).items()
    }


def octaves(frequencies):
    """(octave, frequency): 1 inside each, counted down from the top. A short rest is dropped."""
    index = np.floor(np.log2(frequencies[-1] / frequencies) - 1e-9).clip(0).astype(int)
    members = index == np.arange(index.max() + 1)[::-1, None]
    return members[members.sum(axis=1) >= 4] * 1.0


def forecast_ranks(state, periodogram, members, rng):
    """Where each octave's power in the next segment falls in the model's forecast, from 0 to 1."""
    forecast = state.rolling.forecast()
    terms = members * np.exp(forecast.log_psd[1])
    shares = terms / terms.sum(axis=1, keepdims=True)
    shapes = 1 / np.minimum(HANN_CORRELATION * np.sum(shares**2, axis=1), 1)
    levels = rng.standard_normal((_DRAWS, 1)) * np.sqrt(forecast.variance_of_sums(shares))
    draws = np.exp(levels) * rng.gamma(shapes, 1 / shapes, (_DRAWS, len(shapes)))
    return np.mean(draws < members @ periodogram / terms.sum(axis=1), axis=0)
