"""A monitor's spectrogram, trends and event marks over a span, for the status page."""

from typing import Literal

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.core.gpstime import unix_from_gps
from streampsd.core.rows import Flag
from streampsd.products.text.events import style_of
from streampsd.products.text.quantities import band_text
from streampsd.store.event_span import EventSpan
from streampsd.store.reader import MonitorReader
from streampsd.store.rows.group_reader import Piece
from streampsd.store.rows.timeline import broken_at_gaps
from streampsd.store.spectrogram import Spectrogram, even_edges, spectrogram
from streampsd.store.summaries.trends import envelopes
from streampsd.web.wire import Json, event_json, plain

Reference = Literal["start", "rolling", "baseline"]

_COLUMNS = 240
_MOST_POINTS = 4 * _COLUMNS
_BANDS = 120
_REFERENCE_COLUMNS = 8
# More marks of one kind than this run into each other, and are drawn as a density.
_MOST_MARKS = 80
_LARGEST_MARKED = 10
_DENSITY_COLUMNS = 120


def history(reader: MonitorReader, start: float, end: float, reference: Reference) -> Json | None:
    """Give the data for the plots against time, or None if the GPS span has no rows."""
    if not (found := reader.rows_in(start, end)):
        return None
    picture = spectrogram(reader, start, end, _COLUMNS, _BANDS)
    if reference == "baseline" and (baseline := reader.baseline()) is not None:
        level = baseline.band_means(picture.frequency_edges)
    else:
        level = _preceding(picture) if reference == "rolling" else _initial(reader, picture, start)
    return {
        "unit": found[-1][0].attributes["unit"],
        "span": [unix_from_gps(start), unix_from_gps(end)],
        "time_edges": [unix_from_gps(gps) for gps in picture.gps_edges],
        "frequency_edges": picture.frequency_edges.tolist(),
        "decibels": plain(10 * (picture.log10_psd - level).T, 1),
        **_marks(reader.event_span(start, end), start, end),
        **_trends(found),
    }


def _marks(events: EventSpan, start: float, end: float) -> Json:
    """Mark the largest events of a crowded label, and all of any other.

    Of the alarms or returns that would cover each other, the largest is marked.
    """
    edges = np.linspace(start, end, _DENSITY_COLUMNS + 1)
    densities = events.densities(edges)
    crowded = {label: counts for label, counts in densities.items() if counts.sum() > _MOST_MARKS}
    counts = {label: _LARGEST_MARKED if label in crowded else _MOST_MARKS for label in densities}
    others = [e for label in counts for e in events.largest(counts[label], label) if not e.alarm]
    alarms = events.largest_between(edges, only_alarms=True)
    return {
        "events": [event_json(e) for e in sorted(others + alarms, key=lambda event: event.gps)],
        "densities": {label: counts.tolist() for label, counts in crowded.items()},
        "styles": {event.kind: style_of(event) for event in others if event.kind in crowded},
    }


def _preceding(picture: Spectrogram) -> Floats:
    """Give the rolling PSD of each previous column, since a row's own includes its segment."""
    rolling = picture.log10_rolling_psd
    earlier = np.concatenate([rolling[:1], rolling[:-1]])
    return np.where(np.isnan(earlier), rolling, earlier)


def _initial(reader: MonitorReader, picture: Spectrogram, start: float) -> Floats:
    """Give the median rolling log10 PSD of the first columns, up to the first alarm: (band,)."""
    ends = picture.gps_edges[1 : _REFERENCE_COLUMNS + 1]
    change = min((event.gps for event in reader.alarm_events(start, ends[-1])), default=np.inf)
    count = max(np.sum(ends <= change), 1)
    firsts = (band[np.isfinite(band)][:count] for band in picture.log10_rolling_psd.T)
    return np.array([np.median(first) if len(first) else np.nan for first in firsts])


def _trends(found: list[Piece]) -> Json:
    """Give the curves of the rows in the newest bands and unit.

    With `extremes`, a point stands for many rows. In place of a posterior's three quantiles it
    then has the least, the median and the most of the rows' posterior medians.
    """
    newest = found[-1][0]
    like = newest.rms_bands, newest.attributes["unit"]
    found = [(g, rows) for g, rows in found if (g.rms_bands, g.attributes["unit"]) == like]
    if is_long := sum(len(rows) for _, rows in found) > _MOST_POINTS:
        edges = even_edges(found, _COLUMNS)
        times, curves = (edges[:-1] + edges[1:]) / 2, envelopes(found, edges)
        curves["wander_sd"] = curves["wander_sd"][:, 1]
    else:
        times, curves = _every_row(found)
    range_mpc, wander = curves["bns_range_mpc"], curves["wander_sd"]
    is_strain = np.isfinite(newest.value("bns_range_mpc", found[-1][1][-1])).any()
    with np.errstate(divide="ignore"):
        log10_rms = np.log10(curves["band_rms"])
    return {
        "extremes": is_long,
        "wander_percent": plain(100 * np.expm1(wander.T), 1) if np.isfinite(wander).any() else None,
        "times": [unix_from_gps(time) for time in times],
        "range_mpc": plain(range_mpc.T) if is_strain or np.isfinite(range_mpc).any() else None,
        "rms": [
            {"band": band_text(*band), "quantiles": plain(log10_rms[:, :, index].T)}
            for index, band in enumerate(newest.rms_bands)
        ],
    }


def _every_row(found: list[Piece]) -> tuple[Floats, dict[str, Floats]]:
    """Give the GPS middles of the rows, and their curves."""
    newest, names = found[-1][0], ("bns_range_mpc", "band_rms", "wander_sd")
    gps, flags, *curves = (
        np.concatenate([part.values(name, rows) for part, rows in found])
        for name in ("gps_start", "flags", *names)
    )
    curves[0][flags & int(Flag.NOT_OBSERVING) != 0] = np.nan
    times, *curves = broken_at_gaps(gps + newest.duration / 2, newest.period, *curves)
    return times, dict(zip(names, curves, strict=True))
