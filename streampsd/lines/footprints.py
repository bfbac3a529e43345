"""What the detectors and the posteriors need to know of the lines: the bins that they occupy."""

import math
from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

import numpy as np

from streampsd.conditioning.blocks import SLOPED_BINS, layout_for
from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats, Ints, Mask
from streampsd.core.saved import Key
from streampsd.inference.compiled import kernel
from streampsd.lines.combs import FIRST_SEGMENTS
from streampsd.lines.model import STRONG_TONE
from streampsd.lines.profile import WIDE, edge_term, off_grid, profile
from streampsd.lines.search import TRIAL_SEGMENTS
from streampsd.lines.table import ABOVE, NEW, Record, Table
from streampsd.lines.upkeep import usual_contrast

# A line of less contrast adds too little to a block's cell to disturb a detector.
_DISTURBING = 3.0
# A tone's model replaces the average where it is this many times the floor and holds this fraction
# of the tone's power. Further out, a real tone's modulation matters more than the window.
_MODELLED_CONTRAST, _MODELLED_SHARE = 10.0, 0.05
# A rougher tone is erratic, and an average predicts it better than its last value does.
_SMOOTH = 0.45
# A line that has been this far above its usual log power for so many segments may be growing.
_RISEN, _RISEN_SEGMENTS = 0.4, 8
# A tone that moves by so many bins a segment is broader than its model.
_SMEARING_SPEED = 1.0
# The variance of the log PSD that is left for what the model of a tone lacks.
_MODEL_VARIANCE = 1e-3


@dataclass(frozen=True)
class Tones:
    """The bins whose PSD is known from a tone's present frequency and power."""

    bins: Annotated[Ints, Key("bins")] = field(default_factory=lambda: np.empty(0, np.int64))
    log_psd: Annotated[Floats, Key("log_psd")] = field(default_factory=lambda: np.empty(0))
    variance: Annotated[Floats, Key("variance")] = field(default_factory=lambda: np.empty(0))
    """Of `log_psd`."""


class Footprints(NamedTuple):
    """A cell is a group of bins of the detectors' short blocks."""

    peak_cells: Mask
    """(cell,): those that a narrow, strong line disturbs, even if it is not confirmed yet."""
    lasting_cells: Mask
    """(cell,): the same for the lines that have lasted, and so are no part of a burst."""
    changing_cells: Mask
    """(cell,): those of a line that is new or growing, which must not be taken for wander."""
    bins: Mask
    """(bin,): where narrow lines stand above the floor."""
    stale: Mask
    """(bin,): where a line has changed so fast that an average of the past misleads."""
    tones: Tones
    comb: Floats | None = None
    """(bin,): the factor by which a new comb raises each bin's geometric mean, if there is one."""

    @classmethod
    def none(cls, plan: Plan) -> "Footprints":
        cells = np.zeros(len(layout_for(plan).widths), bool)
        bins = np.zeros(len(plan.frequencies), bool)
        return cls(cells, cells, cells, bins, bins, Tones())


def footprints(
    table: Table, over_floor: Floats, periodogram: Floats, scale: float, segments: int, plan: Plan
) -> Footprints:
    """`over_floor` is the narrow lines' PSD over the floor. It and `periodogram` are (bin,)."""
    layout, bins = layout_for(plan), len(periodogram)
    cells, stale = np.zeros((3, len(layout.widths)), bool), np.zeros(bins, bool)
    ratio = layout.duration / plan.duration
    origin = plan.first_bin * ratio - layout.first_bin
    # The lowest cells are each wide in octaves, so a disturbance there is no narrower than a line.
    _mark_cells(table, origin, ratio, layout.cell_edges, SLOPED_BINS - layout.first_bin, cells)
    psd, variance = np.zeros(bins), np.empty(bins)
    _mark_tones(table, periodogram, stale, psd, variance)
    known = (psd > 0).nonzero()[0]
    tones = Tones(known, np.log(psd[known]) + math.log(scale), variance[known])
    comb = _comb_factor(table, over_floor, segments)
    return Footprints(cells[0], cells[1], cells[2], over_floor > 1, stale, tones, comb)


def _comb_factor(table: Table, over_floor: Floats, segments: int) -> Floats | None:
    """Return `Footprints.comb`. A comb that was there from the start is part of the usual level."""
    if not np.count_nonzero(table["tooth"]):
        return None
    late = (table["tooth"] > 0) & (table["age"] < segments - FIRST_SEGMENTS)
    if not late.any():
        return None
    lowest, highest = table["frequency"][late][[0, -1]]
    factor, span = np.ones(len(over_floor)), slice(max(int(lowest) - 3, 0), int(highest) + 4)
    # A tooth hardly scatters, whereas the mean log of noise lies Euler's constant under its PSD.
    factor[span] += over_floor[span] * math.exp(np.euler_gamma)
    return factor


@kernel
def _mark_cells(
    table: Table, origin: float, ratio: float, edges: Ints, lowest: int, cells: Mask
) -> None:
    """Fill `cells` (3, cell) with the first three fields of `Footprints`.

    The bin b of a segment is the bin origin + ratio * b of a block. Cells that begin below the
    block's bin `lowest` are left alone. The table is in order of frequency.
    """
    below = 0
    for line in table:
        width, contrast = max(line["half_width"], 0.0), line["contrast"]
        if line["tooth"] and line["absent"] < _RISEN_SEGMENTS:
            contrast = max(contrast, usual_contrast(line))
        centre = origin + ratio * line["frequency"]
        while below < len(edges) - 2 and edges[below + 1] <= centre:
            below += 1
        if contrast < _DISTURBING or line["dropped"]:
            continue
        peak = line["peaked"] > 0 or line["tooth"] > 0
        lasting = line["peaked"] >= TRIAL_SEGMENTS or (line["tooth"] > 0 and not line["trial"])
        changing = line["tooth"] > 0 or (line["age"] >= 2 and _is_changing(line))
        # The sidelobes of a block's window fall as the sixth power of the distance.
        reach = max((contrast / 8) ** (1 / 6), 1.2) + ratio * width
        reach += ratio * line["leap"] * (width < WIDE)
        cell = below
        while cell > 0 and edges[cell] - 1 >= centre - reach:
            cell -= 1
        while cell < len(edges) - 1 and edges[cell] < centre + reach:
            if edges[cell + 1] - 1 >= centre - reach and edges[cell] >= lowest:
                cells[0, cell] |= peak
                cells[1, cell] |= lasting
                cells[2, cell] |= changing
            cell += 1


@kernel
def _is_changing(line: Record) -> bool:
    """Whether a line is new, sweeps, swings or grows."""
    usual = line["power_range"]
    if line["half_width"] >= WIDE or usual["state"] == ABOVE:
        return bool(usual["state"] == ABOVE)
    if line["roughness"] < _SMOOTH and (usual["state"] == NEW or line["unsteadiness"] > 1):
        return True
    risen = math.log(max(line["power"], line["floor"])) > usual["centre"] + _RISEN
    return bool(risen and usual["excursion_count"] > _RISEN_SEGMENTS and line["coherent"] > 0.5)


@kernel
def _mark_tones(table: Table, last: Floats, stale: Mask, psd: Floats, variance: Floats) -> None:
    for line in table:
        width, floor, power = max(line["half_width"], 0.0), line["floor"], line["power"]
        # A comb that has been seen twice is no burst, and must not be smoothed into the floor.
        combed = line["tooth"] > 0 and line["trial"] > 0 and line["age"] > 1
        if width >= WIDE / 2 or (line["trial"] and not combed) or line["dropped"]:
            continue
        unsteady, centre = line["unsteadiness"] > 1, off_grid(line["frequency"])
        tone = (
            line["coherent"] > 0.85 and max(power, line["mean_power"]) > 1.5 * STRONG_TONE * floor
        )
        tone &= line["roughness"] < _SMOOTH
        fresh = line["new"] and line["age"] < 5 and line["leap"] < _SMEARING_SPEED / 4
        fresh = fresh or combed
        if fresh or (tone and unsteady):
            reach = 1.5 + (max(power, line["mean_power"]) / floor) ** (1 / 6) / 2
            reach += 1.5 * line["leap"]
            for j in range(max(round(centre - reach), 0), min(round(centre + reach) + 1, len(psd))):
                stale[j] = True
                if last[j] > _MODELLED_CONTRAST * floor:
                    psd[j], variance[j] = last[j], 2 * floor / last[j] + _MODEL_VARIANCE
        if tone and not fresh and line["leap"] < _SMEARING_SPEED:
            edge = edge_term(centre, width)
            doubt = line["power_variance"] / max(power, floor) ** 2 + _MODEL_VARIANCE
            for j in range(max(round(centre) - 1, 0), min(round(centre) + 2, len(psd))):
                share = profile(j - centre, width, edge)
                if share > _MODELLED_SHARE and power * share > _MODELLED_CONTRAST * floor:
                    # Near the peak, the log of the window's kernel has the slope 3 * offset.
                    slope = 3 * (j - centre)
                    psd[j] = max(floor + power * share, 0.0 if unsteady else psd[j])
                    variance[j] = doubt + slope**2 * line["frequency_variance"]
