"""Measuring each line in a segment, and filtering its power, frequency and width.

The measurements are the first three moments of the periodogram's residual around the line. They
are unbiased for a tone and for a line that noise drives, whose variances alone differ.
"""

import math
from typing import NamedTuple

from streampsd.conditioning.periodogram import HANN_CORRELATION
from streampsd.core.arrays import Floats
from streampsd.inference.compiled import kernel
from streampsd.lines import imm
from streampsd.lines.floor import MOST_TAIL, LineSpectra, Spectrum
from streampsd.lines.model import window_radius
from streampsd.lines.profile import WIDE, edge_term, peak_share, profile
from streampsd.lines.table import FREQUENCY_MODELS, POWER_MODELS, Record, Table

# From this contrast, or this speed in bins a segment, a narrow line is measured in the segment's
# own frame. Others also use the frame half a segment earlier, which nearly halves the variance.
_OWN_FRAME_CONTRAST, _OWN_FRAME_SPEED, _TWO_FRAMES = 200.0, 0.3, 0.53
# The two frames together are centred this many segments before the segment's middle.
_TWO_FRAME_LAG = 0.25
# The variance of a tone's centroid is 2 * this * floor / power, from the Hann window's derivative.
_TONE_CENTROID = 5 / 18
# Its errors in half-overlapping frames have the correlation -0.3. That leaves these shares of the
# variance in one segment, and in an average over many.
_OPPOSED_FRAMES = (0.66, 0.38)
# A model of the frequency that moves by more bins a segment than this averages over only a few.
_QUICK = 0.012
# For a Lorentzian that noise drives, the centroid's variance is this times the half width.
_DRIVEN_CENTROID = 0.26
# A line under the background does not show if it also has under this fraction of its last power.
_UNSEEN = 0.125
# The correlation of a very narrow line's segments costs an average at most this factor of variance.
_MOST_CORRELATED = 4.0
# A jump is uniform over this span of log power, or this many bins.
_POWER_SPAN, _FREQUENCY_SPAN = 14.0, 24.0
# A tone seldom turns into noise, or noise into a tone: this fraction of the changes of model do.
_KIND_CHANGE = 1e-4
# The relative change of a width in one segment.
_WIDTH_WALK = 0.005
# The time constant, in segments, of the means against which a line is steady or not. It is not if
# it strays from them by this many bins, or by this much in log power.
_MEMORY, _STRAY_BINS, _STRAY_LOG_POWER = 16.0, 0.3, 0.8


class _Moments(NamedTuple):
    """Sums over a line's window. A digit is the power of the offset that weights the sum."""

    residual0: float
    """Of the periodogram less its model."""
    residual1: float
    residual2: float
    profile0: float
    """Of the line's profile."""
    profile2: float
    noise0: float
    """Of the square of the PSD under the line."""
    noise1: float
    noise2: float
    driven2: float
    """Of the square of the line's own PSD."""
    cross: float
    """Of the profile times the PSD under it."""
    gain: float
    """The change of `residual1` for a shift of one bin, over the line's power."""


def start_lines(table: Table, power: Floats) -> None:
    """Start the filters of records whose frequency, half width, floor and contrast are set."""
    table["centre"] = table["mean_frequency"] = table["frequency"]
    table["power"] = table["modelled"] = table["mean_power"] = power
    table["power_variance"] = (power / 2) ** 2
    table["frequency_variance"] = (0.25 + table["half_width"] / 2) ** 2
    table["half_width_variance"] = (0.5 + table["half_width"] / 2) ** 2
    table["prominence"] = table["roughness"] = 1.0
    table["tone"] = table["coherent"] = 0.5
    imm.start(table["power_bank"], power, table["power_variance"])
    imm.start(table["frequency_bank"], table["frequency"], table["frequency_variance"])


@kernel
def track(table: Table, data: Spectrum, floor: Floats, lines: LineSpectra) -> None:
    """Update every line from a segment, whose modelled PSD is `floor` and that of the `lines`."""
    narrow, wide, covered = lines
    for line in table:
        if line["dropped"]:
            continue
        power, frequency = max(line["power"], line["floor"]), line["frequency"]
        is_narrow, nearest = line["half_width"] < WIDE, round(line["centre"])
        fast = min(abs(line["centre"] - frequency), line["leap"]) > _OWN_FRAME_SPEED
        alone = is_narrow and (line["contrast"] > _OWN_FRAME_CONTRAST or fast)
        sums = _moments(line, data, floor, narrow, wide, alone)
        # Other resonances count as floor. A wide line is itself a part of `wide`.
        own = 0.0 if is_narrow else line["modelled"] * peak_share(line["half_width"])
        line["floor"] = floor[nearest] + max(wide[nearest] - own, 0.0)
        if not covered[nearest]:
            line["floor"] = min(line["floor"], MOST_TAIL * floor[nearest])
        _update(line, sums, not alone and data.frames > 1)
        line["frequency"] = min(max(line["frequency"], 0.0), len(floor) - 1.0)
        power_step = math.log(max(line["power"], line["floor"]) / power)
        _note_roughness(line, power_step, line["frequency"] - frequency)
        _note_steadiness(line)
        line["age"] += 1


@kernel
def _moments(
    line: Record, data: Spectrum, floor: Floats, narrow: Floats, wide: Floats, alone: bool
) -> _Moments:
    """Sum over the segment's own frame if `alone`, and otherwise over the mean of its frames."""
    centre, width, modelled = line["centre"], max(line["half_width"], 0.0), line["modelled"]
    radius, edge = window_radius(line), edge_term(centre, width)
    below = min(int(centre), len(floor) - 2)
    ratio = data.response[below + 1] / data.response[below]
    response = data.response[below] * ratio ** (centre - below)

    residual0 = residual1 = residual2 = profile0 = profile2 = gain = cross = 0.0
    noise0 = noise1 = noise2 = driven2 = 0.0
    typical = 1 / 3 + 1.4 * width**2
    first, end = max(math.ceil(centre - radius - 1), 0), int(centre + radius + 1) + 1
    for j in range(first, min(end, len(floor))):
        offset = j - centre
        shape = profile(offset, width, edge)
        own = modelled * shape
        other = floor[j] + max(narrow[j] + wide[j] - own, 0.0)
        # A bin counts less where a neighbouring line dominates it.
        mine = floor[j] + (own if width >= WIDE else own + wide[j])
        clear = min(mine / (own + other), 1.0)
        weight = clear * min(radius + 1 - abs(offset), 1.0)
        if alone:
            # The window acted on the filtered samples, so only there is the profile symmetric.
            residual = (data.hann[j] - other) * data.response[j] / response - own
        else:
            residual = data.mean[j] - other - own
        residual0 += weight * residual
        residual1 += weight * residual * offset
        residual2 += weight * residual * offset**2
        profile0 += weight * shape
        profile2 += weight * shape * offset**2
        gain += shape * (weight - clear * abs(offset) * (abs(offset) > radius))
        cross += weight**2 * shape * other
        noise0 += (weight * other) ** 2
        noise1 += (weight * other * offset) ** 2
        noise2 += (weight * (offset**2 - typical)) ** 2 * other * (other + 2 * own)
        driven2 += (weight * (offset**2 - typical) * own) ** 2
    profile0 = max(profile0, 1e-9)
    return _Moments(
        residual0, residual1, residual2, profile0, profile2,
        noise0, noise1, noise2, driven2, cross, gain,
    )  # fmt: skip


@kernel
def _update(line: Record, sums: _Moments, two_frames: bool) -> None:
    """Turn the sums into measurements of the power, frequency and width, and filter those."""
    width, modelled, area = max(line["half_width"], 0.0), line["modelled"], sums.profile0
    radius, expected = window_radius(line), max(line["power"], 0.0)
    share, lag = (_TWO_FRAMES, _TWO_FRAME_LAG) if two_frames else (1.0, 0.0)
    measured = line["measured"] = modelled + sums.residual0 / area
    noise, cross = (HANN_CORRELATION * sums.noise0 / area**2, 2 * sums.cross / area**2)
    background = max(math.sqrt(sums.noise0 * (2 * radius + 1)) / area, -1.01 * measured)

    # A line that noise drives scatters like a periodogram's bin, or less if it fills several.
    # Frames of one that is much narrower than a bin are correlated, and average out more slowly.
    correlated = min(share / math.tanh(math.pi * width * (2 - two_frames) + 1e-9), _MOST_CORRELATED)
    scatter = min(correlated, 1.0) / (1 + 2 * width)
    variances = 0.85 * share * noise, share * HANN_CORRELATION * cross, scatter
    _filter_power(line, measured, background, variances, max(correlated, 1.0), lag)
    line["contrast"] = max(line["power"], 0.0) * peak_share(width) / line["floor"]
    if line["psd_before"] and not line["age"] and line["trial"]:
        # A new line was probably there for only a part of its first segment.
        imm.restart(line["power_bank"], measured, measured**2 + noise)
        return
    # Where a line does not show, its centroid is that of the noise or of a neighbour.
    unseen = measured < min(_UNSEEN * expected, background)
    if unseen or (line["absent"] and line["contrast"] < 3):
        line["leap"] = 0.0
        return

    # The centroid is the first moment over the power, which for a weak line is better predicted.
    trust = modelled / (modelled + 3 * background)
    driven = 1.0 if width >= WIDE else 1 - line["tone"]
    # If noise drives the line, a loud segment is real, and a prediction would overstate the shift.
    power = max(modelled + trust * (measured - modelled), driven * measured, 0.2 * background)
    gain, spread = max(sums.gain, 0.3 * area), sums.profile2 / area
    variance = 0.55 * HANN_CORRELATION * sums.noise1 / area**2
    variance += cross * power * HANN_CORRELATION * max(spread - 1 / 3, 0.0)
    variance += driven * _DRIVEN_CENTROID * width * power * max(line["power"], power / 4)
    shift = min(max(sums.residual1 / (gain * power), -2 * radius), 2 * radius)
    if width >= WIDE and abs(shift) > radius / 2:
        # Something else fills one side of the window. To follow it would be to change lines.
        line["leap"] = 0.0
        return
    tone, unit = cross * power * _TONE_CENTROID, share * (area / (gain * power)) ** 2
    single, averaged = _OPPOSED_FRAMES if two_frames else (1.0, 1.0)
    single, averaged = unit * (variance + single * tone), unit * (variance + averaged * tone)
    _filter_frequency(line, line["centre"] + shift, single + 1e-16, averaged + 1e-16, lag)

    # A tone that starts or stops within a segment is smeared there, which is no width.
    steady = expected / 2 < measured + background < 2 * (expected + 2 * background)
    if steady or line["coherent"] <= 0.9:
        # This is the derivative, by the half width, of a truncated Lorentzian's second moment.
        reach = radius + 0.5
        angle = math.atan2(reach, width)
        slope = reach / angle + width / (1 + (width / reach) ** 2) / angle**2 - 2 * width
        scale = slope * area * max(modelled, 0.2 * background)
        variance = HANN_CORRELATION * share * (sums.noise2 + driven * sums.driven2) / scale**2
        _filter_width(line, width + (sums.residual2 - spread * sums.residual0) / scale, variance)


@kernel
def _filter_power(
    line: Record,
    measured: float,
    background: float,
    variances: tuple[float, float, float],
    correlated: float,
    lag: float,
) -> None:
    """Filter a power whose variance is noise + cross * power, plus scatter * power^2 if driven.

    `variances` holds those three factors. In an average, the last counts `correlated` times. The
    likelihoods are of the cube root of the power with its `background`, which is nearly normal
    (Wilson and Hilferty 1931).
    """
    noise, cross, scatter = variances
    bank, size = line["power_bank"], max(line["power"], 0.2 * background)
    # The kind of line lasts, so the evidence of the recent segments counts several times over.
    coherent = line["coherent"] ** 3 / (line["coherent"] ** 3 + (1 - line["coherent"]) ** 3)
    coherent = min(max(coherent, _KIND_CHANGE), 1 - _KIND_CHANGE)
    imm.predict(bank, POWER_MODELS, size, scatter * size**2, coherent)
    root = (measured + background) ** (1 / 3)
    for i in range(len(POWER_MODELS)):
        own = bank[i]
        power, doubt = imm.expected(own, lag)
        power = max(power, 0.0)
        driven = POWER_MODELS[i, imm.NOISE_DRIVEN] * scatter * power**2
        variance, total = noise + cross * power + driven, power + background
        spread, middle = min((variance + doubt) / total**2, 3.0) / 9, total ** (1 / 3)
        likelihood = imm.normal_density(root / middle - 1 + spread, spread + 1e-30) / middle
        imm.correct(own, measured, variance + (correlated - 1) * driven, lag, likelihood)
        if driven:
            # The uncertainty of a noise-driven power is relative, so it follows the estimate.
            growth = ((max(own[imm.VALUE], 0.0) + background) / total) ** 2
            for column in (imm.VARIANCE, imm.COVARIANCE, imm.SLOPE_VARIANCE):
                own[column] *= growth
    variance, density = noise + cross * max(measured, 0.0), 3 / (_POWER_SPAN * root)
    line["power"], line["power_variance"] = imm.combine(bank, measured, variance, density)
    # A jump says nothing of the kind of line.
    tone = bank[-1, imm.WEIGHT] * line["tone"]
    for i in range(len(POWER_MODELS)):
        tone += bank[i, imm.WEIGHT] * (1 - POWER_MODELS[i, imm.NOISE_DRIVEN])
    line["tone"] = tone


@kernel
def _filter_frequency(
    line: Record, measured: float, variance: float, averaged: float, lag: float
) -> None:
    """Filter a frequency of this `variance`, which counts as `averaged` in a long average."""
    bank, before = line["frequency_bank"], line["frequency"]
    imm.predict(bank, FREQUENCY_MODELS, math.sqrt(max(line["half_width"], 1.0)), 0.0, 1.0)
    for i in range(len(FREQUENCY_MODELS)):
        mean, doubt = imm.expected(bank[i], lag)
        likelihood = imm.normal_density(measured - mean, doubt + variance)
        quick = FREQUENCY_MODELS[i, imm.WALK] + FREQUENCY_MODELS[i, imm.ACCELERATION] > _QUICK
        imm.correct(bank[i], measured, variance if quick else averaged, lag, likelihood)
    density = 1 / (_FREQUENCY_SPAN * max(line["half_width"], math.sqrt(variance), 1.0))
    line["frequency"], line["frequency_variance"] = imm.combine(bank, measured, variance, density)
    line["leap"] = abs(line["frequency"] - before)


@kernel
def _filter_width(line: Record, measured: float, variance: float) -> None:
    """A scalar Kalman filter. It forgets more at first, when the window may not fit the line."""
    size = max(line["half_width"], 0.0) + 0.05
    prior = line["half_width_variance"] + size**2 * (_WIDTH_WALK**2 + 0.5 / (line["age"] + 2) ** 2)
    gain = prior / (prior + variance)
    # The measurement is linearised, so one segment may change a width only by so much.
    change = min(max(gain * (measured - line["half_width"]), -size / 2 - 0.2), size / 2 + 0.3)
    line["half_width"] += change
    line["half_width_variance"] = (1 - gain) * prior


@kernel
def _note_roughness(line: Record, power_step: float, frequency_step: float) -> None:
    """Update the mean size of the second differences, which is small for a sweep or a swing."""
    bend = abs(power_step - line["power_step"]) + 2 * abs(frequency_step - line["frequency_step"])
    line["power_step"], line["frequency_step"] = power_step, frequency_step
    if line["age"] > 2:
        line["roughness"] += (min(bend, 1.5) - line["roughness"]) / min(line["age"] - 1, _MEMORY)


@kernel
def _note_steadiness(line: Record) -> None:
    power, share = max(line["power"], line["floor"]), 1 / min(line["age"] + 1, _MEMORY)
    line["coherent"] += (line["tone"] - line["coherent"]) / min(line["age"] / 2 + 1, _MEMORY / 2)
    line["mean_power"] += share * (power - line["mean_power"])
    line["mean_frequency"] += share * (line["frequency"] - line["mean_frequency"])
    strayed = ((line["frequency"] - line["mean_frequency"]) / _STRAY_BINS) ** 2
    strayed += (math.log(power / line["mean_power"]) / _STRAY_LOG_POWER) ** 2
    line["unsteadiness"] += (min(strayed, 8.0) - line["unsteadiness"]) / 4
