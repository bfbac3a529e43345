"""The known lines as they stand in a new segment: where each one is, and the PSD that they add."""

import math

import numpy as np

from streampsd.core.arrays import Floats, Ints, Mask, Singles
from streampsd.inference.compiled import kernel
from streampsd.lines import imm
from streampsd.lines.floor import LONG, SHORT, LineSpectra
from streampsd.lines.profile import WIDE, edge_term, lorentzian, off_grid, peak_share, profile
from streampsd.lines.table import Record, Table

STRONG_TONE = 20.0
"""From this contrast on, one segment alone shows where a tone is."""

# A tone that is missing from its place is sought this many bins to either side, as a peak within
# this factor of its power.
_REACH, _ALIKE = 12, 4.0
# In half widths: how far the tails of a wide line are modelled, and how far it hides the floor.
_TAILS, _HIDDEN = 30.0, (4.0, 8.0)
# Tails are modelled for what is no tone, from this half width on, and up to this many times the
# mean spectrum.
_LEAST_TAILED, _TAIL_MARGIN = 0.1, 1.2


def locate(table: Table, last: Floats, floor: Floats) -> None:
    """Set each line's `centre` and `modelled` power, from its prediction and the periodogram."""
    _locate(table, last, floor, np.full(len(last), -1))


def line_spectra(table: Table, means: Singles) -> LineSpectra:
    """Return the PSD of the lines. `means` are those of the `Floor`."""
    bins = means.shape[1]
    spectra = LineSpectra(np.zeros(bins), np.zeros(bins), np.zeros(bins, bool))
    add_lines(table, means, *spectra)
    return spectra


@kernel
def window_radius(line: Record) -> float:
    """Return the half length, in bins, of the flat part of the window that measures a line."""
    for_sidelobes = min(max(1 + math.log10(max(line["contrast"], 1.0)) / 2, 1.5), 3.5)
    return max(for_sidelobes, 3 * line["half_width"] + 1)


@kernel
def add_lines(table: Table, means: Singles, narrow: Floats, wide: Floats, covered: Mask) -> None:
    """Add the lines to the three arrays of `LineSpectra`."""
    for line in table:
        centre = line["centre"] = off_grid(line["centre"])
        width = max(line["half_width"], 0.0)
        # The window's sidelobes fall as the sixth power of the distance.
        sidelobes = min((line["modelled"] / line["floor"]) ** (1 / 6) + 1, 100.0)
        core = max(window_radius(line) + 2, sidelobes)
        tailed = width > (_LEAST_TAILED if line["coherent"] < 0.5 else WIDE / 4)
        reach = max(core, _TAILS * max(width, 1.0) * tailed)
        hidden = width * min(max(math.sqrt(line["contrast"] / 2), _HIDDEN[0]), _HIDDEN[1])
        edge = edge_term(centre, width)
        for j in range(max(math.ceil(centre - reach), 0), min(int(centre + reach) + 1, len(wide))):
            if abs(j - centre) > core:
                # A cluster of tones has a width but no tails, so these are held to what is seen.
                psd = line["modelled"] * lorentzian(j - centre, width)
                wide[j] += min(psd, _TAIL_MARGIN * math.exp(max(means[SHORT, j], means[LONG, j])))
            else:
                own = wide if width >= WIDE else narrow
                own[j] += line["modelled"] * profile(j - centre, width, edge)
            covered[j] |= width >= WIDE and abs(j - centre) < hidden


@kernel
def _locate(table: Table, last: Floats, floor: Floats, owners: Ints) -> None:
    """`owners` (bin,) is scratch space of -1, for the index of the narrow line in each bin."""
    top = len(last) - 1
    for i in range(len(table)):
        line = table[i]
        slope = 0.0 if line["absent"] or line["faded"] else imm.mean_slope(line["frequency_bank"])
        centre = line["centre"] = min(max(line["frequency"] + slope, 0.0), top)
        line["modelled"] = max(line["power"], 0.0)
        if line["half_width"] < WIDE and not line["trial"] and not line["absent"]:
            for j in range(max(round(centre) - 2, 0), min(round(centre) + 2, top) + 1):
                if owners[j] < 0 or abs(j - centre) < abs(j - table[owners[j]]["centre"]):
                    owners[j] = i
    for i in range(len(table)):
        line = table[i]
        coherent = line["coherent"] > 0.5 or line["age"] < 4
        if coherent and line["contrast"] > STRONG_TONE and line["half_width"] < WIDE / 2:
            _follow_tone(table, i, last, floor, owners)


@kernel
def _follow_tone(table: Table, index: int, last: Floats, floor: Floats, owners: Ints) -> None:
    """Centre a strong tone on its peak in the periodogram `last`, which may have moved."""
    line = table[index]
    share, start = peak_share(line["half_width"]), round(line["centre"])
    low = share * min(line["power"], line["mean_power"]) / _ALIKE
    high = share * max(line["power"], line["mean_power"]) * _ALIKE
    peak = _highest_peak(last, floor, owners, index, start, 2, math.inf)
    here = max(last[int(line["centre"])], last[math.ceil(line["centre"])])
    if here < low / 2 and (peak < 0 or last[peak] < low / 2):
        far = _highest_peak(last, floor, owners, index, start, _REACH, high)
        if far >= 0 and last[far] > low:
            peak = far
            for other in table:
                # Half a segment at the new frequency may already have begun another line.
                if other["trial"] and abs(other["centre"] - far) < 2 and other["id"] > line["id"]:
                    other["dropped"], other["modelled"], other["contrast"] = 1.0, 0.0, 0.0
    if peak < 0:
        line["modelled"] = min(line["modelled"], last[start] / share)
        return
    # Three magnitudes of a Hann spectrum give a sinusoid's frequency exactly (Grandke 1983).
    left, right = math.sqrt(last[peak - 1]), math.sqrt(last[peak + 1])
    middle = math.sqrt(last[peak])
    centre = off_grid(peak + min(max(2 * (right - left) / (left + 2 * middle + right), -0.6), 0.6))
    edge = edge_term(centre, line["half_width"])
    line["centre"] = centre
    line["modelled"] = last[peak] / profile(peak - centre, line["half_width"], edge)


@kernel
def _highest_peak(
    last: Floats, floor: Floats, owners: Ints, index: int, start: int, reach: int, most: float
) -> int:
    """Return the bin of the highest clear peak under `most` that no other line owns, or -1."""
    best = -1
    for j in range(max(start - reach, 1), min(start + reach + 1, len(last) - 1)):
        clear = max(last[j - 1], last[j + 1], STRONG_TONE / 2 * floor[j]) <= last[j] < most
        if clear and owners[j] in (-1, index) and (best < 0 or last[j] > last[best]):
            best = j
    return best
