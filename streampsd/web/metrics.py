"""Prometheus metrics, read from the daemon's state at scrape time so that none goes stale."""

import math
import shutil
from collections.abc import Iterator
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest

from streampsd import __version__
from streampsd.arrays import Floats
from streampsd.conditioning.plan import plan_for
from streampsd.errors import InputError
from streampsd.events import KINDS
from streampsd.gpstime import unix_from_gps
from streampsd.rows import Flag, Row
from streampsd.status import MonitorStatus, Status
from streampsd.store.baseline import read_baseline
from streampsd.store.spectrum import Spectrum
from streampsd.web.bands import LogBands, median_on
from streampsd.web.freshness import STATES, state_of

PREFIX = "streampsd_"
BOUNDS = ("low", "median", "high")
_BANDS = 64

# A name that ends in _total is a counter; the others are gauges.
HELP = {
    "build_info": "The package version, as a label.",
    "start_timestamp_seconds": "When the daemon started.",
    "ready": "1 while the feeds are subscribed and the store is writable.",
    "feed_ready": "1 while the feed is subscribed.",
    "rejected_messages_total": "Messages that were skipped.",
    "store_writable": "1 while the store and the journal can be written.",
    "disk_free_bytes": "Room left on the store's file system.",
    "disk_size_bytes": "Size of the store's file system.",
    "journal_bytes": "Size of the journal.",
    "worker_restarts_total": "Times that dead workers were replaced.",
    "monitor_info": "The monitor's channel, engine and unit, as labels.",
    "monitor_state": "1 for the state that the monitor is in, 0 for the others.",
    "segments_total": "Segments analysed.",
    "unconverged_segments_total": "Segments whose sampler missed its target.",
    "changes_total": "Changes raised.",
    "events_total": "Events raised.",
    "step_cpu_seconds_total": "CPU time spent on analysing segments.",
    "backlog_seconds": "Data in the journal that wait for a worker.",
    "last_segment_timestamp_seconds": "When the newest segment was analysed; 0 before the first.",
    "last_samples_timestamp_seconds": "When samples last arrived; 0 before the first.",
    "segment_duration_seconds": "Length of a segment.",
    "lag_seconds": "The clock minus the time stamp at the end of the newest segment.",
    "last_change_timestamp_seconds": "When the newest change happened, by the data's time stamps.",
    "last_change_power_ratio": "Power after over power before the newest change, in its band.",
    "baseline_pinned": "1 if a baseline is pinned and can be read.",
    "observing": "0 while the monitor's gate says that the instrument is not observing.",
    "effective_sample_size": "Least effective sample size of the newest segment posterior.",
    "rhat": "Split R-hat of the newest segment posterior.",
    "swap_acceptance_ratio": "Least share of swaps accepted between neighbouring temperatures.",
    "pool_segments": "Segments in the rolling posterior.",
    "change_probability": "Posterior probability of a change in the recent window.",
    "asd": "Rolling amplitude spectral density in a log band, in input units per root hertz.",
    "segment_asd": "Median amplitude spectral density of the newest segment in a log band.",
    "baseline_ratio": "Rolling PSD over the pinned baseline, as the geometric mean in a log band.",
    "band_rms": "RMS of the newest segment in a band, in input units.",
    "bns_range_mpc": "Binary-neutron-star range of the rolling posterior, in megaparsecs.",
}

Reading = tuple[str, dict[str, str], float]
"""A key of HELP, labels, and a value."""


def exposition(status: Status, now_unix: float) -> bytes:
    """The text of one scrape. It touches the disk, so it belongs in a thread."""
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_Collector(status, now_unix))
    return generate_latest(registry)


@dataclass(eq=False)
class _Collector:
    status: Status
    now_unix: float

    def collect(self) -> Iterator[Metric]:
        families = {name: _family(name) for name in HELP}
        for name, labels, value in self._readings():
            if math.isfinite(value):
                families[name].add_sample(PREFIX + name, labels, value)
        yield from families.values()

    def _readings(self) -> Iterator[Reading]:
        yield from _service(self.status)
        yield from _disk(self.status)
        for monitor in self.status.monitors.values():
            for name, labels, value in self._monitor(monitor):
                yield name, {"monitor": monitor.name, **labels}, value

    def _monitor(self, monitor: MonitorStatus) -> Iterator[Reading]:
        state = state_of(monitor, self.now_unix)
        for each in STATES:
            yield "monitor_state", {"state": each}, each == state
        yield from _progress(monitor, self.now_unix)
        baseline = self._baseline(monitor)
        yield "baseline_pinned", {}, baseline is not None
        if state == "live" and (latest := monitor.latest) is not None:
            plan = plan_for(monitor.settings, latest.sample_rate)
            yield from _diagnostics(latest.row)
            yield from _derived(latest.row, plan.rms_bands)
            yield from _spectrum(latest.row, latest.frequencies, baseline)

    def _baseline(self, monitor: MonitorStatus) -> Spectrum | None:
        """One damaged file must not cost the whole scrape. The status page names it."""
        try:
            return read_baseline(self.status.store, monitor.name)
        except (InputError, OSError):
            return None


def _family(name: str) -> Metric:
    kind = "counter" if name.endswith("_total") else "gauge"
    return Metric(PREFIX + name.removesuffix("_total"), HELP[name], kind)


def _service(status: Status) -> Iterator[Reading]:
    yield "build_info", {"version": __version__}, 1
    yield "start_timestamp_seconds", {}, status.started_unix
    yield "ready", {}, status.ready
    yield "store_writable", {}, status.store_error is None
    yield "journal_bytes", {}, status.journal_bytes
    yield "worker_restarts_total", {}, status.worker_restarts
    for feed, ready in status.feeds_ready.items():
        yield "feed_ready", {"feed": feed}, ready
    for reason, count in status.rejected.items():
        yield "rejected_messages_total", {"reason": reason}, count


def _disk(status: Status) -> Iterator[Reading]:
    # The store's own folder may not be there before the first row.
    for folder in (status.store, *status.store.absolute().parents):
        try:
            usage = shutil.disk_usage(folder)
        except OSError:
            continue
        yield "disk_free_bytes", {}, usage.free
        yield "disk_size_bytes", {}, usage.total
        return


def _progress(monitor: MonitorStatus, now_unix: float) -> Iterator[Reading]:
    settings = monitor.settings
    about = {"channel": monitor.channel, "engine": settings.engine, "unit": settings.unit}
    yield "monitor_info", about, 1
    yield "segments_total", {}, monitor.segments
    yield "unconverged_segments_total", {}, monitor.unconverged
    yield "changes_total", {}, monitor.events["change"]
    for kind in KINDS:
        yield "events_total", {"kind": kind}, monitor.events[kind]
    yield "step_cpu_seconds_total", {}, monitor.step_seconds
    yield "backlog_seconds", {}, monitor.backlog_seconds
    yield "last_segment_timestamp_seconds", {}, monitor.finished_unix or 0
    yield "last_samples_timestamp_seconds", {}, monitor.received_unix or 0
    if monitor.plan is not None:
        yield "segment_duration_seconds", {}, monitor.plan.duration
        if monitor.latest is not None:
            end = unix_from_gps(monitor.latest.row.gps_start + monitor.plan.duration)
            yield "lag_seconds", {}, now_unix - end
    if (change := monitor.last_change) is not None:
        yield "last_change_timestamp_seconds", {}, unix_from_gps(change.gps)
        yield "last_change_power_ratio", {}, change.details["power_ratio"]


def _diagnostics(row: Row) -> Iterator[Reading]:
    yield "observing", {}, not row.flags & Flag.NOT_OBSERVING
    yield "effective_sample_size", {}, row.ess
    yield "rhat", {}, row.rhat
    yield "swap_acceptance_ratio", {}, row.swap_rate
    yield "pool_segments", {}, row.pool_segments
    yield "change_probability", {}, row.change_probability


def _derived(row: Row, rms_bands: tuple[tuple[float, float], ...]) -> Iterator[Reading]:
    names = [f"{low:g}-{high:g}" for low, high in rms_bands]
    for bound, reach, rms in zip(BOUNDS, row.bns_range_mpc, row.band_rms, strict=True):
        yield "bns_range_mpc", {"bound": bound}, reach
        for band, value in dict(zip(names, rms, strict=True)).items():
            yield "band_rms", {"band": band, "bound": bound}, value


def _spectrum(row: Row, frequencies: Floats, baseline: Spectrum | None) -> Iterator[Reading]:
    bands = LogBands.over(frequencies, _BANDS)
    curves = [
        ("asd", {"bound": bound}, asd)
        for bound, asd in zip(BOUNDS, bands.asd(row.log10_rolling_psd), strict=True)
    ]
    curves.append(("segment_asd", {}, bands.asd(row.log10_psd[1])))
    if baseline is not None:
        # The mean of logs, so that one breathing line does not speak for its whole band.
        ratio = 10 ** bands.mean(row.log10_rolling_psd[1] - median_on(baseline, frequencies))
        curves.append(("baseline_ratio", {}, ratio))
    centres = _distinct_labels(bands.centres)
    for name, labels, values in curves:
        for centre, value in zip(centres, values.tolist(), strict=True):
            yield name, {"frequency": centre, **labels}, value


def _distinct_labels(hertz: Floats) -> list[str]:
    """With four digits, or as many as a narrow band needs to tell its parts apart."""
    for digits in range(4, 18):
        labels = [str(float(f"{value:.{digits}g}")).removesuffix(".0") for value in hertz]
        if len(set(labels)) == len(labels):
            break
    return labels
