"""Advances a monitor in a worker. Only a worker imports the numerical code."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from streampsd.core.errors import InputError
from streampsd.core.events import Event
from streampsd.core.rows import Result
from streampsd.core.samples import Segment
from streampsd.settings.analysis import Analysis
from streampsd.store.rows.packed import Packed, pack
from streampsd.workers.stepper import BATCH_SECONDS, Outcome, Stepper


@dataclass(frozen=True)
class Stepped(Outcome):
    results: list[Packed]
    """One for each segment that was analysed."""
    latest: Result
    """The last of those results, with its spectra unpacked."""


class MonitorStepper(Stepper[Stepped]):
    def _decode(self, saved: bytes) -> Any:
        from streampsd.store.state.monitor_state import decode_state

        return decode_state(saved)

    def _encode(self) -> bytes:
        from streampsd.store.state.monitor_state import encode_state

        return encode_state(self._state)

    def _analyse(self, segments: Sequence[Segment]) -> Stepped:
        from streampsd.changes.alarms import Baseline
        from streampsd.monitor.step import step

        pinned = self.operator.baseline
        baseline = Baseline(pinned.frequencies, pinned.log10_psd) if pinned else None
        started, results = time.monotonic(), []
        for segment in segments:
            ended = self._accept_before(segment)
            self._state, result = step(self._name, self._settings, self._state, segment, baseline)
            results.append(replace(result, events=(*ended, *result.events)) if ended else result)
            if time.monotonic() - started > BATCH_SECONDS:
                break
        # Packing is faster in one go, while its code stays in the cache of the CPU.
        return Stepped([pack(each) for each in results], results[-1], segments=len(results))

    def _accept_before(self, segment: Segment) -> list[Event]:
        """Applies the acceptances that are due. Returns the ends of other alarms they cover."""
        from streampsd.monitor.acceptance import accept

        state, accepted = self._state, self.operator.accepted
        if not (state and state.detector and accepted):
            return []
        standing, ended = {alarm.id for alarm in state.detector.book.standing}, list[Event]()
        # The margin allows for inexact stamps. The state's own time allows for a clock set back.
        now = max(segment.gps_start, state.gps_end) + (segment.gps_end - segment.gps_start) / 2
        for gps, alarm_id in accepted:
            if alarm_id in standing and gps < now:
                state, events = accept(self._name, state, [alarm_id], gps)
                ended += events
        self._state, logged = state, {alarm_id for gps, alarm_id in accepted if gps < now}
        return [event for event in ended if event.reverts not in logged]


def check(entries: Mapping[str, Analysis]) -> None:
    """Raises InputError for an engine or an option that does not exist."""
    from streampsd.monitor.step import check_analysis

    for name, settings in entries.items():
        try:
            check_analysis(settings)
        except InputError as error:
            raise InputError(f"monitors.{name}: {error}") from None
