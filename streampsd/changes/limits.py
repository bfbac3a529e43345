"""Fixed limits on a band's RMS or on the range. They need no history."""

import math
from collections.abc import Sequence

from streampsd.changes.book import AlarmBook, Finding
from streampsd.settings.analysis import Limit

Runs = dict[str, tuple[int, float]]
"""For each limit that is about to trip or to clear: for how many segments in a row, since when."""


def check_limits(
    limits: Sequence[Limit], values: Sequence[float], runs: Runs, book: AlarmBook, gps: float
) -> tuple[Runs, list[Finding]]:
    """Compare each limit with its value in the segment that starts at `gps`.

    Returns the next `runs`, and a finding for each limit that trips or clears now.
    """
    now: Runs = {}
    findings, subjects = [], set()
    for limit, value in zip(limits, values, strict=True):
        for side, threshold in limit.thresholds.items():
            subject = f"limit {side} {limit.name}"
            subjects.add(subject)
            tripped = bool(book.about(subject))
            beyond = (value - threshold) * (1 if side == "above" else -1)
            changes = beyond < -limit.hysteresis * threshold if tripped else beyond > 0
            if not changes or not math.isfinite(value):
                continue
            count, since = runs.get(subject, (0, gps))
            if count + 1 < limit.hold:
                now[subject] = count + 1, since
                continue
            details = {"name": limit.name, "value": value, "threshold": threshold}
            details |= {"severity": limit.severity, "side": side, "quantity": limit.quantity}
            if limit.band:
                details |= {"f_low": limit.band[0], "f_high": limit.band[1]}
            findings.append(Finding("limit", subject, since, details, over=tripped))
    # A limit that has left the settings ends, even if accepted, or it would be silent if put back.
    gone = {alarm.subject for alarm in book.alarms if alarm.kind == "limit"} - subjects
    findings += [Finding("limit", each, gps, {"removed": True}, over=True) for each in sorted(gone)]
    return now, findings
