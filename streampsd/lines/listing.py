"""The lines that a result lists, and the names that the setting `known_lines` gives them."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.core.line import Line
from streampsd.settings.analysis import KnownLine

FIELDS = (
    "id", "first_gps", "frequency", "rms", "width", "contrast", "frequency_sd", "rms_sd", "width_sd"
)  # fmt: skip
"""The numeric fields of `Line`. Their order is part of the stored format."""


class LineList(Sequence[Line]):
    """A read-only sequence of `Line`, which equals the tuple of the same lines.

    The objects are made on first use. Most results are only stored, from `matrix`.
    """

    def __init__(self, matrix: Floats, known: Sequence[KnownLine], bin_hz: float) -> None:
        self.matrix = matrix
        """(field, line), in the order of `FIELDS`."""
        self._known, self._bin_hz = known, bin_hz

    def __len__(self) -> int:
        return int(self.matrix.shape[1])

    def __getitem__(self, index: Any) -> Any:
        return self._lines[index]

    def __iter__(self) -> Iterator[Line]:
        return iter(self._lines)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and self._lines == tuple(other)

    def __hash__(self) -> int:
        return hash(self._lines)

    def __repr__(self) -> str:
        return repr(self._lines)

    @cached_property
    def _lines(self) -> tuple[Line, ...]:
        ids, first_gps, *measures = self.matrix.tolist()
        return tuple(map(Line, map(int, ids), *measures, self._names(), first_gps))

    def _names(self) -> list[str]:
        """Give each name to the strongest line within its tolerance. Earlier entries go first."""
        frequency, rms, width = self.matrix[2:5]
        names = [""] * len(self)
        for entry in self._known:
            for order in range(1, entry.harmonics + 1):
                tolerance = order * entry.tolerance if entry.tolerance else self._bin_hz + width / 2
                near = np.flatnonzero(np.abs(frequency - order * entry.frequency) <= tolerance)
                if free := [index for index in near if not names[index]]:
                    names[max(free, key=rms.__getitem__)] = entry.name + f" x{order}" * (order > 1)
        return names
