"""Chunks as they really arrive, put in time order and cut into segments.

    chunk -> replay check (here) -> sequencer: fitted clock and sorter -> cutter

A chunk whose time has passed is held until its samples show whether it is a replay, or new data
from a clock that was set back.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from streampsd.assembly.cutting.cutter import Cutter, CutterState
from streampsd.assembly.health import StallDiagnosis, StreamHealth, rate_warning
from streampsd.assembly.ordering.block import (
    Block,
    BlockState,
    PackedBlocks,
    shared_samples,
    touches,
    within_stamp_error,
)
from streampsd.assembly.ordering.fingerprints import (
    FINGERPRINT_SAMPLES,
    Fingerprints,
    FingerprintsState,
    is_distinctive,
)
from streampsd.assembly.ordering.held import HeldMessages
from streampsd.assembly.ordering.sorter import Sorter
from streampsd.assembly.ordering.spans import CoveredSpan
from streampsd.assembly.sequencer import Sequencer
from streampsd.assembly.timing.fitted_clock import ClockState, FittedClock
from streampsd.clock.limits import max_stamp_error, nominal_rate, same_rate
from streampsd.conditioning.plan import plan_for
from streampsd.core.arrays import Floats
from streampsd.core.errors import InputError
from streampsd.core.events import Event
from streampsd.core.samples import Chunk, Continuity, Segment
from streampsd.core.saved import Key
from streampsd.settings.analysis import Analysis

DROP_REASONS = ("duplicate", "overlap", "late", "wild")

_LATEST_GPS = 1e11


class Mode(Enum):
    EXACT = auto()
    """Timestamps are exact to the sample, and the sorter orders messages by them."""
    FITTED = auto()
    """Timestamps jitter, drift or are rounded, and a fitted clock times the messages."""
    EXACT_HOLDING = auto()
    FITTED_HOLDING = auto()
    """In these two, messages with past timestamps are also held, since they may be a replay."""


@dataclass(frozen=True)
class AssemblerState:
    run: Annotated[BlockState | None, Key("run")]
    ahead: Annotated[tuple[BlockState, ...], Key("ahead")]
    old_held: Annotated[tuple[BlockState, ...], Key("behind")]
    """The first release saved `held` in this form."""
    spans: Annotated[tuple[CoveredSpan, ...], Key("spans")]
    exact_stamps: Annotated[bool, Key("exact_stamps")]
    """Only the first release reads this."""
    cutter: Annotated[CutterState | None, Key("cutter")]
    dropped: Annotated[dict[str, int], Key("dropped")]
    held: Annotated[PackedBlocks | None, Key("held")] = None
    fingerprints: Annotated[FingerprintsState | None, Key("marks")] = None
    clock: Annotated[ClockState | None, Key("clock")] = None
    last: Annotated[BlockState | None, Key("last")] = None
    """The last message that was accepted as new, without its samples."""
    replay_end: Annotated[float | None, Key("replay_end")] = None
    """The GPS time at which the last replayed message ended."""


class Assembler:
    """With exact stamps, the same samples give the same results however they are cut."""

    def __init__(self, name: str, settings: Analysis, state: AssemblerState | None = None) -> None:
        state = state or AssemblerState(None, (), (), (), True, None, {})
        self.dropped = dict.fromkeys(DROP_REASONS, 0) | state.dropped
        """Dropped chunks, by reason. An `overlap` lost only the samples that it repeated."""
        self._settings = settings
        self._sorter = sorter = Sorter(name, settings, self.dropped)
        sorter.run = Block.restore(state.run) if state.run else None
        sorter.ahead, sorter.spans = list(map(Block.restore, state.ahead)), state.spans
        sorter.cutter = Cutter(name, settings, state.cutter) if state.cutter else None
        self._fingerprints = Fingerprints(state.fingerprints)
        held = state.held.blocks() if state.held else map(Block.restore, state.old_held)
        self._held = HeldMessages(settings, self._fingerprints, held)
        self._sequencer = sequencer = Sequencer(settings, sorter, self._fingerprints)
        sequencer.clock = FittedClock(settings, sorter, state.clock) if state.clock else None
        sequencer.last = Block.restore(state.last) if state.last else None
        self._replay_end = state.replay_end
        self._stall = StallDiagnosis(settings, sorter)
        self._warned = False

    @property
    def mode(self) -> Mode:
        if self._sequencer.clock:
            return Mode.FITTED_HOLDING if self._held.blocks else Mode.FITTED
        return Mode.EXACT_HOLDING if self._held.blocks else Mode.EXACT

    @property
    def state(self) -> AssemblerState:
        sorter, clock, last = self._sorter, self._sequencer.clock, self._sequencer.last
        return AssemblerState(
            sorter.run.save() if sorter.run else None,
            tuple(held.save() for held in sorter.ahead),
            (),
            sorter.spans,
            clock is None,
            sorter.cutter.state if sorter.cutter else None,
            dict(self.dropped),
            PackedBlocks.of(self._held.blocks) if self._held.blocks else None,
            self._fingerprints.state,
            clock.state if clock else None,
            last.save() if last else None,
            self._replay_end,
        )

    @property
    def end_gps(self) -> float | None:
        """Where the samples that are in order end."""
        return self._sorter.run.end if self._sorter.run else None

    @property
    def health(self) -> StreamHealth:
        clock, no_rows = self._sequencer.clock, self._stall.reason(len(self._held.blocks))
        if clock is None:
            known = self._sequencer.last or self._sorter.run
            if known is None:
                return StreamHealth(no_rows=no_rows)
            return StreamHealth(known.rate, 0.0, None, no_rows)
        drift = clock.trend.drift
        warning = rate_warning(clock.rate, drift, 0.0 if self._warned else clock.drift_error)
        self._warned = warning is not None
        measured = clock.rate / (1 + drift) if drift > -1 else None
        return StreamHealth(measured, clock.jitter, warning, no_rows)

    def push(self, chunk: Chunk) -> list[Segment | Event]:
        """Return the segments and events that this chunk completes.

        Raises InputError, and changes nothing, if the settings do not fit the chunk's rate.
        """
        block = self._block_of(chunk)
        if block.count:
            self._stall.note(block)
            if self._held.blocks or not self._sequencer.continue_run(block):
                self._classify(block, chunk.continuity)
        return self._take_output()

    def finish(self) -> list[Segment | Event]:
        """Stop waiting, since no more chunks will come, and return what is left."""
        if len(self._held.blocks) > 1 and self._held.segments >= 1 and self._held_are_new():
            self._accept_held()
        self._drop_held()
        self._sequencer.flush()
        if self._sorter.cutter:
            self._sorter.cutter.finish()
        return self._take_output()

    def _block_of(self, chunk: Chunk) -> Block:
        rate = float(chunk.sample_rate)
        known = self._sequencer.clock or self._sorter.run or self._sequencer.last
        if known and (known.rate == rate or same_rate(known.rate, rate)):
            rate = known.rate
        else:
            rate = plan_for(self._settings, nominal_rate(rate)).sample_rate
        given = np.asarray(chunk.samples)
        if given.ndim != 1 or given.dtype.kind not in "fiub":
            raise InputError(
                f"samples must be one row of real numbers, not {given.dtype} of shape {given.shape}"
            )
        return Block.of(float(chunk.gps_start), rate, _as_floats(given), chunk.observing)

    def _classify(self, block: Block, continuity: Continuity) -> None:
        """Drop the block if it is a replay, hold it if it may be one, and accept it otherwise."""
        sequencer = self._sequencer
        if not abs(block.gps) < _LATEST_GPS:
            self.dropped["wild"] += 1
            return
        if continuity and not self._held.blocks and sequencer.place_as_declared(block, continuity):
            return
        block = sequencer.without_overlap(block)
        if self._is_replay(block):
            if self._held.is_near(block):
                self._drop_held()
            self.dropped["duplicate"] += 1
            self._replay_end = block.end
        elif self._is_in_past(block):
            self._hold(block)
        else:
            if self._held.blocks and self._continues_held(block):
                self._accept_held()
            elif sequencer.clock or block.end > (self.end_gps or block.gps):
                self._drop_held()
            sequencer.place(block)

    def _is_replay(self, block: Block) -> bool:
        """Whether the fingerprints show the whole block to be a replay."""
        same, _ = self._fingerprints.compare(block.gps, block.rate, block.samples)
        clock, run = self._sequencer.clock, self._sorter.run
        if not same:
            return False
        if clock is None:
            # The sorter deals with overlaps in the present epoch, sample by sample.
            passed = run is not None and block.end <= run.end + 0.5 / block.rate
            return any(
                sure and (passed or m.epoch < self._fingerprints.epoch) for m, sure in same.items()
            )
        if any(same.values()):
            return True
        # A few samples are the same message if they have its stamp, unless stamps are shared.
        pattern = clock.pattern
        own_stamps = not pattern.shared and pattern.resolution <= block.count / block.rate
        in_replay = self._held.is_near(block) and not self._held_are_new(0.0)
        return (own_stamps or in_replay) and any(match.gps == block.gps for match in same)

    def _is_in_past(self, block: Block) -> bool:
        """Whether the block lies further back than jitter explains, or continues a replay."""
        run, held = self._sorter.run, self._held.blocks
        clock, last = self._sequencer.clock, self._sequencer.last
        if run is None:
            return False
        reach = max_stamp_error(max(block.count, last.message_size if last else 0) / block.rate)
        end = min(run.end, last.end) if clock and last else run.end
        if block.gps < end - reach or (block.rate != run.rate and block.end <= end):
            shared = None if clock else shared_samples(run, block)
            return shared is None or shared >= block.count
        replay_end = held[-1].end if held else self._replay_end
        goes_on = replay_end is not None and abs(block.gps - replay_end) <= reach
        apart = abs(block.gps - (last or run).end) > reach and block.gps > end + reach
        return goes_on and apart and self._sorter.drop_reason(block) is not None

    def _hold(self, block: Block) -> None:
        clock = self._sequencer.clock
        own_stamp = not (clock and clock.pattern.shared)
        unique = own_stamp or is_distinctive(block.samples[:FINGERPRINT_SAMPLES])
        if unique and self._held.holds(block):
            self.dropped["duplicate"] += 1
            return
        if not self._held.is_near(block):
            self._drop_held()
        is_replay = self._held.add(block)
        if not is_replay and self._held.is_long_enough and self._held_are_new():
            self._accept_held()
        elif is_replay or self._held.is_full:
            self._drop_held()
            self._replay_end = block.end

    def _held_are_new(self, margin: float | None = None) -> bool:
        if margin is None:
            clock = self._sequencer.clock
            jitter = clock.jitter + clock.pattern.resolution if clock else 0.0
            margin = min(6 * jitter, max_stamp_error(0))
        return self._held.are_new(self._sorter.drop_reason, margin)

    def _continues_held(self, block: Block) -> bool:
        """Whether a clock that was set back a little has reached the old time again."""
        clock, last = self._sequencer.clock, self._held.blocks[-1]
        if not (within_stamp_error(last, block) if clock else touches(last, block)):
            return False
        # A step under one message long reaches no fingerprint, so compare the last samples.
        old = self._sequencer.last if clock else self._sorter.run
        crosses = old is not None and self._held.crosses(old, block)
        return crosses or self._held_are_new(0.0)

    def _accept_held(self) -> None:
        self._replay_end = None
        self._sequencer.go_back_to(self._held.take())

    def _drop_held(self) -> None:
        if self._held.blocks:
            self._sorter.discard(self._held.take())

    def _take_output(self) -> list[Segment | Event]:
        cutter = self._sorter.cutter
        if cutter is None or not cutter.out:
            return []
        out, cutter.out = cutter.out, []
        if Segment in map(type, out):
            self._stall.restart()
        return out


@np.errstate(invalid="ignore", over="ignore")
def _as_floats(samples: NDArray[Any]) -> Floats:
    """A copy in double precision. What does not fit becomes a gap later, so it needs no warning."""
    return samples.astype(np.float64)
