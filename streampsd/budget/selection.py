"""Which witnesses enter the joint solution in each band, by forward selection.

The cost of a joint solution grows as the cube of its witnesses, so each band has a few slots. If
there are more witnesses than slots, one enters when it is coherent with what the others leave.
"""

import numpy as np

from streampsd.budget.bands import Bands
from streampsd.budget.pairs import PairSums
from streampsd.core.arrays import Floats, Ints, Mask

MOST_SLOTS = 8
EMPTY = -1
# A newcomer must be this many times better than a witness that has a slot.
_MARGIN = 2.0


def every_witness(live: Mask, bands: Bands) -> Ints:
    """(slot, band): each witness that is sending has its own slot."""
    slots = np.where(live, np.arange(len(live)), EMPTY)
    return np.repeat(slots[:, None], len(bands.starts), axis=1)


def selected(slots: Ints, live: Mask, with_residual: PairSums, gains: Floats, bands: Bands) -> Ints:
    """(slot, band): the witness in each slot, after at most one more has entered each band.

    `gains` (slot, band) is the power that each slot explains, over the residual power.
    """
    slots = np.where(live[slots], slots, EMPTY)
    coherence = bands.mean(with_residual.coherence())
    wanted = np.where(with_residual.significant(bands) & live[:, None], coherence, 0)
    for band in np.flatnonzero(wanted.max(axis=0) > 0):
        best, inside = wanted[:, band].argmax(), slots[:, band]
        # Until a transfer function is learnt, the residual is still coherent with its witness,
        # and so with any copy of that witness.
        unlearnt = coherence[inside[inside != EMPTY], band].max(initial=0)
        if wanted[best, band] <= _MARGIN * unlearnt:
            continue
        if (free := inside == EMPTY).any():
            # Smoothing crosses the edges of bands, so a witness should keep one slot in all.
            liking = (slots == best).sum(axis=1) - ((slots != best) & (slots != EMPTY)).sum(axis=1)
            inside[np.where(free, liking, -np.inf).argmax()] = best
        elif wanted[best, band] > _MARGIN * gains[:, band].min():
            inside[gains[:, band].argmin()] = best
    return slots
