"""AdaptSPEC with the optimal smoothing spline (James and Menzies 2022), on one whole series."""

import math
from functools import cache
from numbers import Integral
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from streampsd.arrays import Floats
from streampsd.changes.adaptspec import Cuts, Partitions
from streampsd.engines.smoothing_spline import SmoothingSpline
from streampsd.errors import InputError
from streampsd.inference.protocol import Ordinates
from streampsd.series.autoregression import fit_autoregression
from streampsd.series.cells import tukey
from streampsd.series.changes import Changes
from streampsd.series.estimate import estimate
from streampsd.series.input import checked_seed, checked_series
from streampsd.series.placing import place

_PILOT_SIZE = 20
_MOST_CELLS = 512
_TAPERED_SAMPLES = 16
_LEAKY_RANGE = 1e6


@threadpool_limits.wrap(limits=1, user_api="blas")
def find_changes(
    x: Any,
    sample_rate: float | None = None,
    seed: int = 0,
    *,
    max_changes: int = 10,
    min_samples: int = 40,
    iterations: int = 1000,
) -> Changes:
    """Where the spectrum of `x`, an array or a gwpy TimeSeries, changes.

    sample_rate: in Hz. By default the TimeSeries's own, or 1.
    min_samples: the shortest stretch.
    iterations: of the chain over partitions. The first fifth is burn-in.

    Raises InputError for bad input.
    """
    _check(max_changes=(max_changes, 1), min_samples=(min_samples, 32), iterations=(iterations, 10))
    samples, rate = checked_series(x, sample_rate, 2 * min_samples)
    _refuse_stuck(samples, min_samples)
    rng = np.random.default_rng(checked_seed(seed))
    flat = _flattened(samples)

    def partitions(size: int) -> Partitions:
        spline = SmoothingSpline(least_size=size, most_size=size)
        evidence = cache(lambda a, b: float(spline.log_evidence(_ordinates(flat[a:b]))[0]))
        return Partitions(flat.size, min_samples, max_changes, evidence)

    pilot = partitions(_PILOT_SIZE)
    start = pilot.greedy()
    model = partitions(_optimal_size(flat, pilot.stretches(start)))
    chain = model.sample(start, iterations, rng)[iterations // 5 :]
    counts = np.bincount([len(cuts) for cuts in chain], minlength=max_changes + 1)
    likeliest: Cuts = max((c for c in chain if len(c) == counts.argmax()), key=model.log_posterior)

    cuts, places = place(flat, likeliest, min_samples)
    stretches = model.stretches(cuts)
    size = _optimal_size(flat, stretches)
    spectra = tuple(
        estimate(samples[a:b], rate, "smoothing-spline", seed, size=size, taper=_taper(b - a))
        for a, b in stretches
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


def _taper(samples: int) -> float:
    """A few samples at each end: enough that leakage from a peak does not pass for a change."""
    return _TAPERED_SAMPLES / samples


def _ordinates(x: Floats) -> Ordinates:
    """Zero and Nyquist frequency count for half, so that every partition counts n / 2 in all."""
    window = tukey(x.size, _taper(x.size))
    power = np.abs(np.fft.rfft(x * window)) ** 2 / (window @ window)
    bins = np.arange(power.size)
    weights = np.where((bins == 0) | (2 * bins == x.size), 0.5, 1.0)
    starts = bins[:: math.ceil(bins.size / _MOST_CELLS)]
    count, position, total = np.add.reduceat(
        weights * [np.ones(bins.size), bins, power], starts, axis=1
    )
    return Ordinates(2 * position / (count * x.size), total / count, count)


def _optimal_size(x: Floats, stretches: list[tuple[int, int]]) -> int:
    spline = SmoothingSpline()
    return spline.choose_size(
        np.sum([spline.log_evidence(_ordinates(x[a:b])) for a, b in stretches], axis=0)
    )
