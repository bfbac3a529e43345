"""The interface of an engine (a prior on the PSD with its sampler): its input and its output."""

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
    """Periodogram values, averaged in cells. All three arrays have the shape (cell,).

    A cell is a group of neighbouring frequency bins that is fitted as one value. For a stream, the
    periodogram has first been divided by the rolling PSD from before the segment (its reference).
    Whittle's log likelihood of a spectrum S is -sum(count * (log S + power / S)).
    """

    position: Floats
    """The place of each cell on the frequency axis, scaled to [0, 1], in increasing order."""
    power: Floats
    """The mean periodogram in each cell, scaled to be of order one."""
    count: Floats
    """The effective number of independent bins in each cell: half its degrees of freedom, or 0."""


@dataclass(frozen=True)
class Sweeps:
    """The draws from one call of a sampler, and the share of its proposals that it accepted.

    A sweep is one MCMC iteration: one round of all the engine's moves.
    """

    log_psd: Floats
    """(sweep, cell): the natural log of S after each sweep."""
    acceptance: float


class Sampler(Protocol):
    """The MCMC sampler for one prior and one set of data."""

    def start(self, rng: np.random.Generator) -> tuple[Arrays, Arrays]:
        """Returns the initial state of a new chain, and the initial tuning of its proposals."""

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
        """Runs `sweeps` iterations on `chain`, in place, targeting prior * likelihood**beta.

        The chain may come from other data on the same cells, or from another temperature.
        `beta` is the inverse temperature. `tuning` holds the proposals' settings for that
        temperature, and changes only if `adapt`.
        """


@dataclass(frozen=True, kw_only=True)
class Engine(ABC):
    """A prior with its options. The defaults suit a whole series.

    `engines.create` checks each option against its annotation.
    """

    ess: Target = 400.0
    """Sampling stops once every cell has this effective sample size."""
    max_sweeps: Budget = 20_000
    """The most sweeps to run, burn-in included. Each tempered chain adds a third as many."""
    burn_in: Count = 25
    """The fewest sweeps discarded after a warm start. A new chain discards four times as many."""
    temperatures: Annotated[int, Field(ge=1, le=64)] = 1
    """The number of chains in parallel tempering. 1 turns tempering off."""
    swap_every: Count = 10
    """The number of sweeps between proposals to swap the states of neighbouring temperatures."""
    threads: Annotated[int, Field(ge=1, le=64)] = 1
    """Tempered chains run on this many threads. The result does not depend on it."""

    STREAM: ClassVar[dict[str, Any]] = {}
    """Defaults that replace the ones above when the engine runs in a monitor."""
    STATE_VERSION: ClassVar[int] = 1
    """Increase this when the saved arrays change meaning, so that older ones are not used."""

    @abstractmethod
    def bind(self, data: Ordinates) -> Sampler:
        """Returns the sampler of this prior's posterior on these data."""

    def quick_fit(self, data: Ordinates, rng: np.random.Generator) -> "Fit | None":
        """Samples the posterior by a cheaper method that suits only some data, if there is one.

        A monitor tries this first, and runs the sampler if the result is None.
        """
        return None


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
    """The chains' final states, tuning and temperatures, for a warm start of the next fit."""
