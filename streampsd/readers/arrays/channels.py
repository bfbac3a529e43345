"""Turn the named arrays of a file into channels, each with the times that belong to it."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streampsd.core.errors import InputError
from streampsd.core.samples import Chunk
from streampsd.readers.arrays.metadata import Metadata, element_names, group_of, scopes_of
from streampsd.readers.tables.own_times import is_local, is_named_for
from streampsd.readers.tables.table import ColumnTable, contents_of
from streampsd.readers.tables.typed import (
    FIRST_ROWS,
    Column,
    are_written_dates,
    as_numbers,
    typed_tables,
    typed_time,
)
from streampsd.readers.times.column import TimeColumn, time_columns
from streampsd.readers.times.headings import read_heading, unit_seconds, words_of
from streampsd.readers.times.order import Blocks
from streampsd.readers.track import Contents, Stated, Track, sliced

# An array that is wider than this both ways is an image or a spectrogram.
MOST_COLUMNS = 64
# Next to longer arrays, one with fewer numbers than this holds settings, such as gains.
LEAST_ROWS = 16

Indexer = Callable[[tuple[Any, ...]], NDArray[Any]]


@dataclass(frozen=True)
class Array:
    """An array of a file. It holds no samples and keeps no file open."""

    name: str
    """Its path in the file, such as run/acc."""
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    opened: Callable[[], AbstractContextManager[Indexer]]
    """Opens the file, and gives a function that returns the part of the array at an index."""
    dimensions: tuple[str, ...] = ()
    """The name of each axis, in a format that has them, such as netCDF."""
    time_axis: int | None = None
    """If this is None, time is taken to run along the longest axis."""

    @property
    def axis(self) -> int:
        return self.shape.index(max(self.shape)) if self.time_axis is None else self.time_axis

    @property
    def is_coordinate(self) -> bool:
        """Whether it labels the points of a netCDF dimension, whose name it then has."""
        return [each.lstrip("/") for each in self.dimensions] == [self.name]

    @property
    def rows(self) -> int:
        """The number of samples."""
        return self.shape[self.axis] if self.shape else 1

    @property
    def headings(self) -> list[str]:
        """A name for each column, which is empty unless the array has named fields.

        The list is empty if the array is neither a series nor a few series side by side.
        """
        width = math.prod(self.shape) // max(self.rows, 1)
        if self.dtype.names and width == 1:
            names = [name for name in self.dtype.names if self.dtype[name].kind in "fiuMmSU"]
            return names if any(self.dtype[name].kind in "fiu" for name in names) else []
        flat = sum(length > 1 for length in self.shape) in (1, 2) and width <= MOST_COLUMNS
        dates = self.dtype.kind in "SUO" and read_heading(self.name.rpartition("/")[2]).timely
        return [""] * width if flat and (self.dtype.kind in "fiuMm" or dates) else []

    def top(self) -> NDArray[Any]:
        """The first rows of its first column."""
        with closing(self.blocks((0,), FIRST_ROWS)) as blocks:  # type: ignore[type-var]
            return next(blocks)[0]

    def blocks(self, wanted: tuple[int, ...], size: int) -> Blocks:
        """Yield `size` rows at a time, as one array of shape (row,) for each column `wanted`."""
        axis, headings = self.axis, self.headings
        with self.opened() as read:
            for first in range(0, self.rows, size):
                block = read((*[slice(None)] * axis, slice(first, first + size)))
                block = np.moveaxis(block, axis, 0).reshape(block.shape[axis], -1)
                yield [block[headings[i]][:, 0] if headings[i] else block[:, i] for i in wanted]


@dataclass(frozen=True)
class _Clock:
    """An array that holds the times of other arrays."""

    array: Array
    column: Column
    time: TimeColumn
    step: float
    """The typical step between its first rows, in seconds."""


def contents_of_arrays(path: Path, arrays: list[Array], scalars: Mapping[str, Any]) -> Contents:
    """List the channels of a file that has these arrays, and these single values by their paths."""
    paths = [array.name for array in arrays if array.headings]
    metadata = Metadata(scalars, paths)
    if not (tables := array_tables(path, arrays, metadata, element_names(paths, metadata))):
        raise no_series(path, arrays)
    return contents_of(tables)


def array_tables(
    path: Path, arrays: list[Array], metadata: Metadata, names: Mapping[str, str] | None = None
) -> list[ColumnTable]:
    """Return the tables that the arrays make. `names` maps an array's path to another name."""
    # netCDF's bounds are the edges of each time step.
    bounds = {metadata.text(f"{array.name}/bounds") for array in arrays} - {""}
    arrays = [a for a in arrays if a.headings and a.name.rpartition("/")[2] not in bounds]
    arrays = [a for a in arrays if a.dtype.kind not in "SUO" or are_written_dates(a.top())]
    longest = max((array.rows for array in arrays), default=0)
    arrays = [array for array in arrays if array.rows >= min(longest, LEAST_ROWS)]
    found = (_as_clock(path, array, arrays, metadata) for array in arrays if len(arrays) > 1)
    clocks = {clock.array.name: clock for clock in found if clock}
    series = [array for array in arrays if array.name not in clocks and not array.is_coordinate]
    if timed := {c.array.dimensions[c.array.axis] for c in clocks.values() if c.array.dimensions}:
        # A variable along other dimensions only, such as latitude, is no time series.
        series = [array for array in series if not array.dimensions or timed & {*array.dimensions}]
    occupied = Counter(scope for array in series for scope in scopes_of(array.name))
    lengths = defaultdict(list)
    for array in series:
        if (source := metadata.rate_source(array.name)) and not source.own:
            lengths[source.path].append(array.rows)
    tables = []
    for array in series:
        stated = metadata.stated(array.name)
        source = metadata.rate_source(array.name)
        if source and array.rows * 2 <= max(lengths[source.path], default=0):
            stated = replace(stated, doubt="is given for arrays of very different lengths")
        clock = _clock_for(array, list(clocks.values()), metadata, occupied)
        unit = metadata.unit(array.name, alone=occupied[group_of(array.name)] == 1)
        name = (names or {}).get(array.name, array.name)
        tables += _tables(path, name, array, unit, stated, clock)
    return tables


def series_track(
    path: Path, channel: str, array: Array, stated: Stated, unit: str, given: float | None
) -> Track:
    """Open a one-dimensional array that needs no array of times. `given` is the user's rate."""
    rate, time_unit = stated.rate_for(path, channel, given)

    def chunks() -> Iterator[Chunk]:
        with array.opened() as read:
            yield from sliced(
                channel, stated.start or 0.0, rate, array.rows, lambda at: read((at,))
            )

    return Track(path, stated.start, array.rows / rate, rate, chunks, unit, time_unit)


def no_series(path: Path, arrays: list[Array]) -> InputError:
    """Return the error for a file in which no array is a series."""
    listed = ", ".join(f"{a.name} has the shape {a.shape} of {a.dtype}" for a in arrays[:8])
    return InputError(
        f"{path} holds no series of real numbers, nor up to {MOST_COLUMNS} side by side: "
        f"{listed or 'it has no arrays'}"
    )


def _as_clock(path: Path, array: Array, others: list[Array], metadata: Metadata) -> _Clock | None:
    """Return how to read the array as times, or None if it holds samples."""
    name = array.name.rpartition("/")[2]
    if array.headings != [""]:
        return None
    unit, calendar = metadata.unit(array.name, False), metadata.text(f"{array.name}/calendar")
    column = Column(name, array.dtype, unit, calendar)
    if array.dtype.kind in "SUO":
        # Like those of any table, these dates are parsed later, by the rules for text.
        return _Clock(array, column, TimeColumn(0, "", "", doubt="has dates as text"), 0.0)
    # The t of t_acc means time only next to an array acc. A capital T may be a temperature.
    short = name == "t" or (
        name.startswith("t")
        and words_of(name)[0] == "t"
        and any(each is not array and is_named_for(name, each.name) for each in others)
    )
    # dSPACE keeps its times in an array of structs called X.
    if re.search(r"(^|/)X/\d+/Data$", array.name) and metadata.text(
        f"{group_of(array.name)}/Raster"
    ):
        column, name = Column("time", array.dtype, "s"), "time"
    if array.is_coordinate and unit_seconds(unit):
        column, name = replace(column, name="time"), "time"
    if not (column.is_typed_as_time or read_heading(name).timely or short):
        return None
    top = as_numbers(array.top()).astype(np.float64)
    # A name such as rise_time may belong to a sensor. Passing it as the second column makes
    # `time_columns` require that its values increase.
    index = int(len(read_heading(name).words) > 1 or short)
    if column.is_typed_as_time:
        found = [typed_time(path, 0, column)]
    elif not (found := time_columns([column.heading] * 2, {index: top})):
        return None
    time = replace(found[0], label=f"array {array.name!r}")
    return _Clock(array, column, time, time.seconds * float(np.ptp(top)) / max(len(top) - 1, 1))


def _clock_for(
    array: Array, clocks: list[_Clock], metadata: Metadata, occupied: Mapping[str, int]
) -> _Clock | None:
    """Return the array's times, unless a rate is stated nearer to it or the choice is unclear.

    `occupied` has the groups that hold a series. Times in such a group serve that group only.
    """

    def fits(clock: _Clock) -> bool:
        if array.dimensions and clock.array.dimensions:
            return clock.array.dimensions[clock.array.axis] in array.dimensions
        return clock.array.rows == array.rows

    def home(clock: _Clock) -> str:
        return next((s for s in scopes_of(group_of(clock.array.name)) if s in occupied), "")

    # dSPACE's recordings number the element of the struct X that has each element's times.
    struct = group_of(array.name)
    if number := metadata.number(f"{struct}/XIndex"):
        times = f"{group_of(group_of(struct))}/X/{number:.0f}/Data".lstrip("/")
        return next((c for c in clocks if c.array.name == times and fits(c)), None)
    # A variable's own dimension gives its times, whatever rate its attributes state.
    if along := [c for c in clocks if array.dimensions and c.array.dimensions and fits(c)]:
        return _best([clock for clock in along if clock.array.is_coordinate] or along)
    source = None if metadata.stated(array.name).doubt else metadata.rate_source(array.name)
    for scope in scopes_of(array.name):
        near = [clock for clock in clocks if fits(clock) and home(clock) == scope]
        named = [clock for clock in near if is_named_for(clock.column.name, array.name)]
        # Times that are named for another array give way to any others, and to a stated rate.
        unclaimed = [
            clock
            for clock in near
            if not any(is_named_for(clock.column.name, other) for other in occupied)
        ]
        has_rate = source is not None and source.scope == scope
        if not named and source and has_rate and source.own:
            return None
        if near := named or unclaimed or ([] if source else near):
            return _best(near)
        if has_rate:
            return None
    return None


def _best(clocks: list[_Clock]) -> _Clock | None:
    """Choose among arrays of times. Return None if equally good ones give different rates."""

    def drawbacks(clock: _Clock) -> tuple[bool, ...]:
        return clock.time.kind == "rows", bool(clock.time.doubt), is_local(clock.column.name)

    best = min(clocks, key=drawbacks)
    rivals = (each for each in clocks if drawbacks(each) == drawbacks(best) and each.step)
    return None if any(abs(best.step / each.step - 1) > 0.3 for each in rivals) else best


def _tables(
    path: Path, name: str, array: Array, unit: str, stated: Stated, clock: _Clock | None
) -> list[ColumnTable]:
    if clock and clock.array.dimensions and array.dimensions:
        dimension = clock.array.dimensions[clock.array.axis]
        array = replace(array, time_axis=array.dimensions.index(dimension))
    columns = [
        Column(heading, array.dtype[heading]) if heading else Column("", array.dtype, unit)
        for heading in array.headings
    ]
    if clock is None or not columns:
        return typed_tables(path, name, columns, array.blocks, stated) if columns else []
    last = len(columns)

    def read(wanted: tuple[int, ...], size: int) -> Iterator[list[NDArray[Any]]]:
        own = tuple(index for index in wanted if index != last)
        for block, times in zip(
            array.blocks(own, size), clock.array.blocks((0,), size), strict=True
        ):
            found = dict(zip((*own, last), block + times, strict=True))
            yield [found[index] for index in wanted]

    time = None if clock.array.dtype.kind in "SUO" else replace(clock.time, index=last)
    return typed_tables(path, name, [*columns, clock.column], read, stated, time)
