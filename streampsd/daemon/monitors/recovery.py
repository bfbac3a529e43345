"""Opens a monitor's files, and decides which parts of its saved state are still valid."""

import logging
import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from uuid import uuid4

from streampsd.assembly.assembler import Assembler
from streampsd.conditioning.plan import keeping_grid
from streampsd.conditioning.snapshots import fitted_to_store
from streampsd.config import Config
from streampsd.core.errors import InputError, StreampsdError
from streampsd.core.events import Event
from streampsd.instruments.load import with_response
from streampsd.settings.analysis import Analysis
from streampsd.site.alarms import standing_in
from streampsd.store import reader
from streampsd.store.budgets.writer import BudgetWriter
from streampsd.store.files.disk import make_folder
from streampsd.store.groups import read_groups
from streampsd.store.layout import group_name
from streampsd.store.rows.group_reader import SAME_TIME
from streampsd.store.rows.packed import Packed
from streampsd.store.state import checkpoint
from streampsd.store.state.checkpoint import Checkpoint, DamagedState
from streampsd.store.state.journal import Journal, journalled_channel
from streampsd.store.state.validity import SCALING_KEYS, changed_keys, settings_text
from streampsd.store.writer import Appended, MonitorWriter

log = logging.getLogger(__name__)

_STATE_FILE = "state"


@dataclass(frozen=True)
class StoredExtent:
    """How many rows of a monitor a store held at one moment, and the time that they spanned."""

    rows: int
    start_gps: float | None
    end_gps: float | None


@dataclass
class Files:
    """A monitor's open store and journal."""

    writer: MonitorWriter
    """Its lock also guards the journal and the saved state."""
    journal: Journal
    held: StoredExtent
    alarms: tuple[Event, ...]
    """The alarms that had not ended when the store was opened."""
    machine_state: int | None = None
    """The state of the last `state` event in the store."""

    def append(self, results: Sequence[Packed], events: Sequence[Event]) -> Appended:
        appended = self.writer.append(results, events)
        self.note_states(events)
        start = self.held.start_gps
        if start is None and results:
            start = results[0].row.gps_start
        self.held = StoredExtent(self.writer.rows, start, self.writer.end_gps)
        return appended

    def note_states(self, events: Iterable[Event]) -> None:
        for event in events:
            if event.kind == "state":
                self.machine_state = event.details["state"]

    def save(self, state: Checkpoint) -> None:
        """Saves the state and trims the journal. First append all results up to its position."""
        # The journal may hold the only copy of what a replaced store has lost.
        self.writer.check()
        held = self.held
        state = replace(
            state,
            stored_rows=held.rows,
            stored_start_gps=held.start_gps,
            stored_end_gps=held.end_gps,
            machine_state=self.machine_state,
        )
        make_folder(self.journal.folder)
        checkpoint.save(self.journal.folder / _STATE_FILE, state)
        self.journal.trim(state.position)


def journal_folder(config: Config) -> Path:
    store = config.store.path.resolve()
    return config.daemon.journal or store.with_name(f"{store.name}.journal")


def journalled_channels(config: Config) -> dict[str, str]:
    """Maps the name of each journal's folder to its channel. Some may be another daemon's."""
    folders = sorted((journal_folder(config) / "monitors").glob("*"))
    return {each.name: channel for each in folders if (channel := journalled_channel(each))}


def channel_settings(config: Config, name: str, channel: str, settings: Analysis) -> Analysis:
    """Adds what is looked up for one channel: its response, and the grid of its stored rows."""
    try:
        settings = with_response(settings, channel)
    except InputError as error:
        # An InputError would refuse the monitor. This one lets its journal keep the samples.
        raise StreampsdError(str(error)) from None
    with suppress(StreampsdError, OSError):
        # Errors are left to the writer, which opens next and repairs or reports them.
        if parts := read_groups(config.store.path, name):
            stored = parts[-1].attributes
            return keeping_grid(fitted_to_store(settings, stored), stored)
    return settings


def open_writer(
    config: Config, name: str, channel: str, settings: Analysis, of_budget: bool = False
) -> MonitorWriter:
    store = config.store
    return (BudgetWriter if of_budget else MonitorWriter)(
        store.path,
        name,
        settings,
        channel=channel,
        retain_days=store.retain_days,
        retain_gb=store.retain_gb,
    )


def open_journal(config: Config, name: str, channel: str, of_budget: bool = False) -> Journal:
    """Opens the journal of a monitor or of its budget. Raises InputError for a newer format."""
    folder = journal_folder(config) / ("budgets" if of_budget else "monitors") / group_name(name)
    saved = Checkpoint()
    with suppress(DamagedState, OSError):
        saved = checkpoint.load(folder / _STATE_FILE)
    journal = Journal(folder, channel, saved.position, mixed=of_budget)
    if of_budget:
        # The journal's last record tells the end of one channel only, so all are looked up.
        ends = journal.channel_ends = saved.joiner.channel_ends(channel) if saved.joiner else {}
        for chunk in (record.chunk for record in journal.read(saved.position)):
            ends[chunk.channel] = chunk.gps_start + len(chunk.samples) / chunk.sample_rate
    return journal


def renewed(lost: Journal) -> Journal:
    """Returns a journal that continues from the end of one that was deleted or replaced."""
    journal = Journal(lost.folder, lost.channel, lost.end, lost.mixed)
    if (journal.end, journal.end_gps) != (lost.end, lost.end_gps):
        # This daemon did not write these records, so they are set aside and make no rows.
        for path in lost.folder.glob("*.log"):
            path.rename(path.with_name(f"{path.name}.{uuid4().hex[:8]}.foreign"))
        journal = Journal(lost.folder, lost.channel, lost.end, lost.mixed)
    journal.seconds, journal.end_gps = lost.seconds, lost.end_gps
    journal.channel_ends = lost.channel_ends
    return journal


def recover(
    config: Config,
    name: str,
    settings: Analysis,
    writer: MonitorWriter,
    journal: Journal,
    before: StoredExtent | None = None,
) -> tuple[Files, Checkpoint]:
    """Returns the open files, and the state from which the monitor continues.

    `before` is what the store held when this process last had it open, if it ever did.
    """
    stored = reader.open_monitor(writer.store, name)
    end = writer.end_gps
    alarms = tuple(standing_in(stored, end or 0.0))
    files = Files(writer, journal, StoredExtent(writer.rows, stored.start_gps, end), alarms)
    saved = _valid_under(settings, journal.channel, _load(journal.folder / _STATE_FILE, name), name)
    was = before or StoredExtent(saved.stored_rows, saved.stored_start_gps, saved.stored_end_gps)
    if _has_lost_rows(stored, files.held, was):
        saved = replace(saved, lost_gps=was.start_gps if end is None else end)
        if before is None:
            saved = _ready_for_a_refill(saved, files, name)
    elif saved.assembler is None and saved.lost_gps is None:
        # The journal is newer than the stored rows, so a gap after them must be noted here.
        saved = replace(saved, lost_gps=end)
    files.machine_state = saved.machine_state
    files.note_states(stored.events(saved.stored_end_gps or -math.inf, kind="state"))
    return files, saved


def log_cold_start(name: str, cause: str) -> None:
    log.warning("the monitor starts cold", extra={"monitor": name, "cause": cause})


def _has_lost_rows(stored: reader.MonitorReader, now: StoredExtent, was: StoredExtent) -> bool:
    if now.rows < was.rows:
        return True
    if now.end_gps is None or was.end_gps is None or now.end_gps > was.end_gps - SAME_TIME:
        return False
    # Rows may also end earlier because the sender's clock was set back.
    return stored.row_at(was.end_gps - 4 * SAME_TIME) is None


def _ready_for_a_refill(saved: Checkpoint, files: Files, name: str) -> Checkpoint:
    """Forgets which samples were seen, so that a user can send them again to refill the store."""
    cause = "the store no longer holds the rows that the state was saved with"
    if saved.position == files.journal.end:
        files.journal.end_gps, files.journal.channel_ends = None, {}
    if not files.held.rows:
        log_cold_start(name, cause)
        return replace(saved, assembler=None, monitor=None, shed_gps=None)
    log.warning("the store was rolled back", extra={"monitor": name, "cause": cause})
    return replace(saved, assembler=None, shed_gps=None)


def _load(path: Path, name: str) -> Checkpoint:
    try:
        return checkpoint.load(path)
    except (DamagedState, OSError) as error:
        log_cold_start(name, str(error))
        return Checkpoint()


def _valid_under(settings: Analysis, channel: str, saved: Checkpoint, name: str) -> Checkpoint:
    """Drops the parts of the saved state that a change of settings has made invalid."""
    text = settings_text(channel, settings)
    try:
        changed = changed_keys(saved.settings, text)
        Assembler(name, settings, None if "channel" in changed else saved.assembler)
    except Exception as error:
        log_cold_start(name, f"its saved state cannot be used: {error}")
        return replace(saved, settings=text, assembler=None, monitor=None)
    if SCALING_KEYS.intersection(changed):
        log_cold_start(name, f"settings changed: {', '.join(changed)}")
        assembler = None if "channel" in changed else saved.assembler
        saved = replace(saved, monitor=None, assembler=assembler)
    elif changed:
        log.info("settings changed", extra={"monitor": name, "keys": ",".join(changed)})
    return replace(saved, settings=text)
