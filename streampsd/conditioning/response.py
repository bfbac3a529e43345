"""A sensor's response as plain data, and the gain that turns a PSD into physical units.

A step may run on a worker that has no files, so `instruments.load` reads them beforehand.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256

import numpy as np
from pydantic import Field

from streampsd.conditioning.plan import GridAnalysis, Plan
from streampsd.core.arrays import Floats
from streampsd.core.errors import InputError
from streampsd.core.gpstime import utc_text
from streampsd.settings.analysis import Analysis

# The window hides a segment's ends, so an epoch may miss them: this costs at most 0.04 dB.
_LEAST_COVERED = 0.99
# A table that ends at 20 Hz still serves a bin that rounding put a hair beyond it.
_EDGE_SLACK = 1e-6


@dataclass(frozen=True)
class Curve:
    """Amplitude gain against frequency in Hz, interpolated linearly on logarithmic axes."""

    frequencies: tuple[float, ...]
    gains: tuple[float, ...]
    """Input units for one physical unit. A lone gain holds at every frequency."""
    slope: int = 0
    """The gains are multiplied by (2 pi f) to this power, as from velocity to displacement."""

    def power(self, frequencies: Floats) -> Floats:
        logs = np.interp(np.log(frequencies), *self._logs)
        return np.exp(2 * logs) * (2 * np.pi * frequencies) ** (2 * self.slope)

    @cached_property
    def _logs(self) -> tuple[Floats, Floats]:
        return np.log(self.frequencies), np.log(self.gains)


@dataclass(frozen=True)
class Epoch:
    """A span of GPS time over which the sensor had one response."""

    start: float
    end: float
    curve: Curve | None
    fault: str = ""
    """Why there is no curve. It is an error only for data of this epoch."""


@dataclass(frozen=True)
class Response:
    """The response of one channel."""

    source: str
    """The name used in messages: the file, and the channel in it."""
    note: str
    """A line for people, on where the gains came from and what they leave out."""
    epochs: tuple[Epoch, ...]
    """They are in order of time, and do not overlap."""


class ChannelAnalysis(GridAnalysis):
    """Settings together with one channel's response, which a dump leaves out."""

    loaded_response: Response | None = Field(default=None, exclude=True, repr=False)


def gain_at(settings: Analysis, plan: Plan, gps: float) -> Floats | None:
    """Return (bin,): the power gain from physical units to the input's, or None with no response.

    It is for the segment that starts at `gps`. Two epochs are mixed as the window weighs them.
    Raises InputError if the response does not cover the time or the band.
    """
    if (response := _response(settings)) is None:
        return None
    total, covered = np.zeros(len(plan.frequencies)), 0.0
    for epoch in response.epochs:
        start, end = ((edge - gps) / plan.duration for edge in (epoch.start, epoch.end))
        if epoch.curve and (share := _window_share(end) - _window_share(start)) > 0:
            _check_band(response, epoch.curve, plan)
            total += share * epoch.curve.power(plan.frequencies)
            covered += share
    if covered < _LEAST_COVERED:
        raise InputError(_why_uncovered(response, gps, gps + plan.duration))
    return total / covered


def epoch_changes(settings: Analysis, start: float, end: float) -> bool:
    """Whether a new response takes over after the GPS time `start` and before `end`."""
    response = _response(settings)
    return response is not None and any(start < each.start < end for each in response.epochs[1:])


def response_note(settings: Analysis) -> str:
    """Where the physical units came from. It is empty without a response."""
    return response.note if (response := _response(settings)) else ""


def response_digest(settings: Analysis) -> str:
    """A text that changes whenever the gains do. It is empty without a response."""
    if (response := _response(settings)) is None:
        return ""
    return sha256(repr(response.epochs).encode()).hexdigest()[:16]


def _response(settings: Analysis) -> Response | None:
    response = settings.loaded_response if isinstance(settings, ChannelAnalysis) else None
    if response is None and (settings.response or settings.gain or settings.motion):
        raise RuntimeError("these settings have not been through instruments.load.with_response")
    return response


def _window_share(position: float) -> float:
    """The share of a Hann window's power that lies before a position from 0 to 1."""
    angle = 2 * math.pi * min(max(position, 0.0), 1.0)
    return (angle - 4 / 3 * math.sin(angle) + math.sin(2 * angle) / 6) / (2 * math.pi)


def _check_band(response: Response, curve: Curve, plan: Plan) -> None:
    low, high = curve.frequencies[0], curve.frequencies[-1]
    first, last = plan.frequencies[[0, -1]]
    if low < high and (first < low * (1 - _EDGE_SLACK) or last > high * (1 + _EDGE_SLACK)):
        raise InputError(
            f"{response.source}: the response covers {low:.4g} to {high:.4g} Hz, but the band is "
            f"{first:.4g} to {last:.4g} Hz; narrow it with fmin and fmax"
        )


def _why_uncovered(response: Response, start: float, end: float) -> str:
    when = f"the data from {utc_text(start)} (GPS {start:.15g})"
    for epoch in response.epochs:
        if epoch.fault and epoch.start < end and epoch.end > start:
            return f"{response.source}: the epoch of {when} {epoch.fault}"
    ended = [each.end for each in response.epochs if each.end < end]
    begun = [each.start for each in response.epochs if each.start > start]
    nearest = [f"one ends at {utc_text(gps)}" for gps in ended[-1:]]
    nearest += [f"one starts at {utc_text(gps)}" for gps in begun[:1]]
    return f"{response.source}: no epoch of the response covers {when}; {' and '.join(nearest)}"
