"""A noise budget for use in other programs: samples in, rows out."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from streampsd.assembly.assembler import Assembler
from streampsd.assembly.witness_buffer import WitnessBuffer
from streampsd.budget.step import BudgetState, step
from streampsd.conditioning.plan import plan_for
from streampsd.core.budget_rows import BudgetRow
from streampsd.core.errors import InputError, suggestion
from streampsd.core.events import Event
from streampsd.core.samples import Chunk, Segment, unpacked
from streampsd.instruments.load import with_response
from streampsd.settings.analysis import Analysis
from streampsd.settings.validation import validated

# A time stamp may be off by this share of the previous push, or of a segment if that is shorter.
_STAMP_JITTER = 0.1


class Budget:
    """Follows a target and its witnesses, and says how much of the target's noise they explain.

    docs/causes.md gives the method.

    Args:
        name: The target's name. It stands in each event.
        sample_rate: The target's rate in Hz.
        witnesses: The names of the witness channels.
        every: The number of segments from one row to the next.
        witness_rates: The rate in Hz of each witness whose rate is not the target's, by its name.
        **settings: The analysis keys of a monitor, such as `segment`, `fmin` and
            `memory_segments`. docs/settings.md lists them.

    Raises:
        InputError: A setting is unknown or out of range.

    Example:
        >>> import numpy as np, streampsd
        >>> fan, idle, rest = np.random.default_rng(0).standard_normal((3, 64 * 1024))
        >>> budget = streampsd.Budget("z", 256, witnesses=["fan", "idle"], every=8)
        >>> rows = budget.push(2 * fan + rest, [fan, idle], gps_start=1400000000)
        >>> len(rows), rows[-1].significant.any(axis=1).tolist()
        (8, [True, False])
    """

    def __init__(
        self,
        name: str,
        sample_rate: float,
        witnesses: Sequence[str],
        every: int = 8,
        witness_rates: Mapping[str, float] | None = None,
        **settings: Any,
    ) -> None:
        names, rates = _checked_names(witnesses), dict(witness_rates or {})
        if unknown := sorted(rates.keys() - set(names)):
            raise InputError(
                f"witness_rates names no witness {unknown[0]!r}: {suggestion(unknown[0], names)}"
            )
        for channel, rate in {name: sample_rate, **rates}.items():
            if not isinstance(rate, int | float | np.number) or not 0 < rate < math.inf:
                raise InputError(f"the sample rate of {channel!r} must be above 0 Hz, not {rate!r}")
        if not isinstance(every, int | np.integer) or every < 1:
            raise InputError(f"every must be a whole number of segments from 1 up, not {every!r}")
        self._name, self._rate, self._every = name, float(sample_rate), int(every)
        self._settings = with_response(validated(Analysis, settings, Path()), name)
        self._duration = plan_for(self._settings, self._rate).duration
        self._rates = {each: float(rates.get(each, sample_rate)) for each in names}
        self._buffers = {each: WitnessBuffer() for each in names}
        self._target_clock = _SampleCounter()
        self._witness_clocks = {each: _SampleCounter() for each in names}
        self._assembler = Assembler(name, self._settings)
        self._tolerance = 0.0
        self._state: BudgetState | None = None
        self._events: list[Event] = []

    def push(
        self,
        target: Any,
        witnesses: Sequence[Any],
        *,
        gps_start: float | None = None,
        observing: bool = True,
    ) -> list[BudgetRow]:
        """Takes more samples, and returns a row for each `every` segments that they complete.

        Args:
            target: An array of real numbers of any length, or a gwpy TimeSeries.
            witnesses: For each witness in order, its samples over the same time, with NaN for any
                that are missing. None stands for a witness that is late or silent. A TimeSeries
                brings its own rate and start, and may cover any time.
            gps_start: The time of the first sample. By default the samples follow the last ones,
                and the very first start at 0.
            observing: False marks the samples as taken while the sensor was not observing.

        Raises:
            InputError: The witnesses do not fit the target. Nothing of the push has been taken.
        """
        values, rate, stamp = unpacked(target, None, gps_start)
        if rate is not None and not math.isclose(rate, self._rate):
            raise InputError(f"the target has a rate of {rate:g} Hz, not {self._rate:g} Hz")
        if stamp is not None and not math.isfinite(stamp):
            raise InputError(f"gps_start must be a finite number, not {stamp}")
        seconds = len(values) / self._rate
        given = self._unpacked_witnesses(witnesses, seconds)

        # Jitter is taken out here, once for all channels, so that they stay aligned.
        start = self._target_clock.place(stamp, len(values), self._rate, self._tolerance)
        self._tolerance = _STAMP_JITTER * min(seconds, self._duration)
        shift = 0.0 if stamp is None else start - stamp
        for name, (samples, rate, own_stamp) in given.items():
            gps = start if own_stamp is None else own_stamp + shift
            gps = self._witness_clocks[name].place(gps, len(samples), rate, 1 / rate)
            self._buffers[name].add(Chunk(name, gps, rate, samples.astype(float)))
        rows = self._rows(
            self._assembler.push(Chunk(self._name, start, self._rate, values, observing))
        )
        # The assembler holds samples back only while it waits for a gap to fill.
        waiting = (self._settings.reorder_segments + 4) * self._duration
        for buffer in self._buffers.values():
            buffer.drop_before(start - waiting)
        return rows

    def finish(self) -> list[BudgetRow]:
        """Ends the stream, and returns the rows of samples that waited for a gap to fill."""
        return self._rows(self._assembler.finish())

    @property
    def waiting_events(self) -> tuple[Event, ...]:
        """The `coupling` events since the last row, which the next row will carry."""
        return tuple(self._events)

    def _unpacked_witnesses(
        self, witnesses: Sequence[Any], seconds: float
    ) -> dict[str, tuple[Any, float, float | None]]:
        if len(witnesses) != len(self._rates):
            raise InputError(
                f"give {len(self._rates)} witnesses in each push, not {len(witnesses)}"
            )
        given = {}
        for (name, usual_rate), series in zip(self._rates.items(), witnesses, strict=True):
            samples, rate, stamp = unpacked([] if series is None else series, None, None)
            if rate is None and len(samples) and abs(len(samples) - seconds * usual_rate) > 1:
                raise InputError(
                    f"witness {name!r} has {len(samples)} samples, but the target's {seconds:g} s "
                    f"hold {seconds * usual_rate:g} at {usual_rate:g} Hz: give its rate in "
                    "witness_rates, or NaN for the samples that are missing"
                )
            if len(samples):
                given[name] = samples, rate or usual_rate, stamp
        return given

    def _rows(self, pieces: list[Segment | Event]) -> list[BudgetRow]:
        rows = []
        for segment in (piece for piece in pieces if isinstance(piece, Segment)):
            witnesses = {name: buffer.around(segment) for name, buffer in self._buffers.items()}
            self._state, row, events = step(
                self._name, self._settings, self._every, self._state, segment, witnesses
            )
            self._events += events
            if row:
                rows.append(replace(row, events=tuple(self._events)))
                self._events.clear()
        return rows


class _SampleCounter:
    """Counts time in samples from the last stamp that broke the run, so that no error builds up."""

    def __init__(self) -> None:
        self._start, self._count, self._rate = 0.0, 0, math.nan

    def place(self, stamp: float | None, count: int, rate: float, tolerance: float) -> float:
        """The time of the first of `count` samples. Within `tolerance` s they continue the run."""
        expected = self._start + self._count / rate
        if stamp is not None and (rate != self._rate or abs(stamp - expected) > tolerance):
            self._start, self._count, expected = stamp, 0, stamp
        self._count, self._rate = self._count + count, rate
        return expected


def _checked_names(witnesses: Sequence[str]) -> list[str]:
    names = [] if isinstance(witnesses, str) else list(witnesses)
    if not names or not all(isinstance(each, str) for each in names):
        raise InputError(f"witnesses must be a list of one or more names, not {witnesses!r}")
    if len(set(names)) < len(names):
        raise InputError(f"each witness needs a name of its own, but they are {names}")
    return names
