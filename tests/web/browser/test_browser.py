"""The status page in a real Chromium."""

import re
import time
from contextlib import ExitStack
from dataclasses import replace
from urllib.parse import urlencode

import numpy as np
import pytest
from playwright.sync_api import expect

from streampsd.settings.analysis import Analysis
from streampsd.store.baseline import pin_baseline
from streampsd.store.reader import open_monitor
from streampsd.web.status import MonitorStatus
from testbed import results
from testbed.browser import click_mark, drawn, point, trace
from testbed.programs import free_port
from testbed.results import START
from testbed.statuses import live_monitor, serving

pytestmark = pytest.mark.slow


def test_it_shows_the_spectrum_the_history_and_a_change(page, status):
    with serving(status) as url:
        page.goto(url)
        expect(page.locator("#state")).to_have_text("live, 1 alarm standing")
        expect(page.locator("#range")).to_contain_text("100.0 Mpc99.0 to 101.0 (90%)")
        latest = status.monitors["h1"].latest
        median = 10 ** (latest.row.log10_rolling_psd[1] / 2)
        np.testing.assert_allclose(trace(page, "spectrum", "Rolling")["y"], median, rtol=0.002)
        assert trace(page, "spectrum", "Periodogram")["x"] == latest.frequencies.tolist()
        assert trace(page, "spectrum", "90% credible band")["fill"] == "toself"
        assert (
            drawn(page, "spectrum", "plot.layout.xaxis.type + plot.layout.yaxis.type") == "loglog"
        )
        expect(page.locator("#spectrum .ytitle")).to_have_text("ASD (strain / √Hz)")
        assert trace(page, "trend", "Range")["y"][-1] == 100
        assert trace(page, "spectrogram", "alarm")["x"] == ["2024-05-17 16:54:22.500"]
        expect(page.locator("#spectrogram .hm image")).to_be_visible()
        expect(page.locator("#events b")).to_have_text(["change", "transient", "gap", "transient"])
        expect(page.locator("#spectrum")).to_have_css("filter", "none")

        page.click("#events .change")
        expect(page.locator("#comparison-title")).to_have_text("change at 2024-05-17 16:54:22 UTC")
        before, after = (np.array(trace(page, "around", side)["y"]) for side in ("Before", "After"))
        np.testing.assert_allclose(after / before, 2, rtol=0.02)
        expect(page.locator("#comparison-monitor")).to_have_text("h1")
        results.write(status.store, [], [results.gap(START + 150)])
        expect(page.locator("#events b")).to_have_count(5)
        page.keyboard.press("Escape")
        expect(page.locator("#events .change")).to_be_focused()
        results.write(status.store, [], [results.gap(START + 154)])
        expect(page.locator("#events b")).to_have_count(6)
        expect(page.locator("#events .change")).to_be_focused()
        click_mark(page, "spectrogram", 3)
        expect(page.locator("#comparison-title")).to_contain_text("transient at")
        page.click("text=Close")

        pin_baseline(status.store, "h1", open_monitor(status.store).latest())
        expect(page.locator("#reference")).to_have_value("baseline")
        assert trace(page, "spectrum", "Pinned baseline")
        assert drawn(page, "spectrogram", "plot.data[0].z[0][0] < -5")


def test_a_zoom_outlasts_new_data(page, status):
    with serving(status) as url:
        page.goto(url)
        whole = drawn(page, "spectrum", "plot.layout.xaxis.range")
        expect(page.locator("#spectrogram .hm image")).to_be_visible()
        page.mouse.move(*point(page, "spectrum", 0.5, 0.1))
        page.mouse.down()
        page.mouse.move(*point(page, "spectrum", 0.6, 0.7), steps=4)
        page.mouse.up()
        expect(page.locator(".reset:visible")).to_have_count(1)
        zoomed = drawn(page, "spectrum", "plot.layout.xaxis.range")
        assert np.diff(zoomed) / np.diff(whole) == pytest.approx(0.1, abs=0.01)

        monitor = status.monitors["h1"]
        monitor.latest = results.result(42)
        results.write(status.store, [monitor.latest])
        monitor.finished_unix += 4
        expect(page.locator("#spectrum-time")).to_contain_text("GPS 1400000168")
        assert drawn(page, "spectrogram", "plot.data[0].z[0].length === 42")
        assert drawn(page, "spectrum", "plot.layout.xaxis.range") == zoomed
        expect(page.locator("#spectrum .xtick").nth(2)).to_be_attached()
        page.click(".reset:visible")
        assert drawn(page, "spectrum", f"String(plot.layout.xaxis.range) === String({whole})")


def test_it_says_when_data_have_not_come_or_stop_or_the_daemon_is_gone(page, status):
    live, port = status.monitors.pop("h1"), free_port()
    banner, state = page.locator("#banner"), page.locator("#state")
    with ExitStack() as running:
        page.goto(running.enter_context(serving(status, port)))
        expect(banner).to_have_text("No channel has been seen yet.")
        status.monitors["h1"] = MonitorStatus("h1", live.channel, live.settings)
        status.feeds_ready["site"] = False
        expect(banner).to_have_text("Waiting for the first samples. Feed site is not subscribed.")
        status.monitors["h1"], status.feeds_ready["site"] = live, True
        expect(banner).to_be_hidden()

        then = time.time() - 600
        status.monitors["h1"] = replace(live, received_unix=then, finished_unix=then)
        expect(state).to_have_text("data stopped")
        expect(banner).to_contain_text(re.compile(r"Data stopped at .* UTC, 1\d min ago"))
        expect(page.locator("#range")).not_to_contain_text("Mpc")
        expect(page.locator("#spectrum")).to_have_css("filter", "grayscale(1)")

        status.monitors["h1"] = live
        expect(state).to_have_text("live, 1 alarm standing")
        running.close()
        expect(state).to_have_text("no connection")
        expect(page.locator("#range")).not_to_contain_text("Mpc")
        status.is_demo = True
        running.enter_context(serving(status, port))
        expect(page.locator("#range")).to_contain_text("100.0 Mpc")
        running.close()
        expect(state).to_have_text("demo finished")


def test_a_slow_sensor_among_hundreds_keeps_its_odd_names_as_text(page, status):
    name, unit = "pier <b>2</b> & ../µ?#", "<i>m</i>/s"
    settings = Analysis(unit=unit)
    rows = results.results(range(5), rate=1.0, settings=settings, level=-12)
    results.write(status.store, rows, name=name, settings=settings)
    slow = live_monitor(name, 1.0, age_seconds=900, unit=unit)
    status.monitors[name] = replace(slow, latest=rows[-1])
    for index in range(300):
        status.monitors[f"x{index}"] = MonitorStatus(f"x{index}", "X1:AUX", settings)
    with serving(status) as url:
        page.goto(url)
        expect(page.locator("#others")).to_have_text("2 of 302 live")
        page.fill("#filter", "PIER")
        expect(page.locator("#monitor option")).to_have_text(["All monitors", name])
        page.select_option("#monitor", name)
        expect(page.locator("#spectrum .ytitle")).to_have_text(f"ASD (({unit}) / √Hz)")
        expect(page.locator("#trend .ytitle")).to_have_text(f"RMS ({unit})")
        expect(page.locator("#about")).to_contain_text(f"X1:{name.upper()}")
        expect(page.locator("#span option:checked")).to_have_text("last 43 h")
        expect(page.locator("#segment")).to_contain_text(re.compile(r"1\d min ago"))
        expect(page.locator("#range")).to_be_hidden()
        expect(page.locator("#events li")).to_have_count(0)
        assert page.url == f"{url}/?{urlencode({'filter': 'PIER', 'monitor': name})}"

        page.fill("#filter", "x29")
        page.select_option("#monitor", "x299")
        expect(page.locator("#state")).to_have_text("no data yet")
        expect(page.locator(".plot svg")).to_have_count(0)
