"""One entry of a monitor's catalogue of lines."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Line:
    """A spectral line or a resonance, as it stands at the end of one segment.

    A field that ends in `_sd` is a posterior standard deviation. The 90% interval is the value
    plus or minus 1.645 of them. docs/detection.md describes the method.

    Example:
        >>> import numpy as np, streampsd
        >>> noise = np.random.default_rng(0).standard_normal(64 * 256)
        >>> hum = 2 * np.sin(2 * np.pi * 50.1 * np.arange(len(noise)) / 256)
        >>> known = [{"name": "mains", "frequency": 50}]
        >>> monitor = streampsd.Monitor("pump", sample_rate=256, segment=4, known_lines=known)
        >>> (line,) = monitor.push(noise + hum)[-1].lines
        >>> print(f"{line.name}: {line.frequency:.2f} Hz, RMS {line.rms:.1f}")
        mains: 50.10 Hz, RMS 1.4
    """

    id: int
    """A number that the line keeps while it slides or grows. Ids begin again at a cold start."""
    frequency: float
    """The centre, in Hz."""
    rms: float
    """The root mean square of the line alone, in the monitor's unit."""
    width: float
    """The full width at half power, in Hz, without the window's. It is near zero for a tone."""
    contrast: float
    """The power of its peak over that of the noise floor, at the monitor's segment length."""
    frequency_sd: float
    """In Hz."""
    rms_sd: float
    """In the monitor's unit."""
    width_sd: float
    """In Hz."""
    name: str = ""
    """The name that the setting `known_lines` gives it, or an empty text."""
    first_gps: float = math.nan
    """About when it began. It never changes, and tells apart two lines that have had one id."""
