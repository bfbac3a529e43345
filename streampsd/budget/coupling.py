"""Recognising that a witness's coupling has grown or vanished, while the witness stayed the same.

The gain |H|^2 of each witness alone is measured in blocks of a few segments, and compared band by
band with its mean over earlier blocks. A block that differs is never averaged in.
"""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np

from streampsd.budget.bands import Bands, ratio
from streampsd.budget.pairs import PairSums
from streampsd.conditioning.periodogram import HANN_CORRELATION
from streampsd.core.arrays import Floats, Ints, Mask
from streampsd.core.saved import Key

BLOCK_SEGMENTS = 8
# A block needs half of its 16 frames, and a reference this many blocks.
_FEWEST_FRAMES, _FEWEST_BLOCKS = 8, 3
_MEMORY_BLOCKS = 128
# A change of gain, or its return, must hold for this many blocks in a row.
_HOLD_BLOCKS = 2
_LEAST_GAIN_RATIO = 1.5
# A coupling that explains less of its band than this, before and after, is not worth an alarm.
_LEAST_COHERENCE = 0.1
# In standard deviations: of the estimate, and of the gain's own scatter from block to block.
_SAMPLING_SIGMAS, _SCATTER_SIGMAS = 6.0, 5.0
# A witness whose power is further than this from usual is sensing another source, which may well
# couple differently.
_STEADY_WITNESS = 3.0


@dataclass(frozen=True)
class Comparison:
    """One block against the reference. Each array is (witness, band)."""

    log_ratio: Floats
    """The natural log of |H|^2 over its usual value."""
    judged: Mask
    """Whether the block has enough frames, a reference and a steady witness."""
    unusual: Mask
    """Whether the gain is outside its usual range, which counts towards an alarm."""
    usual: Mask
    """Whether the gain is well inside that range, which counts towards a return."""


@dataclass(frozen=True)
class Reference:
    """Means over the blocks that were not unusual."""

    gain: Annotated[Floats, Key("gain")]
    """(witness, bin): |H|^2, without bias."""
    psd_ratio: Annotated[Floats, Key("psd_ratio")]
    """(witness, bin): the target's PSD over the witness's, which is |H|^2 at full coherence."""
    log_level: Annotated[Floats, Key("log_level")]
    """(witness, band): the mean log PSD of the witness."""
    scatter: Annotated[Floats, Key("scatter")]
    """(witness, band): the mean square of the blocks' `log_ratio`."""
    blocks: Annotated[Ints, Key("blocks")]
    """(witness, band)"""

    @classmethod
    def new(cls, witnesses: int, bands: Bands) -> Self:
        bins, zeros = (
            np.zeros((witnesses, bands.sizes.sum())),
            np.zeros((witnesses, len(bands.sizes))),
        )
        return cls(bins, bins, zeros, zeros, zeros.astype(int))

    def compared(self, block: PairSums, bands: Bands) -> tuple[Self, Comparison]:
        """The reference after this block, and how the block differed from it."""
        frames, psd_ratio = bands.mean(block.weight), ratio(block.target, block.witness)
        gain = block.coherence() * psd_ratio
        witness_psd = ratio(block.witness, block.weight)
        log_level = bands.mean(np.log(np.where(witness_psd > 0, witness_psd, 1)))

        # On this scale the usual gain is the usual coherence, and `full` is full coherence now.
        now, before, full = (
            np.maximum(bands.mean(ratio(each, self.psd_ratio)), 0)
            for each in (gain, self.gain, psd_ratio)
        )
        count, bins = np.maximum(frames, 1), bands.sizes / HANN_CORRELATION
        unresolved = full / count / np.sqrt(bins) + np.finfo(float).eps
        error = np.sqrt(2 * before * full / count / bins + unresolved**2)
        error *= np.sqrt(1 + 1 / np.maximum(self.blocks, 1))
        log_ratio = np.log(np.maximum(now, unresolved) / np.maximum(before, unresolved))
        limit = np.maximum(2 * math.log(_LEAST_GAIN_RATIO), _SCATTER_SIGMAS * np.sqrt(self.scatter))

        measured, ready = frames >= _FEWEST_FRAMES, self.blocks >= _FEWEST_BLOCKS
        steady = np.abs(log_level - self.log_level) < math.log(_STEADY_WITNESS)
        matters = np.maximum(before, ratio(now, full)) > _LEAST_COHERENCE
        distance = np.minimum(
            abs(log_ratio) / limit, abs(now - before) / (_SAMPLING_SIGMAS * error)
        )
        judged = measured & ready & steady
        unusual = judged & matters & (distance > 1)
        usual = judged & (distance < 0.5)

        # The level is always followed, so a witness that settles at another one is judged again.
        learnt = measured & ~unusual & (steady | ~ready)
        blocks = np.minimum(self.blocks + learnt, _MEMORY_BLOCKS)
        rate = learnt / np.maximum(blocks, 1)
        level_rate = np.where(self.blocks > 0, np.maximum(rate, measured / 8), rate)
        scatter_rate = (learnt & (self.blocks > 0)) / np.maximum(blocks - 1, 1)
        excess_scatter = log_ratio**2 * matters
        reference = type(self)(
            self.gain + bands.at_bins(rate) * (gain - self.gain),
            self.psd_ratio + bands.at_bins(rate) * (psd_ratio - self.psd_ratio),
            self.log_level + level_rate * (log_level - self.log_level),
            self.scatter + scatter_rate * (excess_scatter - self.scatter),
            blocks,
        )
        return reference, Comparison(log_ratio, judged, unusual, usual)


@dataclass(frozen=True)
class CouplingChange:
    witness: int
    bands: Mask
    """(band,): where it changed."""
    gain_ratio: float
    """|H| over its usual value. If the coupling is new or gone, the true change may be larger."""
    is_return: bool


@dataclass(frozen=True)
class Couplings:
    block: Annotated[PairSums, Key("block")]
    segments: Annotated[int, Key("segments")]
    """The number in `block`."""
    reference: Annotated[Reference, Key("reference")]
    runs: Annotated[Ints, Key("runs")]
    """(witness, band): the blocks in a row that spoke against `standing`. Falls are negative."""
    standing: Annotated[Mask, Key("standing")]
    """(witness, band): whether the gain has changed and is not back."""

    @classmethod
    def new(cls, witnesses: int, bands: Bands) -> Self:
        reference = Reference.new(witnesses, bands)
        runs = np.zeros_like(reference.blocks)
        return cls(PairSums.new(*reference.gain.shape), 0, reference, runs, runs > 0)

    def updated(self, segment: PairSums, bands: Bands) -> tuple[Self, list[CouplingChange]]:
        """A witness has one change standing at a time, which ends when all its bands are back."""
        block = self.block + segment
        if self.segments + 1 < BLOCK_SEGMENTS:
            return replace(self, block=block, segments=self.segments + 1), []
        reference, seen = self.reference.compared(block, bands)
        reference = _unchanged_in(self.standing, self.reference, reference, bands)
        votes = np.where(self.standing, seen.usual, seen.unusual * np.sign(seen.log_ratio))
        runs = np.where(votes * self.runs > 0, self.runs + votes, votes).astype(int)
        flipped = np.abs(runs) >= _HOLD_BLOCKS
        standing = self.standing ^ flipped
        changes = []
        for witness in np.flatnonzero(standing.any(axis=1) != self.standing.any(axis=1)):
            where, is_return = flipped[witness], not standing[witness].any()
            size = seen.log_ratio[witness]
            if not is_return:
                # Bands that moved against the largest change stand too, but do not size it.
                where = where & (size * size[where][np.abs(size[where]).argmax()] > 0)
            gain_ratio = math.exp(np.median(size[where]) / 2)
            changes.append(CouplingChange(int(witness), where, gain_ratio, is_return))
        empty = PairSums.new(*block.weight.shape)
        return type(self)(empty, 0, reference, runs * ~flipped, standing), changes

    def accepted(self, witness: int) -> Self:
        """With this witness's present coupling as its usual one, which is learnt afresh."""
        standing, blocks = self.standing.copy(), self.reference.blocks.copy()
        blocks[witness, standing[witness]] = 0
        standing[witness] = False
        return replace(self, standing=standing, reference=replace(self.reference, blocks=blocks))


def _unchanged_in(where: Mask, old: Reference, new: Reference, bands: Bands) -> Reference:
    """A band learns no gain while a change stands in it."""
    bins = bands.at_bins(where)
    return Reference(
        np.where(bins, old.gain, new.gain),
        np.where(bins, old.psd_ratio, new.psd_ratio),
        new.log_level,
        np.where(where, old.scatter, new.scatter),
        np.where(where, old.blocks, new.blocks),
    )
