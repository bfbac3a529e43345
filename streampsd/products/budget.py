"""One row of a stored noise budget, as the command, the page and the report show it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.core.budget_rows import BudgetRow
from streampsd.core.budget_shares import (
    WitnessShare,
    bins_in,
    explained_share,
    ranked_witnesses,
    significant_bins,
)
from streampsd.core.errors import InputError
from streampsd.products.text.budget import share_text, witness_note
from streampsd.products.text.quantities import band_text, number_text, printable, time_text
from streampsd.store import layout
from streampsd.store.budgets.reader import budgets, open_budget
from streampsd.store.reader import open_monitor
from streampsd.store.rows.group_reader import SAME_TIME
from streampsd.store.rows.spectrum import LogBands

_MOST_PROJECTIONS = 6
# Curves are averaged in power over this many logarithmic bands, about one for every three pixels.
_CURVE_POINTS = 320
_RUNNERS_UP = 3
_HOW_TO_MAKE = "make one with 'analyze --witness', or with the setting witnesses"


@dataclass(frozen=True)
class Curves:
    """Amplitude spectral densities on one grid. NaN stands where there is nothing to draw."""

    frequencies: Floats
    target: Floats
    explained: Floats
    """What all witnesses explain together, with nothing counted twice."""
    residual: Floats
    """(quantile, frequency)"""
    projections: dict[str, Floats]
    """For the largest significant witnesses, the part of the target that is coherent with each."""


@dataclass(frozen=True)
class BudgetView:
    monitor: str
    unit: str
    row: BudgetRow
    low: float = 0.0
    high: float = math.inf

    def in_band(self, low: float, high: float) -> "BudgetView":
        """The same row ranked for another band, or unchanged if that holds no frequency."""
        return replace(self, low=low, high=high) if bins_in(self.row, low, high).any() else self

    @cached_property
    def band(self) -> tuple[float, float]:
        """The first and the last frequency of the row that lie in the chosen band, in Hz."""
        first, last = self.row.frequencies[bins_in(self.row, self.low, self.high)][[0, -1]]
        return float(first), float(last)

    @cached_property
    def witnesses(self) -> list[WitnessShare]:
        return ranked_witnesses(self.row, self.low, self.high)

    @property
    def explained(self) -> float:
        return explained_share(self.row, self.low, self.high)

    @property
    def headline(self) -> str:
        band = band_text(*self.band)
        text = (
            f"The witnesses together explain {share_text(self.explained)} of the power in {band}."
        )
        low, median, high = self.row.bns_range_mpc
        if math.isfinite(median):
            text += (
                f" Without that noise, at all frequencies, the range would be {median:.1f} Mpc"
                f" (90%: {low:.1f} to {high:.1f})."
            )
        return text

    def table(self) -> list[tuple[str, str, str, str, str]]:
        """For each witness worth a line: its name, share, significance, peak and any note.

        Those are the significant ones, the next few, and any that could not be used in full.
        """
        lines, spare = [], _RUNNERS_UP
        for each in self.witnesses:
            note = witness_note(each, self.band[1])
            spare -= not each.significant
            if each.significant or spare >= 0 or note:
                peak = f"{number_text(each.peak_hz)} Hz, coherence {each.peak_coherence:.3f}"
                name, share = printable(each.witness), share_text(each.share)
                verdict = ("yes", peak) if each.significant else ("no", "")
                lines.append((name, share, *verdict, note))
        return lines

    def curves(self) -> Curves:
        """Over all frequencies. The chosen band decides only which witnesses are drawn."""
        row, bands = self.row, LogBands.over(self.row.frequencies, _CURVE_POINTS)

        def asd(psd: Floats) -> Floats:
            mean = bands.mean(psd)
            return np.sqrt(np.where(mean > 0, mean, np.nan))

        psd, significant = 10**row.log10_psd, significant_bins(row)
        shown = [each.witness for each in self.witnesses if each.significant][:_MOST_PROJECTIONS]
        projected = row.coherence * significant * psd
        return Curves(
            bands.centres,
            asd(psd),
            asd(row.explained[1] * significant.any(axis=0) * psd),
            asd(10**row.log10_residual_psd),
            {name: asd(projected[row.witnesses.index(name)]) for name in shown},
        )


def view_by(store: Path, monitor: str, gps: float) -> BudgetView | None:
    """The last row that had begun before the time, or None if that is missing or expired."""
    if (budget := open_budget(store, monitor)) is None:
        return None
    row = budget.row_at(gps - 4 * SAME_TIME) or budget.row_before(gps)
    if row is None or not _has_spectra(row):
        return None
    return BudgetView(monitor, budget.table.unit, row)


def chosen_view(
    store: Path, monitor: str | None, gps: float | None, band: tuple[float, float] | None
) -> BudgetView:
    """The budget that a user asked for. Raises InputError, which says what there is instead."""
    monitor = _only_budget(store) if monitor is None else open_monitor(store, monitor).name
    if (budget := open_budget(store, monitor)) is None:
        if monitor in budgets(store):
            raise InputError(f"the noise budget of {monitor!r} has no rows yet")
        raise InputError(f"{store} has no noise budget of {monitor!r}; {_HOW_TO_MAKE}")
    if (row := budget.latest() if gps is None else budget.row_at(gps)) is None:
        raise InputError(
            f"the noise budget of {monitor!r} has no row at {time_text(gps or 0)}; its rows lie "
            f"between GPS {budget.start_gps:.15g} and {budget.end_gps:.15g}"
        )
    if not _has_spectra(row):
        why = "retention has deleted them, or the target had no usable segment yet"
        why = "a file is damaged; see 'streampsd verify'" if budget.table.damage else why
        raise InputError(f"the budget's row at {time_text(row.gps_start)} has no spectra: {why}")
    low, high = band or (0.0, math.inf)
    if not 0 <= low < high:
        raise InputError(f"--band takes LOW HIGH in Hz, with LOW below HIGH, not {low:g} {high:g}")
    if not bins_in(row, low, high).any():
        first, second, last = row.frequencies[[0, 1, -1]]
        raise InputError(
            f"{low:g} to {high:g} Hz holds no frequency of the budget, which has {first:.4g} to "
            f"{last:.4g} Hz in steps of {second - first:.4g} Hz"
        )
    return BudgetView(monitor, budget.table.unit, row, low, high)


def _has_spectra(row: BudgetRow) -> bool:
    arrays = (row.log10_psd, row.coherence, row.explained, row.log10_residual_psd)
    return all(np.isfinite(each).any() for each in arrays)


def _only_budget(store: Path) -> str:
    layout.check_store(store)
    names = budgets(store)
    if not names:
        raise InputError(f"{store} holds no noise budget; {_HOW_TO_MAKE}")
    if len(names) > 1:
        shown = ", ".join(map(printable, names[:12] + ["..."] * (len(names) > 12)))
        raise InputError(f"{store} holds several budgets; give --monitor, one of {shown}")
    return names[0]
