"""The metrics that hold a value for each band of frequency.

They are most of a scrape, and written here several times faster than by the client library.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats
from streampsd.core.rows import Row
from streampsd.store.rows.spectrum import LogBands, Spectrum

BOUNDS = ("low", "median", "high")
_BANDS = 64
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})


def band_lines(
    prefix: str, monitor: str, plan: Plan, row: Row, baseline: Spectrum | None
) -> Iterator[tuple[str, str]]:
    """Each metric's name without the prefix, and its lines in Prometheus's text format."""
    bands, centres = _bands(plan)
    curves = [
        ("asd", f'bound="{bound}",', asd)
        for bound, asd in zip(BOUNDS, bands.asd(row.log10_rolling_psd), strict=True)
    ]
    curves.append(("segment_asd", "", bands.asd(row.log10_psd[1])))
    if baseline is not None:
        pinned = bands.asd(baseline.median_on(plan.frequencies))
        curves.append(("baseline_ratio", "", (bands.asd(row.log10_rolling_psd[1]) / pinned) ** 2))
    for name, labels, values in curves:
        start = f'{prefix}{name}{{monitor="{monitor.translate(_ESCAPES)}",{labels}frequency="'
        lines = [
            f'{start}{centre}"}} {value:.6g}\n'
            for centre, value in zip(centres, values.tolist(), strict=True)
            if math.isfinite(value)
        ]
        yield name, "".join(lines)


@lru_cache(maxsize=256)
def _bands(plan: Plan) -> tuple[LogBands, list[str]]:
    bands = LogBands.over(plan.frequencies, _BANDS)
    return bands, _distinct_labels(bands.centres)


def _distinct_labels(hertz: Floats) -> list[str]:
    """Write frequencies with four digits, or with more if that would make two of them equal."""
    for digits in range(4, 18):
        labels = [str(float(f"{value:.{digits}g}")).removesuffix(".0") for value in hertz]
        if len(set(labels)) == len(labels):
            break
    return labels
