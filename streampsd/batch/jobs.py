"""A recording with its monitor's settings, and what can be checked before any work."""

import math
import statistics
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from streampsd.batch.resume import Start, start_of
from streampsd.conditioning.plan import Plan, keeping_grid, plan_for
from streampsd.conditioning.response import gain_at
from streampsd.conditioning.snapshots import (
    awaits_first_snapshot,
    fitted_to_snapshot,
    fitted_to_store,
)
from streampsd.core.errors import InputError
from streampsd.instruments.load import with_response
from streampsd.readers import Recording
from streampsd.settings.analysis import Analysis
from streampsd.store import layout
from streampsd.store.reader import MonitorReader, open_monitor
from streampsd.store.writer import MonitorWriter

# The length of a snapshot is the median of so many, since the first may have been cut short.
_SNAPSHOTS_MEASURED = 5


@dataclass(frozen=True)
class Job:
    name: str
    settings: Analysis
    recording: Recording

    @property
    def plan(self) -> Plan:
        return plan_for(self.settings, self.recording.sample_rate)


def job_for(name: str, settings: Analysis, recording: Recording, store: Path) -> Job:
    """Reads the channel's response, and keeps the grid of rows that the store already has."""
    if not (settings.unit or settings.response or settings.gain):
        settings = settings.model_copy(update={"unit": recording.unit})
    settings = with_response(settings, recording.channel)
    if stored := _stored(store, name):
        settings = keeping_grid(fitted_to_store(settings, stored.attributes), stored.attributes)
    if awaits_first_snapshot(settings):
        settings = fitted_to_snapshot(settings, _snapshot_samples(recording), recording.sample_rate)
    return Job(name, settings, recording)


def _snapshot_samples(recording: Recording) -> int:
    counts: list[int] = []
    end, source = -math.inf, None
    for chunk, path in recording.chunks_by_file():
        if path != source or chunk.gps_start - end > counts[-1] / chunk.sample_rate / 2:
            if len(counts) == _SNAPSHOTS_MEASURED:
                break
            counts.append(0)
        counts[-1] += len(chunk.samples)
        end, source = chunk.gps_end, path
    return statistics.median_high(counts)


def check(jobs: list[Job], store: Path, keep_channels: bool) -> dict[str, str]:
    """Raise the InputErrors that can be known before any work.

    With `keep_channels`, a monitor that has rows takes no more from another channel. Returns a
    note on how each monitor goes on from its stored rows, by name.
    """
    for job in jobs:
        try:
            plan_for(job.settings, job.recording.sample_rate)
        except InputError as error:
            raise InputError(f"{job.recording.source}: {error}") from None
    # A short file may still complete the segment that an earlier run began.
    if all(_too_short(job) and not _has_rows(store, job.name) for job in jobs):
        recording, settings = jobs[0].recording, jobs[0].settings
        higher = ", a higher --fmin" if settings.fmin and not settings.segment else ""
        raise InputError(
            f"{recording.source}: {recording.seconds:g} s of data is shorter than one segment, "
            f"{jobs[0].plan.duration:g} s; give more data{higher} or a shorter --segment"
        )
    notes = {}
    for job in jobs:
        # An epoch that is missing later on may fall in a gap, so only the steps can tell.
        gain_at(job.settings, job.plan, job.recording.gps_start)
        if stored := _stored(store, job.name):
            if keep_channels and stored.rows and stored.channel != job.recording.channel:
                raise InputError(
                    f"{store} already holds rows of {stored.channel} as monitor {job.name!r}; "
                    f"give {job.recording.channel} a --name, or another store"
                )
            writer, start = open_writer(job, store)
            writer.close()
            notes[job.name] = start.note
    return notes


def _has_rows(store: Path, name: str) -> bool:
    return (stored := _stored(store, name)) is not None and stored.rows > 0


def _too_short(job: Job) -> bool:
    plan = job.plan
    return job.recording.seconds * plan.sample_rate < plan.segment_samples - 0.5


def open_writer(job: Job, store: Path) -> tuple[MonitorWriter, Start]:
    """Lock the monitor, and find where the job starts. Raises InputError for an overlap."""
    with ExitStack() as stack:
        writer = stack.enter_context(
            MonitorWriter(store, job.name, job.settings, channel=job.recording.channel)
        )
        start = start_of(store, job.name, job.settings, job.recording, writer)
        stack.pop_all()
    return writer, start


def _stored(store: Path, name: str) -> MonitorReader | None:
    exists = (layout.group_folder(store, name) / layout.METADATA).exists()
    return open_monitor(store, name) if exists else None
