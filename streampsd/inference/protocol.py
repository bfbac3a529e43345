"""What every engine is given, and what it gives back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Protocol

import numpy as np
from pydantic import Field

from streampsd.core.arrays import Floats

Arrays = dict[str, Floats]
"""A chain's state and its tuning are kept as named arrays, so that they can be saved."""

Target = Annotated[float, Field(ge=10, le=100_000)]
Count = Annotated[int, Field(ge=1)]
Budget = Annotated[int, Field(ge=50)]


@dataclass(frozen=True)
class Ordinates:
    """Gamma sufficient statistics: the log likelihood is -sum(count * (log S + power / S)).

    A cell is one Fourier bin of a whole series, or one band of a segment's ratio to its reference.
    """

    position: Floats
    """This is where each cell lies. The positions rise within [0, 1]."""
    power: Floats
    """This is each cell's mean periodogram, scaled to be of order one."""
    count: Floats
    """This is how many independent exponential ordinates each cell is worth. It may be zero."""


@dataclass(frozen=True)
class Sweeps:
    """What a sampler drew in one call, and the share of its proposals that it accepted."""

    log_psd: Floats
    """(sweep, cell): the natural log of S after each sweep."""
    acceptance: float


class Sampler(Protocol):
    """One prior bound to one set of ordinates."""

    def start(self, rng: np.random.Generator) -> tuple[Arrays, Arrays]:
        """Returns a cold chain and its tuning."""

    def prior(self, rng: np.random.Generator) -> Floats:
        """Draws log S in each cell from the prior. The tests check `advance` against it."""

    def advance(
        self,
        chain: Arrays,
        tuning: Arrays,
        beta: float,
        sweeps: int,
        rng: np.random.Generator,
        adapt: bool,
    ) -> Sweeps:
        """Move `chain` in place, leaving prior * likelihood**beta invariant.

        The chain may come from other data on the same cells, or from another temperature.
        `tuning` stays with its temperature and changes only if `adapt`.
        """


@dataclass(frozen=True, kw_only=True)
class Engine(ABC):
    """A prior with its options. The defaults suit a whole series.

    `engines.create` checks each option against its annotation.
    """

    ess: Target = 400.0
    """Sampling stops once every cell has this effective sample size."""
    max_sweeps: Budget = 20_000
    """This is the budget, burn-in included. Each hotter chain adds a third as many sweeps."""
    burn_in: Count = 25
    """A warm chain discards at least this many sweeps, and a cold one four times as many."""
    temperatures: Annotated[int, Field(ge=1, le=64)] = 1
    swap_every: Count = 10
    """So many sweeps pass between proposals to swap temperatures."""
    threads: Annotated[int, Field(ge=1, le=64)] = 1
    """Tempered chains run on this many threads. The result does not depend on it."""

    STREAM: ClassVar[dict[str, Any]] = {}
    """These defaults replace the ones above when the data are a segment's ratio to its reference.
    """
    STATE_VERSION: ClassVar[int] = 1
    """Raise this when the arrays of a chain or its tuning change meaning, to drop saved ones."""

    @abstractmethod
    def bind(self, data: Ordinates) -> Sampler:
        """Returns the sampler of this prior's posterior on these data."""


@dataclass(frozen=True)
class Diagnostics:
    """How well a chain mixed."""

    ess: float
    """The least effective sample size of any cell."""
    rhat: float
    """The greatest split R-hat of any cell."""
    acceptance: float
    """The share of the proposals that were accepted after burn-in."""
    swap_rates: tuple[float, ...]
    """The share of swaps accepted between each two neighbouring temperatures."""
    sweeps: int
    """The number of sweeps that were spent, burn-in included."""
    converged: bool
    """Whether the ESS reached its target, with R-hat at most 1.1."""


@dataclass(frozen=True)
class Fit:
    """The outcome of `sampling.sample`."""

    log_psd: Floats
    """(draw, cell): the natural log of S, after burn-in."""
    diagnostics: Diagnostics
    warm: Arrays
    """This holds the chains, their tuning and the ladder, from which the next segment starts."""
