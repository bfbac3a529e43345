"""What the status page and the metrics show of the catalogue of lines."""

import math
from collections.abc import Iterator, Sequence

from streampsd.core.gpstime import unix_from_gps
from streampsd.core.line import Line
from streampsd.products.text.lines import cells, columns, title
from streampsd.store.lines import line_history, lines_by
from streampsd.store.reader import MonitorReader
from streampsd.web.wire import Json, When

HELP = {
    "lines": "Lines in the catalogue.",
    "line_frequency_hertz": "Frequency of a named line, or of one of the strongest others.",
    "line_rms": "RMS of that line, in the monitor's unit.",
    "line_contrast_ratio": "Power of that line's peak over the noise floor.",
}
_MOST_NAMED, _MOST_OTHERS = 32, 5
_POINTS = 480


def readings(lines: Sequence[Line]) -> Iterator[tuple[str, dict[str, str], float]]:
    """Keys of HELP, labels and values.

    A line without a name is labelled by its rank. Its id would start a new series whenever
    another line took its place.
    """
    yield "lines", {}, len(lines)
    ranked = sorted(lines, key=lambda line: -line.contrast)
    others = [line for line in ranked if not line.name][:_MOST_OTHERS]
    labelled = {f"strongest {rank}": line for rank, line in enumerate(others, 1)}
    named = [line for line in ranked if line.name][:_MOST_NAMED]
    labelled |= {line.name: line for line in reversed(named)}
    for label, line in labelled.items():
        yield "line_frequency_hertz", {"line": label}, line.frequency
        yield "line_rms", {"line": label}, line.rms
        yield "line_contrast_ratio", {"line": label}, line.contrast


def lines_json(reader: MonitorReader, when: When) -> Json | None:
    """The last catalogue of a span: the named lines first, and then the strongest."""
    stored = lines_by(reader, math.inf if when.end is None else when.end)
    if stored is None or (when.start is not None and stored.gps + stored.duration <= when.start):
        return None
    ranked = sorted(stored.lines, key=lambda line: (not line.name, -line.contrast))
    return {
        "columns": columns(stored.unit),
        "lines": [
            {
                "id": line.id,
                "first_gps": line.first_gps,
                "frequency": line.frequency,
                "name": line.name,
                "title": title(line),
                "cells": cells(line),
            }
            for line in ranked
        ],
    }


def line_json(
    reader: MonitorReader, start: float, end: float, line_id: float, first_gps: float
) -> Json | None:
    """One line's frequency and RMS over a GPS span, each as (quantile, time)."""
    span = start, end
    if (history := line_history(reader, int(line_id), first_gps, span, _POINTS)) is None:
        return None
    times, curves = history.curves()
    return {
        "unit": history.unit,
        "span": [unix_from_gps(gps) for gps in span],
        "times": [unix_from_gps(gps) for gps in times],
        **{
            name: [[float(f"{x:.9g}") if math.isfinite(x) else None for x in q] for q in values]
            for name, values in curves.items()
        },
    }
