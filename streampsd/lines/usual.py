"""Each line's usual range of power and frequency, and whether the line has left it.

A value is learnt only once the line has come back to the centre of its range. Wander comes back
and is learnt. A fault that grows does not come back, so however slow it is, it is never learnt.
"""

import math

from streampsd.inference.compiled import kernel
from streampsd.lines.profile import WIDE, peak_share
from streampsd.lines.search import TRIAL_SEGMENTS
from streampsd.lines.table import ABOVE, ABSENT, BELOW, JUMPED, NEW, USUAL, Record, Table
from streampsd.lines.upkeep import NOTABLE, TOLD_WIDTH, usual_contrast

# The least change of log power that is an event: a factor of 4, or 6 dB.
_LEAST_LOG_POWER = math.log(4)
# The PSD at its peak, which includes the floor, must also have changed by this much.
_LEAST_LOG_PEAK = math.log(2.5)
# The least slide is this fraction of the frequency, within these limits in bins, or a half width.
_LEAST_SLIDE, _SLIDE_BINS = 0.01, (1.0, 8.0)
# A change by this many bins within one segment is a jump.
_LEAP = 1.5
# In segments: those that are learnt without waiting, those needed before anything is judged, and
# the memory of the range.
_FIRST_SEGMENTS, _LEAST_SEGMENTS, _MEMORY = 16, 4, 32768.0
# In segments: how long a state must hold if it came abruptly, and if it came gradually.
_HOLD_ABRUPT, _HOLD = 3, 5
# A line has vanished once a fade this long has a probability of exp(-this).
_FADE_EVIDENCE = 17.0
# A line that has left its range and returned this often is restless: its excursions are learnt.
RESTLESS_EPISODES = 3
# A line is new if its peak is this many times the PSD that was there before.
_NEW_RATIO = 8.0
# A line that comes or goes while the floor moves by this much is part of a broadband change.
_FLOOR_MOVED = math.log(3)
# A resonance of this contrast is as clear as a notable narrow line.
_NOTABLE_WIDE = 4.0


@kernel
def judge(table: Table, gps: float, first_bin: int) -> None:
    """Update the `state` of each line's two ranges, for the segment that starts at `gps`."""
    for line in table:
        if line["trial"] or line["dropped"]:
            continue
        if not line["power_range"]["count"]:
            line["usual_log_floor"] = math.log(line["floor"])
            line["usual_log_peak"] = log_peak(line)
        _judge_power(line, gps)
        if not line["absent"]:
            _judge_frequency(line, gps, first_bin)


@kernel
def log_peak(line: Record) -> float:
    return math.log(line["floor"] * (1 + line["contrast"]))


@kernel
def is_new(line: Record) -> bool:
    peak = line["power"] * peak_share(line["half_width"])
    return bool(peak > _NEW_RATIO * line["psd_before"] > 0 and line["half_width"] < TOLD_WIDTH)


@kernel
def is_notable(line: Record, contrast: float) -> bool:
    return bool(contrast > (NOTABLE if line["half_width"] < WIDE else _NOTABLE_WIDE))


@kernel
def _margin(usual: Record, extreme: float, least: float) -> float:
    """Return twice the largest excursion so far, and more while there have been few segments."""
    factor = 2 + 8 / math.sqrt(max(usual["count"], 1.0))
    return max(factor * extreme, least)


@kernel
def _hold_of_absence(line: Record) -> int:
    """Return the segments after which a line cannot have faded under the floor by chance."""
    usual, contrast = line["power_range"], usual_contrast(line)
    # An exponential power is under 3 floors with the probability 3 / contrast.
    hold = _FADE_EVIDENCE / math.log(max(contrast / 3, 1.5))
    # A line that has been seen to fade slowly stays low for longer.
    return math.ceil(max(hold, _HOLD_ABRUPT) * (1 + max(usual["centre"] - usual["low"], 0.0) ** 2))


@kernel
def _judge_power(line: Record, gps: float) -> None:
    usual = line["power_range"]
    power = max(line["power"], 0.1 * line["floor"])
    value, error = math.log(power), math.log1p(2 * math.sqrt(line["power_variance"]) / power)
    change, state = value - usual["centre"], usual["state"]
    floor_change = math.log(line["floor"]) - line["usual_log_floor"]
    # The power of a resonance also moves with its fitted width, which the spectrum's peak does not.
    peak_change = log_peak(line) - line["usual_log_peak"]
    # The filter is slow for a noise-driven line, so the segment itself must bear it out.
    latest = math.log(max(line["measured"], 0.1 * line["floor"])) - usual["centre"]
    restless = usual["episodes"] >= RESTLESS_EPISODES
    rise = _margin(usual, usual["high"] - usual["centre"], _LEAST_LOG_POWER)
    fall = _margin(usual, usual["centre"] - usual["low"], _LEAST_LOG_POWER)
    wanted, hold = state, _HOLD

    if line["psd_before"] > 0 and usual["count"] < _FIRST_SEGMENTS:
        if is_new(line) and is_notable(line, line["contrast"]) and line["age"] >= TRIAL_SEGMENTS:
            usual["state"] = usual["candidate"] = state = wanted = NEW
            usual["since"], usual["held"] = line["born"], 0.0
            line["psd_before"], line["new"] = 0.0, 1.0
    else:
        line["psd_before"] = 0.0
    if usual["count"] < _LEAST_SEGMENTS and not line["absent"]:
        pass
    elif line["absent"]:
        gone = change + error < -_LEAST_LOG_POWER or line["absent"] > 2 * _FIRST_SEGMENTS
        gone &= abs(floor_change) < _FLOOR_MOVED
        noticed = (
            line["half_width"] < TOLD_WIDTH and usual_contrast(line) > NOTABLE and not restless
        )
        noticed &= usual["count"] >= _FIRST_SEGMENTS or line["coherent"] > 0.9
        if state in (NEW, ABOVE) or (gone and noticed):
            wanted = ABSENT if gone else state
        hold = _hold_of_absence(line)
    elif state == ABSENT:
        # A line that was new, and has gone, is new again when it returns.
        if is_notable(line, 1.5 * line["contrast"]):
            wanted = NEW if line["new"] and not restless else USUAL
        hold = _HOLD_ABRUPT
    elif state in (ABOVE, BELOW):
        if change < rise / 2 if state == ABOVE else change > -fall / 2:
            wanted = NEW if line["new"] else USUAL
    elif change - error - max(floor_change, 0.0) > rise and is_notable(line, line["contrast"]):
        borne_out = min(peak_change, latest) - max(floor_change, 0.0) > _LEAST_LOG_PEAK
        wanted = ABOVE if borne_out else state
    elif change + error - min(floor_change, 0.0) < -fall and is_notable(line, usual_contrast(line)):
        wanted = (
            BELOW if max(peak_change, latest - min(floor_change, 0.0)) < -_LEAST_LOG_PEAK else state
        )

    quiet = wanted == state and state in (USUAL, NEW) and not line["faded"]
    if _settled(usual, wanted, hold, gps) and state not in (USUAL, NEW) and wanted in (USUAL, NEW):
        _end_episode(usual, state == BELOW)
    if usual["candidate"] == ABSENT and 0 < line["faded"] < usual["since"]:
        usual["since"] = line["faded"]
    if not line["absent"] and _learn(usual, value, error, quiet):
        line["usual_log_floor"] += floor_change / min(usual["count"], 256.0)
        line["usual_log_peak"] += peak_change / min(usual["count"], 256.0)


@kernel
def _judge_frequency(line: Record, gps: float, first_bin: int) -> None:
    usual, value = line["frequency_range"], line["frequency"]
    error, change = 2 * math.sqrt(line["frequency_variance"]), value - usual["centre"]
    extreme = max(usual["high"] - usual["centre"], usual["centre"] - usual["low"])
    least = min(max(_LEAST_SLIDE * (first_bin + value), _SLIDE_BINS[0]), _SLIDE_BINS[1])
    margin = _margin(usual, extreme, max(least, 1.2 * line["half_width"]))
    state = wanted = usual["state"]
    hold = _HOLD
    if state == USUAL and not is_notable(line, 2 * max(line["contrast"], usual_contrast(line))):
        # A faint line is badly placed, and must not seem to slide when it becomes clear.
        usual["count"] = 0.0
    if state != USUAL:
        wanted = USUAL if abs(change) < margin / 2 else state
    elif usual["count"] >= _LEAST_SEGMENTS and is_notable(line, line["contrast"]):
        # A jump is a leap away from the usual range, after which the line stands still.
        leapt = line["leap"] > max(_LEAP, 3 * line["half_width"], 0.4 * abs(change))
        stays = usual["candidate"] == JUMPED and line["leap"] < abs(change) / 8
        if (leapt or stays) and abs(change) - error > _margin(usual, extreme, _LEAP):
            wanted, hold = JUMPED, _HOLD_ABRUPT + 1
        elif abs(change) - error > margin and usual["count"] >= _FIRST_SEGMENTS:
            wanted = ABOVE if change > 0 else BELOW
    if _settled(usual, wanted, hold, gps) and wanted == USUAL:
        _end_episode(usual, True)
    # The first estimates, and a scatter within the line's own width, are no wander.
    error += 2 / (usual["count"] + 1) + max(line["half_width"], 0.0)
    _learn(usual, value, error, wanted == state == USUAL)


@kernel
def _settled(usual: Record, wanted: float, hold: int, gps: float) -> bool:
    """Take the state `wanted` once it has held for `hold` segments. Return whether it now did."""
    if wanted != usual["candidate"]:
        usual["candidate"], usual["held"] = wanted, 0.0
        if wanted != usual["state"]:
            usual["since"] = gps
    usual["held"] += 1
    if wanted == usual["state"] or usual["held"] < hold:
        return False
    usual["state"] = wanted
    return True


@kernel
def _end_episode(usual: Record, harmless: bool) -> None:
    """Forget an excursion that was raised, unless it was no alarm or the line is restless."""
    usual["episodes"] += 1
    if not harmless and usual["episodes"] < RESTLESS_EPISODES:
        usual["excursion_count"] = 0.0


@kernel
def _learn(usual: Record, value: float, error: float, inside: bool) -> bool:
    """Add a value to the present excursion. If that is over, learn it and return True."""
    if not usual["count"]:
        usual["centre"] = value
        usual["high"], usual["low"] = value - error, value + error
    if not usual["excursion_count"]:
        usual["excursion_sum"] = 0.0
        usual["excursion_high"], usual["excursion_low"] = -math.inf, math.inf
    usual["excursion_count"] += 1
    usual["excursion_sum"] += value
    high = usual["excursion_high"] = max(usual["excursion_high"], value - error)
    low = usual["excursion_low"] = min(usual["excursion_low"], value + error)
    centre, count = usual["centre"], usual["excursion_count"]
    furthest = max(high - centre, centre - low)
    side = usual["excursion_sum"] - count * centre
    back = abs(value - centre) < furthest / 4 or (value - centre) * side <= 0
    if not inside or not (back or usual["count"] < _FIRST_SEGMENTS):
        return False
    usual["count"] = min(usual["count"] + count, _MEMORY)
    usual["centre"] += side / max(usual["count"], count)
    fade = min(count / _MEMORY, 0.5)
    usual["high"] = max(usual["high"] + fade * (centre - usual["high"]), high)
    usual["low"] = min(usual["low"] + fade * (centre - usual["low"]), low)
    usual["excursion_count"] = 0.0
    return True


@kernel
def make_usual(usual: Record, value: float) -> None:
    """Move a range so that `value` is its centre, and end whatever state it was in."""
    usual["high"] += value - usual["centre"]
    usual["low"] += value - usual["centre"]
    usual["centre"] = value
    usual["state"] = usual["candidate"] = usual["told"] = USUAL
    usual["excursion_count"] = 0.0
