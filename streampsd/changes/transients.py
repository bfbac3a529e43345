"""The recent transients: what they cover, and whether each has been raised."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streampsd.arrays import Floats, Mask
from streampsd.changes.blocks import Layout
from streampsd.changes.tiles import Hit

# In blocks. A loud burst rings through the tiles of both blocks that hold it.
_ECHO = 0.8


@dataclass(frozen=True)
class Transient:
    gps: float
    gps_low: float
    gps_high: float
    f_low: float
    f_high: float
    snr: float
    power_ratio: float
    raised: bool = False
    silent: bool = False
    """Left out of the change evidence only: too faint to raise, or part of another."""

    def overlaps(self, low: float, high: float) -> bool:
        return self.gps_low <= high and self.gps_high >= low


def with_hits(known: Sequence[Transient], hits: Iterable[Hit], layout: Layout) -> list[Transient]:
    """Loudest first, each hit widens a transient beside it or becomes a new one."""
    transients = list(known)
    for hit in sorted(hits, key=lambda hit: -hit.snr):
        middle = (hit.gps_low + hit.gps_high) / 2
        new = Transient(middle, **vars(hit))
        for index, old in enumerate(transients):
            if abs(old.gps - middle) <= _ECHO * layout.duration and not old.silent:
                transients[index] = replace(
                    old if old.raised or old.snr >= new.snr else new,
                    gps_low=min(old.gps_low, new.gps_low),
                    gps_high=max(old.gps_high, new.gps_high),
                )
                break
        else:
            transients.append(new)
    return sorted(transients, key=lambda transient: transient.gps)


def clean_blocks(times: Floats, transients: Iterable[Transient], layout: Layout) -> Mask:
    # The window leaves under 1e-6 of the power in a block's outer hundredths.
    reach = 0.49 * layout.duration
    clean = np.ones(len(times), bool)
    for transient in transients:
        first, last = times.searchsorted([transient.gps_low - reach, transient.gps_high + reach])
        clean[first:last] = False
    return clean
