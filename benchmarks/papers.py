"""The tables of the papers, measured for every engine: python -m benchmarks.papers

Each fit's measures are kept under benchmarks/results/papers, so a run resumes where it stopped.
After changing an engine, pass --fresh. The piecewise series comes last, and is not kept.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

import streampsd
from streampsd.core.arrays import Floats
from streampsd.series import measures
from streampsd.series.autoregression import fit_autoregression
from streampsd.series.posterior import Posterior
from testbed.processes import PROCESSES, series

RESULTS = Path(__file__).parent / "results" / "papers"
_AS_PUBLISHED = {"prewhiten": False, "ess": 100.0}
"""No taper and no prewhitening, as in the papers. A median needs few draws."""
_GP = {"engine": "gp", **_AS_PUBLISHED}
_SPLINE = {"engine": "smoothing-spline", **_AS_PUBLISHED}
_BERNSTEIN = {"engine": "bernstein", "max_sweeps": 2000, **_AS_PUBLISHED}
_PSPLINE = {"engine": "pspline", "knots": "equal", **_AS_PUBLISHED}

_BURG = "Burg's fit alone"
"""The autoregression that prewhitens, with no engine after it. It has no intervals."""

METHODS: dict[str, dict[str, Any]] = {
    "logspline": {},
    "logspline, not prewhitened": {"prewhiten": False},
    _BURG: {},
    "bspline": {"engine": "bspline", "max_sweeps": 2500, **_AS_PUBLISHED},
    "bernstein": _BERNSTEIN,
    "bernstein, Choudhuri's prior": {"size_prior": "square", "size_decay": 0.05, **_BERNSTEIN},
    "pspline, order 1": {"order": 1, **_PSPLINE},
    "pspline, order 2": {"order": 2, **_PSPLINE},
    "pspline, order 3": {"order": 3, **_PSPLINE},
    "pspline, periodogram knots": _PSPLINE | {"knots": "periodogram"},
    "smoothing-spline, 10": {"size": 10, **_SPLINE},
    "smoothing-spline": _SPLINE,
    "smoothing-spline, 2": {"size": 2, **_SPLINE},
    "smoothing-spline, penalised": {"size": "penalised", **_SPLINE},
    "smoothing-spline, tapered": {"taper": 0.2, **_SPLINE},
    "smoothing-spline, prewhitened": _SPLINE | {"prewhiten": True},
    "gp, squared exponential": {"kernel": "squared-exponential", **_GP},
    "gp, Matern 3/2": _GP,
    "gp, Matern 5/2": {"kernel": "matern52", **_GP},
    "gp, sigmoid": {"kernel": "sigmoid", **_GP},
    "gp, sq. exp. + sigmoid": {"kernel": "squared-exponential+sigmoid", **_GP},
}
_OURS = {"logspline": (), "logspline, not prewhitened": ()}
_OURS_AND_BURG = {**_OURS, _BURG: ()}
_MORE_SERIES = 10
"""For an IAE, which scatters widely, where it is held against the best figures."""

Cell = tuple[str, int]


@dataclass(frozen=True)
class Table:
    title: str
    measure: str
    columns: Sequence[Cell]
    published: dict[str, Sequence[float | None]] = field(default_factory=dict)
    """By method. A row of ours alone is empty."""
    statistic: Callable[..., Any] = np.mean
    digits: int = 3


def _cells(processes: Sequence[str], sizes: Sequence[int]) -> list[Cell]:
    return [(process, n) for process in processes for n in sizes]


def _twice(*figures: float) -> list[float]:
    """James and Menzies give n as both 500 and 1000."""
    return [figure for figure in figures for _ in range(2)]


_SHORT = _cells(["AR(1)", "AR(4)"], [128, 256, 512])
_LONG = [*_cells(["AR(1)", "AR(2)", "AR(4)"], [500, 1000]), ("Percival-Walden", 1024)]
_OTHER = _cells(["white", "MA(2)", "ARMA(2, 2)", "bump", "power law"], [512])
_OTHER_ROWS = {**_OURS, "smoothing-spline": (), "gp, Matern 3/2": ()}
_MEDIAN_IAE: dict[str, Sequence[float]] = {
    **_OURS_AND_BURG,
    "bspline": [0.901, 0.756, 0.592, 3.242, 2.371, 1.886],
    "bernstein": [0.830, 0.706, 0.518, 3.427, 2.920, 2.656],
    "pspline, order 1": [0.729, 0.632, 0.517, 3.014, 2.462, 2.335],
    "pspline, order 2": [0.844, 0.612, 0.638, 3.247, 2.619, 2.399],
    "pspline, order 3": [0.727, 0.728, 0.769, 3.438, 2.786, 2.510],
}
_SMOOTH = _cells(["AR(3)"], [64, 128, 256, 512])
_MEAN_IAE = {
    "logspline": (),
    _BURG: (),
    "bernstein, Choudhuri's prior": [0.7972, 0.6303, 0.5376, 0.4480],
}
_STIFF = {"smoothing-spline, 2": ()}
_BANDS = {"bspline": [0.936, 0.979, 0.907], "bernstein": [0, 0, 0]}
_INNER = "summed over the Fourier frequencies between the two ends"
TABLES = [
    Table(
        "Median IAE", "iae", _SHORT, {**_MEDIAN_IAE, "pspline, periodogram knots": ()}, np.median
    ),
    Table(f"Median IAE, {_INNER}", "inner_iae", _SHORT[:3], _MEDIAN_IAE, np.median),
    Table("Mean IAE", "iae", _SMOOTH, _MEAN_IAE | _STIFF),
    Table(
        "The same, with the coefficients as printed",
        "iae",
        _cells(["AR(3), as printed"], [64, 128, 256, 512]),
        _MEAN_IAE,
    ),
    Table(
        "Share of series whose 90% uniform band holds the whole truth",
        "band_covers",
        _SHORT[3:],
        {**_OURS, **_BANDS},
        digits=2,
    ),
    Table(
        "The same, with the maximum over draws and the quantile over frequencies",
        "reversed_band_covers",
        _SHORT[3:],
        _BANDS,
        digits=2,
    ),
    Table(
        "Mean RMSE of the natural log",
        "rmse",
        _LONG,
        {
            **_OURS_AND_BURG,
            "smoothing-spline, 10": [*_twice(0.26, 0.33, 0.82), 0.91],
            "smoothing-spline": [*_twice(0.25, 0.21, 0.43), 0.50],
            "smoothing-spline, penalised": [*[None] * 6, 0.50],
            "gp, squared exponential": _twice(0.16, 0.22, 0.45),
            "gp, Matern 3/2": _twice(0.19, 0.21, 0.37),
            "gp, Matern 5/2": _twice(0.19, 0.19, 0.40),
            "gp, sigmoid": _twice(0.15, 0.32, 0.97),
            "gp, sq. exp. + sigmoid": _twice(0.18, 0.21, 0.45),
        },
    ),
    Table(
        "The same, with `taper=0.2` or prewhitening",
        "rmse",
        _LONG[-1:],
        {"smoothing-spline, tapered": [0.50], "smoothing-spline, prewhitened": [0.50]},
    ),
    Table(
        "Share of series whose peaks pair off with the true ones",
        "matched",
        _LONG[-2:],
        {**_OURS_AND_BURG, "smoothing-spline": [1, 0], "gp, Matern 3/2": [1]},
        digits=2,
    ),
    Table(
        "Mean RMSE of the natural log, where the truth is no AR",
        "rmse",
        _OTHER,
        _OURS_AND_BURG | _OTHER_ROWS,
    ),
    Table(
        "Coverage of the pointwise 90% interval",
        "interval_covers",
        [("AR(1)", 500), ("AR(4)", 500), *_OTHER],
        _OTHER_ROWS,
        digits=2,
    ),
]


def measure(method: str, process: str, n: int, index: int) -> dict[str, float]:
    x, frequencies = series(process, n, index), np.fft.rfftfreq(n)
    truth = PROCESSES[process].psd(frequencies)
    began = time.process_time()
    if method == _BURG:
        psd = 2 * fit_autoregression(x - x.mean()).spectrum()
        values = {"seconds": time.process_time() - began, "converged": True}
    else:
        with warnings.catch_warnings(action="ignore", category=streampsd.ConvergenceWarning):
            posterior = streampsd.estimate(x, seed=index, **METHODS[method])
        values = {"seconds": time.process_time() - began, **_coverage(posterior, truth)}
        psd = posterior.median
    logs = np.log(psd), np.log(truth)
    values |= {
        "iae": measures.iae(frequencies, psd, truth),
        "inner_iae": inner_iae(psd, truth),
        "rmse": measures.rmse(*logs),
        "mae": measures.mae(*logs),
        "wasserstein": measures.wasserstein(*logs),
        **asdict(measures.peak_distances(frequencies, *logs)),
    }
    return {name: float(value) for name, value in values.items()}


def _coverage(posterior: Posterior, truth: Floats) -> dict[str, Any]:
    (low, high), (band_low, band_high) = posterior.interval(0.9), posterior.uniform_band(0.9)
    return {
        "interval_covers": np.mean((low <= truth) & (truth <= high)),
        "band_covers": np.all((band_low <= truth) & (truth <= band_high)),
        "reversed_band_covers": _reversed_band_covers(posterior, truth),
        "converged": posterior.diagnostics.converged,
    }


def inner_iae(psd: Floats, truth: Floats) -> float:
    """For an even length. The example in the R package beyondWhittle leaves out zero, too."""
    return float(np.abs(psd - truth)[1:-1].sum() / (4 * (psd.size - 1)))


def _reversed_band_covers(posterior: Posterior, truth: Floats) -> bool:
    """The authors' R packages take the maximum and the quantile in this order."""
    deviations = np.abs(posterior.draws - posterior.median)
    spread = np.median(deviations, axis=0)
    reach = spread * np.quantile(deviations.max(axis=0) / spread, 0.9)
    return bool(np.all(np.abs(truth - posterior.median) <= reach))


def results(method: str, cell: Cell, wanted: int) -> list[dict[str, float]]:
    """All that is kept for the cell, after fitting as many more series as make `wanted`."""
    path = _folder(method) / f"{_slug(cell[0])}-{cell[1]}.json"
    kept = json.loads(path.read_text()) if path.exists() else {}
    rows = kept["series"] if kept.get("options") == METHODS[method] else []
    if len(rows) < wanted:
        print(f"{method}: {cell[0]}, n = {cell[1]}", file=sys.stderr, flush=True)
        rows += [measure(method, *cell, index) for index in range(len(rows), wanted)]
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial")
        partial.write_text(json.dumps({"options": METHODS[method], "series": rows}))
        partial.replace(path)
    return rows


def render(table: Table, methods: Sequence[str], wanted: int) -> str:
    """Markdown. Only `methods` are fitted; other rows show what is kept."""
    lines = []
    for method, figures in table.published.items():
        more = method in ("logspline", _BURG, *_STIFF) and table.measure == "iae"
        count = wanted * (_MORE_SERIES if more else 1) * (method in methods)
        padded = [*figures, *[None] * len(table.columns)]
        lines.append([method])
        for cell, figure in zip(table.columns, padded, strict=False):
            values = np.array([row[table.measure] for row in results(method, cell, count)])
            lines[-1].append(entry(values, table.statistic, table.digits, figure))
    return markdown(table.title, [f"{process} {n}" for process, n in table.columns], lines)


def markdown(title: str, columns: list[str], lines: list[list[str]]) -> str:
    lines = [["", *columns], ["---"] * (len(columns) + 1), *lines]
    return f"{title}:\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def entry(
    values: Floats, statistic: Callable[..., Any], digits: int, published: float | None
) -> str:
    theirs = "" if published is None else f" [{published:g}]"
    if not values.size:
        return f"not run{theirs}"
    resampled = np.random.default_rng(0).choice(values, (1000, values.size))
    error = statistic(resampled, axis=1).std()
    return f"{statistic(values):.{digits}f} ± {error:.{digits}f}{theirs}"


def costs() -> str:
    lines = ["| | fits | converged | median CPU seconds a fit |", "|---|---|---|---|"]
    for method in METHODS:
        files = _folder(method).glob("*.json")
        if rows := [row for path in files for row in json.loads(path.read_text())["series"]]:
            share = np.mean([row["converged"] for row in rows])
            seconds = np.median([row["seconds"] for row in rows])
            lines.append(f"| {method} | {len(rows)} | {share:.1%} | {seconds:.3f} |")
    return "\n".join(lines)


def _folder(method: str) -> Path:
    return RESULTS / _slug(method)


def _slug(name: str) -> str:
    return re.sub(r"\W+", "-", name.lower()).strip("-")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=100, help="in each cell")
    parser.add_argument("--only", default="", help="fit only the rows that match this pattern")
    parser.add_argument("--fresh", action="store_true", help="forget what is kept for those rows")
    args = parser.parse_args()
    methods = [method for method in METHODS if re.match(args.only, method)]
    if args.fresh:
        for path in [path for method in methods for path in _folder(method).glob("*.json")]:
            path.unlink()
    print("Ours ± a bootstrap standard error [published].\n")
    for table in TABLES:
        print(render(table, methods, args.series))
    print(costs(), flush=True)
    if re.match(args.only, "piecewise"):
        subprocess.run([sys.executable, "-m", "benchmarks.piecewise"], check=True)


if __name__ == "__main__":
    main()
