"""A monitor for use in other programs: samples in, results out."""

import logging
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from streampsd.assembly.assembler import Assembler
from streampsd.changes.alarms import Baseline
from streampsd.clock.limits import nominal_rate
from streampsd.conditioning.plan import plan_for, unreached_fmin, unused_band
from streampsd.conditioning.response import response_note
from streampsd.conditioning.snapshots import awaits_first_snapshot, fitted_to_snapshot
from streampsd.core.errors import InputError
from streampsd.core.events import Event
from streampsd.core.rows import Result
from streampsd.core.samples import Chunk, Segment, unpacked
from streampsd.instruments.load import with_response
from streampsd.instruments.stations import RESPONSE_WARNING
from streampsd.monitor.acceptance import accept
from streampsd.monitor.state import MonitorState
from streampsd.monitor.step import check_analysis, step
from streampsd.settings.analysis import Analysis
from streampsd.settings.validation import validated

_log = logging.getLogger(__name__)


class Monitor:
    """Follows one channel, and gives the rows and events that the daemon would give.

    Args:
        name: The monitor's name. It stands in each event, and with `seed` it fixes the draws.
        sample_rate: The rate in Hz, unless `push` is told it.
        **settings: The analysis keys of a monitor's table, such as `segment`, `fmin` and
            `engine`. docs/settings.md lists them.

    Raises:
        InputError: A setting is unknown or out of range.

    Example:
        >>> import numpy as np, streampsd
        >>> noise = np.random.default_rng(0).standard_normal(64 * 256)
        >>> monitor = streampsd.Monitor("pump", sample_rate=256, segment=4)
        >>> results = monitor.push(noise, gps_start=1400000000) + monitor.finish()
        >>> len(results), results[-1].row.gps_start
        (16, 1400000060.0)
        >>> low, median, high = 10 ** results[-1].row.log10_rolling_psd
        >>> print(f"{median.mean():.3f}")  # Unit white noise has a PSD of 2 / 256.
        0.008
    """

    def __init__(
        self, name: str = "sensor", sample_rate: float | None = None, **settings: Any
    ) -> None:
        self._name = name
        self._settings = with_response(validated(Analysis, settings, Path()), name)
        check_analysis(self._settings)
        # The segment of snapshots may be known only from the first of them.
        sized = not awaits_first_snapshot(self._settings)
        if self._settings.limits and sample_rate and sized:
            plan_for(self._settings, nominal_rate(sample_rate))
        if RESPONSE_WARNING in (note := response_note(self._settings)):
            warnings.warn(note, stacklevel=2)
        self._assembler = Assembler(name, self._settings)
        self._state: MonitorState | None = None
        self._baseline: Baseline | None = None
        self._sample_rate = sample_rate
        # Time is counted in samples from the last stamp, so that rounding cannot build up.
        self._stamp, self._since_stamp = 0.0, 0
        self._events: list[Event] = []
        self._checked_rate: float | None = None
        self._troubles: set[str] = set()

    def push(
        self,
        samples: Any,
        *,
        sample_rate: float | None = None,
        gps_start: float | None = None,
        observing: bool = True,
    ) -> list[Result]:
        """Takes more samples, and returns one result for each segment that they complete.

        A gap's event, and a burst just before it, come with the first result after the gap.
        Until then they are in `waiting_events`.

        Args:
            samples: An array of real numbers of any length, or a gwpy TimeSeries, which brings
                its own rate and start.
            sample_rate: The rate in Hz. By default it stays as it was.
            gps_start: The time of the first sample. By default the samples follow the last ones,
                and the very first start at 0. Stamps may drift and jitter: see docs/feeds.md.
            observing: False marks the samples as taken while the sensor was not observing.
        """
        values, sample_rate, gps_start = unpacked(samples, sample_rate, gps_start)
        rate = self._sample_rate if sample_rate is None else sample_rate
        if rate is None:
            raise InputError("give sample_rate, to Monitor or to push")
        start = self._next_gps() if gps_start is None else gps_start
        if awaits_first_snapshot(self._settings):
            if not len(values):
                return []
            fitted = fitted_to_snapshot(self._settings, len(values), rate)
            plan_for(fitted, nominal_rate(rate))
            self._settings, self._assembler = fitted, Assembler(self._name, fitted)
        pieces = self._assembler.push(Chunk(self._name, start, rate, values, observing))
        if rate != self._checked_rate:
            self._check_band(rate)
        self._log_troubles()
        if gps_start is not None or rate != self._sample_rate:
            self._stamp, self._since_stamp, self._sample_rate = start, 0, rate
        self._since_stamp += len(values)
        return self._results(pieces)

    def finish(self) -> list[Result]:
        """Ends the stream, and returns the results of samples that waited for a gap to fill."""
        return self._results(self._assembler.finish())

    def accept(self, event_id: str) -> tuple[Event, ...]:
        """Ends a standing alarm, makes its level the usual one, and returns the closing events.

        Args:
            event_id: The alarm's id. The other steps and drifts in its band are accepted with it.

        Raises:
            InputError: No alarm with that id stands.
        """
        state, events = accept(self._name, self._state, [event_id]) if self._state else (None, ())
        if not events:
            raise InputError(f"no alarm with the id {event_id!r} stands")
        self._state = state
        return events

    def pin_baseline(self, frequencies: Any = None, psd: Any = None) -> None:
        """Measures drifts from this PSD in place of the learned level. With no PSD, unpins it.

        Args:
            frequencies: In Hz, rising. They must span the monitor's band.
            psd: The one-sided PSD at each, in the monitor's unit squared per hertz.

        Raises:
            InputError: The two do not match, or do not span the band.
        """
        if psd is None:
            self._baseline = None
            return
        hertz, power = np.asarray(frequencies, float), np.asarray(psd, float)
        if hertz.ndim != 1 or hertz.shape != power.shape or (np.diff(hertz) <= 0).any():
            raise InputError("a baseline needs rising frequencies, and a PSD of the same length")
        baseline = Baseline(hertz, np.log10(np.where(power > 0, power, np.nan)))
        if (rate := self._sample_rate) and not awaits_first_snapshot(self._settings):
            plan = plan_for(self._settings, nominal_rate(rate))
            if baseline.levels(plan) is None:
                raise InputError(f"the baseline does not span the band: {plan.describe()}")
        self._baseline = baseline

    @property
    def waiting_events(self) -> tuple[Event, ...]:
        """The gaps and bursts since the last result, which the next result will carry.

        If the stream ends in a gap, as after a lock loss, they are found only here.
        """
        return tuple(self._events)

    def _check_band(self, rate: float) -> None:
        self._checked_rate = rate
        plan = plan_for(self._settings, nominal_rate(rate))
        if text := unreached_fmin(self._settings, plan):
            warnings.warn(text, stacklevel=3)
        if text := unused_band(self._settings, plan):
            _log.warning("%s: %s", self._name, text)

    def _log_troubles(self) -> None:
        """Each kind is logged once, when it begins."""
        health = self._assembler.health
        texts = {"rate": health.rate_warning, "rows": health.no_rows}
        troubles = {kind for kind, text in texts.items() if text}
        for kind in sorted(troubles - self._troubles):
            _log.warning("%s: %s", self._name, texts[kind])
        self._troubles = troubles

    def _next_gps(self) -> float:
        return self._stamp + self._since_stamp / (self._sample_rate or 1)

    def _results(self, pieces: list[Segment | Event]) -> list[Result]:
        results = []
        for piece in pieces:
            if isinstance(piece, Event):
                self._events.append(piece)
                continue
            self._state, result = step(
                self._name, self._settings, self._state, piece, self._baseline
            )
            if self._events:
                result = replace(result, events=(*self._events, *result.events))
                self._events.clear()
            results.append(result)
        return results
