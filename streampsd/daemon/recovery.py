"""Opening a monitor's files, and deciding what of its saved state still holds."""

import json
import logging
from dataclasses import dataclass, replace
from pathlib import Path

from streampsd.config import Config
from streampsd.settings.analysis import Analysis
from streampsd.store import checkpoint
from streampsd.store.checkpoint import Checkpoint, DamagedState
from streampsd.store.journal import Journal, journalled_channel
from streampsd.store.layout import group_name
from streampsd.store.writer import MonitorWriter

log = logging.getLogger(__name__)

_STATE_FILE = "state"


@dataclass(frozen=True)
class Files:
    writer: MonitorWriter
    """Its lock also guards the journal and the saved state."""
    journal: Journal

    def save(self, state: Checkpoint) -> None:
        """Every row and event from before `state.position` must be in the store."""
        state = replace(state, stored_rows=self.writer.rows)
        checkpoint.save(self.journal.folder / _STATE_FILE, state)
        self.journal.trim(state.position)


def journal_folder(config: Config) -> Path:
    store = config.store.path.resolve()
    return config.daemon.journal or store.with_name(f"{store.name}.journal")


def journalled_channels(config: Config) -> dict[str, str]:
    """By the name of the journal's folder. Some may be another daemon's."""
    folders = sorted((journal_folder(config) / "monitors").glob("*"))
    return {each.name: channel for each in folders if (channel := journalled_channel(each))}


def recover(
    config: Config, name: str, channel: str, settings: Analysis
) -> tuple[Files, Checkpoint]:
    """Raises InputError for a second writer, settings that do not fit, or a newer format."""
    store = config.store
    writer = MonitorWriter(
        store.path,
        name,
        settings,
        channel=channel,
        retain_days=store.retain_days,
        retain_gb=store.retain_gb,
    )
    try:
        folder = journal_folder(config) / "monitors" / group_name(name)
        saved = _load(folder / _STATE_FILE, name)
        journal = Journal(folder, channel, saved.position)
    except BaseException:
        writer.close()
        raise
    if writer.rows < saved.stored_rows:
        _starts_cold(name, "the store no longer holds the rows that the state was saved with")
        saved = Checkpoint(saved.position)
        if saved.position == journal.end:
            journal.end_gps = None
    return Files(writer, journal), _under(settings, channel, saved, name)


def _load(path: Path, name: str) -> Checkpoint:
    try:
        return checkpoint.load(path)
    except DamagedState as error:
        _starts_cold(name, str(error))
        return Checkpoint()


def _under(settings: Analysis, channel: str, saved: Checkpoint, name: str) -> Checkpoint:
    """Posteriors made under other settings are dropped. Samples that wait for a row are kept."""
    text = json.dumps(
        {"channel": channel, **settings.model_dump(mode="json", exclude_defaults=True)}
    )
    now, before = json.loads(text), json.loads(saved.settings or text)
    changed = sorted(key for key in now | before if now.get(key) != before.get(key))
    if changed:
        _starts_cold(name, f"settings changed: {', '.join(changed)}")
        # A store with rows has already vouched for the segment's length.
        foreign = "channel" in changed or ("segment" in changed and not saved.stored_rows)
        saved = replace(saved, monitor=None, assembler=None if foreign else saved.assembler)
    return replace(saved, settings=text)


def _starts_cold(name: str, cause: str) -> None:
    log.warning("the monitor starts cold", extra={"monitor": name, "cause": cause})
