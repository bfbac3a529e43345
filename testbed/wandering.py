"""Simulated noise whose spectrum wanders, with its truth.

A wander is a function of (random generator, segments, nodes) that gives the log power at each.
"""

import numpy as np
from scipy import signal

from streampsd.conditioning.plan import plan_for
from streampsd.demo.simulator import Simulator, detector_floor
from streampsd.settings.analysis import Analysis
from testbed.spectra import windowed_log10_psd


def sensor_floor(frequencies, lines=0):
    """A seismometer's kind of spectrum at 100 Hz: a red slope and a broad hump.

    `lines` is added, in units of the white level.
    """
    hump = 30 / (1 + ((frequencies - 8) / 2) ** 2)
    return 1e-6 * (1 + 50 / (0.25 + frequencies**2) + hump + lines)


def resonant(rate, strength=1):
    """Six resonances of Q 10 to 300, from 0.5 to 100 times the floor."""
    floor, top = (detector_floor, 1600) if rate > 1000 else (sensor_floor, 0.4 * rate)
    modes = [(0.04, 10, 3), (0.09, 30, 100), (0.17, 100, 10), (0.3, 30, 0.5), (0.5, 300, 30)]
    modes += [(0.75, 100, 2)]

    def psd(frequencies):
        peaks = [h / (1 + (2 * q * (frequencies / (at * top) - 1)) ** 2) for at, q, h in modes]
        return floor(frequencies) * (1 + strength * sum(peaks))

    return psd


def gauss_markov(size, memory, tails=None, together=False):
    """`tails` is the degrees of freedom of Student kicks. `together` moves all bands as one."""

    def wander(rng, segments, nodes):
        shape = (segments + 20 * memory, 1 if together else nodes)
        kicks = rng.standard_normal(shape)
        if tails:
            kicks = rng.standard_t(tails, shape) * np.sqrt(1 - 2 / tails)
        keep = np.exp(-1 / memory)
        levels = signal.lfilter([size * np.sqrt(1 - keep**2)], [1, -keep], kicks, axis=0)
        return np.broadcast_to(levels[-segments:], (segments, nodes))

    return wander


def ramps(slope):
    """Each band rises or falls steadily, by about `slope` a segment."""
    return lambda rng, segments, nodes: np.outer(range(segments), rng.normal(0, slope, nodes))


def cycle(size, period):
    """Each band swings with a phase of its own, as by day and night."""

    def wander(rng, segments, nodes):
        return size * np.sin(
            2 * np.pi * (np.arange(segments)[:, None] / period + rng.random(nodes))
        )

    return wander


class Wandering:
    """The log power is straight between nodes that are even in log frequency.

    It holds for a segment and then jumps, or with `smooth` it moves eight times a segment.
    """

    def __init__(self, rate, segments, wander, psd=sensor_floor, seed=0, nodes=9, smooth=False):
        self.plan = plan = plan_for(Analysis(), rate)
        self._psd = psd
        self._levels = wander(np.random.default_rng([seed, 1]), segments, nodes)
        self._nodes = np.linspace(*np.log(plan.frequencies[[0, -1]]), nodes)
        size = plan.segment_samples
        steady = np.pad(Simulator(rate, psd, seed=seed).read((segments + 2) * size), 0)
        # Each piece is filtered with a segment of margin on either side.
        taper = signal.windows.tukey(3 * size, 0.5)
        grid = np.log(np.maximum(np.fft.rfftfreq(3 * size, 1 / rate), 1e-9))
        parts = 8 if smooth else 1
        places = (np.arange(segments * parts) + 0.5) / parts - 0.5
        levels = np.array([np.interp(places, range(segments), each) for each in self._levels.T]).T
        pieces = []
        for index, level in enumerate(levels):
            first, part = divmod(index, parts)
            spectrum = np.fft.rfft(steady[first * size : (first + 3) * size] * taper)
            shaped = np.fft.irfft(spectrum * np.exp(np.interp(grid, self._nodes, level) / 2))
            pieces.append(np.array_split(shaped[size : 2 * size], parts)[part])
        self.samples = np.concatenate(pieces)
        self._levels = levels.reshape(segments, parts, nodes).mean(axis=1)

    @property
    def log10_psd(self):
        """(segment, frequency): the truth, as the window sees it."""
        frequencies = self.plan.frequencies
        moved = [np.interp(np.log(frequencies), self._nodes, level) for level in self._levels]
        return windowed_log10_psd(self._psd, frequencies) + np.array(moved) / np.log(10)
