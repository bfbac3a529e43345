"""How one row of the array `lines` holds a catalogue: a matrix of (field, line)."""

from collections.abc import Sequence
from operator import attrgetter

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.core.line import Line
from streampsd.lines.listing import FIELDS, LineList

__all__ = ["FIELDS", "MOST_LINES", "line_matrix"]

MOST_LINES = 500
"""The size of the dimension `line`. It is part of the format."""

# The bits of each field's mantissa that are kept. The rest are zeros, which compress to nothing.
# 36 bits hold a GPS time to 16 ms, 28 hold 1 kHz to 2 µHz, and 6 hold an error bar to 1%.
_KEPT_BITS = {
    "id": 51,
    "first_gps": 36,
    "frequency": 28,
    "rms": 16,
    "width": 10,
    "contrast": 10,
    "frequency_sd": 6,
    "rms_sd": 6,
    "width_sd": 6,
}
_LAST_BIT = np.array([[1 << (52 - _KEPT_BITS[name])] for name in FIELDS], np.uint64)


def line_matrix(lines: Sequence[Line]) -> Floats:
    """Return the lines' rounded fields as (field, line)."""
    if isinstance(lines, LineList):
        values = lines.matrix
    else:
        values = np.array(list(map(attrgetter(*FIELDS), lines)), float).reshape(-1, len(FIELDS)).T
    rounded = (values.view(np.uint64) + _LAST_BIT // 2) & ~(_LAST_BIT - 1)
    return rounded.view(np.float64)
