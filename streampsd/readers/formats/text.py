"""Text and CSV tables, gzipped or not. `readers/text/` works out their layout."""

import csv
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.core.errors import InputError
from streampsd.readers.tables.long_form import split_channels
from streampsd.readers.tables.own_times import split_by_times
from streampsd.readers.tables.table import ColumnTable, contents_of
from streampsd.readers.text.cells import Parse
from streampsd.readers.text.columns import ColumnRoles, read_columns
from streampsd.readers.text.dialect import LABVIEW_HEADINGS, Dialect, detect, is_comment, split
from streampsd.readers.text.header import Header, read_header
from streampsd.readers.text.lines import LONGEST_LINE, read_lines
from streampsd.readers.times.order import Blocks
from streampsd.readers.track import Contents

BLOCK_LINES = 32768
"""Lines are parsed this many at a time, to bound the memory."""

# The layout is worked out from this many lines, not counting comments and blank lines.
_LAYOUT_LINES = 400
# A logger's closing remarks may start with a time. More such lines than this are damaged rows.
_MOST_TIMED_REMARKS = 4
_WORD = re.compile(r"[^\W\d_]{3}")
# LabVIEW may write its header again before each batch of rows.
_LABVIEW_KEYS = re.compile(
    rf"(?:{LABVIEW_HEADINGS}|Channels|Samples|Date|Time|[XY]_Unit_Label|[XY]_Dimension|X0|Delta_X"
    r"|Notes|\*\*\*End_of_Header\*\*\*)(?:[\t,]|$)"
)


Lines = Callable[[], Iterator[str]]
"""Yields a table's lines from the first. It may be called again."""


def contents(path: Path) -> Contents:
    return contents_of(text_tables(path, partial(read_lines, path)))


def text_tables(path: Path, lines: Lines) -> list[ColumnTable]:
    """Work out a table's layout. There are several results if its channels have their own times."""
    top = _first_lines(path, lines)
    try:
        dialect = detect(path, top)
        if len(dialect.rows[0]) > max(len(dialect.rows), 8):
            raise InputError(f"{path} has more columns than rows; write one sample a line")
        header = read_header(path, top, dialect)
        roles = read_columns(path, dialect, header, partial(_split_lines, lines, dialect))
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}") from None
    above = frozenset(line.strip() for line in top[: dialect.first_line])
    blocks = _Rows(path, lines, dialect, header, roles, above).blocks
    time = roles.times[0] if roles.times else None
    table = ColumnTable(path, roles.channels, time, blocks, header.stated, roles.aliases)
    if len(tables := split_by_times(table, header.headings, roles.times)) > 1:
        return tables
    parsers = roles.parsers | roles.label_parsers
    tops = {index: parser.readable(dialect.rows) for index, parser in parsers.items()}
    return split_channels(tables[0], header.headings, tops, roles.labels)


def _split_lines(lines: Lines, dialect: Dialect) -> Iterator[list[str]]:
    for line in islice(lines(), dialect.first_line, None):
        yield split(line, dialect.separator)


def _first_lines(path: Path, lines: Lines) -> list[str]:
    """Return the lines from which the layout is worked out, with any comments among them."""
    top: list[str] = []
    wanted = _LAYOUT_LINES
    for line in islice(lines(), 100 * _LAYOUT_LINES):
        if len(line) >= LONGEST_LINE:
            raise InputError(f"{path}: line {len(top) + 1} is too long; write one sample a line")
        top.append(line)
        wanted -= bool(line.strip()) and not is_comment(line)
        if not wanted:
            break
    return top


class _ClosingLines:
    """Lines that are not samples. They may end a file, but are an error if samples follow."""

    def __init__(self) -> None:
        self.error: InputError | None = None
        self._numbered = 0

    def add(self, line: str, error: InputError) -> None:
        """Raise `error` at once if the line looks like a damaged row and not like a remark."""
        self.error = self.error or error
        if line.lstrip("\"' \t-=*(")[:1].isalpha() or not re.search(r"\d", line):
            return
        self._numbered += 1
        if self._numbered > _MOST_TIMED_REMARKS or not _WORD.search(line):
            raise self.error


@dataclass(frozen=True)
class _Rows:
    """Parses the rows of a text table whose layout is known."""

    path: Path
    lines: Lines
    dialect: Dialect
    header: Header
    roles: ColumnRoles
    above: frozenset[str]
    """The lines of the header. They are skipped wherever a restarted logger repeats them."""

    def blocks(self, wanted: tuple[int, ...]) -> Blocks:
        """Yield the columns with the indices `wanted`, a block of rows at a time."""
        number, closing = self.dialect.first_line, _ClosingLines()
        known = self.roles.parsers | self.roles.label_parsers
        parsers = [known[column].for_one_pass() for column in wanted]
        source = islice(self.lines(), number, None)
        while block := list(islice(source, BLOCK_LINES)):
            table = None if closing.error else self._by_numpy(block, wanted)
            if table is None:
                table = self._by_cell(block, parsers, number, closing)
            if len(table):
                yield list(table.T.copy())
            number += len(block)

    def _by_numpy(self, block: list[str], wanted: tuple[int, ...]) -> Floats | None:
        """Parse a block to shape (row, wanted), or return None unless all is plain numbers."""
        plain = all(parser.plain for parser in self.roles.parsers.values())
        if plain and not self.roles.labels and block[0].strip():
            separator = self.dialect.separator.strip(" \n") or None
            with suppress(ValueError):
                table = np.loadtxt(block, delimiter=separator, comments=None, ndmin=2)
                if table.shape[1] == len(self.dialect.rows[0]):
                    return table[:, wanted]
        return None

    def _by_cell(
        self, block: list[str], parsers: list[Parse], before: int, closing: _ClosingLines
    ) -> Floats:
        """Parse a block to shape (row, parser). `before` counts the lines above the block."""
        rows, first = [], self.roles.parsers.get(0)
        for number, line in enumerate(block, start=before + 1):
            try:
                if not (row := self._cells(line)):
                    continue
                if first and row[0][:1].isalpha():
                    # Parsing the first column, even if it is not wanted, rejects a line of totals.
                    first.for_one_pass()(row)
                rows.append([parse(row) for parse in parsers])
            except (ValueError, csv.Error) as error:
                closing.add(line, InputError(f"{self.path}, line {number}: {_cause(error, line)}"))
                continue
            if closing.error:
                raise closing.error
        return np.array(rows).reshape(-1, len(parsers))

    def _cells(self, line: str) -> list[str]:
        """Return the cells of a line, or an empty list if it is a comment, a header or blank."""
        separator, text = self.dialect.separator, line.strip().lstrip("\ufeff")
        if text.startswith("# name: "):
            raise InputError("Octave begins another variable here; use save -mat7-binary")
        comment = is_comment(line) or (separator != ";" and text.startswith(";"))
        row, width = [] if comment else split(line, separator), len(self.header.names)
        if text == '""' and width == 1:
            return row  # This is how pandas writes a missing value in a lone column.
        if not any(row) or text in self.above or row == self.header.names:
            return []
        if self.header.names[0] == LABVIEW_HEADINGS and _LABVIEW_KEYS.match(text):
            return []
        if any(row[self.header.width :]) or len(row) <= self.roles.last_column:
            raise InputError(f"the lines above have {width} columns, and it has {len(row)}")
        return row


def _cause(error: Exception, line: str) -> str:
    if isinstance(error, InputError):
        return str(error)
    kind = "time and value" if re.match(r"\W*\d+[-/:]\d", line) else "numbers"
    return f"cannot read {line.strip()[:60]!r} as {kind}"
