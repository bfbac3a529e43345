"""The noise budgets of `analyze --witness`, by the daemon's joiner, step and writer.

They are made after the monitors' rows. A budget saves its state only at the end of its files. After
an interruption it is therefore made again from the start of them, and stored rows are skipped.
"""

import heapq
import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Annotated, cast

from streampsd.assembly.assembler import AssemblerState
from streampsd.assembly.joining.joiner import JoinedSegment, Joiner, JoinerState
from streampsd.batch.run import Tally
from streampsd.batch.schedule import Progress, run_all
from streampsd.core.errors import InputError
from streampsd.core.saved import Key
from streampsd.readers import Recording
from streampsd.settings.witnesses import BudgetSettings, chosen_witnesses
from streampsd.store import layout
from streampsd.store.budgets.writer import BudgetWriter
from streampsd.store.files.disk import writing
from streampsd.store.operator_input import OperatorInput
from streampsd.store.reader import open_monitor
from streampsd.store.rows.group_reader import SAME_TIME
from streampsd.store.state import checkpoint
from streampsd.store.state.validity import SCALING_KEYS, changed_keys, settings_text
from streampsd.store.writer import MonitorWriter
from streampsd.workers.budget_steps import BudgetStepped, BudgetStepper
from streampsd.workers.pool import WorkerPool

log = logging.getLogger(__name__)

_BATCH_SEGMENTS = 64
_BATCH_SAMPLES = 2**22
"""Of all channels together."""


@dataclass(frozen=True)
class Witnesses:
    """What the user has asked for besides the targets."""

    settings: BudgetSettings
    recordings: Sequence[Recording]

    def of(self, target: str) -> list[Recording]:
        """In the budget's order. Raises InputError if only the target itself is left."""
        by_name = {each.channel: each for each in self.recordings}
        if not (names := chosen_witnesses(self.settings.witnesses, target, by_name)):
            raise InputError(f"--witness matches only the target {target!r}; name another channel")
        return [by_name[name] for name in names]


@dataclass(frozen=True)
class _State:
    assembler: Annotated[AssemblerState | None, Key("assembler")] = None
    joiner: Annotated[JoinerState | None, Key("joiner")] = None
    budget: Annotated[bytes | None, Key("budget")] = None


@dataclass(frozen=True)
class SavedBudget:
    """A budget's state before and after the last run that came to the end of its files."""

    settings: Annotated[str, Key("settings")]
    start_gps: Annotated[float, Key("start_gps")]
    before: Annotated[_State, Key("before")]
    after: Annotated[_State, Key("after")]


def run(
    tallies: list[Tally],
    witnesses: Witnesses,
    store: Path,
    pool: WorkerPool | None,
    progress: Progress,
) -> None:
    """Steps run in this process if there is no pool. The events are added to the tallies."""
    run_all((_Work(tally, witnesses, store) for tally in tallies), pool, progress)


class _Work:
    """One budget under way, as `schedule.Work` describes it."""

    def __init__(self, tally: Tally, witnesses: Witnesses, store: Path) -> None:
        job, channel = tally.job, tally.job.recording.channel
        self._tally, self._job, self._every = tally, job, witnesses.settings.budget_every
        tally.budget_every = self._every
        with ExitStack() as stack:
            arguments = store, job.name, job.settings
            self._monitor = stack.enter_context(MonitorWriter(*arguments, channel=channel))
            self._writer = stack.enter_context(BudgetWriter(*arguments, channel=channel))
            operator = OperatorInput(OperatorInput.read(open_monitor(store, job.name)).accepted)
            self._path = layout.side_folder(self._writer.store, job.name) / "state"
            self._before = before = self._saved_start()
            self._writers = stack.pop_all()
        recordings = witnesses.of(channel)
        names = [each.channel for each in recordings]
        self._joiner = Joiner(channel, job.settings, names, before.assembler, before.joiner)
        self._source = self._joined([*recordings, job.recording])
        samples = job.plan.duration * sum(each.sample_rate for each in [*recordings, job.recording])
        self._batch = min(max(int(_BATCH_SAMPLES / samples), 1), _BATCH_SEGMENTS)
        self._segments: list[JoinedSegment] = []
        self.stepper = BudgetStepper(job.name, job.settings, self._every, operator)
        self.stepper.starting_from(before.budget, is_untried=True)

    def next_batch(self) -> list[JoinedSegment]:
        self._segments += islice(self._source, self._batch - len(self._segments))
        if not self._segments:
            self._finish()
        return self._segments

    def store(self, stepped: BudgetStepped) -> float:
        if stepped.cold_cause:
            log.warning("the budget of %s starts afresh: %s", self._job.name, stepped.cold_cause)
        if stepped.events:
            self._tally.add([], self._monitor.append([], stepped.events).events)
        if stepped.rows:
            self._writer.append(stepped.rows)
        self._segments = self._segments[stepped.segments :]
        return stepped.segments * self._job.plan.duration

    def close(self) -> None:
        self._writers.close()

    def _joined(self, recordings: list[Recording]) -> Iterator[JoinedSegment]:
        """In order of their starts, no witness's chunk is ever late for the target."""
        chunks = (each.chunks() for each in recordings)
        for chunk in heapq.merge(*chunks, key=lambda chunk: chunk.gps_start):
            yield from cast(list[JoinedSegment], self._joiner.push(chunk))
        yield from cast(list[JoinedSegment], self._joiner.finish())

    @property
    def _settings_text(self) -> str:
        return settings_text(self._job.recording.channel, self._job.settings)

    def _saved_start(self) -> _State:
        try:
            saved = checkpoint.read(SavedBudget, self._path)
        except checkpoint.DamagedState as error:
            log.warning("the budget of %s starts afresh: %s", self._job.name, error)
            return _State()
        if saved is None or SCALING_KEYS.intersection(
            changed_keys(saved.settings, self._settings_text)
        ):
            return _State()
        repeats = abs(saved.start_gps - self._job.recording.gps_start) <= SAME_TIME
        return saved.before if repeats else saved.after

    def _finish(self) -> None:
        after = _State(self._joiner.state, self._joiner.joined_state, self.stepper.saved())
        start = float(self._job.recording.gps_start)
        with writing(self._writer.store):
            checkpoint.save(
                self._path, SavedBudget(self._settings_text, start, self._before, after)
            )
        self.close()
        self._before = _State()
        del self.stepper, self._joiner
