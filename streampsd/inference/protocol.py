"""What every engine is given, and what it gives back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Protocol

import numpy as np
from pydantic import Field

from streampsd.core.arrays import Floats

Arrays = dict[str, Floats]
"""A chain's state or its tuning, as named arrays, so that it can be saved."""

Target = Annotated[float, Field(ge=10, le=100_000)]
Count = Annotated[int, Field(ge=1)]
Budget = Annotated[int, Field(ge=50)]


@dataclass(frozen=True)
class Ordinates:
    """Gamma sufficient statistics: the log likelihood is -sum(count * (log S + power / S)).

    A cell is one Fourier bin of a whole series, or one band of a segment's ratio to its reference.
    """

    position: Floats
    """Of each cell, rising within [0, 1]."""
    power: Floats
    """The cell's mean periodogram, scaled to be of order one."""
    count: Floats
    """How many independent exponential ordinates the cell is worth. May be zero."""


@dataclass(frozen=True)
class Sweeps:
    log_psd: Floats
    """(sweep, cell): the natural log of S after each sweep."""
    acceptance: float


class Sampler(Protocol):
    """One prior bound to one set of ordinates."""

    def start(self, rng: np.random.Generator) -> tuple[Arrays, Arrays]:
        """A cold chain and its tuning."""

    def prior(self, rng: np.random.Generator) -> Floats:
        """(cell,): an independent draw of log S from the prior, to check `advance` against."""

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
    """The budget, burn-in included. Each hotter chain adds a third as many sweeps."""
    burn_in: Count = 25
    """The fewest sweeps that a warm chain discards. A cold one discards four times as many."""
    temperatures: Annotated[int, Field(ge=1, le=64)] = 1
    swap_every: Count = 10
    """Sweeps between proposals to swap temperatures."""
    threads: Annotated[int, Field(ge=1, le=64)] = 1
    """For tempered chains. The result does not depend on it."""

    STREAM: ClassVar[dict[str, Any]] = {}
    """The defaults that differ for a segment's ratio to its reference."""
    STATE_VERSION: ClassVar[int] = 1
    """Raised when the arrays of a chain or its tuning change meaning, so saved ones are dropped."""

    @abstractmethod
    def bind(self, data: Ordinates) -> Sampler: ...


@dataclass(frozen=True)
class Diagnostics:
    ess: float
    """The least over the cells."""
    rhat: float
    """The greatest split R-hat over the cells."""
    acceptance: float
    swap_rates: tuple[float, ...]
    sweeps: int
    converged: bool


@dataclass(frozen=True)
class Fit:
    log_psd: Floats
    """(draw, cell), after burn-in."""
    diagnostics: Diagnostics
    warm: Arrays
    """Chains, tuning and ladder for the next segment."""
