"""What an assembler can tell a person about its stream."""

from dataclasses import dataclass


@dataclass(frozen=True)
class StreamHealth:
    """The two texts are whole sentences that name a cause and a cure, but no channel."""

    measured_rate: float | None = None
    """Samples in a second of the stamps, in Hz. It is None until samples have come."""
    jitter_seconds: float | None = None
    """The scatter of the stamps about the clock, as a standard deviation."""
    rate_warning: str | None = None
    """This is set while the measured rate is surely over 0.1% from the stated one."""
    no_rows: str | None = None
    """This says why samples come and no segment does. The next segment clears it."""
