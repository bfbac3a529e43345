"""What the status page and the metrics show of a noise budget."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from streampsd.core.gpstime import unix_from_gps
from streampsd.products.budget import view_by
from streampsd.products.text.budget import COLUMNS
from streampsd.web.status import BudgetStatus
from streampsd.web.wire import Json, When, plain

HELP = {
    "budget_explained_ratio": "Share of a band's power that the witnesses explain together.",
    "budget_witness_ratio": "Share of all the power that one of the largest witnesses explains.",
    "budget_residual_range_mpc": "Binary-neutron-star range without the noise that is explained.",
    "budget_witnesses": "Witnesses in the newest budget row that are in this state.",
    "budget_backlog_seconds": "Data in the noise budget's journal that wait for a worker.",
    "budget_failed": "1 while the noise budget cannot be computed or stored.",
}
_MOST_WITNESS_SERIES = 5
_MOST_LINES = 30


def readings(budget: BudgetStatus, is_live: bool) -> Iterator[tuple[str, dict[str, str], float]]:
    """Keys of HELP, labels and values. Only a working budget of a live monitor gives shares."""
    yield "budget_backlog_seconds", {}, budget.backlog_seconds
    yield "budget_failed", {}, budget.error is not None
    if (summary := budget.summary) is None or budget.error or not is_live:
        return
    for (low, high), share in summary.explained.items():
        yield "budget_explained_ratio", {"band": f"{low:g}-{high:g}"}, share
    yield "budget_residual_range_mpc", {}, summary.residual_range_mpc
    significant = [each for each in summary.witnesses if each.significant]
    for each in significant[:_MOST_WITNESS_SERIES]:
        yield "budget_witness_ratio", {"witness": each.witness}, each.share
    counts = {
        "significant": len(significant),
        "missing": sum(each.present == 0 for each in summary.witnesses),
        "poor_clock": sum(each.clock_limit_hz < summary.top_hz for each in summary.witnesses),
    }
    for state, count in counts.items():
        yield "budget_witnesses", {"state": state}, count


def budget_json(store: Path, monitor: str, when: When, low: float, high: float) -> Json | None:
    """The budget at the end of the span, ranked for a band in Hz. Spectra are log10 of the ASD."""
    view = view_by(store, monitor, math.inf if when.end is None else when.end)
    if view is None:
        return None
    view = view.in_band(low, high)
    curves = view.curves()
    return {
        "time": unix_from_gps(view.row.gps_end),
        "unit": view.unit,
        "headline": view.headline,
        "columns": COLUMNS,
        "lines": view.table()[:_MOST_LINES],
        "frequencies": [float(f"{hz:.6g}") for hz in curves.frequencies],
        "target": plain(np.log10(curves.target)),
        "explained": plain(np.log10(curves.explained)),
        "residual": plain(np.log10(curves.residual)),
        "projections": [[name, plain(np.log10(asd))] for name, asd in curves.projections.items()],
    }
