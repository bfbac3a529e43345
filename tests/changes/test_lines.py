"""Times are in segments and frequencies in shares of the band, for strain and a slow sensor."""

import numpy as np
import pytest

from streampsd.demo.simulator import Step
from testbed.alarms import SLOW_RATE, STRAIN_RATE, Scene, standing
from testbed.spectra import monitor_rows

pytestmark = pytest.mark.parametrize("rate", [STRAIN_RATE, SLOW_RATE])


def told(scene, tones):
    """What happened, when, and how many bins from 0.45 of the band."""
    events = scene.events(scene.samples + tones)
    assert standing(events, "change") == []
    return [
        (
            event.details["what"],
            pytest.approx(event.gps / scene.duration, abs=1),
            round((event.details["frequency"] - 0.45 * scene.top) * scene.duration),
        )
        for event in standing(events, "line")
    ]


@pytest.mark.parametrize("contrast", [40, 1e3, 1e6])
def test_a_line_appears_vanishes_and_comes_back(rate, contrast):
    scene = Scene(rate, 44)
    on = ((scene.times > 8.4) & (scene.times < 20.7)) | (scene.times > 33)
    expected = [("appeared", 8.4, 0), ("vanished", 20.7, 0), ("appeared", 33, 0)]
    assert told(scene, scene.tone(0.45, contrast) * on) == expected


def test_a_line_is_found_in_a_short_file(rate):
    scene = Scene(rate, 8)
    assert told(scene, scene.tone(0.45, 100) * (scene.times > 4)) == [("appeared", 4, 0)]


def test_a_line_moves_a_little(rate):
    scene = Scene(rate, 18)
    assert told(scene, scene.tone(0.45, 1000, 5 * (scene.times > 9.5))) == [("moved", 9.5, 5)]


def test_a_line_that_moves_far_vanishes_and_appears(rate):
    scene = Scene(rate, 18)
    found = told(scene, scene.tone(0.45, 1000, -40 * (scene.times > 9.5)))
    assert sorted(found, key=lambda each: each[0]) == [("appeared", 9.5, -40), ("vanished", 9.5, 0)]


@pytest.mark.parametrize(("bins", "segments"), [(1, 50), (4, 32), (12, 19)])
def test_a_wandering_line_raises_nothing(rate, bins, segments):
    scene = Scene(rate, 70)
    assert (
        told(scene, scene.tone(0.45, 3000, bins * np.sin(2 * np.pi * scene.times / segments))) == []
    )


def test_a_breathing_line_raises_nothing(rate):
    scene = Scene(rate, 60)
    assert (
        scene.events(scene.samples + scene.tone(0.45, 1e4) * (1 + 0.8 * np.sin(scene.times / 2)))
        == []
    )


@pytest.mark.parametrize("ratio", [1e3, 1e-3])
def test_a_floor_that_buries_or_uncovers_a_line_is_only_a_change(rate, ratio):
    scene = Scene(rate, 20, steps=[Step(9.5, ratio)])
    events = scene.events(scene.samples + scene.tone(0.45, 100 if ratio > 1 else 0.1))
    assert len(standing(events, "change")) == 1
    assert standing(events, "line") == []


def test_the_rolling_psd_forgets_a_line_that_vanished(rate):
    scene = Scene(rate, 16)
    rows = monitor_rows(scene.samples + scene.tone(0.45, 1e4) * (scene.times < 9.5), rate)
    index = np.searchsorted(scene.watcher.plan.frequencies, 0.45 * scene.top)
    excess = [
        row.log10_rolling_psd[1, index] - row.log10_rolling_psd[1, index + 15] for row in rows
    ]
    assert excess[8] > 3
    assert excess[-1] < 0.7
