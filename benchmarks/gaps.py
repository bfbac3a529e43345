"""Why some published errors differ from ours: python -m benchmarks.gaps

Each table varies one thing that the papers leave unsaid, or adds an estimate that has no settings.
"""

import argparse
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scipy.linalg import solve_toeplitz

import streampsd
from benchmarks.papers import METHODS, entry, inner_iae, markdown
from streampsd.core.arrays import Floats
from streampsd.series import measures
from streampsd.series.autoregression import fit_autoregression
from testbed import gibbs
from testbed.processes import PROCESSES, Arma, series

_FINE = np.linspace(0, 0.5, 2049)
_CHEAP = 20
"""Times as many series, for an estimate that needs no chain."""

Score = Callable[[str, int, int], float]
"""Of one series, given its process, length and index."""


@dataclass(frozen=True)
class Row:
    label: str
    process: str
    score: Score
    published: Sequence[float] = ()
    series: float = 1
    """Relative to --series."""


def edwards_draws(x: Floats, seed: int, sampler: str) -> Floats:
    if sampler == "engine":
        return streampsd.estimate(x, seed=seed, **METHODS["bernstein"]).draws
    log_prior = -0.01 * gibbs.SIZES * np.log(gibbs.SIZES)
    return gibbs.draws(x, log_prior, 30_000, seed, empty_nyquist=sampler == "package")


def edwards_iae(sampler: str, process: str, n: int, index: int) -> float:
    median = np.median(edwards_draws(series(process, n, index), index, sampler), axis=0)
    return inner_iae(median, PROCESSES[process].psd(np.fft.rfftfreq(n)))


def choudhuri_iae(sampler: str, process: str, n: int, index: int) -> float:
    """Of the posterior mean, which is their estimate."""
    x, options = series(process, n, index), METHODS["bernstein, Choudhuri's prior"]
    if sampler == "engine":
        draws = streampsd.estimate(x, seed=index, **options).draws
    else:
        draws = gibbs.draws(x, -0.05 * gibbs.SIZES**2, 20_000, index)
    psd = np.interp(_FINE, np.fft.rfftfreq(n), draws.mean(axis=0))
    return measures.iae(_FINE, psd, PROCESSES[process].psd(_FINE))


def true_model_iae(process: str, n: int, index: int) -> float:
    """Burg's fit of order 1."""
    x, frequencies = series(process, n, index), np.fft.rfftfreq(n)
    model = fit_autoregression(x - x.mean())
    psd = model.variances[1] * Arma((-model.filters[1, 1],)).psd(frequencies)
    return measures.iae(frequencies, psd, PROCESSES[process].psd(frequencies))


def yule_walker_iae(process: str, n: int, index: int) -> float:
    """With the order by Akaike's criterion, up to the customary 10 log10(n)."""
    x, most = series(process, n, index), int(10 * np.log10(n))
    covariances = np.array([x[lag:] @ x[: n - lag] for lag in range(most + 1)]) / n
    fits = [np.empty(0)]
    fits += [solve_toeplitz(covariances[:p], covariances[1 : p + 1]) for p in range(1, most + 1)]
    variances = [covariances[0] - ar @ covariances[1 : ar.size + 1] for ar in fits]
    order = np.argmin(n * np.log(variances) + 2 * np.arange(most + 1))
    psd = variances[order] * Arma(tuple(fits[order])).psd(_FINE)
    return measures.iae(_FINE, psd, PROCESSES[process].psd(_FINE))


def variance_error(process: str, n: int, index: int) -> float:
    """No estimate that integrates to the sample variance has a smaller IAE."""
    variance = np.trapezoid(PROCESSES[process].psd(_FINE), _FINE)
    return float(abs(series(process, n, index).var() - variance) / 2)


_EDWARDS = (0.830, 0.706, 0.518)
_BAYES = (0.7972, 0.6303, 0.5376, 0.4480)
_YULE_WALKER = (1.1608, 0.8802, 0.6341, 0.4621)
_ENGINE = partial(choudhuri_iae, "engine")
AR1 = [
    Row("`bernstein`", "AR(1)", partial(edwards_iae, "engine"), _EDWARDS),
    Row("the paper's sampler", "AR(1)", partial(edwards_iae, "paper"), _EDWARDS),
    Row("the same, with zero at Nyquist", "AR(1)", partial(edwards_iae, "package"), _EDWARDS),
    Row("a fitted AR(1), zero frequency included", "AR(1)", true_model_iae, (), _CHEAP),
]
AR3 = [
    Row(
        "Yule-Walker, AR(3) as printed", "AR(3), as printed", yule_walker_iae, _YULE_WALKER, _CHEAP
    ),
    Row("Yule-Walker", "AR(3)", yule_walker_iae, _YULE_WALKER, _CHEAP),
    Row("`bernstein`", "AR(3)", _ENGINE, _BAYES),
    Row("the paper's sampler", "AR(3)", partial(choudhuri_iae, "paper"), _BAYES),
    Row("half the error of the sample variance", "AR(3)", variance_error, (), _CHEAP),
    Row("`bernstein`, linear process", "linear", _ENGINE, (0.2698, 0.2298, 0.1914, 0.1594), 0.5),
    Row("`bernstein`, AR(12)", "AR(12)", _ENGINE, (28.2, 19.005, 12.981, 10.537), 0.5),
]
TABLES: dict[str, tuple[str, list[Row], Sequence[int], Callable[..., Any]]] = {
    "ar1": ("Median IAE on AR(1), without the two ends", AR1, (128, 256, 512), np.median),
    "ar3": ("Mean IAE", AR3, (64, 128, 256, 512), np.mean),
}


def entries(
    row: Row, sizes: Sequence[int], statistic: Callable[..., Any], count: int
) -> Iterator[str]:
    for n, figure in zip(sizes, row.published or [None] * len(sizes), strict=True):
        scores = [row.score(row.process, n, index) for index in range(round(count * row.series))]
        yield entry(np.array(scores), statistic, 3, figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=200, help="in each cell")
    parser.add_argument("--only", choices=TABLES)
    args = parser.parse_args()
    warnings.simplefilter("ignore", streampsd.ConvergenceWarning)
    for name in [args.only] if args.only else TABLES:
        title, rows, sizes, statistic = TABLES[name]
        lines = [[row.label, *entries(row, sizes, statistic, args.series)] for row in rows]
        print(markdown(title, [f"n = {n}" for n in sizes], lines), flush=True)


if __name__ == "__main__":
    main()
