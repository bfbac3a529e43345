"""Lines as tables for other programs, and the bands that a search should leave out."""

import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from streampsd.core.line import Line
from streampsd.products.exports.quality import union
from streampsd.products.exports.tables import as_text, csv_bytes, ecsv_bytes
from streampsd.products.text.events import TEXT
from streampsd.products.text.lines import is_resolved
from streampsd.products.text.quantities import printable, time_text
from streampsd.store.lines import LineHistory, StoredLines

Timed = tuple[float, Line]
"""The GPS start of a segment, and a line as it stood after that segment."""

# The RMS is in the monitor's unit, which is free text that astropy might not parse.
_COLUMNS = {
    "gps": "s", "id": "", "name": TEXT, "frequency": "Hz", "frequency_sd": "Hz", "rms": "",
    "rms_sd": "", "width": "Hz", "width_sd": "Hz", "contrast": "", "first_gps": "s", "unit": TEXT,
}  # fmt: skip
# A Hann window's main lobe reaches so many bins to either side.
_MAIN_LOBE_BINS = 2.0


def history_rows(history: LineHistory, name: str) -> Iterator[Timed]:
    for index in np.flatnonzero(~np.isnan(history.fields["id"])):
        fields: dict[str, Any] = {key: float(each[index]) for key, each in history.fields.items()}
        fields.update(id=int(fields["id"]), name=name)
        yield float(history.gps[index]), Line(**fields)


def json_lines(rows: Iterable[Timed], unit: str) -> Iterator[str]:
    for row in _records(rows, unit):
        yield json.dumps({k: None if v != v or v == math.inf else v for k, v in row.items()})


def as_json(rows: Iterable[Timed], unit: str) -> bytes:
    return "".join(f"{text}\n" for text in json_lines(rows, unit)).encode()


def as_ecsv(rows: Iterable[Timed], unit: str) -> bytes:
    records = (row | {"name": printable(row["name"])} for row in _records(rows, printable(unit)))
    return ecsv_bytes(_COLUMNS, records, {"id": "int64"})


def as_csv(rows: Iterable[Timed], unit: str) -> bytes:
    records = _records(rows, printable(unit))
    return csv_bytes(_COLUMNS, (row | {"name": as_text(printable(row["name"]))} for row in records))


def reach(line: Line, duration: float) -> float:
    """How far from its centre a line lies above the floor, in Hz, in segments of `duration` s.

    It is the greater of the reach of a Hann window's leakage, whose amplitude k bins away is at
    most 1 / (π k (k² - 1)), and of the wings of a Lorentzian of the line's width.
    """
    leakage = max(_MAIN_LOBE_BINS, 0.5 + (math.sqrt(line.contrast) / math.pi) ** (1 / 3))
    wings = line.width / 2 * math.sqrt(max(line.contrast - 1, 1)) if is_resolved(line) else 0.0
    return max(leakage / duration, wings) + 1.645 * line.frequency_sd


def excluded_bands(
    catalogues: Iterable[StoredLines], least_contrast: float
) -> list[tuple[float, float]]:
    """The disjoint bands, in Hz, that a line covered in any of the catalogues."""
    bands: list[tuple[float, float]] = []
    for stored in catalogues:
        lines = (line for line in stored.lines if line.contrast >= least_contrast)
        reaches = ((line.frequency, reach(line, stored.duration)) for line in lines)
        bands = union([*bands, *((f - r, f + r) for f, r in reaches)], 0.0, math.inf)
    return bands


def as_bands(bands: list[tuple[float, float]], monitor: str, start: float, end: float) -> bytes:
    header = [
        f"# The bands that the lines of {printable(monitor)} covered",
        f"# from {time_text(start)} to {time_text(end)}",
        "# low (Hz)  high (Hz)",
    ]
    return "\n".join([*header, *(f"{low:.9g} {high:.9g}" for low, high in bands), ""]).encode()


def _records(rows: Iterable[Timed], unit: str) -> Iterator[dict[str, Any]]:
    return (asdict(line) | {"gps": gps, "unit": unit} for gps, line in rows)
