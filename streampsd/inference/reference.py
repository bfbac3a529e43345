"""The rolling PSD, as the next segment is compared with it."""

from dataclasses import dataclass

from streampsd.core.arrays import Floats, Mask


@dataclass(frozen=True)
class Reference:
    """On the plan's frequencies, in input units squared per hertz."""

    psd: Floats
    smooth: Floats
    """The PSD without its lines."""
    lines: Mask
    segments: int
    """How many independent periodograms a line's level rests on."""
    deviation: Floats
    """The standard deviation of log S, without the wander of whole bands."""
