"""What the target's stored noise budget says of each of its witnesses, in one band and time."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from streampsd.core.budget_rows import BudgetRow
from streampsd.core.budget_shares import WitnessShare, ranked_witnesses
from streampsd.site.alarms import standing_in
from streampsd.site.levels import Band
from streampsd.store.budgets.reader import open_budget
from streampsd.store.reader import MonitorReader

LEAST_SHARE = 0.05
"""A witness that explains less of the band than this is no suspect for its coupling alone."""
# A budget's row is an average over about this many segments.
_MEMORY_SEGMENTS = 64
_MOST_ROWS = 8


@dataclass(frozen=True)
class Coupling:
    linear: bool
    """Whether the witness is significantly coherent with the target in the band."""
    share: float
    """The share of the target's power in the band that it explains."""
    gain_ratio: float | None = None
    """Its gain over the usual gain, if a `coupling` alarm stands in the band."""

    @property
    def matters(self) -> bool:
        return self.gain_ratio is not None or (self.linear and self.share >= LEAST_SHARE)


def couplings(
    reader: MonitorReader, band: Band, start: float, end: float, segment: float
) -> dict[str, Coupling]:
    """Give the coupling of each witness between two GPS times, by its channel's name.

    A witness that the budget could not use there is left out, since nothing is known of it.
    """
    budget, found = open_budget(reader.store, reader.name), defaultdict(list)
    memory = _MEMORY_SEGMENTS * segment
    count = min(max(math.ceil((end - start) / memory), 1), _MOST_ROWS)
    for time in np.linspace(end, start, count, endpoint=False).tolist():
        row = budget and (budget.row_at(time) or budget.row_before(time))
        for each in _shares(row, band) if row and row.gps_end > time - memory else ():
            if each.present > 0 and each.clock_limit_hz > band[0]:
                found[each.witness].append(each)
    gains = {
        event.details["witness"]: event.details["gain_ratio"]
        for event in [*standing_in(reader, start), *reader.alarm_events(start, end)]
        if event.kind == "coupling" and event.alarm
        if event.details["f_low"] <= band[1] and event.details["f_high"] >= band[0]
    }
    return {
        witness: Coupling(
            2 * sum(each.significant for each in shares) >= len(shares),
            float(np.mean([each.share for each in shares])),
            gains.get(witness),
        )
        for witness, shares in found.items()
    }


def _shares(row: BudgetRow, band: Band) -> list[WitnessShare]:
    """A band that is narrower than a bin, such as a line's, stands for the nearest bin."""
    half_bin = float(row.frequencies[1] - row.frequencies[0]) / 2
    return ranked_witnesses(row, band[0] - half_bin, band[1] + half_bin)
