"""The new low and high noise models of Peterson (1993), which bound seismic background noise."""

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.instruments.motion import motion_of

# From each period P, in seconds, up to the next, a model is A + B log10(P), in dB of
# (m/s^2)^2/Hz. The rows are (P, A, B).
_LOW = np.array([
    (0.10, -162.36, 5.64), (0.17, -166.70, 0.00), (0.40, -170.00, -8.30), (0.80, -166.40, 28.90),
    (1.24, -168.60, 52.48), (2.40, -159.98, 29.81), (4.30, -141.10, 0.00), (5.00, -71.36, -99.77),
    (6.00, -97.26, -66.49), (10.0, -132.18, -31.57), (12.0, -205.27, 36.16),
    (15.6, -37.65, -104.33), (21.9, -114.37, -47.10), (31.6, -160.58, -16.28),
    (45.0, -187.50, 0.00), (70.0, -216.47, 15.70), (101.0, -185.00, 0.00),
    (154.0, -168.34, -7.61), (328.0, -217.43, 11.90), (600.0, -258.28, 26.60),
    (10000.0, -346.88, 48.75),
])  # fmt: skip
_HIGH = np.array([
    (0.10, -108.73, -17.23), (0.22, -150.34, -80.50), (0.32, -122.31, -23.87),
    (0.80, -116.85, 32.51), (3.80, -108.48, 18.08), (4.60, -74.66, -32.95), (6.30, 0.66, -127.18),
    (7.90, -93.37, -22.42), (15.4, 73.54, -162.98), (20.0, -151.52, 10.01),
    (354.8, -206.66, 31.63),
])  # fmt: skip
_SHORTEST_PERIOD, _LONGEST_PERIOD = 0.1, 1e5


def noise_models(frequencies: Floats, unit: str) -> Floats | None:
    """Return the low and the high model, shape (2, frequency), in dB re 1 `unit`^2/Hz.

    `frequencies` are in Hz. The models are NaN where they are not defined, as above 10 Hz. The
    result is None if `unit` is not a unit of motion.
    """
    if (motion := motion_of(unit)) is None:
        return None
    periods = 1 / frequencies
    levels = []
    for model in (_LOW, _HIGH):
        _, offset, slope = model[np.searchsorted(model[:, 0], periods, side="right") - 1].T
        levels.append(offset + slope * np.log10(periods))
    to_unit = 20 * np.log10((2 * np.pi * frequencies) ** (motion.order - 2) / motion.size)
    defined = (periods >= _SHORTEST_PERIOD) & (periods <= _LONGEST_PERIOD)
    return np.where(defined, np.array(levels) + to_unit, np.nan)


def outside_models(frequencies: Floats, log10_psd: Floats, unit: str) -> tuple[float, float] | None:
    """Return the fractions of the band where a PSD is below the low model, and above the high.

    `log10_psd` has shape (frequency,), with the PSD in `unit`^2/Hz. Each octave has equal weight,
    and only frequencies at which the models are defined count. The result is None if there are
    none, or if `unit` is not a unit of motion.
    """
    models = noise_models(frequencies, unit)
    if models is None or not (defined := np.isfinite(models[0])).any():
        return None
    low, high = models[:, defined]
    level, octaves = 10 * log10_psd[defined], 1 / frequencies[defined]
    below, above = (np.average(side, weights=octaves) for side in (level < low, level > high))
    return float(below), float(above)
