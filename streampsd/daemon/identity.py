"""What a broker knows this daemon by: the same after a restart, and no other daemon's.

Host names and paths are neither stable nor unique in containers, so an identity is a random token
kept beside the journals with the monitor entries that it was last used for. A daemon takes the
free one that shares most of its entries, and so keeps its session when monitors come and go.
"""

import fcntl
import json
import os
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from streampsd.config import Config
from streampsd.core.errors import InputError
from streampsd.store.disk import make_folder, opened, replace_file


@contextmanager
def claim_identity(folder: Path, config: Config) -> Iterator[str]:
    """Raises InputError if a daemon with the same monitors is running."""
    part = config.daemon.part
    mine = {
        f"{part} {name} {entry.channel or entry.pattern}"
        for name, entry in config.monitors.items()
        if entry.channel is None or config.daemon.owns(entry.channel)
    } or {f"{part}"}
    make_folder(folder)
    with ExitStack() as held:
        with _locked(folder / "lock", fcntl.LOCK_EX):
            known = {path.stem: _entries(path) for path in sorted(folder.glob("*.json"))}
            kin = [token for token, entries in known.items() if entries & mine]
            kin.sort(key=lambda token: -len(known[token] & mine) / len(known[token] | mine))
            for token in kin or [secrets.token_hex(16)]:
                try:
                    held.enter_context(_locked(folder / f"{token}.lock"))
                    break
                except BlockingIOError:
                    continue
            else:
                raise InputError(
                    f"{config.store.path}: another daemon is already writing these monitors, "
                    "and a second writer is refused"
                )
            if known.get(token) != mine:
                replace_file(folder / f"{token}.json", json.dumps(sorted(mine)).encode())
        yield token


def _entries(path: Path) -> set[str]:
    try:
        return set(json.loads(path.read_bytes()))
    except (ValueError, TypeError):
        raise InputError(f"{path} is damaged: delete it to start a new broker session") from None


@contextmanager
def _locked(path: Path, how: int = fcntl.LOCK_EX | fcntl.LOCK_NB) -> Iterator[None]:
    with opened(path, os.O_RDWR | os.O_CREAT) as descriptor:
        fcntl.flock(descriptor, how)
        yield
