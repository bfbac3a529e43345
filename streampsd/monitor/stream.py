"""A monitor for use in other programs: samples in, results out."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from streampsd.assembly.assembler import Assembler
from streampsd.core.errors import InputError
from streampsd.core.events import Event
from streampsd.core.rows import Result
from streampsd.core.samples import Chunk, Segment, unpacked
from streampsd.monitor.step import MonitorState, check_analysis, step
from streampsd.settings.analysis import Analysis
from streampsd.settings.validation import validated


class Monitor:
    """Gives the rows and events that the daemon would, under the same name and settings.

    `settings` are the analysis keys of a monitor's table, such as `engine` and `segment`.
    """

    def __init__(
        self, name: str = "sensor", sample_rate: float | None = None, **settings: Any
    ) -> None:
        self._name = name
        self._settings = validated(Analysis, settings, Path())
        check_analysis(self._settings)
        self._assembler = Assembler(name, self._settings)
        self._state: MonitorState | None = None
        self._sample_rate = sample_rate
        # Time is counted in samples from the last stamp, so that rounding cannot build up.
        self._stamp, self._since_stamp = 0.0, 0
        self._gaps: list[Event] = []

    def push(
        self,
        samples: Any,
        *,
        sample_rate: float | None = None,
        gps_start: float | None = None,
        observing: bool = True,
    ) -> list[Result]:
        """One result for each segment that these samples complete.

        A gwpy TimeSeries brings its own rate and start. Otherwise the rate stays as it was, and
        the samples follow the last ones. A gap's event comes with the first result after it.
        """
        values, sample_rate, gps_start = unpacked(samples, sample_rate, gps_start)
        rate = self._sample_rate if sample_rate is None else sample_rate
        if rate is None:
            raise InputError("give sample_rate, to Monitor or to push")
        start = self._next_gps() if gps_start is None else gps_start
        pieces = self._assembler.push(Chunk(self._name, start, rate, values, observing))
        if gps_start is not None or rate != self._sample_rate:
            self._stamp, self._since_stamp, self._sample_rate = start, 0, rate
        self._since_stamp += len(values)
        return self._results(pieces)

    def finish(self) -> list[Result]:
        """The results of samples that were waiting for a gap before them to fill."""
        return self._results(self._assembler.finish())

    def _next_gps(self) -> float:
        return self._stamp + self._since_stamp / (self._sample_rate or 1)

    def _results(self, pieces: list[Segment | Event]) -> list[Result]:
        results = []
        for piece in pieces:
            if isinstance(piece, Event):
                self._gaps.append(piece)
                continue
            self._state, result = step(self._name, self._settings, self._state, piece)
            results.append(replace(result, events=(*self._gaps, *result.events)))
            self._gaps.clear()
        return results
