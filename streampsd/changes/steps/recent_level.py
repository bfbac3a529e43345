"""A channel's median level over the last 72 segments, which short disturbances do not move."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from streampsd.changes.steps.measure import Spectrogram
from streampsd.conditioning.blocks import Layout
from streampsd.core.arrays import Floats, Singles
from streampsd.core.saved import Key
from streampsd.inference.medians import median

# The median of this many means, of this many segments each, ignores a disturbance of 32 segments.
_MEANS, _SEGMENTS = 9, 8


@dataclass(frozen=True)
class RecentLevel:
    means: Annotated[Singles, Key("means")]
    """(mean, cell): of the log power, oldest first."""
    waited: Annotated[int, Key("waited")]
    """Segments since the newest mean."""

    @classmethod
    def new(cls, layout: Layout) -> "RecentLevel":
        return cls(np.empty((0, len(layout.widths)), np.float32), 0)

    @property
    def level(self) -> Floats | None:
        """(cell,): the log power. None until there are three means."""
        return median(self.means.astype(float)) if len(self.means) > 2 else None

    def after(self, spectra: Spectrogram) -> "RecentLevel":
        """The level one segment later."""
        if self.waited + 1 < _SEGMENTS:
            return RecentLevel(self.means, self.waited + 1)
        newest = spectra.mean(slice(-2 * _SEGMENTS, None)).astype(np.float32)
        return RecentLevel(np.vstack([self.means, newest])[-_MEANS:], 0)

    def restored(self, cells: slice, level: Singles) -> "RecentLevel":
        """The level after these cells have gone back to the log power `level`."""
        means = self.means.copy()
        means[:, cells] = level[cells]
        return RecentLevel(means, self.waited)
