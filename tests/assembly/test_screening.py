"""Clipping, fill values, quiet sensors, and bursts before a gap."""

import numpy as np
import pytest
from scipy import signal

from streampsd.core.samples import Chunk
from testbed.clocks import START, Assembled, Sensor

SIZE = 1024


def noise(count, seed=0):
    return np.random.default_rng(seed).standard_normal(count)


def assembled(x, size=500, **options):
    return Assembled(Sensor(size).messages(x), **options)


def wave(count, period):
    return np.sin(2 * np.pi * np.arange(count) / period) + 0.01 * noise(count)


@pytest.mark.parametrize(
    "x",
    [
        np.clip(1.3 * wave(8 * SIZE, 159.9), -1, 1),
        np.clip(30 * wave(8 * SIZE, 300.3), -1, 1),
        np.clip(np.round(2000 + 2500 * wave(8 * SIZE, 333.3)), 0, 4095),
        np.minimum(wave(8 * SIZE, 700.7), 0.6),
        np.clip(noise(8 * SIZE), -2, 2),
    ],
)
def test_clipping_is_flagged_and_is_no_gap(x):
    made = assembled(x)
    assert made.events == [] and [s.clipped for s in made.segments] == [True] * 8
    assert assembled(x, 7).everything == made.everything


@pytest.mark.parametrize(
    "x",
    [
        np.round(3 * noise(200 * SIZE)),
        np.round(30 * noise(200 * SIZE)),
        np.round(0.3 * noise(200 * SIZE)),
        np.round(20 * wave(200 * SIZE, 77.7)),
        np.tile(np.sin(2 * np.pi * np.arange(32) / 32), 320),
    ],
)
def test_rounding_and_steady_tones_are_not_clipping(x):
    assert not any(s.clipped for s in assembled(x, 5000).segments)


def test_a_sensor_that_stays_on_its_limit_is_stuck():
    x = np.clip(1.3 * wave(8 * SIZE, 160), -1, 1)
    x[2000:4000] = 1
    assert assembled(x).causes == ["stuck"]


def test_a_dropout_below_the_signal_is_not_clipping():
    x = 1000 + 10 * noise(4 * SIZE)
    x[1200:1300] = x[1500:1600] = 0
    assert assembled(x).causes == ["zeros", "zeros"]


@pytest.mark.parametrize(("fill", "dtype"), [(99999, "i4"), (-999.9, "f4"), (0, "f8")])
def test_the_fill_value_is_a_gap(fill, dtype):
    x = (500 + 30 * noise(4 * SIZE)).astype(dtype)
    x[1500] = fill
    made = assembled(x, fill_value=fill)
    assert made.causes == ["fill"] and made.events[0].gps == START + 15 and made.samples.min() > 300
    assert assembled(x).events == []


@pytest.mark.parametrize("sigma", [0.16, 0.18, 0.2, 0.22])
@pytest.mark.parametrize(("offset", "count"), [(0, 1), (9.81, 0.0039)])
def test_a_very_quiet_sensor_has_no_gap_until_it_is_still_for_too_long(sigma, offset, count):
    x = offset + count * np.round(sigma * noise(200 * SIZE))
    assert assembled(x, 5000, restart_every=7).events == []
    x[100 * SIZE :] = offset
    events = assembled(x, 5000).events
    assert 1000 < events[0].gps - START < 1250 and {event.kind for event in events} == {"gap"}


def coloured(kind, count, seed):
    x, t = noise(count, seed), np.arange(count)
    return {
        "white": x,
        "steep": np.cumsum(np.cumsum(x)),
        "tone": x + 1e4 * np.sin(0.31 * t + seed),
        "pure tone": np.sin(0.31 * t + seed),
        "resonant": signal.lfilter([1], [1, -1.9, 0.999], x),
        "counts": np.round(0.2 * x),
        "heavy": np.random.default_rng(seed).laplace(size=count),
    }[kind]


@pytest.mark.parametrize(
    "kind", ["white", "steep", "tone", "pure tone", "resonant", "counts", "heavy"]
)
def test_steady_noise_before_a_gap_is_no_burst(kind):
    x = coloured(kind, 60 * 1900, seed=3)
    x[1899::1900] = np.nan
    assert assembled(x, 5000).causes == ["nan"] * 60


@pytest.mark.parametrize("kind", ["white", "steep", "tone", "resonant"])
@pytest.mark.parametrize("cause", ["nan", "missing", "stuck"])
def test_a_burst_before_a_gap_is_a_transient(kind, cause):
    x = coloured(kind, 6 * SIZE, seed=1)
    t = np.arange(-50, 50)
    x[2450:2550] += 60 * np.exp(-((t / 8) ** 2)) * np.cos(2 * np.pi * 0.2 * t)
    x[2800:3000] = np.nan if cause == "nan" else 0.5
    messages = Sensor().messages(x)
    made = Assembled(messages[:28] + messages[30:] if cause == "missing" else messages)
    assert made.causes == ["transient", cause]
    burst = made.events[0].to_json()
    assert burst["gps"] == pytest.approx(START + 25, abs=0.1)
    assert burst["gps_low"] <= burst["gps"] < burst["gps_high"] <= burst["raised_gps"]
    assert 10 < burst["f_low"] < 20 < burst["f_high"] < 30 and burst["snr"] > 50


def test_a_burst_is_not_raised_while_not_observing_or_below_transient_snr():
    x = noise(3 * SIZE)
    x[1500], x[1800] = 50, np.nan
    assert assembled(x).causes == ["transient", "nan"]
    assert assembled(x, transient_snr=60).causes == ["nan"]
    assert Assembled([Chunk("c", START, 100, x, observing=False)]).causes == ["nan"]
