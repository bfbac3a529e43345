"""Reading a noise budget from a store, also while it is being written."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streampsd.core.budget_rows import BudgetRow
from streampsd.store import layout
from streampsd.store.files.damage import DamageLog
from streampsd.store.groups import read_groups
from streampsd.store.reader import MonitorReader, monitors
from streampsd.store.rows.group_reader import GroupReader

_FIELDS = ("explained", "log10_psd", "log10_residual_psd", "bns_range_mpc", "present")


def budgets(store: Path, damage: DamageLog | None = None) -> list[str]:
    """The names of the monitors that have a budget, which may have no rows yet."""
    folder = layout.budget_store(store)
    return monitors(folder, damage) if layout.holds_groups(folder) else []


def open_budget(store: Path, monitor: str) -> "BudgetReader | None":
    """Give None if the monitor has no budget, or its budget has no rows yet."""
    folder = layout.budget_store(store)
    groups = read_groups(folder, monitor)
    if not any(group.rows for group in groups):
        return None
    return BudgetReader(MonitorReader(folder, monitor, groups))


@dataclass(frozen=True)
class BudgetReader:
    """The rows that were committed when it was opened.

    Each is a `BudgetRow` without events, rounded as docs/formats.md says. A row whose spectra
    retention has deleted, or whose file is damaged, has NaN in their place.
    """

    table: MonitorReader
    """The budget's groups, read as a monitor's are: for the unit, any damage, and single arrays."""

    @property
    def start_gps(self) -> float:
        return self.table.start_gps or 0.0

    @property
    def end_gps(self) -> float:
        group, row = self.table.last_row
        return _end_of(group, row)

    def latest(self) -> BudgetRow:
        return _row(*self.table.last_row)

    def row_at(self, gps: float) -> BudgetRow | None:
        """The row whose segments hold the time, or else one that ended less than a row before."""
        for part in reversed(self.table.parts):
            if (row := part.started_by(gps) - 1) >= part.first:
                return _row(part, row) if gps < _end_of(part, row) + part.duration else None
        return None

    def row_before(self, gps: float) -> BudgetRow | None:
        """The last row that had ended by the time, however long ago."""
        for part in reversed(self.table.parts):
            for row in reversed(range(part.first, part.started_by(gps))):
                if _end_of(part, row) <= gps + 1e-6:
                    return _row(part, row)
        return None

    def rows_in(self, start: float = -math.inf, end: float = math.inf) -> Iterator[BudgetRow]:
        """The rows that hold some of the span, in order of time, read one by one."""
        for part in self.table.parts:
            first = max(part.started_by(start) - 1, part.first)
            for row in range(first, part.rows_in(start, end).stop):
                if _end_of(part, row) > start:
                    yield _row(part, row)


def _end_of(group: GroupReader, row: int) -> float:
    end = float(group.value("gps_end", row))
    return group.gps_start(row) + group.duration if math.isnan(end) else end


def _row(group: GroupReader, row: int) -> BudgetRow:
    log10_gain, phase = (group.value(name, row) for name in ("log10_gain", "phase"))
    fields = {name: group.value(name, row).astype(float) for name in _FIELDS}
    coherence = group.value("coherence", row)
    transfer = 10**log10_gain * np.exp(1j * phase)
    # The names are lost only if the group's metadata and its spare copy are both damaged.
    numbered = [f"witness {index}" for index in range(len(coherence))]
    return BudgetRow(
        gps_start=group.gps_start(row),
        gps_end=_end_of(group, row),
        witnesses=tuple(group.attributes.get("witnesses", numbered)),
        frequencies=group.frequencies,
        transfer=np.where(np.isnan(transfer) & np.isfinite(coherence), 0, transfer),
        coherence=coherence,
        band_edges=np.append(group.axis("test_band_low"), group.axis("test_band_high")[-1:]),
        significant=group.value("significant", row) == 1,
        clock_limit_hz=group.value("clock_limit_hz", row).astype(float),
        **fields,
    )
