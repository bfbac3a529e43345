"""Which lines stay in the table: confirming new ones, dropping false ones, merging doubles."""

import math

from streampsd.core.arrays import Floats, Singles
from streampsd.inference.compiled import kernel
from streampsd.lines.model import window_radius
from streampsd.lines.profile import WIDE, peak_share
from streampsd.lines.search import LEAST_QUALITY, TRIAL_SEGMENTS, least_between, mean_between
from streampsd.lines.table import USUAL, Record, Table

TOLD_WIDTH = 4.0
"""Up to this half width a line may appear or vanish. Wider ones are left to the step detector."""
NOTABLE = 10.0
"""Only a narrow line of this contrast raises events, or is remembered while it is absent."""

# A narrow, strong peak has this log height over the mean within so many bins. That leaves out faint
# and wide lines, which at a noisy site fill most of the band.
_PEAK_HEIGHT, _PEAK_REACH = math.log(4.25), 12
# A peak of this contrast may be an erratic line that has come from up to so many bins away.
_ERRATIC_CONTRAST, _ERRATIC_BINS = 14.0, 24.0
# On trial, a line's peak must be this many times its flanks in each segment.
_SEEN = 3.0
# The lowest of four bins of noise is rarely this far under their mean, in log power.
_VALLEY_DEPTH = 2.0
# A line is absent under this contrast, or this log height over its flanks.
_LEAST_CONTRAST, _LEAST_PROMINENCE, _PROMINENCE_MEMORY = 0.4, 0.2, 16.0
# In segments: how long an absent line is kept, if it was faint and if it was notable.
_KEPT_FAINT, _KEPT_NOTABLE = 16, 32768
# Two lines that coincide for this many segments are one. Lines that cross part sooner.
_COINCIDENT = 12


@kernel
def usual_contrast(line: Record) -> float:
    usual = line["power_range"]
    if not usual["count"]:
        return 0.0
    return math.exp(usual["centre"] - line["usual_log_floor"]) * peak_share(line["half_width"])


@kernel
def review(
    table: Table,
    mean: Floats,
    free: Floats,
    recent: Singles,
    floor: Floats,
    first_bin: int,
    gps: float,
) -> None:
    """Update each line's presence, and mark those to drop.

    `mean` is the segment's PSD, and `free` its log without the known lines. `recent` is the mean
    log PSD of the last segments without the narrow lines, and `floor` the log of the floor. All
    are (bin,).
    """
    for line in table:
        if line["peaked"] < TRIAL_SEGMENTS - 1 and line["contrast"] > _ERRATIC_CONTRAST:
            _continue_peak(line, table)
    for line in table:
        centre, width = line["frequency"], max(line["half_width"], 0.0)
        at, log_peak = round(centre), math.log(line["floor"] * (1 + line["contrast"]))
        flank = _flank(line, free)
        line["prominence"] += (min(log_peak - flank, 2.0) - line["prominence"]) / _PROMINENCE_MEMORY
        # The recent mean lags a burst, and `free` lacks the resonances, so the higher one counts.
        first, end = at - _PEAK_REACH, at + _PEAK_REACH + 1
        around = max(mean_between(recent, first, end), mean_between(free, first, end))
        # On a steep slope, the mean around a line is mostly that of the slope's top.
        around += floor[at] - mean_between(floor, first, end)
        if width >= TOLD_WIDTH or log_peak - around < _PEAK_HEIGHT:
            line["peaked"] = 0.0
        elif line["peaked"] >= TRIAL_SEGMENTS or line["measured"] > line["power"] / _SEEN:
            # At first each segment must bear it out, since the filter remembers a burst.
            line["peaked"] += 1
        if line["trial"]:
            line["trial"] -= 1
            if not _shows(line, mean, flank):
                line["dropped"] = 1.0
            continue
        usual = usual_contrast(line)
        least = max(_LEAST_CONTRAST, min(usual / 8, 3.0))
        seen = line["contrast"] > least and line["prominence"] > _LEAST_PROMINENCE
        if line["measured"] * peak_share(width) > max(usual / 8, least) * line["floor"]:
            line["faded"] = 0.0
        elif not line["faded"]:
            line["faded"] = gps or 1e-9
        if line["absent"]:
            seen &= line["power"] ** 2 > 4 * line["power_variance"] or line["contrast"] > NOTABLE
        line["absent"] = 0.0 if seen else line["absent"] + 1
        told = line["power_range"]["told"] != USUAL or line["frequency_range"]["told"] != USUAL
        kept = _KEPT_NOTABLE if told or (usual > NOTABLE and width < TOLD_WIDTH) else _KEPT_FAINT
        if line["absent"] > kept or 2 * width * LEAST_QUALITY > first_bin + centre + 4:
            line["dropped"] = 1.0
    for i in range(1, len(table)):
        _merge_if_double(table[i - 1], table[i])


@kernel
def _continue_peak(line: Record, table: Table) -> None:
    """Count a strong peak as lasting if another stood nearby in the last segments."""
    for other in table:
        near = abs(other["frequency"] - line["frequency"]) < _ERRATIC_BINS
        if near and other["mean_power"] > _ERRATIC_CONTRAST * other["floor"]:
            line["peaked"] = max(line["peaked"], min(other["peaked"], TRIAL_SEGMENTS - 1))


@kernel
def _flank(line: Record, free: Floats) -> float:
    """Return the log PSD beside a line, on its higher side."""
    at, near = round(line["frequency"]), round(window_radius(line)) + 1
    far = 2 * near + 4
    flank = max(mean_between(free, at - far, at - near), mean_between(free, at + near, at + far))
    if line["half_width"] < WIDE:
        # In a cluster the flanks hold other lines, some of them not yet known.
        valley = max(least_between(free, at - 4, at), least_between(free, at + 1, at + 5))
        flank = min(flank, valley + _VALLEY_DEPTH)
    return max(flank, math.log(line["floor"]) - 1)


@kernel
def _shows(line: Record, mean: Floats, flank: float) -> bool:
    """Whether a line stands out in one segment's PSD, `mean`."""
    centre, beside = line["frequency"], max(math.exp(flank), line["floor"])
    if line["tooth"]:
        at = round(centre)
        left, right = least_between(mean, at - 2, at), least_between(mean, at + 1, at + 3)
        beside = min(beside, math.sqrt(left * right))
    return bool(max(mean[int(centre)], mean[math.ceil(centre)]) >= _SEEN * beside)


@kernel
def _merge_if_double(lower: Record, upper: Record) -> None:
    """Drop the younger of two neighbours of similar width that cannot be told apart."""
    one, other = max(lower["half_width"], 0.0), max(upper["half_width"], 0.0)
    gap = abs(upper["frequency"] - lower["frequency"])
    alike = max(one, other) + 0.5 < 4 * (min(one, other) + 0.5)
    if not alike or gap > 1 + 0.8 * (one + other) or lower["dropped"] or upper["dropped"]:
        upper["overlapped"] = 0.0
        return
    upper["overlapped"] += 1
    older, younger = (lower, upper) if lower["id"] < upper["id"] else (upper, lower)
    if upper["overlapped"] >= min(_COINCIDENT, younger["age"] / 4):
        younger["dropped"], upper["overlapped"] = 1.0, 0.0
        older["half_width_variance"] += (gap / 2) ** 2
