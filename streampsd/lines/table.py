"""The table of lines, one record each, on which the compiled kernels work.

Frequencies and widths are in bins, counted from the band's first. A power is a sum of PSD over
bins, in the catalogue's own scale. Every field is a float, and the table is saved as a plain
matrix. So the order of the fields is part of the saved format.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streampsd.core.arrays import Floats
from streampsd.lines.imm import COLUMNS

Table = NDArray[Any]
Record = Any
"""One row of a table, or one of its nested records."""

# The models of `imm` for the power, with sizes as fractions of it. PRIOR sums to 1 among the tones
# and among the lines that noise drives. Between two sizes, a mixture of both models serves.
# A steady tone often turns to a slow ramp, so that the start of a ring-up is followed closely.
POWER_MODELS = np.array(
    [
        # PRIOR, LEAVE, WALK, FIRST_SLOPE, ACCELERATION, NOISE_DRIVEN
        (0.48, 8e-3, 0.0, 0.0, 0.0, 0),
        (0.48, 1e-3, 0.0, 0.011, 1.2e-3, 0),
        (0.008, 1e-3, 0.0, 0.036, 0.006, 0),
        (0.008, 1e-3, 0.0, 0.18, 0.03, 0),
        (0.008, 1e-3, 0.0, 0.9, 0.15, 0),
        (0.008, 1e-3, 0.05, 0.0, 0.0, 0),
        (0.008, 1e-3, 0.5, 0.0, 0.0, 0),
        (0.9, 1e-3, 0.0, 0.0, 0.0, 1),
        (0.05, 1e-3, 0.0, 6e-3, 6e-4, 1),
        (0.05, 1e-3, 0.1, 0.0, 0.0, 1),
    ]
)
# The same for the frequency, in bins. For a wide line they grow as the root of its half width.
FREQUENCY_MODELS = np.array(
    [
        (0.79, 1e-3, 0.0, 0.0, 0.0, 0),
        (0.03, 1e-3, 0.0, 2e-3, 2e-4, 0),
        (0.03, 1e-3, 0.0, 0.02, 2e-3, 0),
        (0.03, 1e-3, 0.0, 0.15, 0.015, 0),
        (0.03, 1e-3, 0.0, 1.0, 0.1, 0),
        (0.03, 1e-3, 0.0, 6.0, 0.6, 0),
        (0.03, 1e-3, 0.01, 0.0, 0.0, 0),
        (0.03, 1e-3, 0.1, 0.0, 0.0, 0),
    ]
)

USUAL, ABOVE, BELOW, ABSENT, NEW, JUMPED = range(6)
"""Where a line's power or frequency stands against its usual range."""


def _floats(*names: str) -> list[tuple[str, Any]]:
    return [(name, np.float64) for name in names]


RANGE = np.dtype(
    _floats(
        "centre",  # The usual value: a log power, or a frequency.
        "count",  # The number of segments that it was learnt from.
        "high",  # The extremes that have been learnt.
        "low",
        "excursion_sum",  # The values since the last return to the centre, not learnt yet.
        "excursion_count",
        "excursion_high",
        "excursion_low",
        "state",  # USUAL, ABOVE and so on.
        "candidate",  # The state that the latest segments point to,
        "held",  # for how many segments they have,
        "since",  # and the GPS time at which they began to.
        "episodes",  # The number of times that it left the range and came back.
        "told",  # The state that events have told.
    )
)

LINE = np.dtype(
    [
        *_floats(
            "id",
            "age",  # In segments.
            "trial",  # The number of segments in which it must still be seen, to be confirmed.
            "tooth",  # Whether it is known to be a tooth of a comb.
            "born",  # GPS time.
            "psd_before",  # The PSD here before it was found, while it may yet prove new, or 0.
            "new",  # Whether it appeared while the channel was watched.
            "frequency",
            "frequency_variance",
            "power",
            "power_variance",
            "half_width",  # At half power. Noise can make it negative.
            "half_width_variance",
            "tone",  # The probability that it is a sinusoid, and not driven by noise.
            "coherent",  # The running mean of that probability.
            "faded",  # The GPS time since which its measured power has been near zero, or 0.
            "measured",  # Its power in the latest segment alone.
            "floor",  # The PSD under it.
            "contrast",  # Its peak PSD over that floor.
            "prominence",  # The running mean of log(peak / the higher of its two flanks).
            "peaked",  # The number of segments in a row in which it was a narrow, strong peak.
            "absent",  # The number of segments since it was last seen.
            "overlapped",  # The number of segments for which it has coincided with a neighbour.
            "centre",  # Its frequency and power in the model of the present segment.
            "modelled",
            "leap",  # The change of frequency in the latest segment.
            "mean_frequency",  # Running means, against which `unsteadiness` is measured.
            "mean_power",
            "unsteadiness",  # Over 1, a long average of the spectrum misrepresents the line.
            "power_step",  # The latest changes of the log power and of the frequency.
            "frequency_step",
            "roughness",  # The running mean of how far those changes differ from the last ones.
            "usual_log_floor",  # The logs of the usual floor, and of the PSD at its peak.
            "usual_log_peak",
            "dropped",  # Whether it is to leave the table.
        ),
        ("power_range", RANGE),
        ("frequency_range", RANGE),
        ("power_bank", np.float64, (len(POWER_MODELS) + 1, COLUMNS)),
        ("frequency_bank", np.float64, (len(FREQUENCY_MODELS) + 1, COLUMNS)),
    ]
)
FLOATS_A_LINE = LINE.itemsize // 8


def as_table(matrix: Floats) -> Table:
    """View a contiguous (line, FLOATS_A_LINE) matrix as records."""
    return np.ndarray(len(matrix), LINE, matrix)
