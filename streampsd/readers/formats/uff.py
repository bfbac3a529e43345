"""Time responses in a universal file (UFF datasets 58 and 58b), read with pyuff."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

from streampsd.clock.limits import roundest
from streampsd.core.errors import InputError
from streampsd.readers.tables.table import ColumnTable
from streampsd.readers.times.column import TimeColumn
from streampsd.readers.times.headings import unit_seconds
from streampsd.readers.times.order import Blocks, in_blocks
from streampsd.readers.track import (
    Contents,
    Stated,
    Track,
    optional,
    rate_of,
    reporting_damage,
    sliced,
)

# Codes of the format: for the function's type, the abscissa's quantity, and the ordinate's type.
_GENERAL, _TIME_RESPONSE = 0, 1
_UNKNOWN, _TIME = (0, 1), 17
_REAL = (2, 4)
_DIRECTIONS = ("", "X", "Y", "Z", "RX", "RY", "RZ")


def contents(path: Path) -> Contents:
    pyuff = optional("pyuff", "formats", f"{path}: reading a universal file (UFF)")
    with path.open("rb") as raw:
        raw.seek(max(path.stat().st_size - 256, 0))
        # pyuff would pass over a last dataset that lacks its closing mark.
        if not raw.read().rstrip(b" \t\r\n\0\x1a").endswith(b"    -1"):
            raise InputError(f"{path}: this universal file (UFF) is cut short")
    with reporting_damage(path, "UFF"):
        file = pyuff.UFF(str(path))
        numbers = [n for n, kind in enumerate(file.get_set_types().tolist()) if kind == 58]
        headers = {n: file.read_sets(n, header_only=True) for n in numbers}
    if not file.get_n_sets():
        raise InputError(f"{path}: the -1 lines of this universal file (UFF) have been altered")
    headers = {n: header for n, header in headers.items() if _is_time_response(header)}
    if not headers:
        raise InputError(
            f"{path} is a universal file (UFF) with no time response (dataset 58, function type 1);"
            " export the time histories, not spectra or modes"
        )
    by_name = dict(zip(_names(list(headers.values())), headers, strict=True))

    def track(channel: str, given: float | None) -> Track:
        return _track(path, file, by_name[channel], headers[by_name[channel]], channel, given)

    return Contents(tuple(by_name), track, named=False)


def _label(text: str | None) -> str:
    return "" if (text or "").strip().upper() == "NONE" else (text or "").strip()


def _is_time_response(header: dict[str, Any]) -> bool:
    quantity, unit = header["abscissa_spec_data_type"], _label(header["abscissa_axis_units_lab"])
    timed = quantity == _TIME or bool(unit_seconds(unit))
    if header["func_type"] == _TIME_RESPONSE:
        timed = timed or (quantity in _UNKNOWN and not unit)
    return (
        timed
        and header["func_type"] in (_GENERAL, _TIME_RESPONSE)
        and header["ord_data_type"] in _REAL
    )


def _names(headers: list[dict[str, Any]]) -> list[str]:
    """Name the functions by their first line of text, or by node and direction, such as 12+Z."""
    titles = [_label(header["id1"]) for header in headers]
    points = [
        f"{_label(header['rsp_ent_name']) or header['rsp_node']}"
        + (f"{'+-'[at < 0]}{_DIRECTIONS[abs(at)]}" if 0 < abs(at := header["rsp_dir"]) < 7 else "")
        for header in headers
    ]
    for names in (titles, points):
        if all(names) and max(Counter(names).values()) == 1:
            return names
    return [f"{point}.{number}" for number, point in enumerate(points, start=1)]


def _track(
    path: Path, file: Any, number: int, header: dict[str, Any], channel: str, given: float | None
) -> Track:
    count, unit = header["num_pts"], _label(header["ordinate_axis_units_lab"])
    seconds = unit_seconds(_label(header["abscissa_axis_units_lab"])) or 1.0

    def load() -> list[Any]:
        with reporting_damage(path, "UFF"):
            found = file.read_sets(number)
        # Some programs pad the last line with zeros, which makes up to five values too many.
        if not count <= len(found["data"]) < count + 6:
            raise InputError(
                f"{path}: this UFF file is damaged: {channel} should have {count} samples, "
                f"and has {len(found['data'])}"
            )
        return [found["x"][:count], found["data"][:count]]

    if not header["abscissa_spacing"]:

        def blocks(wanted: tuple[int, ...]) -> Blocks:
            columns = load()
            return in_blocks([columns[index] for index in wanted])

        time = TimeColumn(0, "the abscissa", "times", seconds=seconds)
        table = ColumnTable(path, {channel: 1}, time, blocks, Stated())
        return replace(table.track(channel, given), unit=unit)
    step = header["abscissa_inc"]
    rate, time_unit = rate_of(path, _rate(step, seconds) if step > 0 else None, given)
    start = header["abscissa_min"] * seconds

    def chunks() -> Any:
        return sliced(channel, start, rate, count, load()[1].__getitem__)

    return Track(path, start or None, count / rate, rate, chunks, unit, time_unit)


def _rate(step: float, seconds: float) -> float:
    """Return the rate in Hz. The step has six digits, so 1.66667E-03 s means 600 Hz."""
    digits = int(re.sub(r"\D", "", f"{step:.5e}"[:7]))
    return roundest(1 / (step * seconds), 0.51 / digits)
