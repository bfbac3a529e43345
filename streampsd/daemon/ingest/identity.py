"""The daemon's identity at its brokers, which is unique and survives a restart.

Host names and paths are neither stable nor unique in containers, so the identity is a random token.
It is kept beside the journals, with the monitor entries and the settings file that last used it. A
starting daemon takes the unlocked token whose record best matches its own settings. It therefore
keeps its broker session when monitors are added, removed or renamed.
"""

import fcntl
import json
import logging
import os
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Self

from streampsd.config import Config, load
from streampsd.core.errors import InputError
from streampsd.store.files.disk import make_folder, opened, replace_file

log = logging.getLogger(__name__)


class Identity:
    """Claims a token, and holds that token's file lock until it is closed."""

    def __init__(self, folder: Path, config: Config, path: Path | None = None) -> None:
        """`path` is the settings file. Raises InputError if a daemon has the same monitors open."""
        self._folder = folder
        self._path = str(path.absolute()) if path else None
        self._files: dict[str, bytes] = {}
        self._held = ExitStack()
        make_folder(folder)
        with ExitStack() as undo, _locked(folder / "lock", fcntl.LOCK_EX):
            undo.callback(self.close)
            self.token = self._claim(config)
            self.note(config)
            if self._path:
                self.write("settings", os.fsencode(self._path))
            undo.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._held.close()

    def note(self, config: Config) -> None:
        """Records the monitor entries, so that the next start can recognise this token."""
        self.write("json", json.dumps(sorted(_entries(config))).encode())

    def read(self, suffix: str) -> bytes | None:
        return _read(self._folder / f"{self.token}.{suffix}")

    def write(self, suffix: str, data: bytes) -> None:
        """Writes the file TOKEN.`suffix`, but only if it has changed: the disk may be full."""
        if self.read(suffix) != data:
            make_folder(self._folder)
            replace_file(self._folder / f"{self.token}.{suffix}", data)
        self._files[suffix] = data

    def restore(self) -> None:
        """Writes the token's files again if their folder was lost, to keep the broker session."""
        for suffix, data in list(self._files.items()):
            self.write(suffix, data)
        # This locks a new lock file, and does nothing if the old one is still in place.
        self._lock(self.token)

    def _claim(self, config: Config) -> str:
        mine = _entries(config)
        known = {path.stem: _recorded(path) for path in sorted(self._folder.glob("*.json"))}
        candidates = [token for token, entries in known.items() if entries & mine]
        candidates.sort(key=lambda token: -len(known[token] & mine) / len(known[token] | mine))
        if not candidates:
            likeness = {token: self._likeness(token, known[token], config) for token in known}
            former = sorted(filter(likeness.get, known), key=likeness.__getitem__, reverse=True)
            candidates = [*former, secrets.token_hex(16)]
        for token in candidates:
            if self._lock(token):
                return token
        raise InputError(
            f"{config.store.path}: another daemon is already writing these monitors, "
            "and a second writer is refused"
        )

    def _likeness(self, token: str, entries: set[str], config: Config) -> int:
        """Scores how likely it is that a token with no entry in common belonged to this daemon."""
        part = str(config.daemon.part)
        if any(entry.split(" ", 1)[0] != part for entry in entries):
            return 0
        recorded = _read(self._folder / f"{token}.settings")
        path = os.fsdecode(recorded) if recorded else None
        same_file = path is not None and path == self._path
        if path and not same_file and _still_names(Path(path), entries):
            return 0
        shared = sum(
            each.startswith(f"{part} {name} ")
            or each.endswith(f" {entry.channel or entry.pattern}")
            for name, entry in config.own_entries.items()
            for each in entries
        )
        # The first release did not record the settings file. If its list of entries is damaged too,
        # there is nothing to compare, so the token is accepted.
        return shared + same_file + (not entries and path is None)

    def _lock(self, token: str) -> bool:
        with suppress(BlockingIOError):
            self._held.enter_context(_locked(self._folder / f"{token}.lock"))
            return True
        return False


def _entries(config: Config) -> set[str]:
    part = config.daemon.part
    entries = config.own_entries.items()
    named = {f"{part} {name} {each.channel or each.pattern}" for name, each in entries}
    return named or {str(part)}


def _still_names(path: Path, entries: set[str]) -> bool:
    """Whether another settings file may yet start a daemon with these entries."""
    try:
        return not entries or bool(_entries(load(path)) & entries)
    except InputError:
        return os.path.lexists(path)


def _recorded(path: Path) -> set[str]:
    try:
        return {str(entry) for entry in json.loads(path.read_bytes())}
    except (ValueError, TypeError, RecursionError, OSError):
        log.warning("a broker session's record is damaged", extra={"file": str(path)})
        return set()


def _read(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except OSError:
        return None


@contextmanager
def _locked(path: Path, how: int = fcntl.LOCK_EX | fcntl.LOCK_NB) -> Iterator[None]:
    with opened(path, os.O_RDWR | os.O_CREAT) as descriptor:
        fcntl.flock(descriptor, how)
        yield
