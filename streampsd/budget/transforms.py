"""Fourier transforms of the target and its witnesses over the same spans of time.

A segment gives two frames: itself, and the span half a segment earlier. Each channel is
transformed at its own rate with the same Hann window in time, so nothing is resampled.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from streampsd.conditioning.condition import differencing_order
from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Complexes, Floats, Mask
from streampsd.core.budget_rows import WitnessSamples
from streampsd.core.samples import Segment

# A phase that jitters by this many radians costs a fifth of the coherence.
_WORST_PHASE_ERROR = 0.5
# A GPS time in a float is rounded by about a fifth of this, in seconds.
_TIME_ROUNDING = 1e-6
# A frame this near to a whole number of samples has the target's frequencies in a plain FFT.
_WHOLE_SAMPLES = 0.02


@dataclass(frozen=True)
class Frame:
    """Transforms on the plan's frequencies, scaled so that their squared magnitudes are PSDs."""

    target: Complexes
    """(bin,)"""
    witnesses: Complexes
    """(witness, bin): zero where a witness is missing, constant or out of its band."""
    present: Mask
    """(witness,)"""


def clock_limit_hz(witness: WitnessSamples | None) -> float:
    if witness is None or witness.timing_error <= 0:
        return math.inf
    return _WORST_PHASE_ERROR / (2 * math.pi * witness.timing_error)


def frames_of(
    segment: Segment, witnesses: Sequence[WitnessSamples | None], plan: Plan
) -> list[Frame]:
    """The segment's frames, oldest first. The last one shares no sample with earlier segments."""
    # Differencing stops a red spectrum from leaking. It must be the same in every channel, or
    # their windows would in effect differ and the lowest bins would lose coherence.
    order = differencing_order(segment, plan)
    seconds = plan.duration * (1 + segment.drift)
    samples, length = np.concatenate([segment.history, segment.samples]), plan.segment_samples
    leads = [len(segment.history), 0] if len(segment.history) >= length // 2 else [0]
    frames = []
    for lead in leads:
        first = len(segment.history) - lead
        target = _transform(samples[first : first + length], length, 0.0, order, plan)
        gps = segment.gps_start - seconds * lead / length
        rows = np.array([_witness_transform(each, gps, seconds, order, plan) for each in witnesses])
        frames.append(Frame(target, rows, np.count_nonzero(rows, axis=1) > 0))
    return frames


def _witness_transform(
    witness: WitnessSamples | None, gps: float, seconds: float, order: int, plan: Plan
) -> Complexes:
    absent = np.zeros(len(plan.frequencies), complex)
    if witness is None:
        return absent
    rate = witness.sample_rate
    position, length = (gps - witness.gps_start) * rate, seconds * rate
    if abs(position - round(position)) < _TIME_ROUNDING * rate:
        position = round(position)
    if abs(length - round(length)) < _WHOLE_SAMPLES:
        length = round(length)
    first, count = math.ceil(position), math.floor(length)
    # The window hides the first and the last sample, so one may be missing at either end.
    if first < -1 or first + count > len(witness.samples) + 1 or count <= order + 2:
        return absent
    samples = witness.samples.take(np.arange(first, first + count), mode="clip").astype(float)
    if not np.isfinite(samples).all() or (samples == samples[0]).all():
        return absent
    transform = _transform(samples, length, first - position, order, plan)
    return np.where(plan.frequencies < clock_limit_hz(witness), transform, 0)


def _transform(samples: Floats, length: float, late: float, order: int, plan: Plan) -> Complexes:
    """The frame spans `length` samples, and the first of `samples` lies `late` samples into it."""
    window, correction = _window_and_correction(length, late, order, plan)
    differences = np.diff(samples, order)
    tapered = (differences - differences.mean()) * window
    if length == round(length):
        spectrum = np.fft.rfft(tapered, round(length))[plan.bins]
    else:
        from scipy.signal import czt

        turn = 2j * np.pi / length
        spectrum = czt(tapered, len(correction), np.exp(-turn), np.exp(turn * plan.first_bin))
    return np.pad(
        spectrum[: len(correction)] * correction, (0, len(plan.frequencies) - len(correction))
    )


@lru_cache(maxsize=32)
def _window_and_correction(
    length: float, late: float, order: int, plan: Plan
) -> tuple[Floats, Complexes]:
    """The window of the differenced samples, and the factor for each bin below their Nyquist
    frequency that undoes the differencing and their delay, and scales to a PSD."""
    delay = late + order / 2
    window = np.sin(np.pi * (np.arange(math.floor(length) - order) + delay) / length) ** 2
    bins = np.arange(plan.first_bin, min(plan.last_bin + 1, math.ceil(length / 2)))
    angles = 2 * np.pi * bins / length
    # The mean square of a Hann window is 3/8.
    scale = math.sqrt(2 * plan.duration / (3 / 8)) / length
    return window, scale * np.exp(-1j * angles * delay) / (2j * np.sin(angles / 2)) ** order
