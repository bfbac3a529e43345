"""Percentiles of the segments' PSDs over a span, as a table."""

from pathlib import Path

import numpy as np

from streampsd.core.errors import InputError
from streampsd.instruments.peterson import noise_models
from streampsd.products.span import open_spans
from streampsd.store.summaries.distribution import Distribution, distribution

PERCENTS = (1, 5, 10, 25, 50, 75, 90, 95, 99)

# So many summaries take about two seconds to count.
_MOST_BLOCKS = 4096


def span_distribution(
    store: Path, monitor: str | None, start: float | None, end: float | None
) -> Distribution:
    """Raises InputError if the span has nothing to count."""
    (span,) = open_spans(store, monitor, start, end, 1)
    if (found := distribution(span.pieces, _MOST_BLOCKS)) is None:
        raise InputError(
            f"monitor {span.reader.name!r} has no spectrum to count in that span: the instrument "
            "was not observing, or the spectra are deleted or damaged"
        )
    return found


def percentiles_csv(found: Distribution) -> str:
    """One line for each band. Levels are one-sided PSDs, in the monitor's unit squared per Hz."""
    columns = {"frequency": found.frequencies}
    columns |= {f"p{percent}": 10 ** found.percentile(percent) for percent in PERCENTS}
    columns |= {"f_low": found.frequency_edges[:-1], "f_high": found.frequency_edges[1:]}
    columns["segments"] = np.rint(found.counts.sum(axis=1))
    models = noise_models(found.frequencies, found.unit)
    if models is not None and np.isfinite(models).any():
        columns["nlnm"], columns["nhnm"] = 10 ** (models / 10)
    rows = (",".join(f"{x:.9g}" for x in row) for row in zip(*columns.values(), strict=True))
    return "\n".join([",".join(columns), *rows, ""])
