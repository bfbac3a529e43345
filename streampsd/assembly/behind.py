"""Messages stamped with a time that has passed: a replay, or a clock that went back.

Their samples decide. They wait here until they meet a mark of what came at that time before.
"""

from collections.abc import Callable, Iterable

import numpy as np

from streampsd.assembly.marks import MARK_SAMPLES, Mark, Marks, is_telling
from streampsd.assembly.sorter import NEAR_SEGMENTS
from streampsd.assembly.stretch import Stretch, reach_seconds, touches
from streampsd.conditioning.plan import plan_for
from streampsd.settings.analysis import Analysis

# This bounds the state where messages hold a sample or two.
_MOST_HELD = 4096


class Behind:
    """Holds messages that follow each other, in the order of their arrival."""

    def __init__(self, settings: Analysis, marks: Marks, held: Iterable[Stretch]) -> None:
        self.held: list[Stretch] = []
        self._settings = settings
        self._marks = marks
        self._count = 0
        self._met: set[Mark] = set()
        self._messages: set[tuple[float, bytes]] = set()
        for piece in held:
            self.add(piece)

    def add(self, piece: Stretch) -> bool:
        """Holds the piece, and says whether its samples are surely ones that came before."""
        self.held.append(piece)
        self._count += piece.count
        self._messages.add(_identity(piece))
        # A mark may lie across several short messages.
        first, lead = len(self.held) - 1, 0
        while first and lead < MARK_SAMPLES and touches(self.held[first - 1], self.held[first]):
            first -= 1
            lead += self.held[first].count
        samples = np.concatenate([each.samples for each in self.held[first:]])
        same, _ = self._marks.compare(self.held[first].gps, piece.rate, samples)
        self._met |= same.keys()
        return any(same.values())

    def take(self) -> list[Stretch]:
        held, self.held = self.held, []
        self._count, self._met, self._messages = 0, set(), set()
        return held

    def holds(self, piece: Stretch) -> bool:
        return _identity(piece) in self._messages

    def is_near(self, piece: Stretch) -> bool:
        """Whether the piece can belong to the same stream as what is held."""
        if not self.held or self.held[-1].rate != piece.rate:
            return False
        duration = plan_for(self._settings, piece.rate).duration
        near = self._window * duration + reach_seconds(piece.count / piece.rate)
        return abs(piece.gps - self.held[-1].end) <= near

    @property
    def segments(self) -> float:
        if not self.held:
            return 0.0
        return self._count / plan_for(self._settings, self.held[0].rate).segment_samples

    @property
    def lasts(self) -> bool:
        """Whether enough has come to show that the stream has really moved here."""
        enough = self.segments > self._window or 2 * len(self.held) > _MOST_HELD
        return enough and len(self.held) > 1

    @property
    def full(self) -> bool:
        return self.segments > NEAR_SEGMENTS + self._window or len(self.held) >= _MOST_HELD

    def are_new(self, covered: Callable[[Stretch], object], margin: float) -> bool:
        """Whether the samples differ from all that came at their time, or that time was free.

        Jitter makes it unsure whether a mark within `margin` seconds of an end was passed.
        """
        first, last = self.held[0], self.held[-1]
        passed = [
            mark
            for mark in self._marks.between(first.gps + margin, last.end - margin)
            if mark.gps + (mark.size - 0.5) / last.rate <= last.end
        ]
        if not passed:
            return not covered(first) and not covered(last)
        missed = {mark.epoch for mark in passed if mark not in self._met}
        return missed == {mark.epoch for mark in passed}

    def crosses(self, old: Stretch, following: Stretch) -> bool:
        """Whether what is held, and the next message, pass the end of `old` with other samples."""
        tail = old.tail[-MARK_SAMPLES:]
        spanned = self.held[0].gps <= old.end - len(tail) / old.rate and old.end <= following.end
        if not (spanned and is_telling(tail)):
            return False
        samples = np.concatenate([each.samples for each in (*self.held, following)])
        with np.errstate(over="ignore"):
            return tail.astype("f4").tobytes() not in samples.astype("f4").tobytes()

    @property
    def _window(self) -> float:
        return max(self._settings.reorder_segments, 1)


def _identity(piece: Stretch) -> tuple[float, bytes]:
    return piece.gps, piece.samples[:MARK_SAMPLES].tobytes()
