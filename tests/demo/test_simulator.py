import numpy as np
import pytest
from scipy.signal import welch

from streampsd.demo.simulator import Glitch, Simulator, Step, detector_floor


def test_samples_do_not_depend_on_how_they_are_read():
    whole = Simulator(256, seed=4).read(20000)
    other = Simulator(256, seed=4)
    assert np.array_equal(whole, np.concatenate([other.read(n) for n in (1, 9000, 0, 10999)]))


def test_the_spectrum_is_the_stated_one_on_both_sides_of_a_step():
    simulator = Simulator(1024, detector_floor, steps=[Step(100.0, 4.0, 100, 200)])
    for time, samples in zip((0, 150), simulator.read(200 * 1024).reshape(2, -1), strict=True):
        frequencies, power = welch(samples, 1024, nperseg=4096)
        ratio = power / simulator.psd(frequencies, time)
        for low in (20, 110, 300):
            band = (frequencies > low) & (frequencies < low + 80)
            assert ratio[band].mean() == pytest.approx(1, abs=0.05)


def test_a_glitch_has_its_signal_to_noise_ratio():
    noise = Simulator(1024, np.ones_like).read(8192)
    burst = Simulator(1024, np.ones_like, glitches=[Glitch(3.0, 25.0)]).read(8192) - noise
    assert np.sqrt(burst @ burst / (1024 / 2)) == pytest.approx(25, rel=1e-3)
    assert np.abs(burst).argmax() / 1024 == pytest.approx(3, abs=0.01)
