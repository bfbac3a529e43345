"""Anti-alias filters, and the power response of all that is done to the samples."""

from functools import lru_cache

import numpy as np

from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats
from streampsd.inference.compiled import kernel

# A Kaiser window for 100 dB between 0.4 and 0.6 of the new rate: what passes the filter above
# the new Nyquist frequency folds to outside the band.
_KAISER_BETA = 10.06
FIR_REACH = 17
"""The FIR filter reaches this many output samples to either side."""

# Edwards et al. (2019) give the order. Order 10 falls 80 dB only at 2.5 times its corner.
_BUTTERWORTH_ORDER = 10
_BUTTERWORTH_CORNER = 0.4
_BUTTERWORTH_SETTLING = 128


def downsample(pieces: list[Floats], plan: Plan) -> Floats:
    """Join consecutive pieces of input, and downsample them by `plan.factor`.

    Output i lies at the time of input i * factor: the filter's delay is taken out. An offset is
    subtracted first. The ends are padded by odd reflection, which keeps their value and slope, so
    that strong low frequencies leave no edge.
    """
    factor, size = plan.factor, sum(map(len, pieces))
    if factor == 1:
        return _without_offset(np.concatenate(pieces))
    if plan.antialias != "fir":
        from scipy.signal import sosfilt

        (sections, delay), settling = _butterworth(factor), _BUTTERWORTH_SETTLING * factor
        samples = _without_offset(np.concatenate(pieces))
        padded = np.pad(samples, settling, mode="reflect", reflect_type="odd")
        return sosfilt(sections, padded)[settling + delay :: factor][: size // factor]
    taps, reach = _fir(factor), FIR_REACH * factor
    fours = np.empty((-(-(size // factor) // 4), 4))
    # The pieces are joined in place, since a second copy of them would cost as much as the filter.
    padded = np.empty((fours.size - 1) * factor + len(taps))
    samples = _without_offset(np.concatenate(pieces, out=padded[reach : reach + size]))
    padded[:reach] = 2 * samples[0] - samples[reach:0:-1]
    padded[reach + size :] = 2 * samples[-1] - samples[-2::-1][: len(padded) - reach - size]
    _decimate(padded, taps, factor, fours)
    return fours.ravel()[: size // factor]


def _without_offset(samples: Floats) -> Floats:
    """Subtract, in place, the median of a few samples, which a spike does not move."""
    # A large offset would cost the filter its precision.
    samples -= sorted(samples[:: len(samples) // 8].tolist())[4]
    return samples


def response(plan: Plan, frequencies: Floats) -> Floats:
    """Return the power response of downsampling and differencing, at `frequencies` in Hz."""
    differencing = 4 * np.sin(np.pi * frequencies / plan.rate) ** 2
    if plan.factor == 1:
        return differencing
    cycles = frequencies / plan.sample_rate
    if plan.antialias == "fir":
        amplitude = np.polyval(_fir(plan.factor), np.exp(2j * np.pi * cycles))
        return differencing * np.abs(amplitude) ** 2
    warped = np.tan(np.pi * cycles) / np.tan(np.pi * _BUTTERWORTH_CORNER / plan.factor)
    return differencing / (1 + warped ** (2 * _BUTTERWORTH_ORDER))


@lru_cache
def _fir(factor: int) -> Floats:
    """Return the taps, padded with zeros to a length that fills whole vector registers."""
    lags = np.arange(-FIR_REACH * factor, FIR_REACH * factor + 1)
    taps = np.sinc(lags / factor) * np.kaiser(len(lags), _KAISER_BETA)
    return np.pad(taps / taps.sum(), (0, -len(taps) % 16))


@lru_cache
def _butterworth(factor: int) -> tuple[Floats, int]:
    """The filter's sections, and its group delay at low frequencies in input samples."""
    from scipy.signal import butter

    corner = _BUTTERWORTH_CORNER / factor
    sections = butter(_BUTTERWORTH_ORDER, corner, fs=1.0, output="sos")
    delay = 1 / (2 * np.tan(np.pi * corner) * np.sin(np.pi / (2 * _BUTTERWORTH_ORDER)))
    return sections, round(delay)


@kernel
def _decimate(padded: Floats, taps: Floats, factor: int, fours: Floats) -> None:
    """Filter and decimate into `fours` (n, 4). Four outputs share each load of a tap."""
    for i in range(len(fours)):
        a = padded[4 * i * factor :]
        b, c, d = a[factor:], a[2 * factor :], a[3 * factor :]
        first = second = third = fourth = 0.0
        for k in range(len(taps)):
            first += taps[k] * a[k]
            second += taps[k] * b[k]
            third += taps[k] * c[k]
            fourth += taps[k] * d[k]
        fours[i, 0], fours[i, 1], fours[i, 2], fours[i, 3] = first, second, third, fourth
