"""Text and CSV: one column, or time and values, perhaps gzipped."""

import csv
import gzip
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from io import TextIOWrapper
from itertools import islice
from pathlib import Path

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.core.encoding import encoding_of
from streampsd.core.errors import InputError
from streampsd.readers.table import ColumnTable
from streampsd.readers.text.cells import Parser
from streampsd.readers.text.columns import read_columns
from streampsd.readers.text.dialect import LABVIEW_HEADINGS, Dialect, detect, is_comment, split
from streampsd.readers.text.header import Header, read_header
from streampsd.readers.times.order import Blocks
from streampsd.readers.track import Contents

GZIP_MAGIC = b"\x1f\x8b"

_HEAD_LINES = 400
_BLOCK_LINES = 32768
_LONGEST_LINE = 65536
_OPEN_QUOTE = re.compile(r'(^|[,;\t])"[^"]*$')
_CLOSING_QUOTE = re.compile(r'[^"]*"([,;\t]|$)')
# A quote that stays open for more lines than this is a stray one.
_MOST_BREAKS = 4
# LabVIEW may write its header again before each batch of rows.
_LABVIEW_KEYS = re.compile(
    rf"(?:{LABVIEW_HEADINGS}|Channels|Samples|Date|Time|[XY]_Unit_Label|[XY]_Dimension|X0|Delta_X"
    r"|Notes|\*\*\*End_of_Header\*\*\*)(?:[\t,]|$)"
)


def head(path: Path, size: int) -> bytes:
    """The first bytes, unpacked."""
    with path.open("rb") as file:
        start = file.read(size)
    if not start.startswith(GZIP_MAGIC):
        return start
    try:
        with gzip.open(path) as file:
            return file.read(size)
    except (EOFError, OSError, zlib.error):
        raise InputError(f"{path}: this gzip file is cut short or damaged") from None


def lines(path: Path) -> Iterator[str]:
    encoding = encoding_of(head(path, 65536))
    with path.open("rb") as raw:
        packed = raw.peek(2).startswith(GZIP_MAGIC)
        text = TextIOWrapper(gzip.GzipFile(fileobj=raw) if packed else raw, encoding, "replace")
        try:
            yield from _joined(iter(partial(text.readline, _LONGEST_LINE), ""))
        except (EOFError, gzip.BadGzipFile, zlib.error):
            raise InputError(f"{path}: this gzip file is cut short or damaged") from None


def _joined(source: Iterator[str]) -> Iterator[str]:
    """A quoted cell may hold line breaks. Blank lines take their place, so that numbers hold."""
    for line in source:
        if line.count('"') % 2 == 0 or is_comment(line) or not _OPEN_QUOTE.search(line):
            yield line
            continue
        held = [line]
        for following in islice(source, _MOST_BREAKS):
            held.append(following)
            if '"' in following:
                break
        if len(held) > 1 and _CLOSING_QUOTE.match(held[-1]):
            held = [" ".join(part.rstrip("\n") for part in held) + "\n", *"\n" * (len(held) - 1)]
        yield from held


def contents(path: Path) -> Contents:
    top = _top(path)
    try:
        dialect = detect(path, top)
        if len(dialect.rows[0]) > max(len(dialect.rows), 8):
            raise InputError(f"{path} has more columns than rows; write one sample a line")
        header = read_header(top, dialect)
        columns = read_columns(path, dialect, header, partial(_split_lines, path, dialect))
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}") from None
    above = frozenset(line.strip() for line in top[: dialect.first_line])
    blocks = _Rows(path, dialect, header, columns.parsers, above).blocks
    table = ColumnTable(
        path, columns.channels, columns.time, blocks, header.stated, columns.aliases
    )
    return table.contents()


def _split_lines(path: Path, dialect: Dialect) -> Iterator[list[str]]:
    for line in islice(lines(path), dialect.first_line, None):
        yield split(line, dialect.separator)


def _top(path: Path) -> list[str]:
    """Enough lines to judge by, however long the comment above them is."""
    top: list[str] = []
    wanted = _HEAD_LINES
    for line in islice(lines(path), 100 * _HEAD_LINES):
        if len(line) == _LONGEST_LINE:
            raise InputError(f"{path}: line {len(top) + 1} is too long; write one sample a line")
        top.append(line)
        wanted -= bool(line.strip()) and not is_comment(line)
        if not wanted:
            break
    return top


@dataclass(frozen=True)
class _Rows:
    path: Path
    dialect: Dialect
    header: Header
    parsers: dict[int, Parser]
    above: frozenset[str]
    """These are the lines of the header, which a logger writes again when it restarts."""

    def blocks(self, wanted: tuple[int, ...]) -> Blocks:
        number = self.dialect.first_line
        source = islice(lines(self.path), number, None)
        while block := list(islice(source, _BLOCK_LINES)):
            table = self._plain(block, wanted)
            if table is None:
                table = self._by_cell(block, wanted, number, lambda: next(source, None) is None)
            if len(table):
                yield list(table.T.copy())
            number += len(block)

    def _plain(self, block: list[str], wanted: tuple[int, ...]) -> Floats | None:
        """NumPy's parser, for a block of nothing but plain numbers."""
        if all(parser.plain for parser in self.parsers.values()) and block[0].strip():
            separator = self.dialect.separator.strip(" \n") or None
            with suppress(ValueError):
                table = np.loadtxt(block, delimiter=separator, comments=None, ndmin=2)
                if table.shape[1] == len(self.dialect.rows[0]):
                    return table[:, wanted]
        return None

    def _by_cell(
        self, block: list[str], wanted: tuple[int, ...], before: int, at_end: Callable[[], bool]
    ) -> Floats:
        """Lines of words may close the file, but not stand between samples."""
        parsers = [self.parsers[column].parse for column in wanted]
        rows, footer = [], None
        for number, line in enumerate(block, start=before + 1):
            try:
                row = self._cells(line)
                if row:
                    if row[0][:1].isalpha() and 0 in self.parsers:
                        # A line of totals has its label in the first column, wanted or not.
                        self.parsers[0].parse(row)
                    rows.append([parse(row) for parse in parsers])
            except (ValueError, csv.Error) as error:
                cause = InputError(f"{self.path}, line {number}: {_cause(error, line)}")
                if not line.lstrip("\"' \t-=*(")[:1].isalpha():
                    raise cause from None
                footer = footer or cause
                continue
            if footer and row:
                raise footer
        if footer and not at_end():
            raise footer
        return np.array(rows).reshape(-1, len(wanted))

    def _cells(self, line: str) -> list[str]:
        """The cells of a line, or none if it holds no sample."""
        row = [] if is_comment(line) else split(line, self.dialect.separator)
        width, text = len(self.header.names), line.strip().lstrip("\ufeff")
        if text == '""' and width == 1:
            return row  # This is how pandas writes a missing value in a lone column.
        if not any(row) or text in self.above or row == self.header.names:
            return []
        if self.header.names[0] == LABVIEW_HEADINGS and _LABVIEW_KEYS.match(text):
            return []
        if any(row[self.header.width :]) or len(row) <= max(self.parsers):
            raise InputError(f"the lines above have {width} columns, and it has {len(row)}")
        return row


def _cause(error: Exception, line: str) -> str:
    if isinstance(error, InputError):
        return str(error)
    kind = "time and value" if re.match(r"\W*\d+[-/:]\d", line) else "numbers"
    return f"cannot read {line.strip()[:60]!r} as {kind}"
