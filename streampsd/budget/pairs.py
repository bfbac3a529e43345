"""Weighted cross-spectra of one channel with each witness alone, and a test of their coherence."""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from scipy.special import gammaincc

from streampsd.budget.bands import Bands, power, ratio
from streampsd.conditioning.periodogram import HANN_CORRELATION
from streampsd.core.arrays import Complexes, Floats, Mask
from streampsd.core.saved import Key

OVERLAP_CORRELATION = 19 / 18
"""This many Hann frames that overlap by half are worth one independent frame (Welch 1967)."""
FALSE_SIGNIFICANCE = 0.01
"""The probability that any of the unrelated witnesses is significant in any band of a row."""


@dataclass(frozen=True)
class PairSums:
    """Sums over frames, each (witness, bin), of a target y and a witness x with weights w."""

    weight: Annotated[Floats, Key("weight")]
    """The sum of w."""
    cross: Annotated[Complexes, Key("cross")]
    """The sum of w y conj(x)."""
    target: Annotated[Floats, Key("target")]
    """The sum of w |y|^2."""
    witness: Annotated[Floats, Key("witness")]
    """The sum of w |x|^2."""
    variance: Annotated[Floats, Key("variance")]
    """The sum of w^2 |y|^2 |x|^2, which is the variance of `cross` if y and x are unrelated."""

    @classmethod
    def new(cls, witnesses: int, bins: int) -> Self:
        zeros = np.zeros((witnesses, bins))
        return cls(zeros, zeros.astype(complex), zeros, zeros, zeros)

    @classmethod
    def of_frame(cls, target: Complexes, witnesses: Complexes, weight: Floats) -> Self:
        weight = weight * (witnesses != 0)
        y, x = weight * power(target), weight * power(witnesses)
        return cls(weight, weight * target * witnesses.conj(), y, x, y * x)

    def scaled(self, factor: Floats | float) -> Self:
        """With every weight multiplied by `factor`."""
        linear = (each * factor for each in (self.weight, self.cross, self.target, self.witness))
        return type(self)(*linear, self.variance * factor**2)  # type: ignore[call-arg,arg-type]

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.weight + other.weight,
            self.cross + other.cross,
            self.target + other.target,
            self.witness + other.witness,
            self.variance + other.variance,
        )

    def coherence(self) -> Floats:
        """The squared coherence, without the products of a frame with itself that bias Welch's.

        It scatters about zero for an unrelated witness, so it can be negative.
        """
        own, total = self.variance * OVERLAP_CORRELATION, self.target * self.witness
        # One frame alone says nothing of coherence.
        return ratio(power(self.cross) - own, (total - own) * (total > 1.5 * own)).clip(-1, 1)

    def significant(self, bands: Bands) -> Mask:
        """(witness, band): whether the coherence is significant over the band or at one bin.

        Without coupling, |cross|^2 / variance is about exponential with a mean of 1, even if both
        channels are loud at the same times. Bonferroni's bound allows for the number of tests.
        """
        score = ratio(power(self.cross), self.variance * OVERLAP_CORRELATION)
        bins = np.maximum(bands.sum((self.variance > 0).astype(np.float64)), 1)
        broad = gammaincc(bins / HANN_CORRELATION, bands.sum(score) / HANN_CORRELATION)
        narrow = bins * np.exp(-np.maximum.reduceat(score, bands.starts, axis=-1))
        return 2 * np.minimum(broad, narrow) * broad.size < FALSE_SIGNIFICANCE
