"""Analysing recordings with the daemon's assembler, step and writer, but without a journal."""

import logging
import math
import time
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

from streampsd.assembly.health import StreamHealth
from streampsd.batch.jobs import Job, open_writer
from streampsd.batch.saved_run import RunFiles, ends_at
from streampsd.batch.schedule import Progress, run_all
from streampsd.batch.segments import NewSegments, checksum_with
from streampsd.batch.undo import CreatedMonitors, undone_on_failure
from streampsd.conditioning.plan import plan_for
from streampsd.core.errors import InputError
from streampsd.core.events import Event
from streampsd.core.rows import Flag, Result
from streampsd.core.samples import Segment
from streampsd.store import layout
from streampsd.store.operator_input import OperatorInput
from streampsd.store.reader import open_monitor
from streampsd.store.rows.packed import Packed
from streampsd.workers.pool import WorkerPool
from streampsd.workers.steps import MonitorStepper, Stepped

log = logging.getLogger(__name__)

_BATCH_SEGMENTS = 64
_BATCH_SAMPLES = 2**18
# An append costs about the same for one row as for many. So rows wait for others, for this many
# seconds or until they stand for this many samples, which bounds the memory.
_APPEND_SECONDS, _APPEND_SAMPLES = 10.0, 2**21
_EVENTS_KEPT = 8


@dataclass
class Tally:
    """The counts that sum up one job. Their size does not grow with the recording."""

    job: Job
    rows: int = 0
    seconds: float = 0.0
    flags: Counter[Flag] = field(default_factory=Counter)
    kinds: Counter[str] = field(default_factory=Counter)
    returns: Counter[str] = field(default_factory=Counter)
    """How many events of each kind were returns."""
    gap_causes: Counter[str] = field(default_factory=Counter)
    events: list[Event] = field(default_factory=list)
    """The first few of each kind."""
    dropped: dict[str, int] = field(default_factory=dict)
    health: StreamHealth = field(default_factory=StreamHealth)
    budget_every: int | None = None
    """The segments in a row of its noise budget, if this run has made one."""
    last: Result | None = None
    last_range: tuple[float, ...] = (math.nan,)
    """The quantiles of the BNS range in the last row that was observing."""
    earlier_rows: int = 0
    """How many rows the monitor had before this run."""

    def add(self, results: list[Packed], events: tuple[Event, ...]) -> None:
        for result in results:
            self.rows += 1
            self.seconds += plan_for(self.job.settings, result.sample_rate).duration
            self.flags.update(Flag(result.row.flags))
            if not result.row.flags & Flag.NOT_OBSERVING:
                self.last_range = tuple(result.row.bns_range_mpc)
        for event in events:
            self.kinds[event.kind] += 1
            self.returns[event.kind] += event.is_return
            self.events += [event] * (self.kinds[event.kind] <= _EVENTS_KEPT)
            if event.kind == "gap":
                self.gap_causes[event.details["cause"]] += 1


def run(jobs: list[Job], store: Path, pool: WorkerPool | None, progress: Progress) -> list[Tally]:
    """Steps run in this process if there is no pool. Bad input leaves nothing new behind."""
    tallies = [Tally(job) for job in jobs]
    with undone_on_failure(store) as created:
        run_all((_Work(tally, store, created) for tally in tallies), pool, progress)
        if not any(tally.rows or tally.earlier_rows for tally in tallies):
            raise InputError(f"{jobs[0].recording.source}: {why_no_rows(tallies[0])}")
    return tallies


def why_no_rows(tally: Tally) -> str:
    segment = tally.job.plan.duration
    causes = f" (gaps: {', '.join(tally.gap_causes)})" if tally.gap_causes else ""
    why = f"no unbroken stretch of good samples is as long as a segment, {segment:g} s{causes}"
    return f"{why}. {tally.health.no_rows}" if tally.health.no_rows else why


class _Work:
    """One monitor under way, as `schedule.Work` describes it."""

    def __init__(self, tally: Tally, store: Path, created: CreatedMonitors) -> None:
        self._tally, self._job = tally, tally.job
        job = self._job
        existed = layout.group_folder(store, job.name).exists()
        self._writer, start = open_writer(job, store)
        self._created = created if self._writer.created and not existed else None
        tally.earlier_rows = self._writer.rows
        self._files = RunFiles(store, job.name)
        self._progress = replace(start.saved, after=None)
        """How far the analysis has come. It is saved with each append."""
        self._source = NewSegments(job, start)
        self._items = iter(self._source)
        self._segments: list[Segment] = []
        self._gaps: list[Event] = []
        operator = OperatorInput.read(open_monitor(store, job.name))
        self.stepper = MonitorStepper(job.name, job.settings, operator)
        self.stepper.starting_from(start.saved.monitor, is_untried=True)
        self._unstored: list[Packed] = []
        self._flushed = -math.inf

    def next_batch(self) -> tuple[Segment, ...]:
        self._read()
        if not self._segments:
            self._finish()
        return tuple(self._segments)

    def store(self, stepped: Stepped) -> float:
        if stepped.cold_cause:
            log.warning("monitor %s starts cold: %s", self._job.name, stepped.cold_cause)
        count, progress = len(stepped.results), self._progress
        analysed, self._segments = self._segments[:count], self._segments[count:]
        self._progress = replace(
            progress,
            segments=progress.segments + count,
            checksum=checksum_with(analysed, progress.checksum),
            stored_end_gps=analysed[-1].gps_end,
        )
        self._tally.last = stepped.latest
        self._unstored += stepped.results
        samples = len(self._unstored) * len(analysed[-1].samples)
        if samples >= _APPEND_SAMPLES or time.monotonic() - self._flushed >= _APPEND_SECONDS:
            self._append(analysed[-1].gps_end)
        return sum(len(each.samples) / each.sample_rate for each in analysed)

    def close(self) -> None:
        self._progress = replace(self._progress, before=None, after=None, monitor=None)
        self.stepper.starting_from(None)
        if self._created:
            self._created.record(self._job.name)
            self._created = None
        self._writer.close()

    def _finish(self) -> None:
        self._progress = replace(self._progress, after=self._source.after)
        self._append(math.inf)
        assembler = self._source.assembler
        self._tally.dropped, self._tally.health = assembler.dropped, assembler.health
        self.close()

    def _append(self, until: float) -> None:
        results, self._unstored, self._flushed = self._unstored, [], time.monotonic()
        gaps = [gap for gap in self._gaps if gap.gps < until]
        del self._gaps[: len(gaps)]
        self._progress = replace(self._progress, monitor=self.stepper.saved())
        with self._files.saved_with_append(self._progress):
            if results or gaps:
                self._tally.add(results, self._writer.append(results, gaps).events)
        if (end := self._writer.end_gps) is not None and not ends_at(self._progress, end):
            # The writer has left out the last rows, as a replay of stored ones.
            self._progress = replace(self._progress, stored_end_gps=end)
            self._files.save(self._progress)

    def _read(self) -> None:
        samples = sum(len(segment.samples) for segment in self._segments)
        while len(self._segments) < _BATCH_SEGMENTS and samples < _BATCH_SAMPLES:
            item = next(self._items, None)
            if isinstance(item, Segment):
                self._segments.append(item)
                samples += len(item.samples)
            elif item:
                self._gaps.append(item)
            else:
                return
