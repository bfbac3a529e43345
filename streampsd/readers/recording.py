"""Join one channel of any number of files into one stream in time order."""

import heapq
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count, pairwise
from pathlib import Path

import numpy as np

from streampsd.clock.limits import max_stamp_error, min_gap_seconds, same_rate
from streampsd.core.errors import InputError
from streampsd.core.samples import Chunk, Continuity
from streampsd.readers.gating import Spans, gated
from streampsd.readers.track import CHUNK_SAMPLES, LATEST_GPS, RELATIVE_S, TimeUnit, Track

# Tables whose fitted rates differ by less than this fraction are one stream at one rate.
_SAME_FITTED_RATE = 0.005
# Such a table gets a timestamp every so many samples, so that the assembler can track its clock.
_RESTAMPED_SAMPLES = 64
# A shorter overlap within a file may agree by chance, and is left to the assembler.
_LEAST_REPEATED_SAMPLES = 32
_IF_SNAPSHOTS = "; if each is a snapshot, give analyze --snapshots with --every or --time-from-name"


@dataclass(frozen=True)
class _PlacedTrack:
    """A track with its place on the GPS time axis."""

    track: Track
    shift: float
    """Seconds added to the track's own times to give GPS times."""
    follows: float = -math.inf
    """The GPS end of the previous file, if any overlap with it is only the drift of a clock."""

    @property
    def start(self) -> float:
        return (self.track.start or 0.0) + self.shift

    @property
    def end(self) -> float:
        return self.start + self.track.duration


@dataclass(frozen=True)
class Recording:
    """One channel of one or more files. It holds no samples: `chunks` reads them."""

    channel: str
    sample_rate: float
    """The rate of the first file, in samples per `time_unit`."""
    gps_start: float
    gps_end: float
    seconds: float
    """The total length of the data, without the gaps between files."""
    unit: str
    time_unit: TimeUnit
    _parts: tuple[_PlacedTrack, ...]
    _observing: Spans | None

    @classmethod
    def of(
        cls, channel: str, tracks: list[Track], start: float | None, observing: Spans | None = None
    ) -> "Recording":
        """Join the tracks. `start` is the GPS time that the user gave, if any."""
        parts = _mark_adjoining(_place(tracks, start))
        first, begin, end = parts[0].track, parts[0].start, max(part.end for part in parts)
        if not any(track.duration for track in tracks):
            raise InputError(f"{first.path} holds no samples")
        seconds = min(sum(track.duration for track in tracks), end - begin)
        time_unit = next((track for track in tracks if track.time_unit != "s"), first).time_unit
        return cls(
            channel, first.rate, begin, end, seconds, first.unit, time_unit, parts, observing
        )

    @property
    def source(self) -> str:
        """The names of the files, for a message."""
        others = len(self._parts) - 1
        return f"{self._parts[0].track.path}" + (f" and {others} more" if others else "")

    @property
    def timing(self) -> str:
        """For a table, a line that says which column gave the time and how it was read."""
        return self._parts[0].track.timing

    @property
    def joined_without_times(self) -> bool:
        return len(self._parts) > 1 and self._parts[0].track.start is None

    @property
    def unbroken(self) -> bool:
        """Whether it is known to have no gap, even where the timestamps of its chunks drift."""
        return len(self._parts) == 1 and self._parts[0].track.unbroken

    @property
    def slacks(self) -> tuple[float | None, float | None]:
        """The uncertainty of its start and of its end in seconds, or None if the clock drifts."""
        return self._parts[0].track.slack, self._parts[-1].track.slack

    def chunks(self, rate: float | None = None) -> Iterator[Chunk]:
        """Yield the samples in time order, each once, using a bounded amount of memory.

        Tables whose fitted rate is nearly `rate` (Hz; the first file's by default) take that rate.
        """
        for chunk in _without_overlaps(_merged(self._parts, self.channel, rate)):
            yield from [chunk] if self._observing is None else gated(chunk, self._observing)

    def chunks_by_file(self) -> Iterator[tuple[Chunk, Path]]:
        """Yield the chunks in time order as the files hold them, each with its file."""
        return ((chunk, part.track.path) for chunk, part in _merged(self._parts, self.channel))


def _place(tracks: list[Track], start: float | None) -> tuple[_PlacedTrack, ...]:
    """Order the tracks by their start times. Tracks without any follow in the order given."""
    untimed = [track for track in tracks if track.start is None]
    if len(untimed) == len(tracks):
        offsets = np.cumsum([0.0] + [track.duration for track in tracks]).tolist()
        return tuple(map(_PlacedTrack, tracks, [(start or 0.0) + offset for offset in offsets]))
    if untimed:
        raise InputError(f"{untimed[0].path} gives no start time, so it cannot join files that do")
    for track in tracks:
        if not abs(track.start or 0.0) < LATEST_GPS:
            raise InputError(f"{track.path}: its start time, {track.start:g}, is no GPS time")
    tracks = sorted(tracks, key=lambda track: track.start or 0.0)
    stated = tracks[0].start or 0.0
    shift = 0.0 if start is None else start - stated
    if abs(stated) >= RELATIVE_S:
        if abs(shift) > 1e-3:
            raise InputError(
                f"{tracks[0].path} starts at GPS {stated:.15g}, not at the {start:.15g} of --start"
            )
        shift = 0.0
    return tuple(_PlacedTrack(track, shift) for track in tracks)


def _mark_adjoining(parts: Sequence[_PlacedTrack]) -> tuple[_PlacedTrack, ...]:
    """Set `follows` on each file that overlaps the previous one by no more than clock drift."""
    marked = [parts[0]]
    for before, part in pairwise(parts):
        last_chunk = min(before.track.duration, CHUNK_SAMPLES / before.track.rate)
        shorter = min(before.track.duration, part.track.duration)
        touches = before.end - part.start <= min(max_stamp_error(last_chunk), shorter / 8)
        marked.append(replace(part, follows=before.end) if touches else part)
    return tuple(marked)


def _merged(
    parts: Sequence[_PlacedTrack], channel: str, rate: float | None = None
) -> Iterator[tuple[Chunk, _PlacedTrack]]:
    """Merge the tracks' chunks by time. Of thousands of files, only the current ones are open."""
    order = count()
    heap: list[tuple[float, int, Chunk | None, Iterator[Chunk] | None, _PlacedTrack]] = [
        (part.start, next(order), None, None, part) for part in parts
    ]
    while heap:
        _, _, chunk, rest, part = heapq.heappop(heap)
        if chunk:
            yield chunk, part
        rest = rest or _chunks_at_rate(part.track, rate or parts[0].track.rate)
        if following := next(rest, None):
            gps = following.gps_start + part.shift
            placed = replace(following, channel=channel, gps_start=gps)
            heapq.heappush(heap, (max(gps, part.follows), next(order), placed, rest, part))


def _chunks_at_rate(track: Track, rate: float) -> Iterator[Chunk]:
    """Yield a track's chunks. A table whose fitted rate is nearly `rate` is given that rate."""
    near = abs(track.rate / rate - 1) <= _SAME_FITTED_RATE
    for chunk in track.chunks():
        if track.timing and near and track.rate != rate:
            for number, part in enumerate(chunk.parts(_RESTAMPED_SAMPLES)):
                continuity = Continuity.UNKNOWN if number else chunk.continuity
                yield replace(part, sample_rate=rate, continuity=continuity)
        else:
            yield chunk


def _without_overlaps(chunks: Iterator[tuple[Chunk, _PlacedTrack]]) -> Iterator[Chunk]:
    """Drop samples that repeat earlier ones. Clock drift is left to the assembler."""
    last: tuple[Chunk, _PlacedTrack] | None = None
    for chunk, part in chunks:
        repeated = _repeated_samples(*last, chunk, part) if last else 0
        if last and not repeated and part is not last[1]:
            slacks = last[1].track.slack, part.track.slack
            chunk = replace(chunk, continuity=continuity_between(last[0], chunk, *slacks))
        if repeated < len(chunk.samples):
            last = chunk, part
            yield chunk.part(repeated)


def continuity_between(
    last: Chunk, chunk: Chunk, before: float | None, after: float | None
) -> Continuity:
    """Say whether samples are missing between the end of one file and the start of the next.

    `before` and `after` are the two files' `Track.slack`.
    """
    if before is None or after is None:
        return Continuity.UNKNOWN
    gap = chunk.gps_start - last.gps_start - last.seconds
    if abs(gap) < before + after:
        return Continuity.CONTIGUOUS
    is_gap = gap > min_gap_seconds(last.sample_rate, len(last.samples))
    return Continuity.AFTER_GAP if is_gap else Continuity.UNKNOWN


def overlap(last: Chunk, chunk: Chunk) -> tuple[int, bool]:
    """Count the first samples of `chunk` that lie within `last`, and say whether they agree."""
    offset = round((chunk.gps_start - last.gps_start) * last.sample_rate)
    old = last.samples[max(offset, 0) :][: len(chunk.samples)]
    same = np.allclose(old, chunk.samples[: len(old)], rtol=1e-4, atol=0, equal_nan=True)
    return len(old), same and same_rate(last.sample_rate, chunk.sample_rate)


def _repeated_samples(
    last: Chunk, last_part: _PlacedTrack, chunk: Chunk, part: _PlacedTrack
) -> int:
    """Count the samples at the start of `chunk` that repeat `last`.

    Raises InputError if two files give different samples for the same time.
    """
    shared, same = overlap(last, chunk)
    if part is last_part and shared < _LEAST_REPEATED_SAMPLES:
        return 0
    if same:
        return shared
    if part is not last_part and part.follows != last_part.end and shared > 4:
        raise InputError(
            f"{last_part.track.path} and {part.track.path} hold different samples for the same "
            f"time, GPS {chunk.gps_start:.15g}"
            + (_IF_SNAPSHOTS if last_part.start == part.start < RELATIVE_S else "")
        )
    return 0
