"""The periodograms that the rolling posterior rests on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from streampsd.core.arrays import Floats, Ints, Mask

# The pool travels with every step, so its logs are kept in 16 bits, to 0.2% in power.
_STEP = 0.002
_MOST = 32767
_FORGOTTEN = -32768

# A segment left out as a transient waits this long, in case it was the onset of a change.
_PENDING_SEGMENTS = 8


@dataclass(frozen=True)
class Pool:
    """Segments in order of time."""

    gps_start: Floats
    clean: Mask
    offsets: Floats
    levels: NDArray[np.int16]
    """(segment, frequency): the log periodogram less the segment's offset, in steps."""

    @classmethod
    def of(cls, gps_start: float, periodogram: Floats) -> "Pool":
        logs = np.log(periodogram)
        offset = logs.mean()
        levels = np.clip(np.rint((logs - offset) / _STEP), -_MOST, _MOST).astype(np.int16)
        return cls(np.array([gps_start]), np.array([True]), np.array([offset]), levels[None])

    @property
    def segments(self) -> int:
        return int(self.clean.sum())

    def then(self, later: "Pool") -> "Pool":
        return Pool(
            np.concatenate([self.gps_start, later.gps_start]),
            np.concatenate([self.clean, later.clean]),
            np.concatenate([self.offsets, later.offsets]),
            np.concatenate([self.levels, later.levels]),
        )

    def since(self, gps: float) -> "Pool":
        return self._only(self.gps_start >= gps)

    def without(self, spans: Sequence[tuple[float, float]], duration: float) -> "Pool":
        """The clean segments are now those that touch none of these spans of time."""
        clean = np.ones_like(self.clean)
        for low, high in spans:
            clean &= (self.gps_start >= high) | (self.gps_start + duration <= low)
        return replace(self, clean=clean)

    def forgetting(self, bins: Mask, gps: float) -> "Pool":
        """Without what these bins held before a time. The newest clean segment always stays."""
        older = self.gps_start < min(gps, self.gps_start[self.clean].max(initial=-np.inf))
        return replace(self, levels=np.where(older[:, None] & bins, _FORGOTTEN, self.levels))

    def newest(self, memory: int, duration: float) -> "Pool":
        later_clean = np.cumsum(self.clean[::-1])[::-1]
        age = (self.gps_start.max(initial=-np.inf) - self.gps_start) / duration
        return self._only(np.where(self.clean, later_clean <= memory, age < _PENDING_SEGMENTS))

    def mean(self) -> tuple[Floats, Ints]:
        """The mean periodogram of the clean segments, and how many each bin rests on."""
        levels, offsets = self.levels[self.clean], self.offsets[self.clean]
        power = np.exp(levels * np.float32(_STEP))
        counts = np.full(levels.shape[1], len(levels))
        if levels.min() == _FORGOTTEN:
            known = levels != _FORGOTTEN
            known[:, ~known.any(axis=0)] = True
            power *= known
            counts = known.sum(axis=0)
        top = offsets.max()
        total = np.einsum("s,sf->f", np.exp(offsets - top), power)
        return total * np.exp(top) / counts, counts

    def _only(self, kept: Mask) -> "Pool":
        if kept.all():
            return self
        return Pool(self.gps_start[kept], self.clean[kept], self.offsets[kept], self.levels[kept])
