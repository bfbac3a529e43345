"""Evaluate one epoch of a station's response, and check it against its stated sensitivity.

The text of each InputError and warning here completes the sentence "the epoch ...".
"""

import copy
import math
import threading
import warnings
from typing import Any

import numpy as np

from streampsd.conditioning.response import Curve
from streampsd.core.arrays import Floats, Mask
from streampsd.core.errors import InputError, first_line
from streampsd.instruments.motion import motion_of, standard_spelling

# The error allowed in interpolating a response, in natural log of amplitude. It is 0.009 dB, which
# is below the store's resolution.
_TOLERANCE = 1e-3
# Evalresp warns when the stages and the stated sensitivity differ by this fraction, and so do we.
_MOST_MISMATCH = 0.05
# A segment holds at most 2^24 samples, so no band starts below this fraction of the rate.
_LOWEST_FRACTION_OF_RATE = 1e-7
_RATE_IF_UNSTATED = 2000.0
GRID_POINTS = 3000
"""A response is evaluated at this many logarithmic frequencies, and as many linear ones."""
# A digital filter has exact zeros, which have no logarithm. They are raised to this relative gain.
_LEAST_RELATIVE_GAIN = 1e-30

# Evalresp keeps its work in C globals, and the daemon opens monitors in threads.
_EVALRESP = threading.Lock()


def input_unit(response: Any) -> str:
    """Return the physical unit that an ObsPy response measures, or an empty string."""
    if response is None:
        return ""
    overall = response.instrument_sensitivity, response.instrument_polynomial
    holders = [*response.response_stages[:1], *overall]
    return next((each.input_units for each in holders if each and each.input_units), "")


def epoch_curve(channel: Any, unit: str) -> tuple[Curve, list[str]]:
    """Return an ObsPy channel's gain in counts per `unit`, and the reasons why it may be wrong."""
    response, measured = channel.response, input_unit(channel.response)
    if not measured:
        raise InputError("has no response")
    if (conversion := _conversion(measured, unit)) is None:
        raise InputError(f"measures {measured}, but the newest epoch measures {unit}")
    rate = max(float(channel.sample_rate or 0.0), 0.0) or _RATE_IF_UNSTATED
    if polynomial := _overall_polynomial(response):
        frequencies, gains = np.ones(1), np.array([_polynomial_gain(polynomial)])
        doubts = ["has a polynomial response: levels are wrong where the sensor is not flat"]
        doubts += _sensitivity_mismatch(response, "polynomial", float(gains[0]), rate)
    elif response.response_stages:
        frequencies = _frequency_grid(response, rate)
        at = np.clip(_stated_frequency(response), frequencies[0], None)
        gains, (reference,) = np.split(_stage_gains(response, np.append(frequencies, at)), [-1])
        doubts = _sensitivity_mismatch(response, "stages", reference, rate) + _not_counts(response)
    else:
        frequencies, gains = np.ones(1), np.abs([response.instrument_sensitivity.value or 0.0])
        doubts = ["gives only the sensitivity: levels are wrong where the sensor is not flat"]
    if not (np.isfinite(gains).all() and gains.any()):
        raise InputError("has a gain that is zero or not a number")
    size, slope = conversion
    gains = np.maximum(gains, _LEAST_RELATIVE_GAIN * gains.max()) / size
    kept = _knots(np.log(frequencies), np.log(gains))
    return Curve(tuple(frequencies[kept].tolist()), tuple(gains[kept].tolist()), slope), doubts


def _conversion(unit: str, wanted: str) -> tuple[float, int] | None:
    """Return the size of `unit` in `wanted`, and how many more time derivatives it has.

    The result is None if one cannot be converted to the other.
    """
    if (one := motion_of(unit)) and (other := motion_of(wanted)):
        return one.size / other.size, one.order - other.order
    same = standard_spelling(unit).lower() == standard_spelling(wanted).lower()
    return (1.0, 0) if same else None


def _is_counts(unit: str | None) -> bool:
    return "count" in (unit or "").lower()


def _is_polynomial(stage: Any) -> bool:
    return hasattr(stage, "approximation_type")


def _overall_polynomial(response: Any) -> Any:
    """Return the polynomial that converts counts to the physical unit, if the stages cannot.

    A first stage that is a polynomial in counts already includes the gains of the later stages.
    """
    stages = response.response_stages
    for stage in filter(_is_polynomial, stages):
        if stage.stage_sequence_number == 0 or (
            stage is stages[0] and _is_counts(stage.output_units)
        ):
            return stage
    return None if any(map(_is_polynomial, stages)) else response.instrument_polynomial


def _polynomial_gain(polynomial: Any) -> float:
    """Return output per input. SEED's polynomial gives the input as a function of the output."""
    _, slope, *higher = [*map(float, polynomial.coefficients), 0.0, 0.0]
    if any(higher) or not slope:
        raise InputError(
            "has a polynomial response that is not linear, so no gain describes it; convert the "
            "samples first, or give the slope at the working point with the settings gain and unit"
        )
    return 1 / abs(slope)


def _listed_gains(stage: Any) -> tuple[Floats, Floats] | None:
    """Return the frequencies (Hz, ascending) and amplitudes of a stage that is a response list."""
    if not hasattr(stage, "response_list_elements"):
        return None
    points = {float(e.frequency): abs(float(e.amplitude)) for e in stage.response_list_elements}
    rows = sorted(point for point in points.items() if min(point) > 0)
    if len(rows) < 2:
        raise InputError("has a response list of fewer than two frequencies")
    frequencies, amplitudes = np.transpose(rows)
    return frequencies, amplitudes


def _frequency_grid(response: Any, rate: float) -> Floats:
    """Return frequencies in Hz up to Nyquist, but only within the range of every response list.

    The grid is logarithmic at low frequencies, for analogue poles, and linear above, for the ripple
    of digital filters.
    """
    logarithmic = np.geomspace(_LOWEST_FRACTION_OF_RATE, 0.01, GRID_POINTS, endpoint=False)
    grid = rate * np.append(logarithmic, np.linspace(0.01, 0.5, GRID_POINTS))
    for listed, _ in filter(None, map(_listed_gains, response.response_stages)):
        low, high = max(grid[0], listed[0]), min(grid[-1], listed[-1])
        if not low < high:
            raise InputError("has a response list that covers no frequency below Nyquist")
        grid = np.union1d(grid, listed)
        grid = grid[(low <= grid) & (grid <= high)]
    return grid


def _stage_gains(response: Any, frequencies: Floats) -> Floats:
    """Return the product of all stages' amplitude gains at `frequencies` (Hz).

    Lists and polynomials are applied here. ObsPy would put a cubic spline through a list, which
    overshoots between sparse points, and its handling of polynomials depends on its version.
    """
    response, factor = copy.copy(response), np.ones(len(frequencies))
    stages = response.response_stages = [copy.copy(stage) for stage in response.response_stages]
    for at, stage in enumerate(stages):
        if listed := _listed_gains(stage):
            factor *= np.exp(np.interp(np.log(frequencies), *np.log(listed)))
            stages[at] = _flat_stage(stage, stage.stage_gain or 1.0)
        elif _is_polynomial(stage):
            stages[at] = _flat_stage(stage, _polynomial_gain(stage))
    if motion_of(input_unit(response)):
        # ObsPy rescales some unit prefixes and not others, so it is shown none.
        stages[0].input_units = "M/S"
    try:
        with _EVALRESP, warnings.catch_warnings(action="ignore"):
            values = response.get_evalresp_response_for_frequencies(
                frequencies, output="DEF", hide_sensitivity_mismatch_warning=True
            )
    except Exception as error:  # ObsPy raises bare Exception, too.
        raise InputError(f"has a response that ObsPy refuses ({first_line(error)})") from None
    return factor * np.abs(values)


def _flat_stage(stage: Any, gain: float) -> Any:
    from obspy.core.inventory import PolesZerosResponseStage

    at = stage.stage_gain_frequency or 1.0
    units = stage.input_units, stage.output_units
    return PolesZerosResponseStage(
        stage.stage_sequence_number, gain, at, *units, "LAPLACE (RADIANS/SECOND)", at, [], []
    )


def _stated_frequency(response: Any) -> float:
    """Return the frequency in Hz at which the file states the sensitivity, or else 0."""
    return float(getattr(response.instrument_sensitivity, "frequency", None) or 0.0)


def _sensitivity_mismatch(response: Any, source: str, gain: float, rate: float) -> list[str]:
    """Compare `gain`, which `source` gives at the stated frequency, with the stated sensitivity."""
    stated, at = response.instrument_sensitivity, _stated_frequency(response)
    if stated and stated.value:
        sensitivity = abs(stated.value)
    elif stated := response.instrument_polynomial:
        sensitivity = _polynomial_gain(stated)
    else:
        return []
    unit = input_unit(response)
    # From a RESP file with a polynomial, ObsPy reports the sensitivity's input unit as counts.
    if stated.input_units and not _is_counts(stated.input_units):
        if (conversion := _conversion(stated.input_units, unit)) is None:
            return [f"states its sensitivity in {stated.input_units}, but its {source} in {unit}"]
        sensitivity *= (2 * math.pi * (at or 1.0)) ** conversion[1] / conversion[0]
    if abs(gain / sensitivity - 1) <= _MOST_MISMATCH:
        return []
    if at > rate / 2:
        return [f"states its sensitivity at {at:g} Hz, above Nyquist, where it cannot be checked"]
    decibels = abs(20 * math.log10(max(gain / sensitivity, _LEAST_RELATIVE_GAIN)))
    return [
        f"states a sensitivity of {sensitivity:.4g} at {at:g} Hz, but the gain of its {source} is "
        f"{gain:.4g}, which is used: levels may be wrong by {decibels:.1f} dB"
    ]


def _not_counts(response: Any) -> list[str]:
    """Warn if the stages end before a digitiser, as in a file that describes only the sensor."""
    units = [stage.output_units for stage in response.response_stages if stage.output_units]
    if not units or _is_counts(units[-1]):
        return []
    return [f"ends in {units[-1]}, not in counts: levels are wrong unless the samples do too"]


def _knots(x: Floats, y: Floats) -> Mask:
    """Choose a few points whose linear interpolation matches the rest to `_TOLERANCE`.

    The curve is sent to a worker with every task, so it should be small.
    """
    kept = np.zeros(len(x), bool)
    kept[[0, -1]] = True
    while (off := np.abs(np.interp(x, x[kept], y[kept]) - y) > _TOLERANCE).any():
        knots = np.flatnonzero(kept)
        after = np.searchsorted(knots, np.flatnonzero(off))
        kept[(knots[after - 1] + knots[after]) // 2] = True
    return kept
