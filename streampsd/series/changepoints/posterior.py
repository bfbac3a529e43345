"""The posterior of a whole series' changes, and of the spectra between them."""

from dataclasses import dataclass

import numpy as np

from streampsd.core.arrays import Floats, Ints
from streampsd.series.posterior import Posterior, check_level


@dataclass(frozen=True, eq=False, repr=False)
class Changes:
    """All but `count_probabilities` is given the most probable number of changes."""

    indices: Ints
    """The first sample after each change: its posterior median."""
    count_probabilities: Floats
    """Of no change, of one, of two and so on."""
    place_probabilities: Floats
    """(change, sample)"""
    spectra: tuple[Posterior, ...]
    """One for each stretch, in order."""
    spline_size: int
    """The number of eigenvectors of the optimal smoothing spline."""
    sample_rate: float

    def __repr__(self) -> str:
        chance = self.count_probabilities[self.indices.size]
        return f"<Changes at {self.times.tolist()} s, whose number has probability {chance:.2f}>"

    @property
    def times(self) -> Floats:
        """In seconds from the start."""
        return self.indices / self.sample_rate

    def interval(self, level: float = 0.9) -> tuple[Floats, Floats]:
        """(low, high) of each change's time, in seconds, with equal tails."""
        check_level(level)
        passed = np.cumsum(self.place_probabilities, axis=1)
        low, high = (np.sum(passed < q, axis=1) for q in ((1 - level) / 2, (1 + level) / 2))
        return low / self.sample_rate, high / self.sample_rate

    def spectrogram(
        self, times: int = 512, frequencies: int = 257
    ) -> tuple[Floats, Floats, Floats]:
        """Seconds, hertz and the PSD (time, frequency), averaged in log over the cuts."""
        samples = self.place_probabilities.shape[1]
        at = np.linspace(0, samples - 1, min(times, samples)).round().astype(int)
        grid = np.linspace(0, self.sample_rate / 2, frequencies)
        logs = np.array([np.interp(grid, s.frequencies, np.log(s.median)) for s in self.spectra])
        passed = np.cumsum(self.place_probabilities, axis=1)[:, at]
        return at / self.sample_rate, grid, np.exp(logs[0] + passed.T @ np.diff(logs, axis=0))
