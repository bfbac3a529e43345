"""The first screen of a report."""

import re

from streampsd.core.events import Event
from streampsd.products.report.first_screen import first_screen
from streampsd.products.span import span_of
from streampsd.site.monitors import Site, SiteAlarms
from streampsd.web.overview import Overview
from streampsd.web.wire import When
from testbed.results import START, change, results, write


def screen(store, start, end):
    site = Site.open(store)
    spans = {name: span_of(reader, start, end) for name, reader in site.readers.items()}
    return "".join(first_screen(SiteAlarms(site, start, end), spans))


def test_missing_data_count_against_the_duty_and_give_no_plain_all_clear(store):
    quiet = write(store.with_name("quiet.zarr"), results(range(10)))
    assert '"verdict ">No alarm in 40 s.<' in screen(quiet, START, START + 40)
    text = screen(quiet, START, START + 160)
    assert '"verdict over"' in text and "only part of the span (25%)" in text
    assert "median range 100.0 Mpc" in text
    assert re.findall(r'left:([\d.]+)%">([^<]*)', text) == [("36.2", "16:54"), ("73.8", "16:55")]


def test_the_report_and_the_overview_tell_the_largest_first(tmp_path):
    large = change(START + 4, power_ratio=100.0, reverts=None)
    fields = {"f_low": 2.0, "f_high": 4.0, "power_ratio": 2.0, "reverts": None}
    drift = Event("h1", "drift", START + 60, START + 64, fields)
    events = [large, change(START + 20, power_ratio=0.01, reverts=large.id), drift]
    store = write(tmp_path / "psd.zarr", results(range(20)), events)
    text = screen(store, START, START + 80)
    assert "2 alarms in 80 s, 1 still standing at the end." in text
    standing, incidents, drifts, lines = re.findall(r"<h2>.*?</ul>", text)
    assert "has drifted" in standing and "has drifted" in drifts and ": none" in lines
    assert incidents.index("factor of 100") < incidents.index("has drifted")

    site = Overview(store).site(When(), None, 0, by_size=True)
    assert [each["largest"]["id"] for each in site["incidents"]] == [large.id, drift.id]
    (row,) = site["monitors"]
    assert (row["alarm"]["id"], row["larger"]["id"]) == (drift.id, large.id)


def test_a_bad_out_is_refused_before_the_store_is_read(command, tmp_path):
    for out, cause in ((tmp_path / "no" / "a.html", "no folder"), (tmp_path, "it is a folder")):
        code, _, error = command("report", tmp_path / "absent.zarr", "--out", out)
        assert code == 2 and cause in error
