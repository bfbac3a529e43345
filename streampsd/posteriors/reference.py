"""The rolling PSD, as the next segment is compared with it."""

from collections.abc import Callable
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
    variance: Floats
    """Of log S, without the wander of whole bands."""
    moved: Floats
    """The log of the factor by which that wander has moved the floor in this segment."""
    moved_variance: Floats
    moved_variance_of_sums: Callable[[Floats], Floats]
    """That of sum(weights * moved), for each row of weights."""
