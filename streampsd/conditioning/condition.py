"""One segment, downsampled and differenced, with its periodograms."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streampsd.conditioning.filters import downsample, response
from streampsd.conditioning.periodogram import (
    CUBED_CORRELATION,
    HANN_CORRELATION,
    hann_spectra,
    leaking_bins,
    periodograms,
)
from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Complexes, Floats, Ints
from streampsd.core.samples import Segment
from streampsd.inference.compiled import kernel

# A noiseless input, such as a ramp or a pure tone, has bins of exactly zero, which have no log, and
# spurs from the rounding of floats, which would pass for lines. So a periodogram has a floor: this
# share of its peak, the rounding noise of its largest sample, or else a tiny constant.
_LEAST_SHARE, _FLOAT_PRECISION, _LEAST_POWER = 1e-22, 1e-16, 1e-250

# Bins 2 and 3 stand this far over bins 5 to 12 once the spectrum falls as about f^-4.
_TOO_RED = 100.0
# Four differences flatten f^-8 and leave f^-12 harmless. More would make a white floor leak.
_MOST_DIFFERENCES = 4
# Samples repeat this often once the noise is down to a few counts.
_COARSE_REPEATS = 0.05


@dataclass(frozen=True)
class Conditioned:
    """A segment as the detectors and the posteriors take it. Bins are `plan.frequencies`."""

    gps_start: float
    """The start of the segment, which is the time of `samples[history]`."""
    samples: Floats
    """At `plan.rate`, differenced: the history, then the segment."""
    flat: Floats
    """The same, differenced `further_differences` more times if the spectrum is very steep."""
    further_differences: int
    history: int
    """The number of samples that precede the segment."""
    frames: Floats
    """(frame, bin): periodograms, as PSDs of the input. The last frame is the segment. With a
    history, the first is the span that starts half a segment earlier."""
    response: Floats
    """(bin,): the PSD of `samples` over that of `frames`."""
    correlation: Floats
    """(bin,): how many neighbouring bins are worth one independent ordinate."""
    rounding: float
    """The PSD of the quantisation noise if the input is in coarse counts, and otherwise zero."""
    drift: float
    """The fraction by which the time stamps make the segment longer than the nominal rate does."""
    hann_periodogram: Floats
    """(bin,): the last frame under the Hann window alone, even in the bins where that leaks."""
    flat_response: Floats
    """(bin,): the PSD of `flat` over that of `frames`."""

    @property
    def periodogram(self) -> Floats:
        return self.frames[-1]


class _Flattened(NamedTuple):
    """The samples, differenced until their spectrum is flat enough for the Hann window."""

    downsampled: Floats
    differenced_once: Floats
    flat: Floats
    differences: int
    starts: Ints
    """(frame,): the index of each frame's first sample."""
    spectra: Complexes
    """(frame, Fourier bin): the transforms of the frames of `flat`."""


def condition(segment: Segment, plan: Plan, gain: Floats | None = None) -> Conditioned:
    """Condition a segment. Its periodograms are divided by `gain` (bin,), for physical units."""
    data = _flattened(segment, plan)
    once, flat_response = _band_response(plan, 1), _band_response(plan, data.differences)
    if gain is not None:
        once, flat_response = once * gain, flat_response * gain
    plain, cubed, differ = periodograms(data.spectra, plan.length, plan.rate)
    frames = hann_frames = _input_psd(plain, data, flat_response, plan)
    correlation = np.full(len(once), HANN_CORRELATION)
    if (leaking := leaking_bins(plain, cubed, differ)) is not None:
        frames = _input_psd(np.where(leaking, cubed, plain), data, flat_response, plan)
        correlation[leaking[plan.bins]] = CUBED_CORRELATION
    return Conditioned(
        gps_start=segment.gps_start,
        samples=data.differenced_once,
        flat=data.flat,
        further_differences=data.differences - 1,
        history=len(data.flat) - plan.length,
        frames=frames,
        response=once,
        correlation=correlation,
        rounding=_quantisation_psd(segment),
        drift=segment.drift,
        hann_periodogram=hann_frames[-1],
        flat_response=flat_response,
    )


def differencing_order(segment: Segment, plan: Plan) -> int:
    """Return how many differences, from 1 to 4, keep the segment's red noise from leaking."""
    return _flattened(segment, plan).differences


def _flattened(segment: Segment, plan: Plan) -> _Flattened:
    lead = segment.history[len(segment.history) % plan.factor :]
    downsampled, history = downsample([lead, segment.samples], plan), len(lead) // plan.factor
    starts = np.array([0, history] if history >= plan.length // 2 else [history])
    flat = once = _differenced(downsampled)
    differences = 1
    while True:
        spectra = hann_spectra(flat, starts, *_mean_fit(plan.length))
        if differences == _MOST_DIFFERENCES or not _is_too_red(spectra):
            return _Flattened(downsampled, once, flat, differences, starts, spectra)
        flat, differences = _differenced(flat), differences + 1


@kernel
def _is_too_red(spectra: Complexes) -> bool:
    low = high = 0.0
    for frame in range(len(spectra)):
        for k in range(2, 13):
            power = spectra[frame, k].real ** 2 + spectra[frame, k].imag ** 2
            if k <= 3:
                low += power / 2
            elif k >= 5:
                high += power / 8
    return not low < _TOO_RED * high


@lru_cache
def _mean_fit(length: int) -> tuple[Floats, Floats]:
    """Return the arguments with which `hann_spectra` removes a frame's mean."""
    fit = np.full((1, length), 1 / length)
    # The window is zero at the first sample, but a spike there would still spoil the mean.
    fit[0, :2] = 0, 2 / length
    return np.ones((1, length)), fit


def _differenced(samples: Floats) -> Floats:
    """Take first differences. The first is extrapolated, so that a trend leaves no kink."""
    out = np.empty(len(samples))
    _fill_differences(samples, out)
    return out


@kernel
def _fill_differences(samples: Floats, out: Floats) -> None:
    for i in range(samples.size - 1):
        out[i + 1] = samples[i + 1] - samples[i]
    out[0] = 2 * out[1] - out[2]


def _quantisation_psd(segment: Segment) -> float:
    samples = segment.samples
    moved = samples[1:] != samples[:-1]
    if not 0 < np.count_nonzero(moved) < (1 - _COARSE_REPEATS) * len(moved):
        return 0.0
    count = np.abs(np.diff(samples)[moved]).min()
    return float(count**2 / 6 / segment.sample_rate)


@lru_cache
def _band_response(plan: Plan, differences: int) -> Floats:
    """Return (bin,): the power response of downsampling and of so many differences."""
    further = (2 * np.sin(np.pi * plan.frequencies / plan.rate)) ** (2 * differences - 2)
    return response(plan, plan.frequencies) * further


def _input_psd(power: Floats, data: _Flattened, responses: Floats, plan: Plan) -> Floats:
    """Cut (frame, Fourier bin) periodograms to the band, floor them and divide by `responses`."""
    out = np.empty((len(power), len(responses)))
    frames = data.downsampled, data.starts, plan.length
    _fill_input_psd(power, plan.first_bin, *frames, plan.rate, responses, out)
    return out


@kernel
def _fill_input_psd(
    power: Floats,
    first_bin: int,
    samples: Floats,
    starts: Ints,
    length: int,
    rate: float,
    responses: Floats,
    out: Floats,
) -> None:
    # Each frame has its own floor, so that a spike in one does not raise the other.
    for frame in range(len(power)):
        band, span = power[frame, first_bin:], samples[starts[frame] :]
        largest = peak = 0.0
        for i in range(length):
            largest = max(largest, abs(span[i]))
        for i in range(responses.size):
            peak = max(peak, band[i])
        floor = max(_LEAST_SHARE * peak, (_FLOAT_PRECISION * largest) ** 2 / rate, _LEAST_POWER)
        for i in range(responses.size):
            out[frame, i] = max(band[i], floor) / responses[i]
