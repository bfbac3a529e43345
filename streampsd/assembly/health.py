"""What an assembler can tell a person about its stream."""

from dataclasses import dataclass

from streampsd.assembly.ordering.block import Block
from streampsd.assembly.ordering.sorter import Sorter
from streampsd.clock.limits import MAX_DRIFT
from streampsd.settings.analysis import Analysis

# A rate is reported as wrong if it is off by this fraction, plus this many standard errors.
_WARNING_DRIFT, _WARNING_SDS = 0.001, 3
# One gap can cost a segment before it and a reorder window after it. If this many more segments
# come without a row, the stream has stalled.
_STALL_SEGMENTS = 2

_CAUSES = {
    "duplicate": "The samples repeat ones that were analysed before, or their stamps do. "
    "A broker may repeat some after a reconnection, which needs no action. "
    "If it goes on, stop the replay, or send it to another monitor.",
    "late": "The samples come after their time was given up as a gap. Raise reorder_segments.",
    "wild": "The stamps are far from each other, or are no times.{remark} "
    "Check their unit, and the sensor's clock.",
    "missing": "Holes break the stream before a segment of {segment:g} s is full.{remark} "
    "Check sample_rate and the link, or shorten segment.",
    "short": "The snapshots are shorter than a segment of {segment:g} s. Shorten segment.",
    "clock": "The stamps keep going back before a segment of {segment:g} s is full. "
    "Check the sensor's clock, and that only one sensor sends to this channel.",
    "rate": "The stated sample rate keeps changing. Send one nominal rate in every message.",
    "stuck": "The sensor keeps repeating one value. Check the sensor, its range and its gain.",
    "zeros": "The sensor keeps sending zeros. Check the sensor and its cable.",
}
_BAD_VALUES = {
    "nan": "NaN",
    "infinite": "infinite",
    "overflow": "too large to be readings",
    "underflow": "too small to analyse",
    "fill": "the fill_value",
}


@dataclass(frozen=True)
class StreamHealth:
    """The two texts are whole sentences that name a cause and a cure, but no channel."""

    measured_rate: float | None = None
    """Samples in a second of the stamps, in Hz. It is None until samples have come."""
    jitter_seconds: float | None = None
    """The scatter of the stamps about the clock, as a standard deviation."""
    rate_warning: str | None = None
    """Set while the measured rate is significantly more than 0.1% from the stated one."""
    no_rows: str | None = None
    """Why samples arrive but make no segment. The next segment clears it."""


def rate_warning(rate: float, drift: float, error: float) -> str | None:
    """A warning if the stated `rate` is wrong. `error` is the standard error of `drift`."""
    if abs(drift) - _WARNING_SDS * error <= _WARNING_DRIFT:
        return None
    if drift <= -0.99:
        return "The stamps stand still while samples come. Check their unit and the sensor's clock."
    measured = rate / (1 + drift)
    return (
        f"The stamps give a rate of {measured:.6g} Hz, {abs(measured / rate - 1):.2%} "
        f"{'below' if drift > 0 else 'above'} the stated {rate:g} Hz, so frequencies are off by "
        f"as much. If the stamps are right, state the rate as {measured:.6g} Hz."
    )


class StallDiagnosis:
    """Counts what has arrived since the last segment, to explain why no segment comes."""

    def __init__(self, settings: Analysis, sorter: Sorter) -> None:
        self._settings, self._sorter = settings, sorter
        self._first_gps = self._gps = self._rate = 0.0
        self._last_count = self._segment_samples = 0
        self.restart()

    def restart(self) -> None:
        self._dropped_before = self._sorter.dropped.copy()
        self._segments = 0.0
        self._messages = self._samples = self._rate_changes = 0

    def note(self, block: Block) -> None:
        if not self._messages:
            self._first_gps = block.gps
        if block.rate != self._rate:
            self._rate_changes += self._messages > 0
            self._rate, self._segment_samples = block.rate, self._sorter.segment_samples(block.rate)
        self._gps, self._last_count = block.gps, block.count
        self._messages += 1
        self._samples += block.count
        self._segments += block.count / self._segment_samples

    def reason(self, held: int) -> str | None:
        """Explain why the next segment is overdue, or give None if it is not.

        `held` is the number of messages that are held back because they may repeat earlier ones.
        """
        if self._segments < _STALL_SEGMENTS + 1 + self._settings.reorder_segments:
            return None
        counts = {
            reason: self._sorter.dropped[reason] - self._dropped_before[reason]
            for reason in ("duplicate", "late", "wild")
        }
        counts["duplicate"] += held
        cause = self._sorter.cutter.last_cause if self._sorter.cutter else None
        if 2 * self._rate_changes >= self._messages > 2:
            cause = "rate"
        elif 2 * sum(counts.values()) >= self._messages:
            cause = max(counts, key=lambda reason: counts[reason])
        if cause in _BAD_VALUES:
            what = _BAD_VALUES[cause]
            return f"Every segment holds samples that are {what}. Check the sensor and its sender."
        if cause is None:
            return None
        segment = self._segment_samples / self._rate
        return _CAUSES[cause].format(segment=segment, remark=self._rate_remark())

    def _rate_remark(self) -> str:
        seconds = self._gps - self._first_gps
        rate = (self._samples - self._last_count) / seconds if seconds > 0 else self._rate
        if abs(rate / self._rate - 1) <= MAX_DRIFT:
            return ""
        return f" By the stamps, {rate:.3g} samples come in a second, not {self._rate:g}."
