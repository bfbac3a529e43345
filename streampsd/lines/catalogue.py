"""The catalogue of one channel's lines, and how a segment updates it. See docs/detection.md."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np

from streampsd.conditioning.condition import Conditioned
from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats
from streampsd.core.saved import Key
from streampsd.lines import combs, model, search, tracking, upkeep, usual
from streampsd.lines.floor import SHORT, SHORT_MEMORY, WHOLE, Floor, Spectrum
from streampsd.lines.footprints import Footprints, footprints
from streampsd.lines.listing import LineList
from streampsd.lines.profile import TONE_PEAK_SHARE, peak_share
from streampsd.lines.reports import Changes, Report, Reports
from streampsd.lines.search import FLANK, IS_TOOTH, POSITION
from streampsd.lines.table import FLOATS_A_LINE, USUAL, Table, as_table
from streampsd.settings.analysis import KnownLine

MOST_LINES = 500
"""Beyond this many, absent lines make room first, and then the faintest."""

# Powers are clipped to this factor of the scale, so that their variances cannot overflow.
_WIDEST_RATIO = 1e60
# A line that is on trial is listed only from this contrast on.
_OBVIOUS = 50.0
# An error of 1% in a resonance's width, with that of the floor, makes so many percent in its power.
_TAIL_SHARE = 0.55
# A line leaves the list after it has been absent for so many segments.
_UNLISTED_AFTER = 3
# As logs of power: the heights at which a narrow and a wide peak show, and the depth of a fade.
_VISIBLE, _VISIBLE_WIDE, _FADE_DEPTH = math.log(3), math.log(1.5), math.log(12)
# The channel must have been watched for so many segments before a line can count as new.
_WATCHED_SEGMENTS = 2
_LISTED_FIELDS = (
    *("id", "born", "contrast", "coherent", "frequency", "frequency_variance"),
    *("power", "power_variance", "half_width", "half_width_variance"),
)


@dataclass(frozen=True)
class Catalogue:
    scale: Annotated[float, Key("scale")]
    """The PSD, in the monitor's unit squared per hertz, that is 1 in `floor` and `matrix`."""
    floor: Annotated[Floor, Key("floor")]
    matrix: Annotated[Floats, Key("matrix")]
    """(line, field): the table of `table.py`, in order of frequency."""
    next_id: Annotated[int, Key("next_id")] = 1
    reports: Annotated[Reports, Key("reports")] = field(default_factory=Reports)

    @classmethod
    def first(cls, data: Conditioned, plan: Plan) -> "Catalogue":
        """Start from a channel's first segment, with its strong lines. This calls no kernel."""
        scale = math.exp(float(np.log(data.periodogram).mean()))
        periodogram = _scaled(data.periodogram, scale)
        logs = np.log(periodogram)
        floor = Floor.first(logs, plan)
        peaks = search.strong_peaks(periodogram, logs + np.euler_gamma, np.arange(2, len(logs) - 2))
        peaks = peaks[np.sort(np.argsort(peaks[:, FLANK] - peaks[:, search.PEAK])[:MOST_LINES])]
        peaks[:, search.TRIAL] -= 1
        empty = cls(scale, floor, np.empty((0, FLOATS_A_LINE)))
        matrix = empty._new_lines(peaks, 1, data.gps_start, plan)
        return cls(scale, floor, matrix, len(matrix) + 1)

    def updated(self, data: Conditioned, plan: Plan) -> tuple["Catalogue", Footprints, Changes]:
        """Add a segment. Also return the bins that the lines occupy, and the changes to report."""
        frames, gps = _scaled(data.frames, self.scale), data.gps_start
        hann = _scaled(data.hann_periodogram, self.scale)
        spectrum = Spectrum.of(frames, hann, data.flat_response)
        matrix, next_id, curve = self.matrix.copy(), self.next_id, self.floor.curve(plan)
        model.locate(as_table(matrix), hann, curve.psd)
        lines = model.line_spectra(as_table(matrix), self.floor.means)

        def add(peaks: Floats) -> None:
            nonlocal matrix, next_id
            if len(peaks):
                new = self._new_lines(peaks, next_id, gps, plan)
                model.add_lines(as_table(new), self.floor.means, *lines)
                matrix, next_id = np.concatenate([matrix, new]), next_id + len(new)

        # Strong new lines are added first, so that they do not lift the floor.
        expected = curve.psd + lines.narrow + lines.wide
        add(search.sudden_peaks(frames[-1], spectrum.logs, expected, as_table(matrix)))
        floor, curve, free = self.floor.updated(curve, spectrum, lines, plan)
        add(peaks := search.lasting_peaks(floor, spectrum.mean, as_table(matrix), plan.first_bin))
        if len(peaks) and len(teeth := peaks[peaks[:, IS_TOOTH] > 0]):
            floor = floor.lowered(teeth[:, POSITION], teeth[:, FLANK], plan)
            curve = floor.curve(plan)

        tracking.track(as_table(matrix), spectrum, curve.psd, lines)
        matrix = _by_frequency(matrix)
        table = as_table(matrix)
        if len(peaks):
            combs.mark_teeth(table, floor.segments, plan)
        upkeep.review(
            table, spectrum.mean, free, floor.means[SHORT], curve.logs, plan.first_bin, gps
        )
        _make_room(table)
        usual.judge(table, gps + plan.duration / 2, plan.first_bin)
        reports, changes = self.reports.updated(table, plan, gps + plan.duration, floor.segments)
        over_floor = lines.narrow / curve.psd
        occupied = footprints(table, over_floor, frames[-1], self.scale, floor.segments, plan)
        if np.count_nonzero(table["dropped"]):
            matrix = matrix[table["dropped"] == 0]
        return Catalogue(self.scale, floor, matrix, next_id, reports), occupied, changes

    def alarms(self) -> list[Report]:
        """Return the standing reports that are alarms, but for those that may be about to end."""
        alarms = [report for report in self.reports.standing if report.alarm]
        if not alarms:
            return []
        table = as_table(self.matrix)
        power = table["power_range"]
        ending = (table["faded"] > 0) | ((power["candidate"] == USUAL) & (power["state"] != USUAL))
        firm = set(table["id"][~ending].tolist())
        return [
            each
            for each in alarms
            if 2 * len(firm.intersection(each.line_ids)) >= len(each.line_ids)
        ]

    def accepting(self, subjects: Collection[str]) -> "Catalogue":
        """Take the present power of these reports' lines as their usual one."""
        matrix, standing = self.matrix.copy(), self.reports.standing
        ids = [id for each in standing if each.subject in subjects for id in each.line_ids]
        table = as_table(matrix)
        for index in np.flatnonzero(np.isin(table["id"], ids) & (table["absent"] == 0)):
            line = table[index]
            line["new"], line["usual_log_floor"] = 0.0, math.log(line["floor"])
            line["usual_log_peak"] = usual.log_peak(line)
            usual.make_usual(line["power_range"], math.log(max(line["power"], line["floor"])))
        left = replace(
            self.reports, standing=tuple(x for x in standing if x.subject not in subjects)
        )
        return replace(self, matrix=matrix, reports=left)

    def lines(self, plan: Plan, known: Sequence[KnownLine] = ()) -> LineList:
        """Return the lines that are present, in order of frequency."""
        table, bin_hz = as_table(self.matrix), 1 / plan.duration
        listed = np.where(table["trial"] > 0, table["contrast"] > _OBVIOUS, table["power"] > 0)
        listed &= table["absent"] < _UNLISTED_AFTER
        own = {name: table[name][listed] for name in _LISTED_FIELDS}
        half_width, power = own["half_width"], own["power"]
        # The width tells how much of the power lies in the tails, outside the measuring window.
        tails = _TAIL_SHARE**2 * own["half_width_variance"] / (1 + half_width**2)
        spread = np.sqrt(own["power_variance"] / power**2 + tails * (1 - own["coherent"]))
        rms = np.sqrt(power * bin_hz) * math.sqrt(self.scale)
        fields = (
            own["id"],
            own["born"],
            (own["frequency"] + plan.first_bin) * bin_hz,
            rms,
            np.maximum(half_width, 0) * (2 * bin_hz),
            own["contrast"],
            np.sqrt(own["frequency_variance"]) * bin_hz,
            rms * spread / np.sqrt(4 + spread),
            np.sqrt(own["half_width_variance"]) * (2 * bin_hz),
        )
        return LineList(np.array(fields), known, bin_hz)

    def _new_lines(self, peaks: Floats, first_id: int, gps: float, plan: Plan) -> Floats:
        """Return (line, field) for the `peaks` of `search`, in the segment that starts at `gps`."""
        matrix, before = np.zeros((len(peaks), FLOATS_A_LINE)), self.floor
        table, (position, peak, flank, width, trial, tooth) = as_table(matrix), peaks.T
        table["id"] = np.arange(first_id, first_id + len(peaks))
        table["frequency"] = position
        table["half_width"], table["trial"], table["tooth"] = width, trial, tooth
        table["floor"], table["contrast"] = np.exp(flank), np.expm1(peak - flank)
        earlier = before.means[:, np.rint(position).astype(int)]
        # How far the short mean had already risen tells for how long the line has been there.
        risen = ((earlier[SHORT] - flank) / (peak - flank)).clip(0.0, 0.95)
        age = np.minimum(np.log1p(-risen) / math.log(1 - 1 / SHORT_MEMORY), before.segments)
        table["born"] = gps + (np.maximum(1 - age, 0.0) / 2 - age) * plan.duration
        if before.segments >= _WATCHED_SEGMENTS:
            # A peak that could already be seen may be a line that was in a fade.
            visible = earlier[WHOLE] - flank > np.where(width > 0, _VISIBLE_WIDE, _VISIBLE)
            # This is an upper bound, since the mean of a few segments may be low by chance.
            margin = math.sqrt(before.variances[WHOLE]) + _FADE_DEPTH * visible
            table["psd_before"] = np.exp(earlier[WHOLE] + margin)
        shares = [peak_share(each) if each else TONE_PEAK_SHARE for each in width.tolist()]
        tracking.start_lines(table, table["floor"] * table["contrast"] / shares)
        return matrix


def follow_lines(
    catalogue: Catalogue | None, data: Conditioned, plan: Plan
) -> tuple[Catalogue, Footprints, Changes]:
    """Do `Catalogue.updated`, or start a catalogue if there is none."""
    if catalogue is None:
        return Catalogue.first(data, plan), Footprints.none(plan), Changes([], [])
    return catalogue.updated(data, plan)


def _scaled(psd: Floats, scale: float) -> Floats:
    # Clipping comes first, since the quotient itself may overflow.
    limited = np.minimum(psd, scale * _WIDEST_RATIO)
    np.maximum(limited, scale / _WIDEST_RATIO, out=limited)
    return np.divide(limited, scale, out=limited)


def _by_frequency(matrix: Floats) -> Floats:
    frequency = as_table(matrix)["frequency"]
    if np.count_nonzero(frequency[1:] < frequency[:-1]):
        return matrix[np.argsort(frequency, kind="stable")]
    return matrix


def _make_room(table: Table) -> None:
    if (excess := len(table) - np.count_nonzero(table["dropped"]) - MOST_LINES) > 0:
        worth = np.where(table["absent"] > 0, -table["absent"], table["contrast"])
        worth[(table["power_range"]["told"] != USUAL) & (table["absent"] == 0)] *= 1e3
        worth[table["dropped"] > 0] = np.inf
        table["dropped"][np.argsort(worth)[:excess]] = 1.0
