"""The Hann periodogram, and a window with lower sidelobes for the bins into which Hann's leaks."""

from functools import lru_cache

import numpy as np

from streampsd.core.arrays import Complexes, Floats, Ints, Mask
from streampsd.inference.compiled import kernel

HANN_CORRELATION = 35 / 18
"""N sum(w^4) / sum(w^2)^2: this many neighbouring bins are worth one independent ordinate."""
CUBED_CORRELATION = 96577 / 30492
"""The same for the cubed Hann window, whose sidelobes fall by 42 dB an octave and not by 18."""
# The mean squares of the Hann window and of its cube.
_HANN_POWER, _CUBED_POWER = 3 / 8, 231 / 1024

# From the fourth bin on, Hann's sidelobes are under this fraction of the peak.
_SIDELOBE = 1e-5
# There is leakage where the two windows differ by this factor, in the mean of nine bins.
_LEAKING, _LEAK_BINS = 30.0, 9
# Leakage falls as the sixth power of distance: this much further out, it is a tenth of the floor.
_LEAK_REACH = 2.6
# A bin lies on a main lobe if it stands this far over the bins that no lobe could reach from it.
_LOBE_CONTRAST, _LOBE_BINS = 20.0, 6


@lru_cache
def hann(length: int) -> Floats:
    window = np.sin(np.pi * np.arange(length) / length) ** 2
    window.flags.writeable = False
    return window


def hann_spectra(samples: Floats, starts: Ints, trends: Floats, fit: Floats) -> Complexes:
    """Return (start, bin): the real FFTs of detrended and Hann-windowed spans of `samples`.

    `trends` and `fit` are (trend, sample in the span). A span x becomes x - (fit @ x) @ trends.
    """
    spans = np.empty((len(starts), trends.shape[1]))
    _detrend_and_window(samples, starts, trends, fit, hann(trends.shape[1]), spans)
    return np.fft.rfft(spans)


def periodograms(spectra: Complexes, length: int, rate: float) -> tuple[Floats, Floats, Mask]:
    """Return the one-sided PSDs of frames of `length` samples, from their `hann_spectra`.

    Returns:
        Those under the Hann window and those under its cube, each (frame, bin), and a (bin,) mask
        of where the first is far higher. A burst at a frame's edge also makes the two differ, so a
        bin is marked only if they do in every frame.
    """
    frames, bins = spectra.shape
    plain, cubed = np.empty((frames, bins)), np.empty((frames, bins))
    differ, scratch = np.empty(bins, bool), np.empty((3, bins + _LEAK_BINS))
    parts = spectra.view(float)
    _fill_periodograms(parts, length, 2 / (rate * length), scratch, plain, cubed, differ)
    return plain, cubed, differ


def leaking_bins(plain: Floats, cubed: Floats, differ: Mask) -> Mask | None:
    """Return the bins that should take the cubed window, or None. It takes `periodograms`."""
    if not np.count_nonzero(differ):
        return None
    leaking = np.zeros(len(differ), bool)
    if _has_bins_below(plain, _SIDELOBE * plain.max()):
        _mark_leaking(plain.sum(axis=0), cubed.sum(axis=0), differ, leaking)
    return leaking


@kernel
def _detrend_and_window(
    samples: Floats, starts: Ints, trends: Floats, fit: Floats, window: Floats, out: Floats
) -> None:
    for row in range(len(starts)):
        span = samples[starts[row] :]
        for trend in range(len(trends)):
            size = 0.0
            for i in range(window.size):
                size += fit[trend, i] * span[i]
            rest = out[row] if trend else span
            for i in range(window.size):
                out[row, i] = rest[i] - size * trends[trend, i]
        for i in range(window.size):
            out[row, i] *= window[i]


@kernel
def _fill_periodograms(
    parts: Floats,
    length: int,
    scale: float,
    scratch: Floats,
    plain: Floats,
    cubed: Floats,
    differ: Mask,
) -> None:
    """Fill the results of `periodograms`. `parts` holds real and imaginary parts in turn.

    The square of the Hann window is five sinusoids. So the transform under the cubed window is the
    Hann transform convolved with (1, -4, 6, -4, 1) / 16, and needs no FFT of its own.
    """
    # These are padded by reflection: the first two by two bins, and the last by `half`.
    real, imag, excess = scratch[0], scratch[1], scratch[2]
    bins, half = differ.size, _LEAK_BINS // 2
    for frame in range(len(parts)):
        for k in range(bins):
            x, y = parts[frame, 2 * k], parts[frame, 2 * k + 1]
            real[k + 2], imag[k + 2] = x, y
            plain[frame, k] = scale / _HANN_POWER * (x * x + y * y)
        # A strong tone has a mean under the cubed window, which would spread over three bins.
        mean = (6 * real[2] - 8 * real[3] + 2 * real[4]) / 10
        real[2] -= mean
        real[3] += mean / 2
        for k in range(1, 3):
            real[2 - k], imag[2 - k] = real[2 + k], -imag[2 + k]
            mirrored = length - bins + 3 - k
            real[bins + 1 + k], imag[bins + 1 + k] = real[mirrored], -imag[mirrored]
        for k in range(bins):
            x = real[k] + real[k + 4] - 4 * (real[k + 1] + real[k + 3]) + 6 * real[k + 2]
            y = imag[k] + imag[k + 4] - 4 * (imag[k + 1] + imag[k + 3]) + 6 * imag[k + 2]
            power = scale / (16**2 * _CUBED_POWER) * (x * x + y * y)
            cubed[frame, k], excess[k + half] = power, plain[frame, k] - _LEAKING * power
        for k in range(1, half + 1):
            excess[half - k] = excess[half + k]
            excess[bins + half - 1 + k] = excess[bins + half - 1 - k]
        for k in range(bins):
            total = 0.0
            for near in range(_LEAK_BINS):
                total += excess[k + near]
            differ[k] = (total > 0) & (differ[k] | (frame == 0))


@kernel
def _has_bins_below(power: Floats, level: float) -> bool:
    """Whether any frame of `power` (frame, bin) has nine adjacent bins with so low a mean."""
    last = power.shape[1] - 1
    for frame in range(len(power)):
        for k in range(last + 1):
            total = 0.0
            for near in range(k - _LEAK_BINS // 2, k + _LEAK_BINS // 2 + 1):
                total += power[frame, last - abs(last - abs(near))]
            if total <= _LEAK_BINS * level:
                return True
    return False


@kernel
def _mark_leaking(plain: Floats, cubed: Floats, differ: Mask, leaking: Mask) -> None:
    """Mark each run of `differ` and the bins that its leakage reaches. All arrays are (bin,)."""
    last, start = differ.size - 1, 0
    for end in range(last + 1):
        if not differ[end]:
            start = end + 1
        elif end == last or not differ[end + 1]:
            margin = int((_LEAK_REACH - 1) * (end + 1 - start + _LEAK_BINS // 2) + 0.5)
            for k in range(max(start - margin, 0), min(end + margin, last) + 1):
                floor = np.inf
                for at in (max(k - _LOBE_BINS, 0), min(k + _LOBE_BINS, last)):
                    beside = cubed[abs(at - 1)] + cubed[last - abs(last - at - 1)]
                    floor = min(floor, (cubed[at] + beside) / 3)
                # The cubed window has the wider main lobe, on which Hann's may be the lower.
                leaking[k] = cubed[k] <= _LOBE_CONTRAST * floor or cubed[k] < plain[k]
