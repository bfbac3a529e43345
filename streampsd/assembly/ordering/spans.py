"""The time spans already received, to tell why a message with an old timestamp is dropped."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Annotated

from streampsd.assembly.ordering.block import Block
from streampsd.clock.limits import same_rate
from streampsd.core.saved import Key

_MAX_SPANS = 32


@dataclass(frozen=True)
class CoveredSpan:
    start: Annotated[float, Key("start")]
    end: Annotated[float, Key("end")]
    rate: Annotated[float, Key("rate")]
    confirmed: Annotated[bool, Key("confirmed")]
    """A second message confirms a span, since one alone may have a wild stamp or rate."""

    @classmethod
    def of(cls, run: Block) -> "CoveredSpan":
        return cls(run.gps, run.end, run.rate, run.chunks > 1)


def remember(spans: tuple[CoveredSpan, ...], run: Block) -> tuple[CoveredSpan, ...]:
    """Add a finished run. When there are too many, the closest two become one."""
    spans = (*spans, CoveredSpan.of(run))
    if len(spans) <= _MAX_SPANS:
        return spans
    at = min(range(len(spans) - 1), key=lambda i: abs(spans[i + 1].start - spans[i].end))
    one, other = spans[at : at + 2]
    both = replace(other, start=min(one.start, other.start), end=max(one.end, other.end))
    return (*spans[:at], both, *spans[at + 2 :])


def drop_reason(spans: tuple[CoveredSpan, ...], block: Block, near_s: float) -> str | None:
    """Return 'duplicate' inside a span, 'late' in a gap under `near_s` seconds, and else None."""
    middle = (block.gps + block.end) / 2
    for span in spans:
        if span.start <= middle <= span.end and (
            span.confirmed or same_rate(span.rate, block.rate)
        ):
            return "duplicate"
    for before, after in pairwise(spans):
        if after.confirmed and before.end <= middle <= after.start <= before.end + near_s:
            return "late"
    return None
