import json

import numpy as np
import pytest

from testbed.alarms import Watcher, standing

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("rate", "settings"),
    [
        (1, {}),
        (100, {"segment": 0.64}),
        (100, {"segment": 3.33, "fmax": 50}),
        (100, {"fmin": 10, "fmax": 11.6}),
        (1000, {"false_alarms_per_day": 1e9, "least_change": 1}),
        (44100, {"segment": 0.5}),
    ],
)
def test_any_plan_sees_a_large_step(rate, settings):
    watcher = Watcher(rate, **settings)
    samples = np.random.default_rng(0).standard_normal(24 * watcher.plan.segment_samples)
    samples[len(samples) // 2 :] *= 100
    events = watcher.push(samples)
    json.dumps([event.to_json() for event in events], allow_nan=False)
    rises = [each for each in standing(events, "change") if each.details["power_ratio"] > 100]
    assert [each.gps / watcher.plan.duration for each in rises] == pytest.approx([12], abs=0.5)


def test_a_burst_of_any_size_has_a_finite_snr():
    samples = 1e-100 * np.random.default_rng(0).standard_normal(8 * 1024)
    samples[4200:5000] += 1e90 * np.sin(np.arange(800))
    events = Watcher(100).push(samples)
    json.dumps([event.to_json() for event in events], allow_nan=False)
    assert "transient" in {event.kind for event in events}


@pytest.mark.parametrize(
    "noiseless", [np.zeros_like, np.sin, lambda t: t, lambda t: 1.0 * (t % 700 == 0)]
)
@pytest.mark.parametrize("first", [0, 8])
def test_noiseless_stretches_break_nothing(noiseless, first):
    samples = np.random.default_rng(0).standard_normal(24 * 1024)
    samples[first * 1024 :][: 8 * 1024] = noiseless(np.arange(8.0 * 1024))
    watcher = Watcher(100)
    events = watcher.push(samples)
    json.dumps([event.to_json() for event in events], allow_nan=False)
    last = standing(events, "change")[-1]
    assert last.gps / 10.24 == pytest.approx(first + 8, abs=1)
