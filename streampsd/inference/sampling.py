"""The MCMC driver: burn-in, then sampling until the ESS target or the sweep limit is reached."""

import math
import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.inference.diagnostics import MOST_RHAT, worst_ess_and_rhat
from streampsd.inference.protocol import Arrays, Diagnostics, Engine, Fit, Ordinates
from streampsd.inference.tempering import Ladder, Tempered

_MOST_FIRST_SCORE = 4.0
"""Burn-in was too short if the first draw is this many standard deviations from the last half."""
_COLD_FACTOR = 4
"""A new chain burns in this many times as long as one that continues from an earlier fit."""
_BLOCK_VALUES = 2**20
"""The most numbers (sweeps times cells) that one call of a sampler returns, to bound memory."""
_KEPT_VALUES = 2**22
"""The kept draws are thinned to about this many numbers."""


def sample(
    engine: Engine, data: Ordinates, rng: np.random.Generator, warm: Arrays | None = None
) -> Fit:
    """Draws from the posterior of log S.

    `warm` is the `Fit.warm` of an earlier fit, whose chains are then continued. This shortens
    burn-in and does not change the posterior. It is never modified, and is ignored if it comes from
    other options or another number of cells.
    """
    sampler = engine.bind(data)
    cells = len(data.power)
    stamp = _fingerprint(engine, cells)
    if warm is not None and _is_reusable(warm, stamp):
        ladder, burn_in = Ladder.unpack(warm), engine.burn_in
    else:
        ladder = Ladder.cold(sampler, engine.temperatures, rng)
        burn_in = _COLD_FACTOR * engine.burn_in
    with ThreadPoolExecutor(engine.threads) as pool:  # It starts no thread until it is used.
        each = pool.map if engine.threads > 1 else map
        run = _Run(engine, Tempered(sampler, data, ladder, engine.swap_every, rng, each), cells)
        run.warm_up(burn_in)
        run.finish()
    return Fit(run.draws, run.diagnostics(), ladder.pack() | {"stamp": stamp})


def _fingerprint(engine: Engine, cells: int) -> Floats:
    """A fingerprint of the model, to recognise saved chains that belong to another one.

    Options that only set how long the sampler runs are left out.
    """
    model = replace(engine, ess=100.0, max_sweeps=1000, burn_in=1, swap_every=1, threads=1)
    return np.array([zlib.crc32(repr(model).encode()), engine.STATE_VERSION, cells], dtype=float)


def _is_reusable(warm: Arrays, stamp: Floats) -> bool:
    """Whether saved chains come from this model and hold no NaN."""
    if not np.array_equal(warm.get("stamp", ()), stamp):
        return False
    return not np.isnan(np.concatenate(list(warm.values()), axis=None)).any()


def _starts_far_out(draws: Floats) -> bool:
    """Whether the first draw lies far from the draws in the chain's second half.

    R-hat misses a short initial transient, however large, because it inflates the first half's
    variance as much as it shifts its mean.
    """
    late = draws[len(draws) // 2 :: len(draws) // 64 + 1]
    scores = (draws[0] - late.mean(axis=0)) / np.maximum(late.std(axis=0), 1e-9)
    return bool(np.mean(scores**2) > _MOST_FIRST_SCORE**2)


class _Run:
    """Counts the sweeps, and keeps the draws since burn-in, evenly thinned to bound memory."""

    def __init__(self, engine: Engine, chains: Tempered, cells: int) -> None:
        self._engine, self._chains, self._cells = engine, chains, cells
        self._block = max(_BLOCK_VALUES // cells, 16)
        self._most_draws = int(min(max(_KEPT_VALUES / cells, 4 * engine.ess), 16 * engine.ess))
        self._spent = 0
        self._discard_draws()

    def warm_up(self, burn_in: int) -> None:
        """Burns in and draws a first batch. While it drifts, repeats with twice the burn-in."""
        budget = self._engine.max_sweeps
        burn_in = min(burn_in, budget // 3)
        while True:
            for sweeps in self._blocks(burn_in):
                self._chains.advance(sweeps, adapt=True)
            self._spent += burn_in
            self._discard_draws()
            self._draw(max(math.ceil(1.5 * self._engine.ess), 2 * burn_in))
            burn_in *= 2
            settled = self._rhat <= MOST_RHAT and not _starts_far_out(self.draws)
            if settled or self._spent + burn_in > budget // 2:
                return

    def finish(self) -> None:
        """Draws until the chain has converged or the budget is spent."""
        while not self._converged and self._spent < self._engine.max_sweeps:
            # Aim a little past the target, but do not trust a low ESS to extrapolate far.
            shortfall = 1.05 * self._engine.ess / max(self._ess, 1.0) - 1
            self._draw(math.ceil(self._sampled * min(max(shortfall, 0.15), 0.6)))

    def diagnostics(self) -> Diagnostics:
        return Diagnostics(
            ess=self._ess,
            rhat=self._rhat,
            acceptance=self._accepted / self._sampled,
            swap_rates=self._chains.swap_rates,
            sweeps=self._spent,
            converged=self._converged,
        )

    @property
    def _converged(self) -> bool:
        return self._ess >= self._engine.ess and self._rhat <= MOST_RHAT

    def _discard_draws(self) -> None:
        self.draws = np.empty((0, self._cells))
        self._sampled, self._stride, self._accepted = 0, 1, 0.0
        self._ess, self._rhat = 0.0, math.inf

    def _blocks(self, sweeps: int) -> list[int]:
        return [min(self._block, sweeps - done) for done in range(0, sweeps, self._block)]

    def _draw(self, sweeps: int) -> None:
        """Samples, and keeps each sweep whose number since burn-in is a multiple of the stride."""
        sweeps = min(sweeps, self._engine.max_sweeps - self._spent)
        while self._sampled + sweeps > self._most_draws * self._stride:
            self.draws, self._stride = self.draws[::2], 2 * self._stride
        kept = np.empty((math.ceil((self._sampled + sweeps) / self._stride), self._cells))
        filled = len(self.draws)
        kept[:filled] = self.draws
        self.draws = kept
        for block in self._blocks(sweeps):
            moved = self._chains.advance(block, adapt=False)
            fresh = moved.log_psd[-self._sampled % self._stride :: self._stride]
            kept[filled : filled + len(fresh)] = fresh
            filled += len(fresh)
            self._sampled += block
            self._accepted += moved.acceptance * block
        self._spent += sweeps
        self._ess, self._rhat = worst_ess_and_rhat(kept)
