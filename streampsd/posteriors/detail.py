"""Changes of the spectrum that are too narrow for the band levels, such as a drifting resonance.

This is dynamic model averaging (Raftery, Karny and Ettler 2010). Eleven candidate models each
predict the PSD over the long-term shape. One predicts 1, one keeps the power of lines fixed while
the floor moves, and nine follow the recent periodograms. In each zone of eight bins, a model is
weighted by the likelihood that it gave to past periodograms.
"""

import math

import numpy as np

from streampsd.core.arrays import Floats, Singles
from streampsd.inference.compiled import kernel
from streampsd.inference.vector_math import single_exp, single_log

MEMORIES = (24.0, 8.0, 2.5)
"""The time constants of the recent means, in frames (two a segment)."""

# Each model that follows recent data predicts 1 + gain * (smoothed recent mean - 1). The entries
# are the index of the mean, the width of the smoothing in bins, and the gain.
_RECENT_MODELS = (
    (0, 1, 0.7), (0, 7, 0.8),
    (1, 1, 0.3), (1, 1, 0.8), (1, 5, 0.7), (1, 21, 0.7),
    (2, 1, 0.3), (2, 7, 0.5), (2, 21, 0.6),
)  # fmt: skip
_FIXED_MODELS = 2
_MODELS = _FIXED_MODELS + len(_RECENT_MODELS)
_REACH = max(width for _, width, _ in _RECENT_MODELS) // 2
# A triangular kernel averages one independent ordinate for each so many bins of its width.
_BINS_AN_ORDINATE = 2.6
_ZONE_BINS = 8
# Scores fade over about 64 segments.
_FORGETTING = 0.985
# A model's log likelihood trails the best by at most this much, so that it can recover.
_MOST_LOSS_A_SEGMENT, _MOST_LOSS = 30.0, 60.0
_LARGEST_RATIO = 300.0
# The Hann window makes two bins worth about one independent ordinate.
_SCORE_WEIGHT = 0.6
# The weights, in a zone's score, of its neighbours' scores and of the band's mean score.
_NEIGHBOURS, _BAND, _MOST_LOSS_IN_BAND = 0.5, 2.0, 10.0
# The prior favours the long-term shape.
_LOG_ODDS_OF_SHAPE = 6.0


def initial_scores(bins: int) -> Singles:
    """Return the log likelihoods before any data, as (model, zone)."""
    return np.zeros((_MODELS, -(-bins // _ZONE_BINS)), np.float32)


def predictions(means: Singles, shape: Floats, steady: Floats) -> Singles:
    """Return each model's PSD over the shape, as (model, bin), padded to a whole number of zones.

    Args:
        means: (memory, bin): the logs of the recent means, in the order of `MEMORIES`.
        shape: (bin,): the log of the long-term shape.
        steady: (bin,): the log of the prediction of the model whose lines keep their power.
    """
    padded = len(shape) + -len(shape) % _ZONE_BINS
    ratios = np.empty((_MODELS, padded), np.float32)
    scratch = np.empty((len(MEMORIES), padded + 2 * _REACH), np.float32)
    _fill_predictions(means, shape, steady, scratch, ratios)
    return ratios


def updated_scores(scores: Singles, ratios: Singles, seen: Singles) -> Singles:
    """Add to `scores` (model, zone) the Whittle log likelihood of a periodogram under `ratios`.

    `seen` is (2, bin), padded like `ratios`: the periodogram over the shape, and each bin's weight.
    """
    out = np.empty(scores.shape, np.float32)
    _fill_scores(scores, ratios, seen, np.empty(ratios.shape[1], np.float32), out)
    return out


def add_average(
    scores: Singles, ratios: Singles, variances: Floats, log_psd: Floats, variance: Floats
) -> None:
    """Add the log of the model-averaged ratio to `log_psd`, and its variance to `variance`.

    Both are (bin,). `variances` is (memory, bin): the variance of the log of each recent mean.
    """
    weights = np.empty((_MODELS + 1, scores.shape[1]), np.float32)
    _fill_weights(scores, weights)
    sums = np.zeros((1 + len(MEMORIES), ratios.shape[1]), np.float32)
    _add_average(weights, ratios, variances, sums, log_psd, variance)


@kernel
def _fill_predictions(
    means: Singles, shape: Floats, steady: Floats, recent: Singles, ratios: Singles
) -> None:
    """`recent` is scratch space, for the means over the shape, padded by reflection."""
    bins, padded, widest = shape.size, ratios.shape[1], np.float32(40)
    for mean in range(len(recent)):
        row = recent[mean]
        for i in range(bins):
            log_ratio = means[mean, i] - np.float32(shape[i])
            row[_REACH + i] = single_exp(min(max(log_ratio, -widest), widest))
        for i in range(_REACH):
            row[i] = row[2 * _REACH - i]
        for i in range(_REACH + bins, row.size):
            row[i] = row[2 * (_REACH + bins - 1) - i]
    for i in range(padded):
        ratios[0, i] = ratios[1, i] = 1
    for i in range(bins):
        ratios[1, i] = single_exp(min(max(steady[i], -40.0), 40.0))
    for model in range(len(_RECENT_MODELS)):
        mean, width, gain = _RECENT_MODELS[model]
        ratio, half = ratios[_FIXED_MODELS + model], width // 2
        for i in range(padded):
            ratio[i] = 1 - gain
        for lag in range(-half, half + 1):
            share = np.float32(gain * (half + 1 - abs(lag)) / ((half + 1) * (half + 1)))
            lagged = recent[mean][_REACH + lag :]
            for i in range(padded):
                ratio[i] += share * lagged[i]


@kernel
def _fill_scores(
    scores: Singles, ratios: Singles, seen: Singles, misfit: Singles, out: Singles
) -> None:
    """`misfit` is scratch space. The best model of each zone ends with a score of zero."""
    zones = scores.shape[1]
    for model in range(_MODELS):
        for i in range(misfit.size):
            over = min(seen[0, i] / ratios[model, i], np.float32(_LARGEST_RATIO))
            misfit[i] = seen[1, i] * (single_log(ratios[model, i]) + over)
        for zone in range(zones):
            total = np.float32(0)
            for i in range(_ZONE_BINS):
                total += misfit[zone * _ZONE_BINS + i]
            out[model, zone] = total
    for zone in range(zones):
        least, best = math.inf, -math.inf
        for model in range(_MODELS):
            least = min(least, out[model, zone])
        for model in range(_MODELS):
            loss = min(out[model, zone] - least, _MOST_LOSS_A_SEGMENT)
            out[model, zone] = _FORGETTING * scores[model, zone] - loss
            best = max(best, out[model, zone])
        for model in range(_MODELS):
            out[model, zone] = max(out[model, zone] - best, -_MOST_LOSS)


@kernel
def _fill_weights(scores: Singles, weights: Singles) -> None:
    """Fill `weights` (model, zone), which are not normalised, and a last row with their sums."""
    last, spare = scores.shape[1] - 1, weights[_MODELS]
    for model in range(_MODELS):
        own, in_band = scores[model], 0.0
        for zone in range(last + 1):
            in_band += max(own[zone], -_MOST_LOSS_IN_BAND) / (last + 1)
        for zone in range(last + 1):
            beside = own[max(zone - 1, 0)] + own[min(zone + 1, last)]
            score = _SCORE_WEIGHT * (own[zone] + _NEIGHBOURS * beside + _BAND * in_band)
            weights[model, zone] = score + (0.0 if model else _LOG_ODDS_OF_SHAPE)
            spare[zone] = max(spare[zone] if model else -math.inf, weights[model, zone])
    for model in range(_MODELS):
        for zone in range(last + 1):
            weights[model, zone] = single_exp(max(weights[model, zone] - spare[zone], -60.0))
    for model in range(_MODELS):
        for zone in range(last + 1):
            spare[zone] = weights[model, zone] + (spare[zone] if model else 0.0)


@kernel
def _add_average(
    weights: Singles,
    ratios: Singles,
    variances: Floats,
    sums: Singles,
    log_psd: Floats,
    variance: Floats,
) -> None:
    """The rows of `sums` become the mean ratio, and the share of each recent mean's variance."""
    for model in range(_MODELS):
        mean, width, gain = _RECENT_MODELS[max(model - _FIXED_MODELS, 0)]
        share = np.float32((model >= _FIXED_MODELS) * gain / max(width / _BINS_AN_ORDINATE, 1.0))
        for zone in range(weights.shape[1]):
            weight = weights[model, zone] / weights[_MODELS, zone]
            sums[1 + mean, zone] += weight * share
            for i in range(_ZONE_BINS):
                sums[0, zone * _ZONE_BINS + i] += weight * ratios[model, zone * _ZONE_BINS + i]
    for i in range(log_psd.size):
        log_psd[i] += single_log(sums[0, i])
    for mean in range(len(variances)):
        for i in range(log_psd.size):
            variance[i] += sums[1 + mean, i // _ZONE_BINS] * variances[mean, i]
