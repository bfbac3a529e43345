"""Anti-alias filters, and the power response of all that is done to the samples."""

from functools import lru_cache

import numpy as np
from numba import njit

from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats

# A Kaiser window for 100 dB between 0.4 and 0.6 of the new rate: what passes the filter above
# the new Nyquist frequency folds to outside the band.
_KAISER_BETA = 10.06
FIR_REACH = 17

# Edwards et al. (2019) give the order. Order 10 falls 80 dB only at 2.5 times its corner.
_BUTTERWORTH_ORDER = 10
_BUTTERWORTH_CORNER = 0.4
_BUTTERWORTH_SETTLING = 128


def downsample(samples: Floats, plan: Plan) -> Floats:
    """Output i lies at the time of input i * factor: the filter's delay is taken out."""
    if plan.factor == 1:
        return samples
    count = len(samples) // plan.factor
    if plan.antialias == "fir":
        padded = _pad(samples, FIR_REACH * plan.factor)
        return _decimate(padded, _fir(plan.factor), plan.factor, count)
    from scipy.signal import sosfilt

    sections, delay = _butterworth(plan.factor)
    settling = _BUTTERWORTH_SETTLING * plan.factor
    return sosfilt(sections, _pad(samples, settling))[settling + delay :: plan.factor][:count]


def response(plan: Plan, frequencies: Floats) -> Floats:
    """The power response of downsampling and differencing together."""
    differencing = 4 * np.sin(np.pi * frequencies / plan.rate) ** 2
    if plan.factor == 1:
        return differencing
    cycles = frequencies / plan.sample_rate
    if plan.antialias == "fir":
        amplitude = np.polyval(_fir(plan.factor), np.exp(2j * np.pi * cycles))
        return differencing * np.abs(amplitude) ** 2
    warped = np.tan(np.pi * cycles) / np.tan(np.pi * _BUTTERWORTH_CORNER / plan.factor)
    return differencing / (1 + warped ** (2 * _BUTTERWORTH_ORDER))


def _pad(samples: Floats, reach: int) -> Floats:
    """Odd reflection keeps value and slope, so strong low frequencies leave no edge."""
    return np.pad(samples, reach, mode="reflect", reflect_type="odd")


@lru_cache
def _fir(factor: int) -> Floats:
    lags = np.arange(-FIR_REACH * factor, FIR_REACH * factor + 1)
    taps = np.sinc(lags / factor) * np.kaiser(len(lags), _KAISER_BETA)
    return taps / taps.sum()


@lru_cache
def _butterworth(factor: int) -> tuple[Floats, int]:
    """The filter's sections, and its group delay at low frequencies in input samples."""
    from scipy.signal import butter

    corner = _BUTTERWORTH_CORNER / factor
    sections = butter(_BUTTERWORTH_ORDER, corner, fs=1.0, output="sos")
    delay = 1 / (2 * np.tan(np.pi * corner) * np.sin(np.pi / (2 * _BUTTERWORTH_ORDER)))
    return sections, round(delay)


@njit(cache=True, fastmath=True)
def _decimate(padded: Floats, taps: Floats, factor: int, count: int) -> Floats:
    out = np.empty(count)
    for i in range(count):
        stretch = padded[i * factor : i * factor + len(taps)]
        total = 0.0
        for k in range(len(taps)):
            total += taps[k] * stretch[k]
        out[i] = total
    return out
