"""AdaptSPEC with the optimal smoothing spline (James and Menzies 2022), on one whole series."""

from functools import cache
from numbers import Integral
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from streampsd.core.arrays import Floats
from streampsd.core.errors import InputError
from streampsd.series.autoregression import fit_autoregression
from streampsd.series.changepoints.adaptspec import Cuts, Partitions
from streampsd.series.changepoints.evidence import log_evidence, optimal_size, taper_share
from streampsd.series.changepoints.placing import place
from streampsd.series.changepoints.posterior import Changes
from streampsd.series.estimate import estimate
from streampsd.series.input import checked_seed, checked_series

_PILOT_SIZE = 20
_LEAKY_RANGE = 1e6


@threadpool_limits.wrap(limits=1, user_api="blas")
def find_changes(
    x: Any,
    sample_rate: float | None = None,
    seed: int = 0,
    *,
    max_changes: int = 10,
    min_samples: int = 40,
    iterations: int = 500,
    autoregression: bool = True,
) -> Changes:
    """Where the spectrum of `x`, an array or a gwpy TimeSeries, changes.

    sample_rate: in Hz. By default the TimeSeries's own, or 1.
    min_samples: the shortest stretch.
    iterations: of the chain over partitions. The first fifth is burn-in.
    autoregression: in counting changes, a stretch may be an autoregression as well as a spline.

    Raises InputError for bad input.
    """
    _check(max_changes=(max_changes, 1), min_samples=(min_samples, 32), iterations=(iterations, 10))
    samples, rate = checked_series(x, sample_rate, 2 * min_samples)
    _refuse_stuck(samples, min_samples)
    rng = np.random.default_rng(checked_seed(seed))
    flat = _flattened(samples)

    def partitions(size: int) -> Partitions:
        evidence = cache(lambda a, b: log_evidence(flat[a:b], size, autoregression))
        return Partitions(flat.size, min_samples, max_changes, evidence)

    start = partitions(_PILOT_SIZE).greedy()
    model = partitions(optimal_size(np.split(flat, start)))
    chain = model.sample(start, iterations, rng)[iterations // 5 :]
    counts = np.bincount([len(cuts) for cuts in chain], minlength=max_changes + 1)
    likeliest: Cuts = max((c for c in chain if len(c) == counts.argmax()), key=model.log_posterior)

    cuts, places = place(flat, likeliest, min_samples)
    size = optimal_size(np.split(flat, cuts))
    spectra = tuple(
        estimate(
            stretch, rate, "smoothing-spline", seed, size=size, taper=taper_share(stretch.size)
        )
        for stretch in np.split(samples, cuts)
    )
    return Changes(
        np.array(cuts, dtype=np.int64), counts / counts.sum(), places, spectra, size, rate
    )


def _check(**options: tuple[Any, int]) -> None:
    for name, (value, least) in options.items():
        if not isinstance(value, Integral) or int(value) < least:
            raise InputError(f"{name} must be a whole number from {least} up, not {value!r}")


def _refuse_stuck(samples: Floats, length: int) -> None:
    starts = np.flatnonzero(np.diff(samples, prepend=np.nan, append=np.nan) != 0)
    runs = np.diff(starts)
    if runs.max() >= length:
        raise InputError(
            f"the series is constant for {runs.max()} samples from index {starts[runs.argmax()]}, "
            "and such a stretch has no spectrum; cut it out or raise min_samples"
        )


def _flattened(samples: Floats) -> Floats:
    """At unit variance. Whitened if, like strain, it spans more than a spline can follow."""
    x = samples - samples.mean()
    x /= np.abs(x).max()
    model = fit_autoregression(x)
    spectrum = model.spectrum()[1:]
    if spectrum.max() > _LEAKY_RANGE * spectrum.min():
        x = model.whiten(x)
    return x / x.std()
