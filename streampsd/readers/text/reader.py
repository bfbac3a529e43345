"""Text and CSV: one column, or time and values, perhaps gzipped."""

import csv
import gzip
import re
import unicodedata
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
from streampsd.readers.table import Blocks, ColumnTable
from streampsd.readers.text import values as cells
from streampsd.readers.text.columns import Parser, read_columns
from streampsd.readers.text.dialect import Dialect, detect, is_comment, split
from streampsd.readers.track import Contents

GZIP_MAGIC = b"\x1f\x8b"

_HEAD_LINES = 400
_BLOCK_LINES = 32768
_LONGEST_LINE = 65536
_NUMBER = r"(\d+(?:[.,]\d+)?)"
_RATE = re.compile(
    rf"{_NUMBER} samples per second|sampl(?:e|ing)[ _]?(?:rate|frequency)\W+{_NUMBER}\W*(?:hz|$)",
    re.IGNORECASE | re.MULTILINE,
)
_START = re.compile(rf"(?:starting gps|gps[ _]start)\W+{_NUMBER}", re.IGNORECASE)
_DURATION = re.compile(rf"starting GPS \d+ duration {_NUMBER}")
_DETECTOR = re.compile(r"Gravitational wave strain for .*\b([A-Z]\d)\b")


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
            yield from iter(partial(text.readline, _LONGEST_LINE), "")
        except (EOFError, gzip.BadGzipFile, zlib.error):
            raise InputError(f"{path}: this gzip file is cut short or damaged") from None


def contents(path: Path) -> Contents:
    top = _top(path)
    try:
        dialect = detect(path, top)
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}") from None
    if len(dialect.headings) > max(len(dialect.rows), 8):
        raise InputError(f"{path} has more columns than rows; write one sample a line")
    header = unicodedata.normalize("NFKC", "".join(top[: dialect.first_line]))
    time, channels, parsers = read_columns(path, dialect)
    if (detector := _DETECTOR.search(header)) and len(channels) == 1:
        channels = {f"{detector[1]}:Strain": column for column in channels.values()}
    blocks = _Rows(path, dialect, parsers).blocks
    stated = (_stated(pattern, header) for pattern in (_RATE, _START, _DURATION))
    return ColumnTable(path, channels, time, blocks, *stated).contents()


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


def _stated(pattern: re.Pattern[str], header: str) -> float | None:
    found = pattern.search(header)
    return float(found[found.lastindex or 1].replace(",", ".")) if found else None


@dataclass(frozen=True)
class _Rows:
    path: Path
    dialect: Dialect
    parsers: dict[int, Parser]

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
                if table.shape[1] == len(self.dialect.headings):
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
        """Empty for a line that holds no sample."""
        row = [] if is_comment(line) else split(line, self.dialect.separator)
        if line.strip() == '""' and len(self.dialect.headings) == 1:
            return row  # How pandas writes a missing value in a lone column.
        if not any(row) or row == self.dialect.headings:
            return []
        width = len(self.dialect.headings)
        if any(row[width:]) or len(row) <= max(self.parsers):
            raise InputError(f"the lines above have {width} columns, and it has {len(row)}")
        return row


def _cause(error: Exception, line: str) -> str:
    if isinstance(error, InputError):
        return str(error)
    kind = "time and value" if cells.is_date(line) else "numbers"
    return f"cannot read {line.strip()[:60]!r} as {kind}"
