"""The recent transients: what they cover, and whether each has been raised."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streampsd.changes.blocks import BLOCKS_A_SEGMENT, Layout
from streampsd.changes.excess_power import Hit
from streampsd.core.arrays import Floats, Mask

# In blocks. A loud burst rings through the tiles of both blocks that hold it.
_ECHO = 0.8
_HABIT_SEGMENTS = 30
_CROWD_BLOCKS = 20, 8 * BLOCKS_A_SEGMENT


@dataclass(frozen=True)
class Transient:
    gps: float
    gps_low: float
    gps_high: float
    f_low: float
    f_high: float
    snr: float
    power_ratio: float
    background: float
    raised: bool = False
    part: bool = False
    """The slow rest of another, so not raised by itself."""
    silent: bool = False
    """Left out of the change evidence only: too faint or too usual to raise."""
    ordinary: bool = False
    """One of a lasting crowd, which is the noise itself. It is left out of nothing."""

    @property
    def stands(self) -> bool:
        return not self.silent and not self.ordinary

    def overlaps(self, low: float, high: float) -> bool:
        return self.gps_low <= high and self.gps_high >= low


def with_hits(known: Sequence[Transient], hits: Iterable[Hit], layout: Layout) -> list[Transient]:
    """Loudest first, each hit widens a transient beside it or becomes a new one."""
    transients = list(known)
    for hit in sorted(hits, key=lambda hit: -hit.snr):
        middle = (hit.gps_low + hit.gps_high) / 2
        new = Transient(middle, **vars(hit))
        for index, old in enumerate(transients):
            if abs(old.gps - middle) <= _ECHO * layout.duration and not (old.silent or old.part):
                transients[index] = replace(
                    old if old.raised or old.snr >= new.snr else new,
                    gps_low=min(old.gps_low, new.gps_low),
                    gps_high=max(old.gps_high, new.gps_high),
                )
                break
        else:
            transients.append(new)
    return sorted(transients, key=lambda transient: transient.gps)


def with_crowds(transients: list[Transient], times: Floats, layout: Layout) -> list[Transient]:
    """Bursts that leave no clean block for long are a new kind of noise, and soon so if the
    level between them has risen too. Otherwise it would be thrown out for ever."""
    for blocks in _CROWD_BLOCKS:
        crowd = [each for each in transients if each.gps_high > times[-blocks:][0]]
        if len(times) < blocks or len(crowd) < blocks // 4:
            continue
        covered = 1 - _untouched(times[-blocks:], crowd, layout).mean()
        goes_on = covered >= 0.5 and any(each.ordinary for each in crowd)
        risen = np.median([each.background for each in crowd]) >= 2
        if goes_on or (covered >= 0.9 and (risen or blocks == _CROWD_BLOCKS[-1])):
            usual = _usual(crowd)
            return [replace(each, ordinary=True) if each in usual else each for each in transients]
    # Sparser bursts that never stop leave the evidence enough blocks, but the pool no segment.
    if len(times) >= _HABIT_SEGMENTS * BLOCKS_A_SEGMENT and len(transients) >= _HABIT_SEGMENTS // 2:
        span = times[-_HABIT_SEGMENTS * BLOCKS_A_SEGMENT :]
        crowd = [each for each in transients if each.gps_high > span[0]]
        spared = _untouched(span, crowd, layout).reshape(_HABIT_SEGMENTS, -1).all(axis=1)
        if spared.sum() <= 1:
            usual = _usual(crowd)
            return [replace(each, silent=True) if each in usual else each for each in transients]
    return transients


def _usual(crowd: Sequence[Transient]) -> set[Transient]:
    most = 3 * np.median([each.snr for each in crowd])
    return {each for each in crowd if each.snr < most and not each.part}


def clean_blocks(times: Floats, transients: Iterable[Transient], layout: Layout) -> Mask:
    return _untouched(times, [each for each in transients if not each.ordinary], layout)


def _untouched(times: Floats, transients: Iterable[Transient], layout: Layout) -> Mask:
    reach = layout.reach
    clean = np.ones(len(times), bool)
    for transient in transients:
        first, last = times.searchsorted([transient.gps_low - reach, transient.gps_high + reach])
        clean[first:last] = False
    return clean


def onsets(
    transients: Sequence[Transient], gps: float, span: tuple[float, float], ratio: float, hop: float
) -> list[Transient]:
    """Those that were only the start of a step by `ratio`, at `gps` and within `span`."""
    low, high = span[0] - hop, span[1] + hop
    # A sudden step may click. Until it fills half a segment, it also tops its rows' median.
    near = [each for each in transients if each.overlaps(low, high)]
    click = min(near, key=lambda each: abs(each.gps - gps), default=None)
    return [
        each
        for each in transients
        if each is click
        or (each.ordinary and each.gps_high > low)
        or (each.overlaps(low, high + BLOCKS_A_SEGMENT * hop) and each.power_ratio < 3 * ratio)
    ]


def due(
    transients: Sequence[Transient], pending_gps: float, now: float, layout: Layout
) -> list[Transient]:
    """Those to raise now. What may yet turn out to be the onset of a change is held back."""
    new = [each for each in transients if each.stands and not (each.raised or each.part)]
    held_from, start = pending_gps - layout.duration, now
    for each in reversed(new):
        if each.gps_high > start - layout.hop:
            start = min(start, each.gps_low)
    if layout.duration < now - start < BLOCKS_A_SEGMENT * layout.hop:
        held_from = min(held_from, start)
    # The window still hides most of a burst in the last quarter block.
    hidden = now - layout.hop / 2
    seen = [each for each in new if each.gps_high < hidden or each.gps < now - layout.hop]
    return [each for each in seen if each.gps_high < held_from]
