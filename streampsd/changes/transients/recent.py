"""The recent transients: what they cover, which are usual, and which were raised."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from scipy.ndimage import correlate1d, maximum_filter1d

from streampsd.changes.transients.excess_power import Hit
from streampsd.changes.window import Window
from streampsd.conditioning.blocks import BLOCKS_A_SEGMENT, Layout
from streampsd.conditioning.clean import Bursts
from streampsd.core.arrays import Floats, Mask, Singles
from streampsd.core.ratios import LARGEST_LOG_RATIO
from streampsd.core.saved import Key

# Hits within this share of a block are one burst, since a loud one rings in the tiles around it.
_ECHO = 0.8

_BANDS = 8
# Bursts that came in 24 of the last 32 segments are a part of the band's noise, and stay in the
# spectrum. This and the values below were fitted on the records of `benchmarks.alarms_real`.
_NOISE = 24, 32
# Bursts that come this often are removed from the spectrum, but raise no event.
_USUAL = 20, 128
# A burst stands out from those if it is this many times as loud.
_LOUDER = 2.0

# A burst reaches as far in frequency as the mean over this many cells is this far above the noise.
_WIDE_CELLS, _RAISED = 9, 2.5


@dataclass(frozen=True)
class Transient:
    """A burst or a dip, with the fields of its event. Frequencies are in Hz."""

    gps: Annotated[float, Key("gps")]
    gps_low: Annotated[float, Key("gps_low")]
    gps_high: Annotated[float, Key("gps_high")]
    f_low: Annotated[float, Key("f_low")]
    f_high: Annotated[float, Key("f_high")]
    snr: Annotated[float, Key("snr")]
    power_ratio: Annotated[float, Key("power_ratio")]
    raised: Annotated[bool, Key("raised")] = False
    silent: Annotated[bool, Key("silent")] = False
    """It is removed from the spectrum but not raised: it is too faint, too usual, or a part of
    another."""

    def overlaps(self, low: float, high: float) -> bool:
        return self.gps_low <= high and self.gps_high >= low


@dataclass(frozen=True)
class BurstBackground:
    """How loud the recent bursts were, in a few wide bands."""

    loudest: Annotated[Singles, Key("loudest")]
    """(segment, band): the greatest SNR in each of the last segments, or zero."""

    @classmethod
    def new(cls) -> "BurstBackground":
        return cls(np.zeros((0, _BANDS), np.float32))

    def updated(self, hits: Iterable[Hit], layout: Layout) -> "BurstBackground":
        newest = np.zeros(_BANDS, np.float32)
        for hit in hits:
            bands = _bands(hit, layout)
            newest[bands] = np.maximum(newest[bands], min(hit.snr, 1e30))
        return BurstBackground(np.concatenate((self.loudest[1 - _USUAL[1] :], newest[None])))

    def explains(self, hit: Hit, times: int, segments: int, layout: Layout) -> bool:
        """Whether its band had bursts about as loud so many times in the last so many segments."""
        bands = _bands(hit, layout)
        past = np.sort(self.loudest[-segments:, (bands.start + bands.stop - 1) // 2])
        return len(past) >= times and bool(hit.snr < _LOUDER * float(past[-times]))


def _bands(hit: Hit, layout: Layout) -> slice:
    """The bands that a hit touches. They are evenly spaced in the square root of frequency."""
    low, high = np.sqrt(layout.cell_hz[[0, -1]])
    first, last = (np.sqrt([hit.f_low, hit.f_high]) - low) / (high - low) * _BANDS
    return slice(min(int(first), _BANDS - 1), min(int(last) + 1, _BANDS))


def with_hits(
    known: Sequence[Transient], hits: Iterable[Hit], background: BurstBackground, layout: Layout
) -> list[Transient]:
    """Loudest first, each hit widens a transient beside it or becomes a new one."""
    transients = list(known)
    for hit in sorted(hits, key=lambda hit: -hit.snr):
        if background.explains(hit, *_NOISE, layout):
            continue
        middle = (hit.gps_low + hit.gps_high) / 2
        new = Transient(middle, **vars(hit), silent=background.explains(hit, *_USUAL, layout))
        for index, old in enumerate(transients):
            if abs(old.gps - middle) <= _ECHO * layout.duration:
                transients[index] = replace(
                    old if old.raised or old.snr >= new.snr else new,
                    gps_low=min(old.gps_low, new.gps_low),
                    gps_high=max(old.gps_high, new.gps_high),
                )
                break
        else:
            transients.append(new)
    return sorted(transients, key=lambda transient: transient.gps)


def covered(transient: Transient, times: Floats, layout: Layout) -> tuple[Mask, Mask]:
    """Masks of the blocks, given their middle times, and of the cells that a transient touches."""
    blocks = (times > transient.gps_low - layout.reach) & (
        times < transient.gps_high + layout.reach
    )
    return blocks, (layout.cell_hz[1:] > transient.f_low) & (layout.cell_hz[:-1] < transient.f_high)


def bursts_in(
    newest: Window, baseline: Floats, transients: Iterable[Transient], layout: Layout
) -> Bursts:
    """The excess power of the transients in the newest blocks, over each cell's `baseline`."""
    excess = np.zeros(newest.codes.shape)
    for transient in transients:
        blocks, own = covered(transient, newest.times, layout)
        if not blocks.any():
            continue
        ratio = np.exp(np.minimum(newest.logs[blocks] - np.log(baseline), LARGEST_LOG_RATIO))
        wide = correlate1d(ratio, np.full(_WIDE_CELLS, 1 / _WIDE_CELLS), axis=1, mode="nearest")
        removed = maximum_filter1d((wide > _RAISED) | own, _WIDE_CELLS, axis=1)
        excess[blocks] = np.maximum(excess[blocks], removed * np.maximum(wide - 1, 1e-6))
    return Bursts(newest.times, excess)


def onsets(
    transients: Sequence[Transient], gps: float, span: tuple[float, float], ratio: float, hop: float
) -> list[Transient]:
    """The transients that were only the start of a step by `ratio`, at `gps` and within `span`."""
    low, high = span[0] - hop, span[1] + hop
    # A sudden step may click. Until it fills half a segment, it also tops its rows' median.
    near = [each for each in transients if each.overlaps(low, high)]
    click = min(near, key=lambda each: abs(each.gps - gps), default=None)
    return [
        each
        for each in transients
        if each is click
        or (each.overlaps(low, high + BLOCKS_A_SEGMENT * hop) and each.power_ratio < 3 * ratio)
    ]


def due(
    transients: Sequence[Transient], pending_gps: float, now: float, layout: Layout
) -> list[Transient]:
    """The transients to raise now. Those that may yet prove to be a step's onset are held back."""
    new = [each for each in transients if not (each.raised or each.silent)]
    # A run of bursts that lasts until now may be the start of a step too.
    held_from, start = pending_gps - layout.duration, now
    for each in reversed(new):
        if each.gps_high > start - layout.hop:
            start = min(start, each.gps_low)
    if layout.duration < now - start < BLOCKS_A_SEGMENT * layout.hop:
        held_from = min(held_from, start)
    # The window still hides most of a burst in the last quarter block.
    hidden = now - layout.hop / 2
    visible = [each for each in new if each.gps_high < hidden or each.gps < now - layout.hop]
    return [each for each in visible if each.gps_high < held_from]
