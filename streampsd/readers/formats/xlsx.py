"""Excel workbooks, read with openpyxl. Each sheet is read by the rules for a text table."""

import re
import tempfile
import warnings
import weakref
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from streampsd.core.errors import InputError
from streampsd.readers.formats.text import text_tables
from streampsd.readers.tables.table import ColumnTable, contents_of
from streampsd.readers.times.order import DAY
from streampsd.readers.track import Contents, optional, reporting_damage

# Next to longer sheets, one with fewer rows than this holds notes or a summary.
_LEAST_ROWS = 16
# A small archive can declare a row far beyond this, which is the limit of Excel itself.
_MOST_ROWS = 2**20


class _Sheet:
    """A sheet's cells, copied to a temporary file, since a table is read several times."""

    def __init__(self, path: Path, sheet: Any) -> None:
        self.title, self.rows, self._width = str(sheet.title), 0, 1
        # Some programs state the size of a sheet wrongly.
        sheet.reset_dimensions()
        with tempfile.NamedTemporaryFile("w", encoding="utf-8", delete=False) as copy:
            self._copy = Path(copy.name)
            weakref.finalize(self, self._copy.unlink, missing_ok=True)
            for number, row in enumerate(sheet.iter_rows(values_only=True), start=1):
                if number > _MOST_ROWS:
                    raise InputError(f"{path}: sheet {self.title} has over {_MOST_ROWS} rows")
                line = "\t".join(map(_cell_text, row)).rstrip("\t")
                copy.write(line + "\n")
                if line:
                    self.rows, self._width = number, max(self._width, line.count("\t") + 1)

    def lines(self) -> Iterator[str]:
        """Yield the rows as lines of equal width, with tabs between the cells."""
        with self._copy.open(encoding="utf-8") as copy:
            for _, line in zip(range(self.rows), copy, strict=False):
                # In a single column, an empty cell is a missing sample and not a blank line.
                cells = line[:-1] or '""' * (self._width == 1)
                yield cells + "\t" * (self._width - 1 - cells.count("\t")) + "\n"


def contents(path: Path) -> Contents:
    """If several sheets hold samples, a channel is named sheet/column."""
    openpyxl = optional("openpyxl", "formats", f"{path}: reading an Excel workbook")
    with (
        reporting_damage(path, "Excel"),
        warnings.catch_warnings(action="ignore"),
        path.open("rb") as file,
        closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book,
    ):
        sheets = [_Sheet(path, sheet) for sheet in book.worksheets]
    longest = max((sheet.rows for sheet in sheets), default=0)
    found: dict[str, list[ColumnTable]] = {}
    for sheet in (each for each in sheets if each.rows >= min(longest, _LEAST_ROWS)):
        try:
            found[sheet.title] = list(map(_doubting_days, text_tables(path, sheet.lines)))
        except InputError as error:
            # A shorter sheet that is no table of samples holds notes.
            if sheet.rows == longest:
                raise InputError(f"{error} (sheet {sheet.title})") from None
    if len(found) == 1:
        return contents_of(found.popitem()[1])
    return contents_of(
        [
            replace(
                table, channels={f"{title}/{n}": i for n, i in table.channels.items()}, aliases={}
            )
            for title, tables in found.items()
            for table in tables
        ]
    )


def _doubting_days(table: ColumnTable) -> ColumnTable:
    """Excel counts durations in days, so doubt times with no unit if days suit them better."""
    time = table.time
    if time is None or time.open_unit is None or time.doubt or len(time.open_unit) < 2:
        return table
    step = abs(float(np.median(np.diff(time.open_unit))))
    if time.kind != "gps" or not step or _is_round(step) or not _is_round(step * DAY):
        return table
    doubt = "may count days, as Excel does; name the unit in its heading, as in time_s or time_days"
    return replace(table, time=replace(time, doubt=doubt))


def _is_round(step: float) -> bool:
    """Whether a step in seconds, or its rate, has two digits at most, or is a power of two."""
    usual = float(f"{step:.2g}"), 1 / float(f"{1 / step:.2g}"), 2.0 ** round(np.log2(step))
    return any(abs(each / step - 1) < 1e-4 for each in usual)


def _cell_text(value: Any) -> str:
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else re.sub(r'[\t\r\n"]', " ", str(value))
