"""Sums and means over groups of neighbouring Fourier bins."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from streampsd.core.arrays import Floats, Ints


@dataclass(frozen=True)
class BinGroups:
    """Consecutive groups of bins. The last axis of the values that it is given is the bin.

    Each user has its own rule for where a group starts, and shares the arithmetic.
    """

    starts: Ints
    """The first bin of each group."""
    sizes: Ints
    """The number of bins in each group, which may be zero."""

    @classmethod
    def starting_at(cls, starts: Ints, stop: int) -> Self:
        """Each group runs up to the start of the next, and the last up to the bin `stop`."""
        return cls(starts, np.diff(starts, append=stop))

    @classmethod
    def between(cls, frequencies: Floats, edges: Floats) -> Self:
        """One group lies between each two edges. It holds its lower edge and not its upper."""
        cuts = np.searchsorted(frequencies, edges)
        return cls(cuts[:-1], np.diff(cuts))

    def sum(self, values: Floats) -> Floats:
        """The sum over each group, which is zero for an empty one."""
        inside = values[..., : self.starts[-1] + self.sizes[-1]]
        if self._all_filled:
            return np.add.reduceat(inside, self.starts, axis=-1)
        # For an empty group reduceat would give the bin at its start.
        filled = self.sizes > 0
        sums = np.zeros((*values.shape[:-1], filled.size), values.dtype)
        sums[..., filled] = np.add.reduceat(inside, self.starts[filled], axis=-1)
        return sums

    @cached_property
    def _all_filled(self) -> bool:
        return bool(self.sizes.all())

    def mean(self, values: Floats) -> Floats:
        """The mean over each group, which is NaN for an empty one."""
        return self.sum(values) / np.where(self.sizes > 0, self.sizes, np.nan)
