"""The mean power of bursts that keep coming, which is part of the noise that a search meets.

Every transient is removed from the average spectrum, and its power is noted here instead. Where a
band has held many bursts in the recent segments, their winsorised mean is added to the rolling PSD.
A few bursts add nothing, however loud they are.
"""

import math
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from scipy.ndimage import maximum_filter1d

from streampsd.core.arrays import Floats, Ints, Mask
from streampsd.core.saved import Key

_WINDOW_SEGMENTS = 32
# Bursts recur in a band if the window holds this many there.
_LEAST_BURSTS = 4
# A search gates a burst over this SNR, and so does not meet it as noise. Such bursts count only if
# they come in this share of the segments, which is too many to gate.
_GATED_SNR, _UNGATED_SHARE = 50.0, 0.3
# Bursts vary in frequency, so they are counted over so many neighbouring cells.
_NEAR_CELLS = 5
# If n bursts are needed, none counts for more than this many times the nth loudest, or the loudest
# of the last so many segments. So a spike adds little, and bursts that have died down are dropped.
# Both values were chosen on the records of `benchmarks.rolling_real`, with and without `--bursts`.
_LARGEST_RATIO, _LATEST_SEGMENTS = 2.0, 10


@dataclass(frozen=True)
class RecentBursts:
    """The bursts in the window, oldest first.

    A row holds those of two consecutive segments, so that a short volley counts as one. A burst
    that lasts longer is entered once, in the last row that it reaches.
    """

    segments: Annotated[Ints, Key("segments")]
    """(row,): the number of each row's first segment."""
    psd: Annotated[Floats, Key("psd")]
    """(row, cell): the PSD of its bursts, as if all their power lay in one segment."""
    snr: Annotated[Floats, Key("snr")]
    """(row,): the signal-to-noise ratio of the bursts in its louder segment."""
    ongoing: Annotated[Ints, Key("ongoing")]
    """(cell,): the number of the last segment whose end a burst has reached."""

    @classmethod
    def none(cls, cells: int) -> "RecentBursts":
        never = np.zeros(cells, np.int64)
        return cls(np.empty(0, np.int64), np.empty((0, cells)), np.empty(0), never)

    def added(self, segment: int, burst_psd: Floats, snr: float) -> "RecentBursts":
        """Note a segment's `Cleaned.burst_psd`, which is (block, cell)."""
        recent = self.segments > segment - _WINDOW_SEGMENTS
        segments, psd, snrs = self.segments[recent], self.psd[recent], self.snr[recent]
        if segment - 1 not in segments:
            segments, snrs = np.append(segments, segment), np.append(snrs, 0.0)
            psd = np.vstack([psd, np.zeros(psd.shape[1])])
            continued = (self.ongoing == segment - 1) & (burst_psd[0] != 0)
            if len(psd) > 1 and continued.any():
                psd[-1, continued], psd[-2, continued], snrs[-1] = psd[-2, continued], 0, snrs[-2]
        psd[-1] += burst_psd.mean(axis=0)
        snrs[-1] = max(snrs[-1], snr)
        ongoing = np.where(burst_psd[-1] != 0, segment, self.ongoing)
        return RecentBursts(segments, psd, snrs, ongoing)

    def forgetting(self, stale: Mask) -> "RecentBursts":
        """Drop the bursts of the cells `stale`."""
        return replace(self, psd=self.psd * ~stale)

    def expected(self, segment: int) -> tuple[Floats, Floats] | None:
        """Return the mean PSD of the bursts that recur up to this segment, and its standard error.

        Both are (cell,). The result is None if none recur.
        """
        window = min(segment, _WINDOW_SEGMENTS)
        recent, latest = (
            self.segments > segment - window,
            self.segments > segment - _LATEST_SEGMENTS,
        )
        if np.count_nonzero(recent) < _LEAST_BURSTS or not latest[-1]:
            return None
        faint = recent & (self.snr < _GATED_SNR)
        too_many = max(math.ceil(_UNGATED_SHARE * window), _LEAST_BURSTS)
        ungated = _winsorised(self.psd[faint], latest[faint], _LEAST_BURSTS)
        every = _winsorised(self.psd[recent], latest[recent], too_many)
        mean, error = np.maximum(ungated, every) / window
        return (mean, error) if mean.any() else None


def _winsorised(psd: Floats, latest: Mask, needed: int) -> Floats:
    """Return (2, cell): the sum of `psd` (row, cell) where enough bursts lie, and its deviation."""
    if len(psd) < needed or not latest.any():
        return np.zeros((2, psd.shape[1]))
    near = maximum_filter1d(psd, _NEAR_CELLS)
    cap = _LARGEST_RATIO * np.minimum(np.sort(near, axis=0)[-needed], near[latest].max(axis=0))
    # A term is negative where the removed blocks happened to be quieter than the others.
    terms = np.clip(psd, -cap, cap) * (cap > 0)
    total = np.maximum(terms.sum(axis=0), 0)
    # The variance of a Poisson sum is the sum of its terms' squares. Positive terms alone give a
    # deviation of at most their sum, and terms that cancel must not give more.
    return np.array([total, np.minimum(np.hypot.reduce(terms, axis=0), total)])
