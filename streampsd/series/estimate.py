"""The posterior PSD of one whole, stationary series."""

import warnings
from numbers import Integral, Real
from typing import Any

import numpy as np

from streampsd import engines
from streampsd.errors import InputError
from streampsd.inference.protocol import Diagnostics, Engine
from streampsd.inference.sampling import sample
from streampsd.series.cells import Cells
from streampsd.series.input import checked_seed, checked_series
from streampsd.series.posterior import ConvergenceWarning, Posterior
from streampsd.series.views import weighed_views

_LEAST_SAMPLES = 16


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
        of the two. By default `logspline` weighs both ways by their evidence, and other engines
        prewhiten only a spectrum that spans over 50 dB.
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
    cells = Cells(samples.size, max_frequencies)
    views = weighed_views(samples / scale, cells, taper, prior, prewhiten)
    fits = [sample(prior, view.data, rng) for view, _ in views]

    # Each view gives its share of the draws, taken evenly from its chain.
    count = min(len(fit.log_psd) for fit in fits)
    sources = rng.choice(len(views), count, p=[share for _, share in views])
    draws = np.empty((count, cells.cycles_per_sample.size))
    for source, ((view, _), fit) in enumerate(zip(views, fits, strict=True)):
        rows = np.flatnonzero(sources == source)
        draws[rows] = view.spectra(fit.log_psd[rows * len(fit.log_psd) // count], rng)

    diagnostics = min((fit.diagnostics for fit in fits), key=lambda d: (d.converged, d.ess))
    _warn_if_short(engine, prior, diagnostics)
    unit, first = 2 * scale**2 / rate, views[0][0]
    draws *= unit
    return Posterior(
        frequencies=cells.cycles_per_sample * rate,
        draws=draws,
        periodogram=first.periodogram() * unit,
        diagnostics=diagnostics,
        engine=engine,
        prewhitened=float(sum(share for view, share in views if view.whitening)),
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


def _warn_if_short(name: str, engine: Engine, diagnostics: Diagnostics) -> None:
    if not diagnostics.converged:
        warnings.warn(
            f"{name} has not converged after {diagnostics.sweeps} sweeps: least ESS "
            f"{diagnostics.ess:.0f} of {engine.ess:g}, greatest R-hat {diagnostics.rhat:.2f}; "
            "raise max_sweeps or temperatures",
            ConvergenceWarning,
            stacklevel=3,
        )
