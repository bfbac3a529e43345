"""The distribution of a monitor's level against frequency over a span, for the status page."""

import math

import numpy as np

from streampsd.instruments.peterson import noise_models
from streampsd.products.text.quantities import counted, psd_unit
from streampsd.store.reader import MonitorReader
from streampsd.store.summaries.distribution import distribution
from streampsd.web.wire import Json, plain

# So many summaries take about a third of a second to count.
_MOST_BLOCKS = 512
_MOST_LEVELS = 150
_MARGIN_DECIBELS = 5


def distribution_json(reader: MonitorReader, start: float, end: float) -> Json | None:
    """Give levels in dB of the PSD's unit, or None if no observing row has a spectrum."""
    pieces = reader.rows_in(start, end)
    if not pieces or (found := distribution(pieces, _MOST_BLOCKS)) is None:
        return None
    low = math.floor(10 * np.nanmin(found.percentile(1))) - _MARGIN_DECIBELS
    high = math.ceil(10 * np.nanmax(found.percentile(99))) + _MARGIN_DECIBELS
    step = math.ceil((high - low) / _MOST_LEVELS)
    edges = np.arange(low, high + step, step)
    shares = found.shares(edges / 10)
    models = noise_models(found.frequencies, found.unit)
    note = counted(found.rows, "observing segment")
    if found.left_out:
        note += f"; {found.left_out:,} with other frequencies or another unit are left out"
    return {
        "note": note,
        "unit": psd_unit(found.unit),
        "frequencies": found.frequencies.tolist(),
        "frequency_edges": found.frequency_edges.tolist(),
        "decibel_edges": edges.tolist(),
        "percent": plain(np.where(shares > 0, 100 * shares, np.nan), 2),
        "percentiles": [plain(10 * found.percentile(percent), 1) for percent in (5, 50, 95)],
        "models": plain(models, 1) if models is not None and np.isfinite(models).any() else None,
    }
