"""Events and quantities in words."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streampsd.core.events import Event
from streampsd.core.gpstime import utc_text

# These would bring in SciPy, which takes longer than most commands that print an event.
if TYPE_CHECKING:
    from streampsd.site.explain import Explanation, Witness
    from streampsd.site.incidents import Incident

ASSOCIATION = "This shows association, not cause: both may follow something that is not monitored."

_NAMES_SHOWN = 4
# A piece of evidence is told if it is this unlikely for one monitor, be that a suspect or not.
_WORTH_TELLING = math.log(0.05)
_DAYS = {"day": 1, "week": 7, "month": 30, "year": 365}
_BAD_SAMPLES = {
    "nan": "NaN",
    "infinite": "infinite samples",
    "overflow": "samples too large to square",
    "zeros": "zeros",
    "fill": "the fill value",
    "stuck": "one stuck value",
}


def describe(event: Event) -> str:
    """One line: when, what kind, and what happened."""
    return f"{utc_text(event.gps)}  {event.kind:<9}  {detail(event)}"


def detail(event: Event) -> str:
    """What happened, without the time and the kind."""
    words = {"change": _change, "transient": _transient, "line": _line, "gap": _gap}
    return words[event.kind](event) if event.kind in words else ""


def mark_of(event: Event) -> str:
    """The event's kind, or "return" for a change that only closes an alarm."""
    return "return" if event.details.get("reverts") else event.kind


def headline(change: Event) -> str:
    """What a change did, in a few words."""
    band, ratio = _band(change) or "the power", _ratio(change.details.get("power_ratio"))
    return f"{band} came back: it {ratio}" if change.details.get("reverts") else f"{band} {ratio}"


def incident_text(incident: Incident) -> str:
    """Who changed, the largest change, and whether it is over."""
    names = [printable(name) for name in incident.monitors]
    largest = max(incident.changes, key=lambda e: abs(math.log(e.details.get("power_ratio") or 1)))
    text = f"{names[0]}: {headline(largest)}"
    if len(names) > 1:
        listed = ", ".join(names[:_NAMES_SHOWN])
        if len(names) > _NAMES_SHOWN:
            listed += f" and {len(names) - _NAMES_SHOWN:,} more"
        most = f"most on {printable(largest.monitor)}, where {headline(largest)}"
        text = f"{len(names):,} monitors changed ({listed}); {most}"
    if incident.closed_gps is not None:
        return f"{text}; over after {duration_text(incident.closed_gps - incident.gps)}"
    closed = sum(alarm.closed_by is not None for alarm in incident.alarms)
    return text + (f"; {closed:,} of {len(incident.alarms):,} came back" if closed else "")


def verdict_text(explanation: Explanation) -> str:
    """Whether anything else moved, and how many monitors were weighed to say so."""
    total, suspects = len(explanation.witnesses), len(explanation.suspects)
    weighed = sum(witness.left_out is None for witness in explanation.witnesses)
    if not total:
        return "The store has no other monitor to compare with."
    if not weighed:
        return "No other monitor could be compared at that time."
    among = f"among {counted(weighed, 'other monitor')}"
    text = f"{counted(suspects, 'suspect')} {among}."
    if not suspects:
        text = f"Nothing else moved by more than chance allows {among}."
    return text + (f" {total - weighed:,} more could not be compared." if weighed < total else "")


def witness_text(witness: Witness) -> str:
    """What another monitor did at the time of an event, and before it."""
    if witness.left_out:
        return f"left out: {printable(witness.left_out)}"
    found = []
    if (move := witness.move) and move.log_chance < _WORTH_TELLING:
        found.append(
            f"{band_text(*witness.bands[move.band])} {_ratio(move.power_ratio)} then, "
            f"{abs(move.sigmas):,.1f} standard deviations for it"
        )
    if (tracking := witness.tracking) and tracking.log_chance < _WORTH_TELLING:
        found.append(
            f"{band_text(*witness.bands[tracking.band])} has been tracking it "
            f"(correlation {tracking.correlation:.2f})"
        )
    return "; ".join(found) or "nothing unusual"


def wander_text(sd: float, seconds: float) -> str:
    """How restless a band is, from the standard deviation of the log of its power."""
    size = f"{math.expm1(sd):.0%}" if sd < math.log(2) else f"a factor of {math.exp(sd):.2g}"
    memory = f" over {duration_text(float(f'{seconds:.2g}'))}" if 0 < seconds < math.inf else ""
    return size + memory


def rarity_text(usual_per_day: float) -> str:
    """How often a channel's own wander makes a change as clear, to one digit."""
    if usual_per_day * _DAYS["year"] < 1:
        return "less than once a year"
    period, days = next(
        (name, days) for name, days in _DAYS.items() if usual_per_day * days >= 0.95
    )
    count = round(float(f"{usual_per_day * days:.1g}"))
    times = {1: "once", 2: "twice"}.get(count, f"{count:,} times")
    return f"about {times} a {period}"


def duration_text(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 3 * size:
            return f"{_number(seconds / size)} {unit}"
    return f"{_number(seconds)} s"


def band_text(low: float, high: float) -> str:
    return f"{_number(low)}-{_number(high)} Hz"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def time_text(gps: float) -> str:
    return f"GPS {gps_text(gps)} ({utc_text(gps)})"


def gps_text(gps: float) -> str:
    return f"{gps:.4f}".rstrip("0").rstrip(".")


def printable(name: str) -> str:
    """A name that cannot break a line or steer a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in name)


def _change(event: Event) -> str:
    fields = event.details
    notes = []
    if fields.get("reverts"):
        notes.append(f"closes {printable(str(fields['reverts']))}")
    elif (usual := fields.get("usual_per_day")) is not None:
        notes.append(f"its own wander does this {rarity_text(usual)}")
    if "gps_low" in fields and "gps_high" in fields:
        half = (fields["gps_high"] - fields["gps_low"]) / 2
        notes.append(f"time +/- {duration_text(float(f'{half:.2g}'))}")
    if "probability" in fields:
        notes.append(f"probability {fields['probability']:.3f}")
    notes.append(f"raised after {duration_text(event.raised_gps - event.gps)}")
    if onsets := len(fields.get("supersedes", ())):
        notes.append(f"first seen as {counted(onsets, 'transient')}")
    return f"{headline(event)} ({', '.join(notes)})"


def _transient(event: Event) -> str:
    fields = event.details
    snr = f"SNR {_number(fields['snr'])}" if fields.get("snr") else ""
    return ", ".join(filter(None, [snr, _band(event)])) or "a short burst"


def _line(event: Event) -> str:
    fields = event.details
    if "previous_frequency" in fields:
        return f"moved from {fields['previous_frequency']:.6g} to {fields['frequency']:.6g} Hz"
    return f"{fields.get('what', 'changed')} at {fields['frequency']:.6g} Hz"


def _gap(event: Event) -> str:
    fields = event.details
    cause, length = fields.get("cause", "missing"), duration_text(fields["duration"])
    if cause == "clock":
        return f"the time stamps went back by {duration_text(abs(fields['step']))}"
    if cause == "shed":
        return f"{length} left out to catch up"
    if cause == "lost":
        return f"{length} lost when the store or the journal was deleted or set back"
    if cause == "rate":
        return "the sample rate changed" + (f", {length} lost" if fields["duration"] else "")
    text = f"{length} of {_BAD_SAMPLES[cause]}" if cause in _BAD_SAMPLES else f"{length} missing"
    return text + (", still going on" if fields.get("ongoing") else "")


def _band(event: Event) -> str:
    low, high = event.details.get("f_low"), event.details.get("f_high")
    return "" if low is None or high is None else band_text(low, high)


def _ratio(ratio: float | None) -> str:
    if not ratio:
        return "changed"
    verb, factor = ("rose", ratio) if ratio >= 1 else ("fell", 1 / ratio)
    if factor < 3:
        return f"{verb} by {abs(ratio - 1):.0%}"
    return f"{verb} by a factor of {_number(factor)}"


def _number(value: float) -> str:
    return f"{value:.0f}" if 100 <= value < 1e6 else f"{value:.3g}"
