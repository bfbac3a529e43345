"""The daemon on a simulated site, with a commentary."""

import asyncio
import math
import shlex
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import urlsplit

import numpy as np

from streampsd.config import Config
from streampsd.core.arrays import Floats
from streampsd.core.errors import StreampsdError
from streampsd.core.events import Event
from streampsd.core.gpstime import gps_from_unix
from streampsd.core.rows import Result
from streampsd.daemon import service
from streampsd.demo import SEGMENT_SECONDS
from streampsd.demo.scenario import Scenario
from streampsd.demo.site import (
    BUMP_HZ,
    COUPLED_HZ,
    DRIVER,
    JITTER,
    POWER_RATIO,
    WEAR_DECIBELS,
    WORN_HZ,
    bump_psd,
)
from streampsd.products.budget import view_by
from streampsd.products.text.budget import share_text
from streampsd.products.text.events import detail, label_of
from streampsd.products.text.quantities import band_text, power_ratio_text
from streampsd.products.text.site import verdict_text, witness_text
from streampsd.site.explain import explain
from streampsd.site.monitors import Site
from streampsd.store import layout, reader
from streampsd.web.server import serve_until_stopped
from streampsd.web.status import MonitorStatus, Status

ENGINES = ("logspline", "bspline")

_SEGMENT = float(SEGMENT_SECONDS)
_PUMP = "pump"
# A drift takes hundreds of segments, so the pump's are short. It gets at least this many.
_PUMP_SEGMENTS = 400
_SHOWN_HZ = 150.0
_PROGRESS_LINES = 6
_POLL_SECONDS = 0.25
_MATCH_SECONDS = 4.0


def run(
    duration: float,
    speed: float,
    out: Path | None,
    listen: str,
    say: Callable[[str], None],
    stay: bool,
    is_compiling: Callable[[], bool],
) -> None:
    """With `stay`, the page goes on showing the results after the last sample, until Ctrl-C."""
    with TemporaryDirectory(prefix="streampsd-demo-") as scratch:
        store = out or Path(scratch, "demo.zarr")
        scenario = Scenario(
            gps_start=_free_gps(store), duration=duration, speed=speed, is_compiling=is_compiling
        )
        config = Config.model_validate(
            {
                "store": {"path": store},
                "http": {"listen": listen},
                "daemon": {"journal": Path(scratch, "journal")},
                "feeds": {"demo": scenario},
                "monitors": _monitors(scenario),
            }
        )
        commentary = _Commentary(scenario, say)
        status = service.run(config, commentary.follow)
        commentary.conclude(status)
        if stay and commentary.reached_end(status):
            say("\nThe demo has finished. Its results can still be browsed.")
            asyncio.run(serve_until_stopped(store, config.http.host, commentary.port, (), say))
    kept = f"The store is {out}. Browse it: streampsd serve {shlex.quote(str(out))}"
    say("\n" + (kept if out else "To keep the results and browse them, give --out STORE."))


def _monitors(scenario: Scenario) -> dict[str, dict[str, object]]:
    """The strain has a monitor for each engine, and the first of them a noise budget."""
    detector, witnesses = scenario.sensors
    strain = {"feed": "demo", "channel": detector.channel, "strain": True}
    others = {name: (sensor, _SEGMENT) for name, sensor in witnesses.items()}
    if scenario.pump:
        longest = 2.0 ** math.floor(math.log2(scenario.duration / _PUMP_SEGMENTS))
        others[_PUMP] = scenario.pump, min(longest, _SEGMENT)
    engines = {engine: {**strain, "engine": engine} for engine in ENGINES}
    engines[ENGINES[0]]["witnesses"] = [JITTER, *(each.channel for each in witnesses.values())]
    return engines | {
        name: {"feed": "demo", "channel": each.channel, "unit": each.unit, "segment": segment}
        for name, (each, segment) in others.items()
    }


def _free_gps(store: Path) -> float:
    """Choose the start: now, or later if an earlier demo ran ahead of the clock in this store."""
    extents = Site.open(store).extents if (store / layout.METADATA).exists() else {}
    ends = [end for name, (_, end) in extents.items() if name in ENGINES]
    return math.ceil(max([gps_from_unix(time.time()), *ends]))


class _Commentary:
    def __init__(self, scenario: Scenario, say: Callable[[str], None]) -> None:
        self._scenario = scenario
        self._say = say
        self._found: dict[str, list[Event]] = defaultdict(list)
        self._shown_until: dict[str, float] = {}
        self.port = 0

    async def follow(self, status: Status, url: str) -> None:
        status.is_demo, self.port = True, urlsplit(url).port or 0
        pace = f"{self._scenario.speed:g}x real time" if self._scenario.speed else "full speed"
        self._say(f"Status page: {url}")
        self._say(f"Simulating {self._scenario.duration:g} s of a site at {pace}.")
        self._say(f"Its strain channel is analysed by two engines: {' and '.join(ENGINES)}.")
        self._say(f"Its other sensors are {', '.join(self._scenario.sensors[1])}. Injected:")
        for _, seconds, words in self._injections():
            self._say(f"  {seconds:+7.1f} s  {words}")
        if self._scenario.pump:
            rise = f"{band_text(*WORN_HZ)} rises by {WEAR_DECIBELS:g} dB until the end"
            start = self._scenario.wear.start
            self._say(f"  {start:+7.1f} s  the bearing of a {_PUMP} starts to wear: {rise}")
        self._say(f"  throughout  {JITTER} causes a bump in the strain at {band_text(*BUMP_HZ)}")
        self._say("The very first run compiles the samplers, which takes a moment. Ctrl-C stops.\n")
        while True:
            await self._update(status)
            await asyncio.sleep(_POLL_SECONDS)

    def reached_end(self, status: Status) -> bool:
        """Tell whether all the data were analysed, or the user stopped the demo before that."""
        return status.monitors[ENGINES[0]].segments >= self._scenario.duration // _SEGMENT

    def conclude(self, status: Status) -> None:
        for monitor in status.monitors.values():
            self._tell_events(monitor, self._events(status, monitor.name))
        for monitor in (status.monitors[name] for name in ENGINES):
            self._say(f"\nFound by {monitor.name}, in {monitor.segments} segments:")
            self._compare_events(self._found[monitor.name])
            if monitor.latest is not None:
                self._compare_spectrum(monitor.latest)
        if self._scenario.pump:
            self._say(f"\nFound by {_PUMP}, in {status.monitors[_PUMP].segments} segments:")
            self._compare_wear(self._found[_PUMP])
        self._compare_budget(status)
        if change := next((event for event in self._found[ENGINES[0]] if event.alarm), None):
            explanation = explain(status.store, change, self._scenario.sensors[1])
            self._say(f"\nWhat else moved at the change? {verdict_text(explanation)}")
            for witness in explanation.witnesses:
                words = witness_text(witness)
                self._say(f"  {witness.monitor}{' is a suspect' * witness.suspect}: {words}")

    async def _update(self, status: Status) -> None:
        for monitor in status.monitors.values():
            if monitor.error is not None:
                raise StreampsdError(f"{monitor.name} failed: {monitor.error}")
            self._tell_progress(monitor)
            if monitor.events.total() > len(self._found[monitor.name]):
                events = await asyncio.to_thread(self._events, status, monitor.name)
                self._tell_events(monitor, events)

    def _injections(self) -> list[tuple[str, float, str]]:
        glitch = self._scenario.glitch
        size = f"{band_text(*COUPLED_HZ)} {power_ratio_text(POWER_RATIO)}"
        change = f"the {DRIVER} speeds up, which couples into the strain: {size}"
        return [
            (
                "transient",
                glitch.time,
                f"a glitch of SNR {glitch.snr:g} at {glitch.frequency:g} Hz",
            ),
            ("change", self._scenario.change_seconds, change),
        ]

    def _events(self, status: Status, name: str) -> list[Event]:
        return list(reader.open_monitor(status.store, name).events(self._scenario.gps_start))

    def _tell_events(self, monitor: MonitorStatus, events: list[Event]) -> None:
        found = self._found[monitor.name]
        for event in events:
            if event not in found:
                found.append(event)
                self._line(event.gps, monitor.name, f"{label_of(event).upper()}: {detail(event)}")

    def _tell_progress(self, monitor: MonitorStatus) -> None:
        if monitor.name not in ENGINES or monitor.latest is None or monitor.plan is None:
            return
        row, frequencies = monitor.latest.row, monitor.latest.frequencies
        if row.gps_start < self._shown_until.get(monitor.name, -math.inf):
            return
        if not self._shown_until:
            self._say(f"Analysing {monitor.plan.describe()}")
        self._shown_until[monitor.name] = row.gps_start + self._scenario.duration / _PROGRESS_LINES
        index = np.searchsorted(frequencies, _SHOWN_HZ)
        low, median, high = 10 ** (row.log10_psd[:, index] / 2)
        truth = math.sqrt(self._truth(monitor.latest)[index])
        self._line(
            row.gps_start,
            monitor.name,
            f"ASD at {_SHOWN_HZ:g} Hz {median:.2e} (90%: {low:.2e} to {high:.2e}, true "
            f"{truth:.2e}), range {row.bns_range_mpc[1]:.0f} Mpc",
        )

    def _compare_events(self, found: list[Event]) -> None:
        start, others = self._scenario.gps_start, list(found)
        for kind, seconds, _ in self._injections():
            near = [
                event
                for event in others
                if event.kind == kind and abs(event.gps - start - seconds) <= _MATCH_SECONDS
            ]
            words = f"at {near[0].gps - start:+.1f} s: {detail(near[0])}" if near else "not found"
            self._say(f"  {kind} injected at {seconds:+.1f} s, {words}")
            others = [event for event in others if event not in near[:1]]
        for event in others:
            self._say(
                f"  {event.kind} not injected, at {event.gps - start:+.1f} s: {detail(event)}"
            )

    def _compare_wear(self, found: list[Event]) -> None:
        drift = next((event for event in found if event.kind == "drift"), None)
        start, words = self._scenario.gps_start, "not found"
        if drift:
            words = f"raised at {drift.raised_gps - start:+.1f} s: {detail(drift)}"
        self._say(f"  drift injected from {self._scenario.wear.start:+.1f} s, {words}")

    def _compare_budget(self, status: Status) -> None:
        view = view_by(status.store, ENGINES[0], math.inf)
        if view is None or view.row.gps_end <= self._scenario.gps_start:
            return
        view = view.in_band(*BUMP_HZ)
        hertz = np.linspace(*view.band, 256)
        truth = bump_psd(hertz).sum() / self._scenario.sensors[0].psd(hertz, 0, _SEGMENT).sum()
        self._say(f"\nWhat causes the bump? {view.headline}")
        for each in view.witnesses:
            true = f" (true {share_text(truth)})" * (each.witness == JITTER)
            verdict = "significant" if each.significant else "not significant"
            self._say(f"  {each.witness} explains {share_text(each.share)}{true}: {verdict}")

    def _compare_spectrum(self, latest: Result) -> None:
        error = np.median(np.abs(10 ** latest.row.log10_rolling_psd[1] / self._truth(latest) - 1))
        decibels = 10 * math.log10(1 + error)
        self._say(
            f"  median error of the last rolling PSD: {error:.1%} in power ({decibels:.2f} dB)"
        )

    def _truth(self, result: Result) -> Floats:
        seconds = result.row.gps_start - self._scenario.gps_start
        return self._scenario.sensors[0].psd(result.frequencies, seconds, seconds + _SEGMENT)

    def _line(self, gps: float, name: str, words: str) -> None:
        self._say(f"  {gps - self._scenario.gps_start:+7.1f} s  {name:<12}  {words}")
