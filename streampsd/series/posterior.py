"""Draws of a PSD, and their summaries."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.core.errors import InputError, StreampsdError
from streampsd.inference.protocol import Diagnostics
from streampsd.series.peaks import Peak, posterior_peaks


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Spectra are one-sided, in the input's units squared per hertz."""

    frequencies: Floats
    """In Hz, from zero to the Nyquist frequency."""
    draws: Floats
    """(draw, frequency)"""
    periodogram: Floats
    """What the engine was fitted to. NaN at zero and at the Nyquist frequency."""
    diagnostics: Diagnostics
    engine: str
    prewhitened: float
    """The share of the posterior that comes from the prewhitened series, from 0 to 1."""

    def __repr__(self) -> str:
        draws, frequencies = self.draws.shape
        return (
            f"<Posterior by {self.engine}: {draws} draws at {frequencies} frequencies, "
            f"ESS {self.diagnostics.ess:.0f}, R-hat {self.diagnostics.rhat:.2f}>"
        )

    @cached_property
    def median(self) -> Floats:
        return np.median(self.draws, axis=0)

    def interval(self, level: float = 0.9) -> tuple[Floats, Floats]:
        """(low, high): at each frequency by itself, with equal tails."""
        check_level(level)
        low, high = np.quantile(self.draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return low, high

    def uniform_band(self, level: float = 0.9, *, log: bool = False) -> tuple[Floats, Floats]:
        """(low, high): holds the whole curve in the share `level` of the draws.

        It is the median give or take a multiple of the median absolute deviation (Maturana-Russel
        and Meyer), cut off at zero. With `log`, that of the log PSD, which stays above zero.
        """
        check_level(level)
        draws = np.log(self.draws) if log else self.draws
        centre = np.median(draws, axis=0)
        deviations = np.abs(draws - centre)
        spread = np.median(deviations, axis=0)
        np.divide(deviations, spread, out=deviations, where=spread > 0)
        reach = spread * np.quantile(deviations.max(axis=1, where=spread > 0, initial=0), level)
        if log:
            return np.exp(centre - reach), np.exp(centre + reach)
        return np.maximum(centre - reach, 0), centre + reach

    def peaks(self, prominence: float = 2.0, level: float = 0.9) -> list[Peak]:
        """Where the median stands `prominence` times above its surroundings, highest first."""
        check_level(level)
        if not (isinstance(prominence, Real) and prominence >= 1):
            raise InputError(f"prominence is a ratio of powers, from 1 up, not {prominence!r}")
        return posterior_peaks(self.frequencies, self.median, self.draws, prominence, level)

    def to_arviz(self) -> Any:
        """An InferenceData with one chain of the variable `psd`, along `frequency`."""
        try:
            import arviz
        except ImportError:
            raise StreampsdError("to_arviz needs ArviZ: pip install 'streampsd[arviz]'") from None
        return arviz.from_dict(
            posterior={"psd": self.draws[None]},
            coords={"frequency": self.frequencies},
            dims={"psd": ["frequency"]},
        )


def check_level(level: Any) -> None:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise InputError(f"the level must lie between 0 and 1, such as 0.9, not {level!r}")
