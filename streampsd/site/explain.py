"""Rank the other channels of a store by how strongly they are associated with one's noise.

docs/causes.md gives the method and its equations.
"""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from streampsd.core.errors import InputError
from streampsd.core.events import Event
from streampsd.site.couplings import Coupling, couplings
from streampsd.site.evidence import Evidence, weigh
from streampsd.site.levels import Band, Levels
from streampsd.site.monitors import Site, segment_at
from streampsd.site.question import MOST_SPECTRA, Frequencies, timing_of
from streampsd.site.ranking import rank
from streampsd.site.target import Target, Timing
from streampsd.store.reader import MonitorReader, monitors, open_monitor

SUSPECT_P_VALUE = 0.025
"""A suspect's p-value is below this, so unrelated monitors give one in 1 case of 40 at most."""

# The budget calls an unrelated witness significant with at most this probability.
_BUDGET_P_VALUE = 0.01
# Against a much slower monitor, this bounds the time that is read of the target.
_MOST_SLOWNESS = 16
_MOST_ROWS = 2**17
# A budget is an average, so it shows a change only some segments later.
_BUDGET_DELAY_SEGMENTS = 24
# A span of no more segments than this is treated like a transient.
_BRIEF_SEGMENTS = 8


@dataclass(frozen=True)
class Witness:
    """What one other channel did."""

    monitor: str
    """Its monitor's name, or the channel's name if only the target's budget reads it."""
    evidence: Evidence | None = None
    left_out: str | None = None
    """Why its levels could not be compared, if so."""
    coupling: Coupling | None = None
    """None if the target has no budget that covers this channel at that time."""
    p_value: float = 1.0
    """The probability that any of as many unrelated channels would give evidence this strong."""

    @property
    def suspect(self) -> bool:
        return self.p_value < SUSPECT_P_VALUE

    def to_json(self) -> dict[str, Any]:
        fields: dict[str, Any] = dict.fromkeys(("move", "tracking", "slow_value"))
        slow: dict[str, float | None] = {}
        for move in self.evidence.moves if self.evidence else ():
            if move.band:
                fields["move"] = _in(move.band, power_ratio=move.power_ratio, sigmas=move.sigmas)
            else:
                slow |= {"change": move.size, "sigmas": move.sigmas}
        for track in self.evidence.tracks if self.evidence else ():
            if track.band:
                fields["tracking"] = _in(track.band, correlation=track.correlation)
            else:
                slow["correlation"] = track.correlation
        if slow:
            fields["slow_value"] = dict.fromkeys(("change", "sigmas", "correlation")) | slow
        return {
            "monitor": self.monitor,
            "suspect": self.suspect,
            "chance": self.p_value,
            **fields,
            "coupling": self.coupling and asdict(self.coupling),
            "left_out": self.left_out,
        }


def _in(band: Band, **figures: float) -> dict[str, float]:
    return {"f_low": band[0], "f_high": band[1], **figures}


@dataclass(frozen=True)
class Explanation:
    witnesses: list[Witness]
    """Every other channel, the likeliest first."""

    @classmethod
    def ranking(cls, witnesses: Iterable[Witness], lasting: bool = True) -> "Explanation":
        """Sort the witnesses, and give each a p-value that is corrected for their number.

        A steady coupling can explain `lasting` noise, but says nothing about one transient.
        """
        witnesses = sorted(witnesses, key=lambda each: each.monitor)
        compared = [each for each in witnesses if each.evidence]
        order, p_values = rank([each.evidence.slides for each in compared if each.evidence])
        ranked = [replace(compared[index], p_value=float(p_values[index])) for index in order]
        ranked += [each for each in witnesses if not each.evidence]
        coupled, others = [], []
        for each in ranked:
            if lasting and each.coupling and each.coupling.matters:
                moved = each.suspect or each.coupling.gain_ratio is not None
                named = replace(each, p_value=min(each.p_value, _BUDGET_P_VALUE))
                coupled.append(((not moved, -each.coupling.share), named))
            else:
                others.append(((not each.suspect, 0.0 if each.suspect else 1.0), each))
        # What changed comes before what is steady, and a coherent witness before one that is not.
        return cls([each for _, each in sorted(coupled + others, key=lambda pair: pair[0])])

    @property
    def suspects(self) -> list[Witness]:
        return [witness for witness in self.witnesses if witness.suspect]


def find_event(store: Path, event_id: str, monitor: str | None = None) -> Event:
    """Find the event with this id. An incident's id stands for its first alarm."""
    kind, _, digest = event_id.strip().rpartition("-")
    every = (each for name in monitors(store) for each in Site.open(store, [name]).readers.values())
    for reader in [open_monitor(store, monitor)] if monitor else every:
        whole = -math.inf, math.inf
        events = reader.alarm_events(*whole) if kind == "incident" else reader.events(*whole, kind)
        for event in events if kind else ():
            if event.id.endswith(f"-{digest}"):
                return event
    raise InputError(f"{store} has no event {event_id!r}; 'streampsd events' lists their ids")


def explain(store: Path, event: Event, names: Iterable[str] | None = None) -> Explanation:
    """Compare the named monitors, by default all, with an event of any kind."""
    reader = open_monitor(store, event.monitor)
    timing, sign = timing_of(reader, event)
    delay = _BUDGET_DELAY_SEGMENTS * segment_at(reader, event.gps) * (timing.shape == "step")
    budget_span = event.gps, max(event.gps, event.raised_gps) + delay
    return _explain(reader, Frequencies.of(event), timing, sign, budget_span, names)


def explain_span(
    reader: MonitorReader, start: float | None, end: float | None, band: Band | None
) -> Explanation:
    """Find what a monitor's noise in a band goes with, between two GPS times.

    The defaults are all of its rows and all of its frequencies.
    """
    found = reader.rows_in(-math.inf if start is None else start, math.inf if end is None else end)
    if not found and start is not None and (end or start) > start and (at := reader.row_at(start)):
        found = [(at[0], range(at[1], at[1] + 1))]
    if not found:
        raise InputError(f"monitor {reader.name!r} has no rows in that span")
    (first, first_rows), (last, last_rows) = found[0], found[-1]
    lowest, highest = last.frequencies[[0, -1]]
    if band and not (0 <= band[0] < band[1] and band[0] <= highest and band[1] >= lowest):
        raise InputError(
            f"--band takes a lower and a higher frequency that overlap the monitor's band, "
            f"{lowest:.4g} to {highest:.4g} Hz, not {band[0]:g} and {band[1]:g}"
        )
    span = first.gps_start(first_rows[0]), last.gps_start(last_rows[-1]) + last.period
    brief = span[1] - span[0] <= _BRIEF_SEGMENTS * last.period
    timing = Timing(*span, "burst" if brief else "span")
    return _explain(reader, Frequencies(band or (0.0, math.inf)), timing, 1.0, span, None, True)


def _explain(
    reader: MonitorReader,
    where: Frequencies,
    timing: Timing,
    sign: float,
    budget_span: tuple[float, float],
    names: Iterable[str] | None,
    is_span: bool = False,
) -> Explanation:
    every = names is None
    names = monitors(reader.store) if names is None else names
    site = Site.open(reader.store, (name for name in names if name != reader.name))
    # A monitor may have events and no rows, and then any length of slot will do.
    others, segment = site.readers.values(), segment_at(reader, timing.high) or 1.0
    slowest = max((segment_at(other, timing.high) for other in others), default=0.0)
    slot = timing.least_slot(min(max(slowest, segment), _MOST_SLOWNESS * segment))
    target = Target(where.levels(reader, *timing.extent(slot)), segment, timing, sign)
    coupled = couplings(reader, where.band, *budget_span, segment)
    witnesses = [Witness(name, left_out=cause) for name, cause in site.unreadable.items()]
    for other in others:
        found = _compare(target, where, reader.channel, other)
        witnesses.append(replace(found, coupling=coupled.get(other.channel)))
    unmonitored = coupled.keys() - {other.channel for other in others} if every else set()
    witnesses += [Witness(channel, coupling=coupled[channel]) for channel in unmonitored]
    return Explanation.ranking(witnesses, lasting=is_span or timing.shape != "burst")


def _compare(target: Target, where: Frequencies, channel: str, other: MonitorReader) -> Witness:
    segment = segment_at(other, target.timing.high)
    span = target.timing.extent(target.slot(segment))
    try:
        levels = Levels.of_rms(other, *span, _MOST_ROWS).filling_strides()
        means = Levels.of_means(other, *span, _MOST_ROWS).filling_strides()
        if not len(levels.starts):
            return Witness(other.name, left_out="it has no rows around that time")
        if other.channel == channel and _has_same_samples(target, levels):
            return Witness(other.name, left_out="it watches the same samples")
        if where.lines:
            # A line is too narrow to move the power of an RMS band.
            narrow = Levels.of_spectra(other, where.band, *span, MOST_SPECTRA, where.lines)
            levels = levels.with_band(narrow.filling_strides())
    except (InputError, OSError) as error:
        return Witness(other.name, left_out=str(error))
    evidence = weigh(target, levels, means, segment)
    left_out = None if evidence else "it has too few rows around that time"
    return Witness(other.name, evidence, left_out)


def _has_same_samples(target: Target, levels: Levels) -> bool:
    """Detect a second monitor of the same channel. The name alone is not proof of that."""
    if not target.levels or (own := target.levels[-1]).bands[0] not in levels.bands:
        return False
    _, mine, theirs = np.intersect1d(own.starts, levels.starts, return_indices=True)
    if len(mine) < 2:
        return False
    apart = own.values[mine, 0] - levels.values[theirs, levels.bands.index(own.bands[0])]
    return bool(np.median(np.abs(apart)) < np.median(np.abs(np.diff(own.values[:, 0]))) / 3)
