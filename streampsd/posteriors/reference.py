"""The rolling PSD before a segment, by which the segment's periodogram is divided."""

from dataclasses import dataclass

from streampsd.core.arrays import Floats, Mask
from streampsd.wander.basis import LinearBasis


@dataclass(frozen=True)
class Reference:
    """Logs are natural, of PSDs in the monitor's unit squared per hertz."""

    log_psd: Floats
    log_floor: Floats
    """(bin,): the log of the PSD, with its lines and without."""
    lines: Mask
    """(bin,): the bins that have a level of their own. At least one bin has not."""
    segments: int
    """The number of independent periodograms behind the level of such a bin."""
    variance: Floats
    """(bin,): the variance of log S, apart from that of the band levels."""
    basis: LinearBasis
    """The interpolation of the band levels from their nodes to the bins."""
    moves: Floats
    """(node,): the change of the band levels in this segment, which `log_psd` does not hold."""
    move_covariance: Floats
    """(node, node): the covariance of `moves`."""
