"""The lines on the status page, in a real Chromium."""

import numpy as np
import pytest
from playwright.sync_api import expect

from testbed.browser import click_mark, drawn, trace
from testbed.results import START
from testbed.statuses import live_monitor, serving, status_of
from testbed.stored_lines import restarted_store

pytestmark = pytest.mark.slow


def test_lines_are_marked_and_a_chosen_one_has_only_its_own_history(page, tmp_path):
    status = status_of(restarted_store(tmp_path / "psd.zarr"), live_monitor("h1", 32))
    with serving(status) as url:
        page.goto(f"{url}/?start={START}&end={START + 320}")
        expect(page.locator("#line-title")).to_have_text("Line 2 (mains) at 5.0000 Hz")
        assert trace(page, "spectrum", "Lines")["x"] == [5, 3]
        assert trace(page, "line-history", "Frequency")["y"] == [None] * 70 + [5] * 10

        page.fill("#to", str(START + 280))
        page.press("#to", "Enter")
        assert drawn(page, "line-history", "plot.data[1].y[0] === 5")
        page.go_back()
        assert drawn(page, "spectrum", "String(plot.data.at(-1).x) === '5,3'")
        click_mark(page, "spectrum", 1)
        expect(page.locator("#line-title")).to_have_text("Line 1 at 3.0000 Hz")
        assert trace(page, "line-history", "Frequency")["y"] == [None] * 70 + [3] * 10

        page.fill("#to", str(START + 280))
        page.press("#to", "Enter")
        expect(page.locator("#line-note")).to_contain_text("not listed")
        page.click("#lines >> text=mains")
        assert drawn(page, "line-history", "plot.data[1].y[0] === 5")
        rising = trace(page, "line-history", "Frequency")["y"]
        np.testing.assert_allclose(rising, 5 + 0.001 * np.arange(70))
