"""The overview, the past and the suspects, in a real Chromium."""

import re
import time
from dataclasses import replace
from urllib.parse import parse_qs, urlparse

import numpy as np
import pytest
from playwright.sync_api import expect

from streampsd.core.events import Event
from streampsd.core.gpstime import parse_time
from streampsd.settings.analysis import Analysis
from streampsd.store.layout import side_folder
from streampsd.web.status import MonitorStatus, Rejection
from testbed.browser import drag, drawn, point, swipe, trace
from testbed.results import START, change, result
from testbed.sites import write_levels
from testbed.statuses import live_monitor, serving, status_of

pytestmark = pytest.mark.slow

ODD = "pump <img src=x> & %{y} ../µ?#"
STEP = START + 600
PHONE = {"viewport": {"width": 390, "height": 844}, "has_touch": True, "is_mobile": True}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """800 s. The pump and the strain rise at 600 s, and a truck passes the floor at 200 s."""
    store = tmp_path_factory.mktemp("site") / "site.zarr"
    noise = 0.05 * np.random.default_rng(0).standard_normal((4, 200, 3))
    noise[0, 150:, 1] += np.log(3)
    noise[1, 150:, 2] += np.log(9)
    noise[2, 50:60] += np.log(4)
    clicks = [
        Event("strain", "transient", START + n / 4, STEP, {"snr": n + 1}) for n in range(3000)
    ]
    rise = change(STEP, "strain", power_ratio=3.0, f_low=3.0, reverts=None, usual_per_day=0.01)
    truck = change(START + 200, "floor", power_ratio=4.0, reverts=None)
    gone = change(START + 240, "floor", power_ratio=0.25, reverts=truck.id)
    write_levels(store, "strain", noise[0], [rise, *clicks])
    write_levels(store, ODD, noise[1], [change(STEP + 1, ODD, power_ratio=9.0, reverts=None)])
    write_levels(store, "floor", noise[2], [truck, gone])
    write_levels(store, "air", noise[3])
    return store


def span_of(page):
    # The page itself is asked, since `page.url` hears of a new address only later.
    query = parse_qs(urlparse(page.evaluate("location.href")).query)
    return [parse_time(query[key][0]) - START for key in ("start", "end")]


def strip_colours(page, row):
    """The red, green and blue of each lane and column, once they are drawn."""
    canvas = page.locator("#board canvas").nth(row)
    expect(canvas).to_have_attribute("width", "120")
    pixels = canvas.evaluate("c => [...c.getContext('2d').getImageData(0, 0, 120, c.height).data]")
    return np.reshape(pixels, (-1, 120, 4))[..., :3]


def test_the_overview_puts_the_worst_first_and_leads_to_the_suspects(page, site):
    with serving(site) as url:
        page.goto(url)
        expect(page.locator("#loud .name")).to_have_text([ODD, "strain", "floor", "air"])
        expect(page.locator("#state")).to_have_text("2 in alarm")
        expect(page.locator("#loud li").nth(2)).to_contain_text("a factor of 4 (+6.0 dB), now over")
        expect(page.locator("#incidents b")).to_have_text(["2 monitors", "Alarm, over"])
        top, *lower = strip_colours(page, 0)[..., 0] > 200
        assert top[91:].all() and not top[:89].any() and not np.any(lower)
        expect(page.locator(".lanes").first).to_have_text("6-12 Hz3-6 Hz1.5-3 Hz")
        assert not (strip_colours(page, 3)[..., 0] > 200).any()

        page.click("#incidents .card")
        expect(page.locator("#comparison-monitor")).to_have_text(ODD)
        expect(page.locator("#comparison-text")).to_contain_text("a factor of 9")
        page.keyboard.press("Escape")
        expect(page.locator("#incidents .card").first).to_be_focused()
        page.click("#loud li:nth-child(2) .alarm")
        expect(page.locator("#comparison-text")).to_contain_text("about 4 times a year")
        expect(page.locator("#verdict")).to_have_text("1 suspect among 3 other monitors.")
        expect(page.locator("#caveat")).to_contain_text("association, not cause")
        expect(page.locator("#beside .annotation")).to_have_text(
            ["strain, 3-6 Hz", f"{ODD}, 6-12 Hz"]
        )
        assert np.median(trace(page, "beside", "trace 1")["y"][-40:]) == pytest.approx(9.5, abs=0.3)
        page.reload()
        page.click("#suspects a")
        expect(page.locator("#monitor")).to_have_value(ODD)
        expect(page.locator("#last-change")).to_contain_text("Standing alarm")
        expect(page.locator("#wander")).to_contain_text(
            "3-6 Hzpower typically varies by 49% (1.7 dB), on a time scale of 4 min"
        )
        assert trace(page, "spectrum", "Wander sizes")["text"] == ["0.43 dB", "1.7 dB", "0.87 dB"]
        assert page.locator("img").count() == 0

        page.select_option("#monitor", "floor")
        expect(page.locator("#events b")).to_have_text(["return", "change"])
        expect(page.locator("#event-kind")).to_contain_text(re.compile(r"1 change\s*1 return"))
        expect(page.locator("#last-change")).to_contain_text("came back after 40 s")
        expect(page.locator("#last-change")).not_to_have_class("warn")
        page.click("#events .change")
        expect(page.locator("#verdict")).to_contain_text("Nothing else moved")


def test_the_past_is_reached_by_dragging_by_dates_and_by_a_link(page, site):
    with serving(site) as url:
        page.goto(url)
        strip_colours(page, 0)
        box = page.locator(".strip").first.bounding_box()
        drag(page, *((box["x"] + share * box["width"], box["y"] + 5) for share in (0.125, 0.275)))
        expect(page.locator("#state")).to_have_text("1 in alarm")
        assert span_of(page) == pytest.approx([100, 220], abs=3)
        # The alarm began before this span, and ended in it.
        page.fill("#from", "16:56:40")
        page.fill("#to", "1659")
        page.press("#to", "Enter")
        expect(page.locator("#state")).to_have_text("1 alarm, over")
        assert span_of(page) == [218, 358]
        expect(page.locator("#site-largest")).to_contain_text("a factor of 4")
        page.click("#loud .name >> text=floor")
        expect(page.locator("#events b")).to_have_text(["return"])
        expect(page.locator("#state")).to_have_text("1 alarm, over")

        page.fill("#from", f"{START + 160:.0f}")
        page.fill("#to", "2024-05-17 16:58:22")
        page.press("#to", "Enter")
        expect(page.locator("#spectrum-time")).to_contain_text("GPS 1400000316")
        assert drawn(page, "spectrogram", "plot.data[0].z[0].length === 40")
        drag(page, point(page, "spectrogram", 0.25, 0.5), point(page, "spectrogram", 0.75, 0.5))
        assert drawn(page, "spectrogram", "plot.data[0].z[0].length < 23")
        assert span_of(page) == pytest.approx([200, 280], abs=2)
        page.go_back()
        page.reload()
        expect(page.locator("#from")).to_have_value("2024-05-17 16:55:42")
        page.click("#later")
        assert span_of(page) == [240, 400]

        page.fill("#from", "last night")
        page.press("#from", "Enter")
        expect(page.locator("#banner")).to_contain_text("'last night' is neither GPS seconds nor")
        page.click("#now")
        expect(page.locator("#banner")).to_be_hidden()


def test_thousands_of_transients_become_a_density_and_can_be_paged(page, site):
    with serving(site) as url:
        page.goto(f"{url}/?monitor=strain")
        expect(page.locator("#spectrogram .y2tick")).to_have_text(["3,000 transients"])
        assert len(trace(page, "spectrogram", "alarm")["x"]) == 1
        expect(page.locator("#event-pages")).to_contain_text("1 to 50 of 3,001")
        page.locator("#events li").last.scroll_into_view_if_needed()
        page.click("#event-pages >> text=Older")
        expect(page.locator("#events li").first).to_contain_text("SNR 2950")
        expect(page.locator("#events li").first).to_be_in_viewport()
        assert page.evaluate("location.search") == "?monitor=strain&page=1"
        page.fill("#event-words", "snr 299")
        assert page.evaluate("location.search") == "?monitor=strain&words=snr+299"
        expect(page.locator("#events li")).to_have_count(11)
        page.fill("#event-words", "")
        page.select_option("#event-kind", "change")
        expect(page.locator("#events b")).to_have_text(["change"])
        page.go_back()
        expect(page.locator("#event-kind")).to_have_value("")


def test_a_thousand_monitors_show_their_troubles_and_fetch_only_what_is_in_view(page, site):
    status = status_of(site, *(live_monitor(f"x{n}", 1.0) for n in range(997)))
    cause = Rejection("X1:<A>", "rate", "it has no sample_rate", "set rate", 7, time.time())
    status.monitors["cheap"] = MonitorStatus("cheap", "X1:<A>", Analysis(), rejection=cause)
    status.monitors["dead"] = MonitorStatus("dead", "X1:B", Analysis(), error="no memory")
    status.monitors["strain"] = replace(live_monitor("strain", 1.0), warnings=("it runs 2% fast",))
    asked = set()
    page.on("request", lambda r: asked.update(parse_qs(urlparse(r.url).query).get("monitor", ())))
    with serving(status) as url:
        page.goto(url)
        expect(page.locator("#loud .name")).to_have_text(["dead", "strain", "cheap"])
        expect(page.locator("#quiet li")).to_have_count(997)
        expect(page.locator("#site-live")).to_contain_text(
            "998 of 1000failed: 1 · input rejected: 1"
        )
        expect(page.locator("#loud li").nth(1)).to_contain_text("It runs 2% fast")
        (loudest,) = strip_colours(page, 1)[..., 0] > 200
        assert loudest[-20:].all()
        assert 20 < len(asked) < 200
        page.click("#loud >> text=cheap")
        expect(page.locator("#state")).to_have_text("input rejected")
        expect(page.locator("#banner")).to_contain_text(
            "7 messages of X1:<A> rejected: it has no sample_rate. Set rate."
        )


@pytest.mark.parametrize("page", [PHONE], indirect=True, ids=["phone"])
def test_on_a_phone_damage_is_told_and_two_times_are_compared(page, status):
    (log,) = (side_folder(status.store, "h1") / "events").glob("*.jsonl")
    log.write_bytes(b"\0" + log.read_bytes()[1:])
    next((status.store / "h1" / "band_rms").glob("c.*")).write_bytes(b"")
    with serving(status.store) as url:
        page.goto(url)
        expect(page.locator("#banner")).to_contain_text(re.compile("is damaged.*1 more file"))
        expect(page.locator("#events b")).to_have_text(["change", "transient", "gap"])
        expect(page.locator("#spectrogram .hm image")).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        controls = page.locator(":is(button, select, input):visible")
        assert min(controls.evaluate_all("all => all.map((each) => each.offsetHeight)")) >= 44

        page.locator("#spectrogram").scroll_into_view_if_needed()
        swipe(page, point(page, "spectrogram", 0.2, 0.9), point(page, "spectrogram", 0.4, 0.1))
        ranges = []
        for count, share in enumerate((18 / 168, 150 / 168), 1):
            page.locator("#spectrogram").scroll_into_view_if_needed()
            page.touchscreen.tap(*point(page, "spectrogram", share, 0.5))
            shown = f"plot.data.length === {3 * count - 1} && plot.layout.yaxis.range"
            ranges.append(drawn(page, "spectrum", shown))
        first, second = result(4).row, result(37, level=-46 + 0.602).row
        decibels = 10 * (second.log10_psd[1] - first.log10_psd[1])
        np.testing.assert_allclose(trace(page, "spectrum", "Ratio")["y"], decibels, atol=0.015)
        assert ranges[0] == ranges[1]
        assert list(parse_qs(urlparse(page.evaluate("location.href")).query)) == ["at", "versus"]
