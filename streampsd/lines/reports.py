"""Turn the states of lines into events, so that a comb or a family of harmonics is one event."""

import math
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, NamedTuple, cast

import numpy as np

from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Mask
from streampsd.core.events import Kind
from streampsd.core.saved import Key
from streampsd.lines.combs import FIRST_SEGMENTS, Comb, comb_through
from streampsd.lines.fields import comb_fields, hertz, line_fields, log_ratios, power_ratio
from streampsd.lines.hops import Hops, origin_of, risen, sizes
from streampsd.lines.profile import WIDE
from streampsd.lines.table import ABOVE, ABSENT, BELOW, JUMPED, NEW, USUAL, Table
from streampsd.lines.unrest import HOLD, Unrest
from streampsd.lines.upkeep import usual_contrast
from streampsd.lines.usual import is_notable, make_usual

# A new line of this contrast is an alarm.
_STRONG = 25.0

_OPPOSITE = {"appeared": "vanished", "grew": "weakened", "slid": "slid"}
_OPPOSITE |= {after: before for before, after in _OPPOSITE.items()}
_WHAT = {NEW: "appeared", ABOVE: "grew", BELOW: "weakened", ABSENT: "vanished"}
_RISING = ("appeared", "grew")
_RISEN, _FALLEN = (NEW, ABOVE), (BELOW, ABSENT)
# The states of the power in which each kind of report still holds for a line.
_HOLDS = {
    "appeared": (NEW, ABOVE, BELOW),
    "grew": (ABOVE,),
    "weakened": (BELOW, ABSENT),
    "vanished": (ABSENT,),
}
# A line may join a comb that has risen or fallen if its own log power has moved by this much.
_MOVED = math.log(1.6)
# A line this many times weaker than one within so many bins is a part of that one's skirt.
_SKIRT_RATIO, _SKIRT_BINS = 30.0, 12.0
# While more lines are still being found, an event waits for up to this many segments.
_LONGEST_WAIT = 3
# Lines slide as one family if their relative changes of frequency agree to this fraction.
_SAME_SLIDE = 0.25
# A line that grows alone is reported from this contrast on: the first if it is narrow, the second
# if it is wide. Until then, it is tested for being a tooth of a comb once in so many segments.
_GROWN, _COMB_EVERY = (20.0, 8.0), 4
# Growth within so many segments of another line's alarm is the same fault, unless its contrast is
# so many times higher.
_SAME_FAULT_SEGMENTS, _SAME_FAULT_RATIO = 128, 4.0
# Beyond so many standing alarms a change wakes nobody, which leaves room in the alarm book.
_MOST_ALARMS, _MOST_KEPT = 24, 128


@dataclass(frozen=True)
class Report:
    """A change of one line or several, which has been reported and is not over."""

    kind: Annotated[Kind, Key("kind")]
    what: Annotated[str, Key("what")]
    """What happened to its lines. A comb's event says only that it appeared or vanished."""
    line_ids: Annotated[tuple[int, ...], Key("line_ids")]
    """The first is the one that the event names."""
    segment: Annotated[int, Key("segment")]
    """The number of the segment with which it was told."""
    gps: Annotated[float, Key("gps")]
    contrast: Annotated[float, Key("contrast")]
    """That of its first line at the time."""
    alarm: Annotated[bool, Key("alarm")]
    details: Annotated[dict[str, Any], Key("details")]
    """The fields of its event."""

    @property
    def subject(self) -> str:
        """A name that no other report of the catalogue has."""
        return f"{self.kind} {self.line_ids[0]} {self.what} in segment {self.segment}"


class Changes(NamedTuple):
    """The reports that began or ended in one segment."""

    opened: list[Report]
    """New reports. A move to another frequency is among them, but does not stand."""
    ended: list[tuple[Report, float, dict[str, Any]]]
    """Those that are over, each with the time and the fields of its return."""


@dataclass(frozen=True)
class Reports:
    standing: Annotated[tuple[Report, ...], Key("standing")] = ()
    unrest: Annotated[Unrest, Key("unrest")] = field(default_factory=Unrest)
    hops: Annotated[Hops, Key("hops")] = field(default_factory=Hops)

    def updated(
        self, table: Table, plan: Plan, now: float, segment: int
    ) -> tuple["Reports", Changes]:
        """Report the lines whose state has changed, and set their field `told` in `table`."""
        power, frequency = table["power_range"], table["frequency_range"]
        untold = (power["state"] != power["told"]) | (frequency["state"] != frequency["told"])
        hops = self.hops.updated(table, untold, plan, now)
        unrest = self.unrest.with_passing(table, segment)
        if not np.count_nonzero(untold) and not (self.standing and table["dropped"].any()):
            return Reports(self.standing, unrest, hops), Changes([], [])
        teller, ended = _Teller(table, plan, now, segment, hops, unrest, []), []
        for report in self.standing:
            if teller.holding(report).any():
                teller.reports.append(report)
            else:
                ended.append((report, *teller.return_of(report)))
        known = {report.subject for report in teller.reports}
        if hops.power and not self.hops.power:
            teller.tell_first_hop(untold)
        for index in sorted(np.flatnonzero(untold).tolist(), key=lambda i: -table["contrast"][i]):
            teller.tell_power(index)
            teller.tell_frequency(index)
        opened = [report for report in teller.reports if report.subject not in known]
        kept = tuple(report for report in teller.reports if report.what != "moved")
        return Reports(kept[-_MOST_KEPT:], teller.unrest, hops), Changes(opened, ended)


@dataclass
class _Teller:
    """The reports during one segment, as the lines' changes are added to them."""

    table: Table
    plan: Plan
    now: float
    segment: int
    hops: Hops
    unrest: Unrest
    reports: list[Report]

    def holding(self, report: Report) -> Mask:
        """Mark the report's lines of which it is still true."""
        table = self.table
        if report.what == "slid":
            holds = np.isin(table["frequency_range"]["state"], (ABOVE, BELOW))
        else:
            holds = np.isin(table["power_range"]["state"], _HOLDS[report.what])
        holds &= np.isin(table["id"], report.line_ids) & (table["dropped"] == 0)
        if report.what in _RISING and 2 * holds.sum() < len(report.line_ids):
            # Once most teeth have vanished, those that are out of sight have not merely faded.
            holds &= table["absent"] == 0
        return holds

    def return_of(self, report: Report) -> tuple[float, dict[str, Any]]:
        """Return the GPS time and the fields of the event that ends a report."""
        details = report.details | {"what": _OPPOSITE[report.details["what"]]}
        members = np.flatnonzero(np.isin(self.table["id"], report.line_ids))
        if not len(members):
            return self.now, details
        since = self.table["frequency_range" if report.what == "slid" else "power_range"]["since"]
        if report.kind == "line":
            index = int(members[np.abs(self.table["id"][members] - report.line_ids[0]).argmin()])
            details |= line_fields(self.table, index, details["what"], self.plan)
            if report.what == "slid":
                details["previous_frequency"] = report.details["frequency"]
            if report.what == "appeared":
                # What the tracker says of a line that has gone is only noise.
                details |= {name: report.details[name] for name in ("frequency", "contrast")}
        else:
            details["power_ratio"] = power_ratio(self.table[members], details["what"])
        return min(max(float(since[members].max()), report.gps), self.now), details

    def tell_power(self, index: int) -> None:
        """Report a change of one line's power, pass over it, or leave it for a later segment."""
        table, usual = self.table, self.table["power_range"]
        state, told = int(usual["state"][index]), usual["told"][index]
        if state == told:
            return
        # A line that is back, or a new one that has gone again, only ends a report.
        back = state == USUAL or (state == NEW and told in (ABOVE, BELOW))
        if back or (state == ABSENT and table["new"][index]) or self._on_skirt(index):
            usual["told"][index] = state
            return
        rising, held = state in _RISEN, usual["held"][index]
        hopped = rising and self.hops.explains(table[index], self._size(index), self.plan, self.now)
        in_comb = rising and any(
            each.kind == "comb" and each.what in _RISING and table["id"][index] in each.line_ids
            for each in self.reports
        )
        if hopped or in_comb or (not rising and self._is_excused(index)):
            usual["told"][index] = state
            return
        if rising and (table["faded"][index] or (table["trial"].any() and held <= _LONGEST_WAIT)):
            return
        if held < HOLD and self._is_restless(index):
            return
        alone = self._is_clear_alone(index)
        comb = self._comb_through(index, rising) if alone or held % _COMB_EVERY == 1 else None
        if comb:
            self._tell_comb(index, comb, rising)
        elif alone:
            usual["told"][index] = state
            contrast = max(table["contrast"][index], usual_contrast(table[index]))
            alarm = state == ABOVE or (state == NEW and contrast > _STRONG)
            details = line_fields(table, index, _WHAT[state], self.plan)
            if alarm or not self._is_excused(index):
                self._open(index, _WHAT[state], [index], details, alarm)

    def tell_first_hop(self, untold: Mask) -> None:
        """Say once that the channel's lines have moved. Its later hops are not told."""
        table, power = self.table, self.table["power_range"]
        for index in risen(table, untold):
            if (origin := origin_of(table, index, self.plan, self.now)) is not None:
                before = hertz(table["frequency_range"]["centre"], self.plan)[origin]
                details = line_fields(table, index, "moved", self.plan)
                details["previous_frequency"] = float(before)
                table["frequency_range"]["since"][index] = power["since"][index]
                self._open(index, "moved", [index], details, False)
                return

    def _is_excused(self, index: int) -> bool:
        """Whether a change that is no alarm is ordinary, because this channel's lines hop."""
        return self.hops.covers(self._size(index))

    def _is_clear_alone(self, index: int) -> bool:
        """Whether a line's change is worth an event even if it is no part of a comb."""
        line, usual = self.table[index], self.table["power_range"][index]
        if usual["state"] == ABOVE:
            return bool(line["contrast"] > _GROWN[int(line["half_width"] >= WIDE)])
        # A new line that had to wait may have faded meanwhile.
        return bool(usual["state"] != NEW or is_notable(line, 1.5 * line["contrast"]))

    def _tell_comb(self, index: int, comb: Comb, rising: bool) -> None:
        table, usual, members = self.table, self.table["power_range"], comb.members
        if rising:
            table["tooth"][members] = 1.0
            # Teeth that were found while the channel was watched are new, however slowly they came.
            table["new"][members[table["age"][members] < self.segment - FIRST_SEGMENTS]] = 1.0
            young = members[(table["psd_before"][members] > 0) & (table["trial"][members] == 0)]
            table["psd_before"][young] = 0.0
            usual["state"][young] = usual["candidate"][young] = NEW
        changed = members[np.isin(usual["state"][members], _RISEN if rising else _FALLEN)]
        usual["told"][changed] = usual["state"][changed]
        alarm, kinds = rising, [_WHAT[state] for state in (_RISEN if rising else _FALLEN)]
        # Teeth that pass the threshold one by one belong to the report of the first.
        for number, report in enumerate(self.reports):
            if report.what in kinds and np.isin(table["id"][members], report.line_ids).any():
                self._join(number, members.tolist())
                if report.kind == "comb":
                    return
                alarm &= not report.alarm
        details = comb_fields(table, comb, "appeared" if rising else "vanished", self.plan)
        self._open(index, _WHAT[int(usual["state"][index])], members.tolist(), details, alarm)

    def _join(self, number: int, members: list[int]) -> None:
        """Add lines to a report, which then stands until they too are back."""
        ids = (*self.reports[number].line_ids, *self.table["id"][members].astype(int).tolist())
        self.reports[number] = replace(self.reports[number], line_ids=tuple(dict.fromkeys(ids)))

    def tell_frequency(self, index: int) -> None:
        """Report a slide or a jump, or add the line to a report of others that moved alike."""
        table, usual = self.table, self.table["frequency_range"]
        state = usual["state"][index]
        if state == usual["told"][index]:
            return
        restless = usual["held"][index] < HOLD and self._is_restless(index)
        faint = not is_notable(table[index], 1.5 * table["contrast"][index])
        if (restless or faint) and state in (ABOVE, BELOW):
            return
        usual["told"][index] = state
        if state == USUAL:
            return
        what = "moved" if state == JUMPED else "slid"
        before = hertz(usual["centre"], self.plan)
        details = line_fields(table, index, what, self.plan) | {
            "previous_frequency": float(before[index])
        }
        slides = hertz(table["frequency"], self.plan) / before - 1
        slide = slides[index]
        if state == JUMPED:
            make_usual(usual[index], table["frequency"][index])
        for number, report in enumerate(self.reports):
            if report.what != what:
                continue
            theirs = report.details["frequency"] / report.details["previous_frequency"] - 1
            if what == "slid":
                theirs = slides[self.holding(report)].mean()
            if abs(slide - theirs) < _SAME_SLIDE * abs(theirs):
                self._join(number, [index])
                return
        if not restless and not self._on_skirt(index) and not self._is_excused(index):
            self._open(index, what, [index], details, False)

    def _open(
        self, index: int, what: str, members: list[int], details: dict[str, Any], alarm: bool
    ) -> None:
        """Add a report that names the line `index`, and stands for the lines `members`."""
        line, kind = self.table[index], cast(Kind, "comb" if "spacing" in details else "line")
        contrast = float(line["contrast"])
        for number, report in enumerate(self.reports if alarm and what == "grew" else ()):
            fresh = report.alarm and report.segment > self.segment - _SAME_FAULT_SEGMENTS
            if fresh and contrast < _SAME_FAULT_RATIO * report.contrast:
                self._join(number, members)
                alarm = False
                break
        alarm = bool(alarm) and sum(report.alarm for report in self.reports) < _MOST_ALARMS
        gps = min(float(line["power_range"]["since"]), self.now)
        if what in ("slid", "moved"):
            # An event's id comes from its time and frequency, which a change of power may share.
            gps = min(float(line["frequency_range"]["since"]), self.now) - 1e-3
        ids = tuple(dict.fromkeys(self.table["id"][[index, *members]].astype(int).tolist()))
        self.reports.append(Report(kind, what, ids, self.segment, gps, contrast, alarm, details))
        self.unrest = self.unrest.with_reported(line["frequency"], self._size(index), self.segment)

    def _size(self, index: int) -> float:
        """Return the line's power, or its usual power if that is more."""
        return float(sizes(self.table[index : index + 1])[0])

    def _is_restless(self, index: int) -> bool:
        line, first_bin = self.table[index], self.plan.first_bin
        return self.unrest.covers(line, self._size(index), self.segment, first_bin)

    def _on_skirt(self, index: int) -> bool:
        """Whether a far stronger line is so near that this one may be only its sideband."""
        table, least = self.table, _SKIRT_RATIO * self._size(index)
        near = np.flatnonzero(np.abs(table["frequency"] - table["frequency"][index]) < _SKIRT_BINS)
        return any(
            self._size(each) > least * (1 + table["half_width"][each]) for each in near.tolist()
        )

    def _comb_through(self, index: int, rising: bool) -> Comb | None:
        """Find a comb among the lines that have moved the same way as this one, told or not."""
        table, usual = self.table, self.table["power_range"]
        change = log_ratios(table)
        if rising:
            young = (table["psd_before"] > 0) & (
                table["contrast"] * table["floor"] > 2 * table["psd_before"]
            )
            moved = np.isin(usual["state"], (NEW, ABOVE)) | young | (change > _MOVED)
        else:
            moved = np.isin(usual["state"], (BELOW, ABSENT)) | (change < -_MOVED)
        field = "frequency" if rising else "mean_frequency"
        return comb_through(table, moved, index, field, self.plan)
