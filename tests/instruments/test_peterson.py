import numpy as np
import pytest

from streampsd.instruments.peterson import noise_models, outside_models


def test_the_models_are_those_of_obspy():
    theirs = pytest.importorskip("obspy.signal.spectral_estimation")
    for side, (periods, decibels) in enumerate([theirs.get_nlnm(), theirs.get_nhnm()]):
        ours = noise_models(1 / periods[1:-1], "m/s^2")[side]
        np.testing.assert_allclose(ours, decibels[1:-1], atol=0.05)


def test_the_models_follow_the_unit():
    frequencies = np.array([0.02, 20.0])
    low = {unit: noise_models(frequencies, unit)[0] for unit in ("m/s^2", "nm/s")}
    assert low["m/s^2"][0] == -187.5 and np.isnan(low["m/s^2"][1])
    assert low["nm/s"][0] == pytest.approx(-187.5 + 180 - 20 * np.log10(2 * np.pi * 0.02))
    assert noise_models(frequencies, "Pa") is None


def test_each_octave_under_the_models_counts_alike():
    frequencies = np.arange(50, 200_000) / 5000
    level = np.select([frequencies < 0.1, frequencies < 1], [-25.0, -5.0], -14.0)
    assert outside_models(frequencies, level, "m/s^2") == pytest.approx((1 / 3, 1 / 3), abs=0.01)
    assert outside_models(frequencies + 20, level, "m/s^2") is None
