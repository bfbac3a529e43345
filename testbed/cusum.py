"""The usual detector to compare the alarms with: two-sided CUSUM on band powers (Page 1954).

It is given every advantage: the lines' places, and each band's true mean and spread.
"""

import numpy as np
from scipy import signal

from streampsd.demo.simulator import LINES
from testbed.alarms import STRAIN_RATE, simulator

BANDS = ((20, 50), (50, 100), (100, 300), (300, 700), (700, 1600), (20, 1600))
BLOCKS_A_SEGMENT = 8
# In standard deviations of one block. Without the clip, every glitch would be an alarm.
ALLOWANCE, CLIP = 0.5, 3.0


class Cusum:
    def __init__(self, other_lines=()):
        frequencies = np.fft.rfftfreq(STRAIN_RATE, 1 / STRAIN_RATE)
        lines = np.array([*(centre for centre, _ in LINES), *other_lines])
        free = np.abs(frequencies[:, None] - lines).min(axis=1) > 4
        quiet = self._spectra(simulator(STRAIN_RATE, seed=999).read(2048 * STRAIN_RATE))
        inside = [free & (frequencies >= low) & (frequencies < high) for low, high in BANDS]
        self._weights = (np.array(inside) / quiet.mean(axis=0)).T
        logs = np.log(quiet @ self._weights)
        self._mean, self._spread = logs.mean(axis=0), logs.std(axis=0)

    def scores(self, samples):
        """(block, band): the standardised log powers of half-overlapping 1 s blocks."""
        logs = np.log(self._spectra(samples) @ self._weights)
        return np.clip((logs - self._mean) / self._spread, -CLIP, CLIP)

    @staticmethod
    def statistic(scores):
        """The largest of the sums, after each block."""
        walks = np.cumsum(np.hstack([scores, -scores]) - ALLOWANCE, axis=0)
        return (walks - np.minimum(np.minimum.accumulate(walks), 0)).max(axis=1)

    @staticmethod
    def _spectra(samples):
        half = STRAIN_RATE // 2
        return signal.spectrogram(samples, STRAIN_RATE, "hann", 2 * half, half, detrend=False)[2].T
