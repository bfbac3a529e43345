"""Stationary Gaussian series of known spectrum: those of the papers, and some that are no AR."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from streampsd.core.arrays import Floats

_SETTLE = 4000


@dataclass(frozen=True)
class Arma:
    ar: tuple[float, ...] = ()
    ma: tuple[float, ...] = ()

    def psd(self, frequencies: Floats) -> Floats:
        """One-sided, at a sample rate of 1, with innovations of variance 1."""
        z = np.exp(-2j * np.pi * frequencies)
        numerator, denominator = (np.polyval(taps[::-1], z) for taps in self._taps())
        return 2 * np.abs(numerator / denominator) ** 2

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return lfilter(*self._taps(), rng.standard_normal(n + _SETTLE))[_SETTLE:]

    def _taps(self) -> tuple[Floats, Floats]:
        return np.append(1.0, self.ma), np.append(1.0, np.negative(self.ar))


@dataclass(frozen=True)
class Shaped:
    psd: Callable[[Floats], Floats]

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        """A short piece of a long periodic series, so that it leaks as real data do."""
        gain = np.sqrt(self.psd(np.fft.rfftfreq(16 * n)) / 2)
        return np.fft.irfft(np.fft.rfft(rng.standard_normal(16 * n)) * gain)[:n]


PROCESSES: dict[str, Arma | Shaped] = {
    "AR(1)": Arma((0.9,)),
    "AR(2)": Arma((0.9, -0.8)),
    # Wahba's process. Choudhuri et al. print other digits, but their figures fit these.
    "AR(3)": Arma((1.4256, -0.7344, 0.1296)),
    "AR(3), as printed": Arma((1.435, -0.734, 0.129)),
    "AR(4)": Arma((0.9, -0.9, 0.9, -0.9)),
    "AR(12)": Arma((0, 0, 0, 0.9, 0, 0, 0, 0.7, 0, 0, 0, -0.63)),
    "linear": Arma(ma=tuple((-1) ** lag / lag**3 for lag in range(1, 1001))),
    "Percival-Walden": Arma((2.7607, -3.8106, 2.6535, -0.9238)),
    "white": Arma(),
    "MA(2)": Arma(ma=(0.0, 0.8)),
    "ARMA(2, 2)": Arma((1.2, -0.6), (0.9, 0.4)),
    "bump": Shaped(lambda f: 1 + 10 * np.exp(-(((f - 0.2) / 0.02) ** 2) / 2)),
    "power law": Shaped(lambda f: 1 + (f**2 + 0.005**2) ** -0.75 / 10),
}


def series(process: str, n: int, index: int) -> Floats:
    """The same for every engine, so that engines are compared on the same data."""
    rng = np.random.default_rng([zlib.crc32(process.encode()), n, index])
    return PROCESSES[process].draw(n, rng)
