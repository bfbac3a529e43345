"""The spectra that the status page draws. Each is sent as log10 of the ASD."""

from typing import Any

import numpy as np

from streampsd.core.arrays import Floats, Ints
from streampsd.core.events import Event
from streampsd.core.gpstime import unix_from_gps
from streampsd.core.rows import Flag, Snippet
from streampsd.products import time_frequency
from streampsd.products.text.quantities import (
    FLAG_TEXT,
    band_text,
    time_text,
    wander_size_text,
    wander_text,
)
from streampsd.store.layout import side_folder
from streampsd.store.reader import MonitorReader
from streampsd.store.rows.spectrum import LogBands, Spectrum
from streampsd.store.snippets import read_snippet
from streampsd.web.status import MonitorStatus
from streampsd.web.wire import Json, event_json, plain

_MOST_BINS = 8192
_TOLD_FLAGS = Flag.TRANSIENT | Flag.UNCONVERGED | Flag.NOT_OBSERVING | Flag.CLIPPED
_ROW_FIELDS = ("gps_start", "bns_range_mpc", "change_probability", "pool_segments", "ess", "flags")


def live_spectrum(monitor: MonitorStatus, reader: MonitorReader | None) -> Json:
    """Give a running monitor's newest row, with its segment's posterior and periodogram."""
    assert monitor.latest and monitor.plan
    latest, row = monitor.latest, monitor.latest.row
    others = {"segment": row.log10_psd[1], "periodogram": latest.log10_periodogram}
    return {
        **_last_row(vars(row), latest.frequencies, row.log10_rolling_psd, others, reader),
        "unit": reader.unit if reader else monitor.settings.unit,
        "wander": _wander(list(monitor.plan.rms_bands), row.wander_sd, monitor.wander_seconds),
    }


def stored_spectrum(reader: MonitorReader, start: float, end: float) -> Json | None:
    """Give the last row of a GPS span."""
    if not (pieces := reader.rows_in(start, end)):
        return None
    group, row = pieces[-1][0], pieces[-1][1][-1]
    if (last := group.spectrum(row, "rolling")) is None:
        return {"missing": f"No spectrum: {reader.why_no_spectrum(group.gps_start(row))}"}
    fields = {name: group.value(name, row) for name in _ROW_FIELDS}
    return {
        **_last_row(fields, last.frequencies, last.log10_psd, {}, reader),
        "unit": last.unit,
        "wander": _wander(
            group.rms_bands, group.value("wander_sd", row), group.wander_seconds(row)
        ),
    }


def moments(reader: MonitorReader | None, times: list[float | None]) -> Json:
    """Give the spectra of the segments at some GPS times, each with its ratio to the one before."""
    if reader is None:
        return {"spectra": [], "missing": ["nothing is stored yet"]}
    found = [_segment_at(reader, gps) for gps in times if gps is not None]
    spectra = [each for each in found if isinstance(each, Spectrum)]
    return {
        "spectra": [
            {
                **_curve(spectrum, earlier),
                "time": unix_from_gps(spectrum.gps_start),
                "seconds": spectrum.gps_end - spectrum.gps_start,
                "flags": [FLAG_TEXT[flag] for flag in spectrum.flags & _TOLD_FLAGS],
            }
            for earlier, spectrum in zip([None, *spectra], spectra, strict=False)
        ],
        "missing": [each for each in found if isinstance(each, str)],
        "unit": spectra[0].unit if spectra else reader.unit,
    }


def around(reader: MonitorReader, event: Event) -> Json:
    """Give the spectra before and after an event, and the whitened data around it."""
    before, after = reader.around(event)
    snippet = read_snippet(side_folder(reader.store, reader.name), event.gps)
    return {
        "event": event_json(event),
        "unit": reader.unit,
        "before": before and _curve(before),
        "after": after and _curve(after, before),
        "whitened": snippet and _whitened(snippet),
    }


def row_figures(row: dict[str, Any]) -> Json:
    """Give the numbers in the page's tiles, from the fields of a row."""
    range_mpc, flags = row["bns_range_mpc"], Flag(int(row["flags"]))
    return {
        "range_mpc": plain(range_mpc) if np.isfinite(range_mpc).all() else None,
        "change_probability": plain(row["change_probability"]),
        "pool_segments": int(row["pool_segments"]),
        "ess": plain(row["ess"]),
        "flags": [FLAG_TEXT[flag] for flag in flags],
    }


def _last_row(
    row: dict[str, Any],
    frequencies: Floats,
    rolling: Floats,
    others: dict[str, Floats],
    reader: MonitorReader | None,
) -> Json:
    """`rolling` is log10 PSD as (quantile, frequency), and each of `others` as (frequency,)."""
    if reader and (baseline := reader.baseline()):
        others = others | {"baseline": baseline.median_on(frequencies)}
    kept = _drawn_bins(frequencies, rolling[1])
    return {
        "time": unix_from_gps(row["gps_start"]),
        "gps": row["gps_start"],
        "frequencies": frequencies[kept].tolist(),
        "rolling": plain(rolling[:, kept] / 2),
        **{name: plain(curve[kept] / 2) for name, curve in others.items()},
        "row": row_figures(row),
    }


def _segment_at(reader: MonitorReader, gps: float) -> Spectrum | str:
    """Give the segment's own posterior, or else the reason that there is none."""
    found = reader.row_at(gps)
    # A snapshot is drawn until the next one, so a click may fall after its end.
    if found is None and (before := reader.rows_in(gps - (reader.period or 0.0), gps)):
        group, rows = before[-1]
        found = (group, rows[-1]) if group.period > group.duration else None
    if found is None:
        return f"there are no data at {time_text(gps)}"
    group, row = found
    return group.spectrum(row, "segment") or reader.why_no_spectrum(group.gps_start(row))


def _whitened(snippet: Snippet) -> Json:
    """Times are in seconds from `origin`. The map holds the square root of the energy."""
    found = time_frequency.time_frequency_map(snippet)
    return {
        "caption": time_frequency.snippet_caption(snippet),
        "origin": unix_from_gps(time_frequency.time_origin(snippet)),
        "start": float(found.time_edges[0]),
        "step": 1 / snippet.data.sample_rate,
        "samples": plain(snippet.data.samples, 2),
        "time_edges": found.time_edges.tolist(),
        "frequency_edges": found.frequency_edges.tolist(),
        "amplitude": plain(np.sqrt(found.energy), 1),
        "top": found.top**0.5,
    }


def _wander(bands: list[tuple[float, float]], sds: Floats, seconds: Floats) -> list[Json]:
    return [
        {
            "edges": band,
            "band": band_text(*band),
            "sd": float(sd),
            "size": wander_size_text(sd),
            "text": wander_text(sd, memory),
        }
        for band, sd, memory in zip(bands, sds, seconds, strict=False)
        if np.isfinite(sd)
    ]


def _drawn_bins(frequencies: Floats, log10_psd: Floats) -> Ints:
    """Choose all bins, or if too many the highest of each narrow band, to keep the lines."""
    if len(frequencies) <= _MOST_BINS:
        return np.arange(len(frequencies))
    bands = LogBands.over(frequencies, _MOST_BINS)
    highest = [part.argmax() for part in np.split(log10_psd, bands.starts[1:])]
    return bands.starts + np.array(highest, dtype=np.int64)


def _curve(spectrum: Spectrum, earlier: Spectrum | None = None) -> Json:
    kept = _drawn_bins(spectrum.frequencies, spectrum.log10_psd[1])
    frequencies, log10_psd = spectrum.frequencies[kept], spectrum.log10_psd[:, kept]
    return {
        "frequencies": frequencies.tolist(),
        "quantiles": plain(log10_psd / 2),
        "segments": spectrum.pool_segments if spectrum.posterior == "rolling" else 1,
        "decibels": earlier and plain(10 * (log10_psd[1] - earlier.median_on(frequencies)), 2),
    }
