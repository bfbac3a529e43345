"""The whitening part of a monitor's step: its live output, and the snippets around its events."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated

from streampsd.conditioning.plan import Plan
from streampsd.core.arrays import Floats
from streampsd.core.events import Event
from streampsd.core.rows import Snippet, Whitened
from streampsd.core.samples import Segment
from streampsd.core.saved import Key
from streampsd.settings.analysis import Analysis
from streampsd.whitening import snippets
from streampsd.whitening.snippets import Held, Span, Wanted
from streampsd.whitening.stream import FilterState, whiten_segment


@dataclass(frozen=True)
class WhiteningState:
    """It is empty while live whitening is off and nothing has happened lately."""

    filter: Annotated[FilterState | None, Key("filter")] = None
    """None unless the last segment was whitened."""
    held: Annotated[tuple[Held, ...], Key("held")] = ()
    unfinished: Annotated[tuple[Wanted, ...], Key("unfinished")] = ()
    """The events whose snippets reach into samples that have yet to be whitened."""


def whitening_step(
    state: WhiteningState,
    segment: Segment,
    psd_before: Callable[[], Floats],
    suspects: Sequence[Span],
    events: Sequence[Event],
    settings: Analysis,
    plan: Plan,
) -> tuple[WhiteningState, Whitened | None, tuple[Snippet, ...]]:
    """Returns the next state, the live output if it is on, and the snippets that are ready.

    `psd_before` gives the input's PSD from before the segment, and is called only if the segment
    is whitened. `suspects` are the times of recent transients and of steps not yet decided, and
    `events` were raised with this segment. A snippet that was cut short is given again when whole.
    """
    if not (settings.whiten or suspects or events or state.unfinished):
        return WhiteningState(), None, ()
    wanted: list[Wanted] = []
    if settings.snippets_mb_per_day:
        wanted = [*state.unfinished, *snippets.wanted_by(events)]
    else:
        suspects = ()
    # The output lags the segment by a quarter of its length.
    start, end = (gps - plan.duration / 4 for gps in (segment.gps_start, segment.gps_end))
    keep = bool(wanted) or snippets.near(suspects, start, end, plan)
    held, filter_state, live = list(state.held), None, None
    if settings.whiten or keep:
        psd = psd_before()
        gate = settings.whiten_gate_above if settings.whiten else None
        filter_state, live, ungated = whiten_segment(
            state.filter, segment, psd, plan, gate, early=not settings.whiten
        )
        if keep:
            held.append(snippets.hold(ungated))
    ready = tuple(filter(None, (snippets.cut(each, held, plan) for each in wanted)))
    unfinished = tuple(each for each in wanted if not snippets.is_complete(each, end, plan))
    spans = [*suspects, *((each.gps, each.gps) for each in unfinished)]
    state = WhiteningState(
        filter_state, tuple(snippets.still_needed(held, spans, end, plan)), unfinished
    )
    return state, live if settings.whiten else None, ready
