"""What the status page shows of `explain`: the suspects, each with its band power."""

import math

import numpy as np

from streampsd.core.events import Event
from streampsd.core.gpstime import unix_from_gps
from streampsd.products.text.quantities import band_text
from streampsd.products.text.site import ASSOCIATION, verdict_text, witness_text
from streampsd.site.explain import Witness, explain
from streampsd.site.levels import Levels
from streampsd.site.monitors import segment_at
from streampsd.site.question import Frequencies
from streampsd.store.reader import MonitorReader, open_monitor
from streampsd.store.rows.timeline import broken_at_gaps
from streampsd.web.wire import Json, plain

_DRAWN = 4
# How many of the monitor's segments are drawn before the event, and after it.
_BEFORE, _AFTER = 100, 50
_MOST_POINTS = 1000


def suspects(reader: MonitorReader, event: Event) -> Json:
    explanation, segment = explain(reader.store, event), segment_at(reader, event.gps)
    span = event.gps - _BEFORE * segment, event.gps + _AFTER * segment
    own = Frequencies.of(event).levels(reader, *span)
    drawn = []
    for witness in explanation.suspects[:_DRAWN]:
        if levels := _clearest_levels(reader, witness, Frequencies.of(event), span):
            drawn.append(_trace(witness.monitor, levels, event.gps))
    return {
        "verdict": verdict_text(explanation),
        "caveat": ASSOCIATION,
        "time": unix_from_gps(event.gps),
        "suspects": [
            {
                "monitor": each.monitor,
                "text": witness_text(each),
                "monitored": bool(each.evidence or each.left_out),
            }
            for each in explanation.suspects
        ],
        "traces": [_trace(event.monitor, own[0], event.gps), *drawn] if own else drawn,
    }


def _clearest_levels(
    reader: MonitorReader, witness: Witness, where: Frequencies, span: tuple[float, float]
) -> Levels | None:
    """The power in the band that gives the clearest evidence. A slow value has none to draw."""
    if witness.evidence is None or (band := witness.evidence.clearest.band) is None:
        return None
    other = open_monitor(reader.store, witness.monitor)
    if where.lines and band == where.band:
        return Levels.of_spectra(other, band, *span, _MOST_POINTS, where.lines)
    levels = Levels.of_rms(other, *span, _MOST_POINTS).with_whole()
    return levels.only(levels.bands.index(band)) if band in levels.bands else None


def _trace(monitor: str, levels: Levels, gps: float) -> Json:
    """The power in decibels over its median before the event, broken at gaps."""
    values, middles = levels.values[:, 0], (levels.starts + levels.ends) / 2
    before = values[levels.ends <= gps]
    values = values - np.median(before if len(before) else values if len(values) else 0)
    steps = np.diff(middles)
    times, values = broken_at_gaps(middles, np.median(steps if len(steps) else 0), values)
    return {
        "monitor": monitor,
        "band": band_text(*levels.bands[0]),
        "times": [unix_from_gps(time) for time in times],
        "decibels": plain(10 / math.log(10) * values, 2),
    }
