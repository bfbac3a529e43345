"""Incidents, and the findings of `explain`, as text."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from streampsd.products.text.events import headline
from streampsd.products.text.quantities import (
    band_text,
    counted,
    duration_text,
    power_ratio_text,
    printable,
)

# These would import SciPy, which takes longer than most commands that print an event.
if TYPE_CHECKING:
    from streampsd.site.couplings import Coupling
    from streampsd.site.evidence import Move, Tracking
    from streampsd.site.explain import Explanation, Witness
    from streampsd.site.incidents import Incident

ASSOCIATION = "This shows association, not cause: both may follow something that is not monitored."

_NAMES_SHOWN = 4
# Evidence is mentioned if its Bayes factor for that one monitor is above 10, suspect or not.
_MENTIONED_LOG_BAYES = math.log(10)


def incident_text(incident: Incident) -> str:
    """Say which monitors raised an alarm, what the largest was, and whether it is over."""
    names = [printable(name) for name in incident.monitors]
    largest = incident.largest
    text = f"{names[0]}: {headline(largest)}"
    if len(names) > 1:
        listed = ", ".join(names[:_NAMES_SHOWN])
        if len(names) > _NAMES_SHOWN:
            listed += f" and {len(names) - _NAMES_SHOWN:,} more"
        most = f"most on {printable(largest.monitor)}, where {headline(largest)}"
        text = f"{len(names):,} monitors changed ({listed}); {most}"
    if incident.closed_gps is not None:
        ends = (alarm.closed_by.details for alarm in incident.alarms if alarm.closed_by)
        how = "accepted" if any(each.get("accepted") for each in ends) else "over"
        return f"{text}; {how} after {duration_text(incident.closed_gps - incident.gps)}"
    closed = sum(alarm.closed_by is not None for alarm in incident.alarms)
    return text + (f"; {closed:,} of {len(incident.alarms):,} came back" if closed else "")


def verdict_text(explanation: Explanation) -> str:
    """Say how many other monitors were compared, and how many of them are suspects."""
    total, suspects = len(explanation.witnesses), len(explanation.suspects)
    compared = sum(bool(each.evidence or each.coupling) for each in explanation.witnesses)
    if not total:
        return "The store has no other monitor to compare with."
    if not compared:
        return "No other monitor could be compared at that time."
    unmonitored = any(not (each.evidence or each.left_out) for each in explanation.witnesses)
    among = f"among {counted(compared, 'other channel' if unmonitored else 'other monitor')}"
    text = f"{counted(suspects, 'suspect')} {among}."
    if not suspects:
        text = f"Nothing else moved by more than chance allows {among}."
    return text + (f" {total - compared:,} more could not be compared." if compared < total else "")


def witness_text(witness: Witness) -> str:
    """Say what another channel did, and how it couples if the noise budget knows."""
    evidence, found, steady = witness.evidence, [], False
    if evidence:
        # A suspect may owe its place to two weak signs together.
        least = _MENTIONED_LOG_BAYES
        if witness.suspect and not (witness.coupling and witness.coupling.matters):
            least = min(evidence.clearest.log_bayes, least)
        found += [_move_text(each) for each in evidence.moves if each.log_bayes >= least]
        steady = bool(evidence.moves) and not found
        found += [_tracking_text(each) for each in evidence.tracks if each.log_bayes >= least]
    coupling = witness.coupling
    if coupling and (coupling.linear or coupling.matters or witness.suspect):
        found.append(_coupling_text(coupling, steady))
    if witness.left_out and not found:
        return f"not compared: {printable(witness.left_out)}"
    return "; ".join(found) or "nothing unusual"


def _move_text(move: Move) -> str:
    what = f"its mean {'rose' if move.size > 0 else 'fell'} by {abs(move.size):.3g}"
    if move.band:
        what = f"{_where(move.band)} {power_ratio_text(move.power_ratio)}"
    size = f"{abs(move.sigmas):,.1f} standard deviations of its normal variation"
    return f"{what} at that time, {size}"


def _tracking_text(tracking: Tracking) -> str:
    what = f"{_where(tracking.band)} power" if tracking.band else "its mean"
    return f"{what} has been tracking the noise (correlation {tracking.correlation:.2f})"


def _where(band: tuple[float, float]) -> str:
    return f"{band[0]:.4g} Hz" if band[0] == band[1] else band_text(*band)


def _coupling_text(coupling: Coupling, steady: bool) -> str:
    text = "it only moves with the noise, and is not coherent with it"
    if coupling.linear:
        text = f"it couples linearly, and explains {coupling.share:.0%} of the power in the band"
    if ratio := coupling.gain_ratio:
        how = f"grew {ratio:.3g}-fold" if ratio > 1 else f"fell to {ratio:.2g} of its usual gain"
        changed = f"its coupling {how}" + " while its own level stayed the same" * steady
        return f"{changed}; {text}" if coupling.linear else changed
    return text + ", although its own level did not move" * (steady and coupling.linear)
