"""A segment's spectra with its transients removed, locally in time and frequency."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from streampsd.conditioning.blocks import BLOCKS_A_SEGMENT, Blocks, layout_for
from streampsd.conditioning.condition import Conditioned
from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats, Ints

# The squared Hann window of a frame, summed over the middles of its blocks.
_WINDOW_SUM = 0.375 * BLOCKS_A_SEGMENT


@dataclass(frozen=True)
class Bursts:
    """Where the transients lie in the newest blocks."""

    times: Floats
    """(block,): the GPS time of each block's middle."""
    excess: Floats
    """(block, cell): a transient's power over the noise's. It is positive wherever one lies."""


@dataclass(frozen=True)
class Cleaned:
    frames: Floats
    """(frame, bin): the periodograms, times the fraction of their power that is noise."""
    weights: Floats
    """(frame, bin): the square of that fraction."""
    correlation: Floats
    """(bin,): how many neighbouring bins are worth one independent ordinate."""
    cell_power: Floats
    """(cell,): the mean power of the segment's clean blocks."""
    cell_blocks: Floats
    """(cell,): the number of clean blocks."""
    burst_psd: Floats | None = None
    """(block, cell): the PSD in excess of the noise where a transient lies, and zero elsewhere."""


def cleaned(data: Conditioned, blocks: Blocks, bursts: Bursts | None, plan: Plan) -> Cleaned:
    count = len(blocks.times)
    if bursts is None or not np.count_nonzero(bursts.excess):
        power = blocks.power.sum(axis=0) / count
        power = _unrounded(power, blocks) if data.rounding else power
        weights, clean = _all_clean(data.frames.shape, blocks.power.shape)
        return Cleaned(data.frames, weights, data.correlation, power, clean)
    middles = data.gps_start + plan.duration * np.array([0, 0.5])[-len(data.frames) :]
    lags = np.clip((bursts.times - middles[:, None]) / plan.duration, -0.5, 0.5)
    excess = np.cos(np.pi * lags) ** 4 @ bursts.excess / _WINDOW_SUM
    noise = (1 / (1 + excess)).take(_cell_of_bin(plan), axis=1)
    kept = bursts.excess[-count:] == 0
    clean = kept.sum(axis=0)
    means = np.sum(blocks.power * kept, axis=0) / np.maximum(clean, 1)
    # With no clean block, the quietest one stands in, as a bound that counts for little.
    means = np.where(clean > 0, means, blocks.power.min(axis=0))
    layout = layout_for(plan)
    response = np.interp(layout.middle_hz, plan.frequencies, data.response)
    burst_psd = (blocks.power - means) * ~kept / (response * layout.power_of_unit_psd)
    cells = _unrounded(means, blocks), np.maximum(clean, 0.01)
    return Cleaned(data.frames * noise, noise**2, data.correlation, *cells, burst_psd)


@lru_cache
def _all_clean(frames: tuple[int, int], blocks: tuple[int, int]) -> tuple[Floats, Floats]:
    """Return `weights` and `cell_blocks` for frames and blocks of these shapes, with no burst."""
    return np.ones(frames), np.full(blocks[1], float(blocks[0]))


def _unrounded(power: Floats, blocks: Blocks) -> Floats:
    """Turn the added quantisation noise, which would shrink each change, into a floor."""
    return np.maximum(power - blocks.rounding, blocks.rounding)


@lru_cache
def _cell_of_bin(plan: Plan) -> Ints:
    """Return (bin,): the cell of the blocks in which each of the segment's bins lies."""
    return np.searchsorted(layout_for(plan).cell_hz[1:-1], plan.frequencies)
