"""An interacting multiple model filter for one number (Blom and Bar-Shalom 1988).

Several Kalman filters follow the same measurements under different process noise, and are weighted
by how well they predict. So a constant is averaged without limit, a trend is followed without
lag, and a jump is followed at once. A *bank* is (model, column), and its last model is the jump.
"""

import math

from streampsd.core.arrays import Floats
from streampsd.inference.compiled import kernel

WEIGHT, VALUE, SLOPE, VARIANCE, COVARIANCE, SLOPE_VARIANCE = range(6)
"""The columns of a bank. Slopes are per segment."""
COLUMNS = 6
PRIOR, LEAVE, WALK, FIRST_SLOPE, ACCELERATION, NOISE_DRIVEN = range(6)
"""The columns of a table of models. In each segment a model is left with the probability LEAVE, and
the next is drawn by PRIOR. The following three are standard deviations a segment."""

# The probability of a jump in any segment, and just after one. A jump within a segment takes two.
_JUMP, _SECOND_JUMP = 3e-4, 0.2
# A real swing accelerates steadily, and not at random, so the filter lags it by more than it knows.
# This many times the slope's variance covers that, on sinusoids with periods of 12 to 200 segments.
_UNSEEN_BEND = 0.45


def start(banks: Floats, values: Floats, variances: Floats) -> None:
    """Start (line, model, column) banks of zeros, as after a jump to the (line,) `values`."""
    banks[:, -1, WEIGHT], banks[:, -1, VALUE], banks[:, -1, VARIANCE] = 1.0, values, variances


@kernel
def restart(bank: Floats, value: float, variance: float) -> None:
    """Forget the past, as after a jump to `value`."""
    for model in range(len(bank)):
        bank[model, WEIGHT] = model == len(bank) - 1
    bank[-1, VALUE], bank[-1, VARIANCE] = value, variance


@kernel
def predict(bank: Floats, models: Floats, scale: float, scatter: float, coherent: float) -> None:
    """Mix the models and advance them by one segment.

    `scale` multiplies the process noise. `scatter` is the variance that the noise-driven models
    add to a measurement, and so also to an estimate that they take over from the other models.
    `coherent` is the prior probability of those others, when the model is drawn anew.
    """
    total = value = slope = variance = unscattered = 0.0
    for i in range(len(bank)):
        share = bank[i, WEIGHT] * (models[i, LEAVE] if i < len(models) else 1.0)
        total, value = total + share, value + share * bank[i, VALUE]
        slope += share * bank[i, SLOPE]
    value, slope = value / total, slope / total
    for i in range(len(bank)):
        share = bank[i, WEIGHT] * (models[i, LEAVE] if i < len(models) else 1.0) / total
        variance += share * (bank[i, VARIANCE] + (bank[i, VALUE] - value) ** 2)
        unscattered += share * (1 - models[i, NOISE_DRIVEN] if i < len(models) else 1.0)
    for i in range(len(models)):
        kind = 1 - coherent if models[i, NOISE_DRIVEN] else coherent
        own, inflow = bank[i], kind * models[i, PRIOR] * total
        own[WEIGHT] = (1 - models[i, LEAVE]) * own[WEIGHT] + inflow
        new, step = inflow / own[WEIGHT], (scale * models[i, ACCELERATION]) ** 2
        apart, turned = value - own[VALUE], slope - own[SLOPE]
        incoming = variance + models[i, NOISE_DRIVEN] * unscattered * scatter
        own[VALUE] += new * apart
        own[VARIANCE] += new * (incoming - own[VARIANCE] + (1 - new) * apart**2)
        if step > 0:
            own[SLOPE] += new * turned
            own[COVARIANCE] += new * ((1 - new) * apart * turned - own[COVARIANCE])
            fresh = (scale * models[i, FIRST_SLOPE]) ** 2 + (1 - new) * turned**2
            own[SLOPE_VARIANCE] += new * (fresh - own[SLOPE_VARIANCE]) + step
            own[VALUE] += own[SLOPE]
            own[VARIANCE] += 2 * own[COVARIANCE] + own[SLOPE_VARIANCE]
            own[COVARIANCE] += own[SLOPE_VARIANCE]
        own[VARIANCE] += (scale * models[i, WALK]) ** 2
    bank[-1, WEIGHT] = _JUMP + _SECOND_JUMP * bank[-1, WEIGHT]


@kernel
def expected(own: Floats, lag: float) -> tuple[float, float]:
    """Return the mean and variance that one model's row gives the value `lag` segments ago."""
    variance = own[VARIANCE] + lag * (lag * own[SLOPE_VARIANCE] - 2 * own[COVARIANCE])
    return own[VALUE] - lag * own[SLOPE], max(variance, 0.0)


@kernel
def correct(own: Floats, measured: float, noise: float, lag: float, likelihood: float) -> None:
    """Apply the Kalman update to one model's row.

    The measurement has the variance `noise`, and is of the value `lag` segments ago.
    """
    mean, variance = expected(own, lag)
    with_value = own[VARIANCE] - lag * own[COVARIANCE]
    with_slope = own[COVARIANCE] - lag * own[SLOPE_VARIANCE]
    value_gain, slope_gain = with_value / (variance + noise), with_slope / (variance + noise)
    own[WEIGHT] *= likelihood
    own[VALUE] += value_gain * (measured - mean)
    own[SLOPE] += slope_gain * (measured - mean)
    # The second term keeps the variance positive when the noise is lost in rounding.
    own[VARIANCE] = max(own[VARIANCE] - value_gain * with_value, value_gain**2 * noise)
    own[COVARIANCE] -= value_gain * with_slope
    own[SLOPE_VARIANCE] = max(own[SLOPE_VARIANCE] - slope_gain * with_slope, 0.0)


@kernel
def combine(bank: Floats, measured: float, noise: float, density: float) -> tuple[float, float]:
    """Finish an update, and return the posterior mean and variance.

    `density` is the likelihood of the measurement under a jump. The variance is that of the normal
    distribution with the mixture's peak density. An unlikely model would dominate its variance.
    """
    bank[-1, WEIGHT] *= density
    bank[-1, VALUE], bank[-1, VARIANCE] = measured, noise
    total = mean = peak = 0.0
    for i in range(len(bank)):
        total += bank[i, WEIGHT]
    for i in range(len(bank)):
        bank[i, WEIGHT] /= total
        mean += bank[i, WEIGHT] * bank[i, VALUE]
    for i in range(len(bank)):
        variance = bank[i, VARIANCE] + (bank[i, VALUE] - mean) ** 2
        variance += _UNSEEN_BEND * bank[i, SLOPE_VARIANCE]
        peak += bank[i, WEIGHT] / math.sqrt(abs(variance))
    return mean, 1 / peak**2


@kernel
def mean_slope(bank: Floats) -> float:
    slope = 0.0
    for i in range(len(bank)):
        slope += bank[i, WEIGHT] * bank[i, SLOPE]
    return slope


@kernel
def normal_density(error: float, variance: float) -> float:
    return math.exp(-min(error**2 / (2 * variance), 200.0)) / math.sqrt(2 * math.pi * variance)
