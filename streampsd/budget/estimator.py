"""The running cross-spectra of a target and its witnesses, updated by one segment at a time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Self

import numpy as np

from streampsd.budget import selection
from streampsd.budget.bands import Bands, power, ratio
from streampsd.budget.levels import Levels, glitch_weight
from streampsd.budget.matrices import CrossSpectra
from streampsd.budget.pairs import PairSums
from streampsd.budget.residual import Residual
from streampsd.budget.selection import EMPTY, MOST_SLOTS
from streampsd.budget.transfer import Transfer
from streampsd.budget.transforms import Frame
from streampsd.core.arrays import Complexes, Floats, Ints, Mask
from streampsd.core.saved import Key

# The joint solution waits this many segments for a witness that it uses, and then does without.
_LONGEST_ABSENCE = 16
# When a witness enters a band, the transfer functions there leave this weight to earlier frames.
_WEIGHT_BEFORE_ENTRY = 0.1
# Until a matrix holds this many frames, it cannot say which witnesses matter.
_FEWEST_FRAMES = 16
# A witness this many times louder than its level gets no more leverage on the transfer functions.
_MOST_LEVERAGE = 4.0
# The residual's level is never taken to be lower than this share of its recent level.
_QUIETEST = 0.25


@dataclass(frozen=True)
class Estimator:
    absences: Annotated[Ints, Key("absences")]
    """(witness,): the segments since each was last present."""
    slots: Annotated[Ints, Key("slots")]
    """(slot, band): the witnesses of the joint solution."""
    target_level: Annotated[Levels, Key("target_level")]
    witness_levels: Annotated[Levels, Key("witness_levels")]
    residual_level: Annotated[Levels, Key("residual_level")]
    pairs: Annotated[PairSums, Key("pairs")]
    """Of the target with each witness."""
    residual_pairs: Annotated[PairSums | None, Key("residual_pairs")]
    """Of the residual with each witness. None if every witness has a slot."""
    spectra: Annotated[CrossSpectra, Key("spectra")]
    """The joint matrix, in which all frames but glitches count alike."""
    transfer: Annotated[Transfer, Key("transfer")]

    @classmethod
    def new(cls, witnesses: int, bands: Bands) -> Self:
        slots, bins = min(witnesses, MOST_SLOTS), int(bands.sizes.sum())
        return cls(
            absences=np.full(witnesses, _LONGEST_ABSENCE + 1),
            slots=np.full((slots, len(bands.starts)), EMPTY),
            target_level=Levels.new(bins),
            witness_levels=Levels.new(witnesses, bins),
            residual_level=Levels.new(bins),
            pairs=PairSums.new(witnesses, bins),
            residual_pairs=PairSums.new(witnesses, bins) if witnesses > slots else None,
            spectra=CrossSpectra.new(slots, bins),
            transfer=Transfer.new(slots, bins),
        )

    @cached_property
    def residual(self) -> Residual:
        return Residual.of(self.spectra)

    def witness_transfer(self, bands: Bands) -> Complexes:
        """(witness, bin): zero where a witness has no slot."""
        # Empty slots write to an extra last row, which is dropped.
        transfer = np.zeros((len(self.absences) + 1, self.spectra.weight.size), complex)
        np.put_along_axis(transfer, bands.at_bins(self.slots), self.transfer.mean, axis=0)
        return transfer[:-1]

    def updated(self, frames: list[Frame], memory: int, bands: Bands) -> tuple[Self, PairSums]:
        """The estimator after a segment, and the sums of its frames that were checked for glitches.

        `memory` is in segments.
        """
        absences = np.where(frames[-1].present, 0, np.minimum(self.absences, _LONGEST_ABSENCE) + 1)
        before = self._with_slots(absences <= _LONGEST_ABSENCE, bands)
        slots = bands.at_bins(before.slots)
        after, sums = before._aged(memory), PairSums.new(*self.pairs.weight.shape)
        for frame in frames:
            chosen = np.take_along_axis(frame.witnesses, slots, axis=0) * (slots != EMPTY)
            channels = np.vstack([chosen, frame.target])
            residual = frame.target - (before.transfer.mean * chosen).sum(axis=0)
            usable = before._usable_bins(frame.present, slots)
            after, own = after._with_frame(frame, channels, residual, usable, slots)
            sums += own
        # Only the last frame shares no samples with what the candidates have seen.
        losses = before.transfer.losses_after(channels, before.residual_level.psd, usable)
        transfer = replace(after.transfer, losses=losses)
        return replace(after, absences=absences, transfer=transfer), sums

    def forgetting(self, where: Mask, bands: Bands) -> Self:
        """Without the long averages of these (witness, band), whose coupling has changed."""
        kept = bands.at_bins(np.where(where, 1e-3, 1))
        return replace(
            self, pairs=self.pairs.scaled(kept), spectra=self.spectra.scaled(kept.min(axis=0))
        )

    def _with_slots(self, live: Mask, bands: Bands) -> Self:
        if self.residual_pairs is None:
            slots = selection.every_witness(live, bands)
        else:
            gains = bands.mean(self.residual.gains)
            slots = selection.selected(self.slots, live, self.residual_pairs, gains, bands)
        changed = slots != self.slots
        if not changed.any():
            return self
        # Earlier frames lack the newcomer. If it couples, they would count its noise as residual.
        entered = changed & (slots != EMPTY)
        if self.residual_pairs is None:
            entered &= self.pairs.significant(bands) | (
                self.pairs.weight.sum(axis=1, keepdims=True) == 0
            )
        kept, cleared = bands.at_bins(~entered.any(axis=0)) * 1.0, bands.at_bins(changed)
        matrices = self.transfer.spectra.cleared(cleared)
        matrices = matrices.scaled(np.maximum(kept, _WEIGHT_BEFORE_ENTRY))
        return replace(
            self,
            slots=slots,
            residual_pairs=self.residual_pairs and self.residual_pairs.scaled(kept),
            spectra=self.spectra.cleared(cleared).scaled(kept),
            transfer=replace(self.transfer, spectra=matrices),
        )

    def _aged(self, memory: int) -> Self:
        """Older frames fade, and much faster where a channel's level has stepped."""
        decay = 1 - 1 / memory
        target = self.target_level.staleness_factor(self.residual.target_psd)
        joint = np.minimum(target, self.residual_level.staleness_factor(self.residual.full_psd))
        witnesses = self.witness_levels.staleness_factor(
            ratio(self.pairs.witness, self.pairs.weight)
        )
        return replace(
            self,
            pairs=self.pairs.scaled(decay * np.minimum(target, witnesses)),
            residual_pairs=self.residual_pairs and self.residual_pairs.scaled(decay * joint),
            spectra=self.spectra.scaled(decay * joint),
        )

    def _usable_bins(self, present: Mask, slots: Ints) -> Floats:
        """(bin,): 0 where a witness that matters is missing. Any other may count as silent."""
        matters = self.residual.counted | (self.spectra.frames < _FEWEST_FRAMES)
        return 1.0 * ~(matters & (slots != EMPTY) & ~present[slots]).any(axis=0)

    def _with_frame(
        self, frame: Frame, channels: Complexes, residual: Complexes, usable: Floats, slots: Ints
    ) -> tuple[Self, PairSums]:
        y, x, r = power(frame.target), power(frame.witnesses), power(residual) * usable
        y_excess, x_excess = self.target_level.excess(y), self.witness_levels.excess(x)
        r_excess = self.residual_level.excess(r)
        slot_excess = (np.take_along_axis(x_excess, slots, axis=0) * (slots != EMPTY)).max(axis=0)
        residual_level = self.residual_level.updated(r, r_excess)

        clean = usable * glitch_weight(np.maximum(r_excess, slot_excess))
        level = np.where(self.residual_level.psd > 0, self.residual_level.psd, residual_level.psd)
        variance = level * np.maximum(np.maximum(r_excess, _QUIETEST), slot_excess / _MOST_LEVERAGE)
        witness_weight = glitch_weight(x_excess)
        pair_weight = np.minimum(glitch_weight(y_excess), witness_weight)
        own = PairSums.of_frame(frame.target, frame.witnesses, pair_weight)
        y_kept = self.target_level.weight_in_hindsight(y, y_excess)
        x_kept = self.witness_levels.weight_in_hindsight(x, x_excess)
        earlier = self._discounted(np.minimum(y_kept, x_kept), slots)
        residual_pairs = earlier.residual_pairs
        if residual_pairs:
            residual_pairs += PairSums.of_frame(residual, frame.witnesses, clean * witness_weight)
        updated = replace(
            self,
            target_level=self.target_level.updated(y, y_excess),
            witness_levels=self.witness_levels.updated(x, x_excess),
            residual_level=residual_level,
            residual_pairs=residual_pairs,
            pairs=earlier.pairs + own,
            spectra=earlier.spectra.with_frame(channels, clean),
            transfer=earlier.transfer.with_frame(channels, ratio(usable, variance)),
        )
        settled = self.target_level.settled & self.witness_levels.settled
        return updated, own if settled.all() else own.scaled(settled.astype(float))

    def _discounted(self, kept: Floats, slots: Ints) -> Self:
        """With the weights of all earlier frames multiplied by `kept` (witness, bin)."""
        if (kept == 1).all():
            return self
        joint = np.where(slots == EMPTY, kept.max(axis=0), np.take_along_axis(kept, slots, axis=0))
        joint = joint.min(axis=0)
        return replace(
            self,
            pairs=self.pairs.scaled(kept),
            residual_pairs=self.residual_pairs and self.residual_pairs.scaled(kept),
            spectra=self.spectra.scaled(joint),
            transfer=replace(self.transfer, spectra=self.transfer.spectra.scaled(joint)),
        )
