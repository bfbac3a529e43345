"""A witness's recent samples, from which those around each segment of the target are cut."""

import math
from collections import deque

import numpy as np

from streampsd.core.budget_rows import WitnessSamples
from streampsd.core.samples import Chunk, Segment


class WitnessBuffer:
    """Takes chunks with exact times, in any order. Where two overlap, the later arrival counts."""

    def __init__(self) -> None:
        self.chunks: deque[Chunk] = deque()
        """In the order of their arrival."""
        self._seconds = 0.0

    def add(self, chunk: Chunk) -> None:
        if len(chunk.samples) and chunk.observing:
            self.chunks.append(chunk)
            self._seconds += chunk.seconds

    def keep_last(self, seconds: float) -> None:
        """Drops the earliest arrivals, as long as those before the last one add up to `seconds`."""
        chunks = self.chunks
        while (
            len(chunks) > 2 and self._seconds - (chunks[0].seconds + chunks[-1].seconds) > seconds
        ):
            self._seconds -= chunks.popleft().seconds

    def drop_before(self, gps: float) -> None:
        self.chunks = deque(chunk for chunk in self.chunks if chunk.gps_end > gps)
        self._seconds = sum(chunk.seconds for chunk in self.chunks)

    def around(self, segment: Segment) -> WitnessSamples | None:
        """The samples from the start of the segment's history to its end, with NaN in any hole."""
        start = segment.gps_start - len(segment.history) / segment.sample_rate
        end = segment.gps_end
        chunks = [each for each in self.chunks if each.gps_start < end and each.gps_end > start]
        if not chunks:
            return None
        # The latest chunk sets the grid. Samples that lie on another grid count as missing.
        origin, rate = max((each.gps_start, each.sample_rate) for each in chunks)
        first = math.floor((start - origin) * rate) - 1
        samples = np.full(math.ceil((end - origin) * rate) + 1 - first, np.nan)
        for chunk in chunks:
            position = (chunk.gps_start - origin) * rate - first
            if chunk.sample_rate == rate and abs(position - round(position)) < 0.25:
                offset = round(position)
                part = chunk.samples[max(-offset, 0) : len(samples) - offset]
                samples[max(offset, 0) :][: len(part)] = part
        return WitnessSamples(origin + first / rate, rate, samples)
