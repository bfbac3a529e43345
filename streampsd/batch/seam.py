"""Joining one run's files to those of the run before, as if they had been given together."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from streampsd.clock.limits import exact_tolerance, max_stamp_error
from streampsd.core.arrays import Floats
from streampsd.core.samples import Chunk
from streampsd.core.saved import Key
from streampsd.readers.recording import Recording, continuity_between, overlap

# Day files often overlap by one record, and a large miniSEED record holds under 8192 samples.
_KEPT_SAMPLES = 8192


@dataclass(frozen=True)
class Ending:
    """The last samples of a run's files."""

    gps_end: Annotated[float, Key("gps_end")]
    rate: Annotated[float, Key("rate")]
    samples: Annotated[Floats, Key("samples")]
    slack: Annotated[float | None, Key("slack")]
    """The uncertainty of `gps_end` in seconds, or None if the clock drifts."""

    @property
    def chunk(self) -> Chunk:
        return Chunk("", self.gps_end - len(self.samples) / self.rate, self.rate, self.samples)

    @classmethod
    def after(cls, chunk: Chunk, earlier: "Ending | None", slack: float | None) -> "Ending":
        """The ending of a stream once `chunk` has been added to it."""
        rate = float(chunk.sample_rate)
        with np.errstate(invalid="ignore", over="ignore"):
            samples = chunk.samples[-_KEPT_SAMPLES:].astype(np.float64)
        if earlier and abs(chunk.gps_start - earlier.gps_end) <= exact_tolerance(rate):
            samples = np.r_[earlier.samples, samples][-_KEPT_SAMPLES:]
        return cls(float(chunk.gps_end), rate, samples, slack)

    def is_followed_by(self, recording: Recording) -> bool:
        """Whether the recording goes on from here, at most repeating the last few samples."""
        if recording.gps_end <= self.gps_end:
            return False
        overlap = self.gps_end - recording.gps_start
        drift = min(max_stamp_error(len(self.samples) / self.rate), recording.seconds / 8)
        return overlap <= drift or self.repeated_in(next(recording.chunks())) > 0

    def repeated_in(self, chunk: Chunk) -> int:
        """How many samples at the start of the chunk repeat these."""
        shared, same = overlap(self.chunk, chunk)
        return shared if same and chunk.gps_start >= self.chunk.gps_start - 0.5 / self.rate else 0


def chunks_after(ending: Ending | None, recording: Recording) -> Iterator[Chunk]:
    """The recording's chunks, without the samples that the earlier files ended with."""
    chunks = recording.chunks(ending.rate if ending else None)
    if ending:
        for chunk in chunks:
            repeated = ending.repeated_in(chunk)
            if not repeated:
                slacks = ending.slack, recording.slacks[0]
                yield replace(chunk, continuity=continuity_between(ending.chunk, chunk, *slacks))
                break
            if repeated < len(chunk.samples):
                yield chunk.part(repeated)
                break
    yield from chunks
