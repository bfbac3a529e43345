"""Finding a comb, which is a set of evenly spaced lines."""

import math
from bisect import bisect_left, bisect_right
from itertools import pairwise
from statistics import median
from typing import NamedTuple

import numpy as np

from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats, Ints, Mask
from streampsd.lines.profile import WIDE
from streampsd.lines.search import LEAST_TEETH
from streampsd.lines.table import Table

FIRST_SEGMENTS = 16
"""Lines that are found within so many segments of the start are taken to have been there."""

# Spacings are tried from the distances to so many neighbours, whole and halved.
_NEIGHBOURS = 6
# In bins. Closer teeth cannot be resolved.
_LEAST_SPACING = 2.5
# In bins. A line that is placed less well is given this error, lest it fit any comb.
_LARGEST_ERROR = 0.3
# A comb ends after so many missing teeth in a row.
_MOST_MISSING = 3
# The log odds against a chance alignment that a comb needs, beyond the number of spacings tried.
_LEAST_EVIDENCE = 4.0


class Comb(NamedTuple):
    """Teeth at offset + k * spacing, in the unit of the frequencies that it was fitted to."""

    members: Ints
    """The indices of its teeth."""
    spacing: float
    offset: float


def find_comb(frequencies: Floats, errors: Floats, seed: int, band: float) -> Comb | None:
    """Return the likeliest comb through the line `seed`, or None if chance explains them all.

    `frequencies` and their standard `errors` are in bins from 0 Hz. The band is `band` bins wide.
    """
    # The search takes many small steps, for which Python's floats are faster than arrays.
    order = np.argsort(frequencies, kind="stable")
    places, doubts = frequencies[order].tolist(), errors[order].tolist()
    seed = order.tolist().index(seed)
    distances = sorted(abs(each - places[seed]) for each in places)[1 : _NEIGHBOURS + 1]
    spacings = distances + [each / 2 for each in distances]
    if len(places) > LEAST_TEETH:
        # In a dense comb the median gap is more precise than any one distance.
        spacings.append(median(high - low for low, high in pairwise(places)))
    spacings = [each for each in spacings if each >= _LEAST_SPACING]
    best, most = None, _LEAST_EVIDENCE + math.log(max(len(spacings) / 2, 1))
    for spacing in spacings:
        if len(teeth := _grown(places, doubts, seed, spacing)) > 1:
            spacing, offset = _fitted(teeth, places, doubts)
            members = list(teeth.values())
            if (evidence := _evidence(members, spacing, offset, places, doubts, band)) > most:
                best, most = Comb(order[members], spacing, offset), evidence
    return best


def comb_through(table: Table, among: Mask, index: int, field: str, plan: Plan) -> Comb | None:
    """Find a comb through one line, `among` others. Its members are indices into the table.

    `field` names the frequency to use. The comb's spacing and offset are in bins.
    """
    among = among & (table["dropped"] == 0)
    among[index] = True
    candidates = np.flatnonzero(among)
    errors = np.minimum(np.sqrt(table["frequency_variance"][candidates]), _LARGEST_ERROR)
    frequencies, seed = table[field][candidates] + plan.first_bin, np.count_nonzero(among[:index])
    comb = find_comb(frequencies, errors, int(seed), len(plan.frequencies))
    if comb and len(comb.members) > _MOST_MISSING:
        # A stray line fits a sparser comb, whose other members lead to the true one.
        other = find_comb(frequencies, errors, int(comb.members[1]), len(plan.frequencies))
        comb = other if other and len(other.members) > len(comb.members) else comb
    return comb and comb._replace(members=candidates[comb.members])


def mark_teeth(table: Table, segments: int, plan: Plan) -> None:
    """Mark a comb through a faint line that has just been found. Such teeth come one by one."""
    late = (table["age"] < segments - FIRST_SEGMENTS) & (table["half_width"] < WIDE)
    late &= table["absent"] == 0
    new = np.flatnonzero(late & (table["age"] == 1) & (table["trial"] + table["tooth"] == 0))
    if len(new) and np.count_nonzero(late) >= LEAST_TEETH:
        comb = comb_through(table, late, int(new[len(new) // 2]), "frequency", plan)
        if comb and len(comb.members) >= LEAST_TEETH:
            table["tooth"][comb.members] = 1.0


def _tolerance(error: float, spacing: float) -> float:
    return min(0.05 + 5 * error, spacing / 5)


def _grown(places: list[float], errors: list[float], seed: int, spacing: float) -> dict[int, int]:
    """Collect teeth outward from the seed among the sorted `places`, and refine the spacing.

    Return each tooth's index by its number, which is 0 for the seed.
    """
    teeth, ends = {0: seed}, {1: 0, -1: 0}
    for step in range(1, 2 * len(places) * _MOST_MISSING):
        sides = [side for side, end in ends.items() if step - abs(end) <= _MOST_MISSING + 1]
        if not sides:
            break
        for side in sides:
            last = teeth[ends[side]]
            expected = places[last] + (side * step - ends[side]) * spacing
            above = bisect_left(places, expected, 1, len(places) - 1)
            nearest = above - (expected - places[above - 1] <= places[above] - expected)
            error = max(errors[nearest], errors[last])
            if abs(places[nearest] - expected) < _tolerance(error, spacing):
                teeth[side * step], ends[side] = nearest, side * step
                spacing = (places[teeth[ends[1]]] - places[teeth[ends[-1]]]) / (ends[1] - ends[-1])
    return teeth


def _fitted(teeth: dict[int, int], places: list[float], errors: list[float]) -> tuple[float, float]:
    """Return the spacing and the offset of the teeth, by weighted least squares."""
    points = [(number, places[i], (errors[i] + 0.01) ** -2) for number, i in teeth.items()]
    total = sum(weight for _, _, weight in points)
    middle = sum(weight * number for number, _, weight in points) / total
    centre = sum(weight * place for _, place, weight in points) / total
    spacing = sum(weight * (number - middle) * (place - centre) for number, place, weight in points)
    spacing /= sum(weight * (number - middle) ** 2 for number, _, weight in points)
    # The offset is the one nearest to zero, so harmonics have none whichever way they err.
    return spacing, math.remainder(centre - middle * spacing, spacing)


def _evidence(
    members: list[int],
    spacing: float,
    offset: float,
    places: list[float],
    errors: list[float],
    band: float,
) -> float:
    """Return the log odds of a comb against lines at random. Any two lines fit some comb."""
    low, high, count = places[min(members)], places[max(members)], len(members)
    window = 2 * _tolerance(median(errors[i] for i in members), spacing)
    others = bisect_right(places, high) - bisect_left(places, low) - count
    density = max(len(places) / band, (others + 1) / (high - low))
    missing = round((high - low) / spacing) + 1 - count
    evidence = (count - 2) * -math.log(min(window * density, 0.5)) - missing
    # Harmonics have one more tooth, at 0 Hz.
    lowest = round(low / spacing)
    if lowest <= _MOST_MISSING and abs(offset) < window * lowest / 2:
        evidence -= math.log(min(window * lowest**2 / spacing, 1.0))
    return evidence
