"""Mark samples as observing or not, from the bits of a state vector or a data-quality mask."""

import math
import re
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from streampsd.core.errors import InputError
from streampsd.core.samples import Chunk
from streampsd.settings.selection import Gate, Selection

Spans = list[tuple[float, float]]
"""Disjoint (start, end) pairs of GPS times, in time order."""

# A name that merely ends in "_DQ" is not a mask: LIGO names every recorded fast channel so.
_MASK = re.compile(
    r"MASK$|(STATE|DQ)_?VECTOR|DATA_?QUALITY|[-_]ODC.*CHANNEL|:GRD-.*_(OK|STATE_N)$", re.IGNORECASE
)
# Spans this close, in seconds, are merged. It is well above the rounding error of a GPS time.
_TOUCHING_S = 1e-5


def is_mask(channel: str) -> bool:
    """Whether the name is that of a state vector, or of a quality or injection mask."""
    return bool(_MASK.search(channel))


def gate_for(selections: Sequence[Selection], channel: str) -> Gate | None:
    """Return the channel's gate, if it has one. All monitors of a channel share one gate."""
    return next((each.gate for each in selections if each.gate and each.matches(channel)), None)


def data_channels(selections: Sequence[Selection], names: Iterable[str]) -> list[str]:
    """Leave out the gates and masks among `names`, unless a selection asks for one by name."""
    named = {each.channel for each in selections}
    gates = {each.gate.channel for each in selections if each.gate}
    return [name for name in names if name in named or not (name in gates or is_mask(name))]


def check_gates(selections: Sequence[Selection]) -> None:
    """Raise InputError if the settings give one channel two different gates."""
    for named in selections:
        if named.channel and named.gate and named.gate != gate_for(selections, named.channel):
            raise InputError(f"{named.channel} has two different gates; a feed gives it one")


def observing_spans(states: Iterable[Chunk], bits: int) -> Spans:
    """Return the spans in which all of `bits` are set. `states` must be in time order."""
    spans: Spans = []
    for chunk in states:
        values = chunk.samples
        if values.dtype.kind == "f":
            values = np.where((values >= 0) & (values < 2.0**63), values, 0)
        good = (values.astype(np.int64) & bits) == bits
        edges = np.flatnonzero(np.diff(good, prepend=False, append=False))
        for start, end in (chunk.gps_start + edges / chunk.sample_rate).reshape(-1, 2).tolist():
            if spans and start <= spans[-1][1] + _TOUCHING_S:
                start = spans.pop()[0]
            spans.append((start, end))
    return spans


def gated(chunk: Chunk, spans: Spans) -> Iterator[Chunk]:
    """Split a chunk at the edges of `spans`, and mark the parts outside them as not observing."""
    count, rate = len(chunk.samples), chunk.sample_rate

    def index(gps: float) -> int:
        return min(max(math.ceil((gps - chunk.gps_start) * rate - 0.05), 0), count)

    def part(start: int, stop: int, observing: bool) -> Iterator[Chunk]:
        if start < stop:
            yield replace(chunk.part(start, stop), observing=observing)

    done = 0
    for at in range(bisect_right(spans, chunk.gps_start, key=lambda span: span[1]), len(spans)):
        start, stop = map(index, spans[at])
        if start == count:
            break
        yield from part(done, start, False)
        yield from part(start, stop, chunk.observing)
        done = stop
    yield from part(done, count, False)
