"""Read a response from a text table of frequency and gain. A PSD does not need the phase."""

import csv
import math
import re
import unicodedata
from pathlib import Path

from streampsd.conditioning.response import Curve
from streampsd.core.errors import InputError
from streampsd.instruments.table_headings import REFERENCE, Columns, read_columns

_COMMENT_MARKS = ("#", "%", "*", "//", "```")
_SHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])[,;\t]")
_MOST_DECIBELS = 1000


def table_curve(path: Path, text: str) -> Curve:
    """Parse the table, whose headings may give units such as dB or kHz. Raises InputError."""
    header: list[str] = []
    lines: list[tuple[int, list[str]]] = []
    margins: list[int] = []
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    for number, line in enumerate(text.split("\n"), start=1):
        if not (cells := _cells(line)):
            continue
        comment = line.lstrip(' \t"').startswith(_COMMENT_MARKS) and not _SHEET_ERROR.match(line)
        if not comment and (lines or _is_first_row(cells, header[-1] if header else "")):
            lines.append((number, cells))
            margins.append(len(re.findall("[,;\t]", line[: line.find(cells[0])])))
        elif not lines:
            header.append(line)
    # Empty cells on the left are a margin only as far as every row has them.
    least = min(margins, default=0)
    for (_, cells), margin in zip(lines, margins, strict=True):
        cells[:0] = [""] * (margin - least)
    points = _points(path, header, lines) if lines else {}
    # Logarithmic axes have no place for 0 Hz, and no band holds it.
    points.pop(0.0, None)
    if len(points) < 2:
        raise InputError(
            f"{path} is no StationXML or RESP file, nor a table of two or more rows of "
            "frequency and gain"
        )
    frequencies = tuple(sorted(points))
    return Curve(frequencies, tuple(points[each] for each in frequencies))


def _points(
    path: Path, header: list[str], lines: list[tuple[int, list[str]]]
) -> dict[float, float]:
    """Return the amplitude gain by frequency in Hz. `lines` has each row's number and cells."""
    negative = any((_number(cell) or 0) < 0 for _, cells in lines for cell in cells[1:2])
    try:
        columns = read_columns(header, len(lines[0][1]), negative)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    points: dict[float, float] = {}
    for number, cells in lines:
        try:
            frequency, gain = _point(cells, columns)
            if points.setdefault(frequency, gain) != gain:
                raise InputError(f"{frequency:g} Hz is listed twice")
        except InputError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
    return points


def _cells(line: str) -> list[str]:
    """Split a line. A comma separates cells, unless something else does: then it marks decimals."""
    line = line.strip().strip(",;").strip()
    if ";" in line or "\t" in line or "|" in line:
        cells = re.split(r"[;|\t]", line.strip("|"))
    elif "," in line and not re.search(r"\d +[-+\d]", line):
        cells = next(csv.reader([line], skipinitialspace=True))
    else:
        cells = line.split()
    # An empty cell keeps its place, or the phase after it would pass for the gain.
    bare = [cell.strip().strip("\"',").strip() for cell in cells]
    return bare if any(bare) else []


def _is_first_row(cells: list[str], heading: str) -> bool:
    """Whether data start here. Below headings a gain is enough, so a bad row is reported."""
    named = re.search("freq|hz", heading, re.IGNORECASE) and not re.search(
        r"\d", REFERENCE.sub("", heading)
    )
    return any(_number(cell) is not None for cell in cells[: 2 if named else 1])


def _number(cell: str) -> float | None:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return None


def _point(cells: list[str], columns: Columns) -> tuple[float, float]:
    pair = [cells[0], cells[columns.gain] if len(cells) > columns.gain else ""]
    frequency, gain = map(_number, pair)
    if frequency is None or gain is None or not math.isfinite(frequency + gain) or frequency < 0:
        raise InputError(f"expected a frequency and a gain, not {' '.join(cells)[:40]!r}")
    for cell in pair:
        if re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell):
            raise InputError(f"the comma in {cell} may mark decimals or thousands; use a point")
    if columns.decibels:
        if abs(gain) > _MOST_DECIBELS:
            raise InputError(f"the heading says dB, but no sensor has a gain of {gain:g} dB")
        gain = 10 ** (gain / 20)
    elif gain <= 0 < frequency:
        raise InputError(f"a gain must be above 0, not {gain:g}; for decibels, head the column dB")
    return frequency * columns.hertz, gain
