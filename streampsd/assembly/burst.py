"""A burst in the samples just before a gap, which is what a lock loss looks like.

No segment holds these samples, so they are judged here against the half segment before them.
A predictor fitted to that half segment whitens both. It looks only backwards, so a loud end
cannot leak into the reference.
"""

import math
from dataclasses import dataclass

import numpy as np

from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats

# Half a segment says little about a channel's habits. So a burst must have four times the
# amplitude of the loudest window of its length there, whatever its signal-to-noise ratio.
_CONTRAST = 16.0
_MOST_ORDER = 128
_SAMPLES_PER_COEFFICIENT = 16
_LEAST_REFERENCE = 64
# What a noiseless signal leaves of its power is rounding error, and never less than this.
_LEAST_SHARE = 1e-12


@dataclass(frozen=True)
class Burst:
    places: tuple[int, int, int]
    """These are the samples at its peak, at its start and after its end."""
    details: dict[str, float]


def burst_in(samples: Floats, known: int, plan: Plan, least_snr: float) -> Burst | None:
    """Finds the loudest burst after the first `known` samples, which are the reference."""
    if known < _LEAST_REFERENCE or len(samples) <= known:
        return None
    steps = np.diff(samples, prepend=samples[0])
    scale = float(np.abs(steps[:known]).max())
    if not scale:
        return None
    steps = np.clip(steps, -1e100 * scale, 1e100 * scale) / scale
    steps -= np.median(steps[:known])
    order = min(known // _SAMPLES_PER_COEFFICIENT, _MOST_ORDER)
    white = _whitened(steps, known, order, plan)
    power, settled = white**2, 2 * order
    # One count of a coarse sensor is no burst, even if the reference holds hardly any.
    count = float(np.abs(steps[steps != 0]).min(initial=1.0))
    mean = max(float(power[settled:known].mean()), _LEAST_SHARE)

    best, found = 1.0, None
    for width in (4**k for k in range(int(math.log(known / 4, 4)) + 1)):
        # The running sum is of the reference alone at first, so a loud end costs it no digits.
        sums = np.cumsum(np.r_[np.zeros(width), power])
        energy = sums[width:] - sums[:-width]
        usual = max(float(energy[settled + width : known].max()), count**2, mean * width)
        if (contrast := float(energy[known:].max()) / (_CONTRAST * usual)) > best:
            best, found = contrast, (width, known + np.flatnonzero(energy[known:] > 4 * usual))
    if found is None:
        return None
    width, loud = found
    start, stop = max(int(loud[0]) - width + 1, known), int(loud[-1]) + 1
    band = np.ptp(plan.frequencies) / (plan.sample_rate / 2)
    snr = math.sqrt(max(float(power[start:stop].sum()) / mean - (stop - start), 0) * band)
    if snr < least_snr:
        return None
    low, high = _band_of(white[start:stop], plan)
    peak = start + int(np.argmax(power[start:stop]))
    return Burst((peak, start, stop), {"f_low": low, "f_high": high, "snr": snr})


def _whitened(steps: Floats, known: int, order: int, plan: Plan) -> Floats:
    """The errors of a Yule-Walker predictor, within the band."""
    # These are slow to import, and most streams never have a gap.
    from scipy import linalg, signal

    tapered = steps[:known] * np.hanning(known + 2)[1:-1]
    lags = np.fft.irfft(np.abs(np.fft.rfft(tapered, 2 * known)) ** 2)[: order + 1]
    lags[0] = lags[0] * (1 + _LEAST_SHARE) + _LEAST_SHARE
    errors = signal.lfilter(np.r_[1, -linalg.solve_toeplitz(lags[:-1], lags[1:])], 1, steps)
    errors[: order + 1] = 0
    band = signal.butter(2, plan.frequencies[[0, -1]], "band", fs=plan.sample_rate, output="sos")
    return np.asarray(signal.sosfilt(band, errors))


def _band_of(white: Floats, plan: Plan) -> tuple[float, float]:
    """The frequencies that hold the middle 80% of the burst's whitened energy."""
    size = max(len(white), plan.segment_samples)
    energy = np.cumsum(np.abs(np.fft.rfft(white / np.abs(white).max(), size)) ** 2)
    edges = np.searchsorted(energy, [0.1 * energy[-1], 0.9 * energy[-1]]) + np.array([-0.5, 0.5])
    low, high = np.clip(edges * plan.sample_rate / size, *plan.frequencies[[0, -1]]).tolist()
    return low, high
