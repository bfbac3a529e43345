"""What the status page shows, as JSON values. These read the store, so they run in a thread."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from streampsd.core.arrays import Floats, Ints
from streampsd.core.events import Event
from streampsd.core.gpstime import unix_from_gps
from streampsd.core.rows import Flag, Row
from streampsd.products.describe import detail
from streampsd.store.group_reader import GroupReader, read_parts
from streampsd.store.reader import MonitorReader
from streampsd.store.spectrogram import Spectrogram, spectrogram
from streampsd.store.spectrum import Spectrum
from streampsd.web.bands import LogBands, median_on
from streampsd.web.freshness import state_of
from streampsd.web.status import MonitorStatus

Json = dict[str, Any]
Reference = Literal["start", "rolling", "baseline"]

_EVENTS_LISTED = 100
_EVENTS_MARKED = 300
_MOST_BINS = 8192
_COLUMNS = 240
_BANDS = 120
_REFERENCE_COLUMNS = 8


@dataclass(frozen=True)
class MonitorView:
    """Times go out as Unix seconds, and spectra as log10 of the amplitude spectral density."""

    store: Path
    monitor: MonitorStatus

    def summary(self, now_unix: float) -> Json:
        monitor = self.monitor
        state = state_of(monitor, now_unix)
        return {
            "name": monitor.name,
            "channel": monitor.channel,
            "engine": monitor.settings.engine,
            "plan": monitor.plan and monitor.plan.describe(),
            "segment_seconds": monitor.plan and monitor.plan.duration,
            "state": state,
            "error": monitor.error,
            "received": monitor.received_unix,
            "finished": monitor.finished_unix,
            "backlog_seconds": monitor.backlog_seconds,
            "row": _figures(monitor.latest.row) if monitor.latest and state == "live" else None,
        }

    def stored(self) -> Json:
        """Small, and different whenever the history is."""
        reader = self._reader()
        if reader is None:
            return {"rows": 0, "events": [], "baseline": None}
        baseline, events = reader.baseline(), reader.recent_events(_EVENTS_LISTED)
        changes = [event for event in events if event.kind == "change"]
        change = self.monitor.last_change or (changes[-1] if changes else None)
        end, duration = self._present(reader) if reader.rows else (None, None)
        return {
            "rows": reader.rows,
            "events": _listed(events),
            "last_change": change and _listed([change])[0],
            "end": None if end is None else unix_from_gps(end),
            "baseline": baseline and unix_from_gps(baseline.gps_end),
            "segment_seconds": duration,
        }

    def spectrum(self) -> Json | None:
        """The newest row. After a restart the store has one, though no periodogram."""
        reader, latest = self._reader(), self.monitor.latest
        if latest is not None:
            frequencies, gps = latest.frequencies, latest.row.gps_start
            rolling = latest.row.log10_rolling_psd
            others = {"segment": latest.row.log10_psd[1], "periodogram": latest.log10_periodogram}
        elif reader is not None and (last := reader.latest()) is not None:
            frequencies, gps, rolling, others = last.frequencies, last.gps_start, last.log10_psd, {}
        else:
            return None
        if reader is not None and (baseline := reader.baseline()) is not None:
            others["baseline"] = median_on(baseline, frequencies)
        kept = _drawn_bins(frequencies, rolling[1])
        return {
            "time": unix_from_gps(gps),
            "gps": gps,
            "unit": reader.unit if reader else self.monitor.settings.unit,
            "frequencies": frequencies[kept].tolist(),
            "rolling": _plain(rolling[:, kept] / 2),
            **{name: _plain(curve[kept] / 2) for name, curve in others.items()},
        }

    def history(self, segments: int, reference: Reference) -> Json | None:
        """The time of so many segments, up to the newest."""
        reader = self._reader()
        if reader is None or not reader.rows:
            return None
        end, duration = self._present(reader)
        start = end - segments * duration
        if not (found := reader.rows_in(start, end)):
            return None
        picture = spectrogram(reader, start, end, _COLUMNS, _BANDS)
        events = list(reader.events(start, end))
        if reference == "baseline" and (baseline := reader.baseline()) is not None:
            level = baseline.band_means(picture.frequency_edges)
        else:
            level = _preceding(picture) if reference == "rolling" else _initial(picture, events)
        return {
            "unit": reader.unit,
            "time_edges": [unix_from_gps(gps) for gps in picture.gps_edges],
            "frequency_edges": picture.frequency_edges.tolist(),
            "decibels": _plain(10 * (picture.log10_psd - level).T, 1),
            "events": _marked(_listed(events)),
            **_trends(found),
        }

    def around(self, event_id: str, gps: float) -> Json | None:
        """The spectra before and after an event."""
        reader = self._reader()
        near = reader.events(gps - 1, gps + 1) if reader else ()
        event = next((event for event in near if event.id == event_id), None)
        if reader is None or event is None:
            return None
        before, after = reader.around(event)
        return {
            "event": _listed([event])[0],
            "unit": reader.unit,
            "before": before and _curve(before),
            "after": after and _curve(after, before),
        }

    def _present(self, reader: MonitorReader) -> tuple[float, float]:
        """The newest row's end and length. A stored row may lie later, if a clock was wrong."""
        if self.monitor.latest is not None and self.monitor.plan is not None:
            gps, duration = self.monitor.latest.row.gps_start, self.monitor.plan.duration
            return gps + duration, duration
        return reader.end_gps or 0.0, reader.parts[-1].duration

    def _reader(self) -> MonitorReader | None:
        parts = read_parts(self.store, self.monitor.name)
        return MonitorReader(self.store, self.monitor.name, parts) if parts else None


def _plain(values: ArrayLike, decimals: int = 3) -> Any:
    """JSON has no NaN."""
    rounded = np.round(np.asarray(values, dtype=float), decimals)
    return np.where(np.isfinite(rounded), rounded.astype(object), np.array(None)).tolist()


def _figures(row: Row) -> Json:
    return {
        "range_mpc": _plain(row.bns_range_mpc) if np.isfinite(row.bns_range_mpc).all() else None,
        "change_probability": _plain(row.change_probability),
        "pool_segments": int(row.pool_segments),
        "ess": _plain(row.ess),
        "flags": [str(flag.name).lower().replace("_", " ") for flag in Flag(row.flags)],
    }


def _listed(events: list[Event]) -> list[Json]:
    """Without the transients that turned out to be the onset of a change."""
    superseded = {other for event in events for other in event.details.get("supersedes", ())}
    return [
        {**event.to_json(), "time": unix_from_gps(event.gps), "text": detail(event)}
        for event in events
        if event.id not in superseded
    ]


def _marked(events: list[Json]) -> list[Json]:
    """In a crowded span, changes come first and then the newest of the rest."""
    return sorted(events, key=lambda event: event["kind"] == "change")[-_EVENTS_MARKED:]


def _drawn_bins(frequencies: Floats, log10_psd: Floats) -> Ints:
    """All of them, or of a long segment the highest in each narrow band, which keeps the lines."""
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
        "quantiles": _plain(log10_psd / 2),
        "segments": spectrum.pool_segments if spectrum.posterior == "rolling" else 1,
        "decibels": earlier and _plain(10 * (log10_psd[1] - median_on(earlier, frequencies)), 2),
    }


def _preceding(picture: Spectrogram) -> Floats:
    """The rolling spectrum of the column before, since a row's own already holds its segment."""
    rolling = picture.log10_rolling_psd
    earlier = np.concatenate([rolling[:1], rolling[:-1]])
    return np.where(np.isnan(earlier), rolling, earlier)


def _initial(picture: Spectrogram, events: list[Event]) -> Floats:
    """The median rolling spectrum of the first columns, up to the first change."""
    change = min((event.gps for event in events if event.kind == "change"), default=np.inf)
    count = np.clip(np.sum(picture.gps_edges[1:] <= change), 1, _REFERENCE_COLUMNS)
    firsts = (band[np.isfinite(band)][:count] for band in picture.log10_rolling_psd.T)
    return np.array([np.median(first) if len(first) else np.nan for first in firsts])


def _trends(found: list[tuple[GroupReader, range]]) -> Json:
    """Of the rows that have the newest bands, thinned so that the newest row stays."""
    newest = found[-1][0]
    found = [(part, rows) for part, rows in found if part.rms_bands == newest.rms_bands]
    stride = -(-sum(len(rows) for _, rows in found) // (4 * _COLUMNS))
    gps, flags, reach, rms = (
        np.concatenate([part.values(name, rows[::-stride][::-1]) for part, rows in found])
        for name in ("gps_start", "flags", "bns_range_mpc", "band_rms")
    )
    is_strain = np.isfinite(reach).any()
    reach[flags & int(Flag.NOT_OBSERVING) != 0] = np.nan
    # A point of NaN breaks the curves at each gap.
    gaps = np.flatnonzero(np.diff(gps) > (stride + 0.5) * newest.duration) + 1
    times = np.insert(gps, gaps, gps[gaps]) + newest.duration / 2
    with np.errstate(divide="ignore"):
        log10_rms = np.log10(np.insert(rms, gaps, np.nan, axis=0))
    return {
        "times": [unix_from_gps(time) for time in times],
        "range_mpc": _plain(np.insert(reach, gaps, np.nan, axis=0).T) if is_strain else None,
        "rms": [
            {"band": f"{low:.4g}-{high:.4g} Hz", "quantiles": _plain(log10_rms[:, :, index].T)}
            for index, (low, high) in enumerate(newest.rms_bands)
        ],
    }
