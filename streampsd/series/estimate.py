"""The posterior PSD of one whole, stationary series."""

import warnings
from numbers import Integral, Real
from typing import Any

import numpy as np

from streampsd import engines
from streampsd.arrays import Floats
from streampsd.errors import InputError
from streampsd.inference.protocol import Diagnostics, Engine
from streampsd.inference.sampling import sample
from streampsd.series.autoregression import Autoregression, fit_autoregression
from streampsd.series.cells import Cells
from streampsd.series.input import checked_seed, checked_series
from streampsd.series.posterior import ConvergenceWarning, Posterior

_LEAST_SAMPLES = 16
_LEAKY_RANGE = 1e5
"""Beyond this ratio of highest to lowest power, leakage buries the valleys of a periodogram."""


def estimate(
    x: Any,
    sample_rate: float | None = None,
    engine: str = "logspline",
    seed: int = 0,
    *,
    prewhiten: bool | None = None,
    taper: float = 0.0,
    max_frequencies: int = 4096,
    **options: Any,
) -> Posterior:
    """The posterior of the one-sided PSD of `x`, an array or a gwpy TimeSeries.

    sample_rate: in Hz. By default the TimeSeries's own, or 1.
    prewhiten: divide out an autoregression, let the engine fit what is left, and multiply draws
        of the two. By default on for `logspline`, and for a spectrum that spans over 50 dB.
    taper: the share of the series under the ramps of a Tukey window, from 0 to 1 (Hann).
    max_frequencies: a series with more Fourier frequencies has neighbouring ones averaged.
    options: of the engine.

    Raises InputError for bad input. Warns with ConvergenceWarning if the chain fell short.
    """
    samples, rate = checked_series(x, sample_rate, _LEAST_SAMPLES)
    _check(prewhiten, taper, max_frequencies, options)
    prior = engines.create(engine, **options)
    rng = np.random.default_rng(checked_seed(seed))

    samples = samples - samples.mean()
    scale = np.abs(samples).max()
    samples /= scale
    cells = Cells(samples.size, max_frequencies)
    whitening = _whitening(samples, engine, prewhiten)
    data, level = cells.ordinates(whitening.whiten(samples) if whitening else samples, taper)
    fit = sample(prior, data, rng)

    unit = 2 * scale**2 / rate
    draws = np.exp(fit.log_psd) * (level * unit)
    periodogram = np.where(data.count > 0, data.power * (level * unit), np.nan)
    if whitening:
        periodogram *= cells.mean(whitening.spectrum())
        for draw, spectrum in zip(draws, whitening.draw_spectra(rng, len(draws)), strict=True):
            draw *= cells.mean(spectrum)
    _warn_if_short(engine, prior, fit.diagnostics)
    return Posterior(
        frequencies=cells.cycles_per_sample * rate,
        draws=draws,
        periodogram=periodogram,
        diagnostics=fit.diagnostics,
        engine=engine,
        prewhitening_order=whitening.order if whitening else None,
    )


def _check(prewhiten: Any, taper: Any, max_frequencies: Any, options: dict[str, Any]) -> None:
    if not (prewhiten is None or isinstance(prewhiten, bool | np.bool_)):
        raise InputError(f"prewhiten must be True, False or None, not {prewhiten!r}")
    if not (isinstance(taper, Real) and 0 <= float(taper) <= 1):
        raise InputError(f"taper must be a number from 0 to 1, not {taper!r}")
    if not (isinstance(max_frequencies, Integral) and int(max_frequencies) >= 16):
        raise InputError(
            f"max_frequencies must be a whole number from 16 up, not {max_frequencies!r}"
        )
    if "stream" in options:
        raise InputError("estimate has no option 'stream'; use Monitor for a stream")


def _whitening(samples: Floats, engine: str, wanted: bool | None) -> Autoregression | None:
    """Unless told, the papers' engines get the plain periodogram wherever it can be trusted."""
    if wanted is not None and not wanted:
        return None
    model = fit_autoregression(samples)
    if wanted or engine == "logspline":
        return model
    spectrum = model.spectrum()[1:]
    return model if spectrum.max() > _LEAKY_RANGE * spectrum.min() else None


def _warn_if_short(name: str, engine: Engine, diagnostics: Diagnostics) -> None:
    if not diagnostics.converged:
        warnings.warn(
            f"{name} has not converged after {diagnostics.sweeps} sweeps: least ESS "
            f"{diagnostics.ess:.0f} of {engine.ess:g}, greatest R-hat {diagnostics.rhat:.2f}; "
            "raise max_sweeps or temperatures",
            ConvergenceWarning,
            stacklevel=3,
        )
