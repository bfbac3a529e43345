"""Writes that survive a kill, a power cut and a full disk, and reads that survive a lost file."""

import errno
import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import count
from pathlib import Path
from typing import Self

from streampsd.core.errors import StreampsdError
from streampsd.store.files import shared_sync

# macOS has no fdatasync.
sync_data = getattr(os, "fdatasync", os.fsync)

ASIDE = "damaged"
"""The folder in which a repair keeps the files that it has replaced."""

_MOST_OPEN = 16
# A file on a bad sector is as lost as one that was deleted.
_LOST = (errno.ENOENT, errno.ENOTDIR, errno.EIO)


class StoreError(StreampsdError, OSError):
    """The store cannot be written now. Nothing is damaged, and the call can be repeated."""


class Replaced(StreampsdError):
    """A writer's files were deleted, replaced or rolled back. It wrote nothing: open a new one."""


@contextmanager
def writing(store: Path) -> Iterator[None]:
    """Name the store in any error of the operating system."""
    try:
        yield
    except StoreError:
        raise
    except OSError as error:
        raise StoreError(f"cannot write {store}: {error.strerror or error}") from error


@contextmanager
def opened(path: Path | str, flags: int) -> Iterator[int]:
    descriptor = os.open(path, flags, 0o666)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


class Batch:
    """Files that are all written first, and are durable once the `with` block has ended.

    One sync of the file system covers them all where that is safe and quick. Otherwise each file
    is synced, and so is each folder that has gained one.
    """

    def __init__(self) -> None:
        self.folders: set[Path] = set()
        """The folders that have gained a file."""
        self._shared = shared_sync.SharedSync()
        self._may_share = shared_sync.little_is_unwritten()
        self._all_shared = True
        self._descriptors: list[int] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        with closing(self._shared):
            self._close(sync=error is None)
            if error is None:
                self._shared.sync()
                for folder in () if self._all_shared else self.folders:
                    sync_folder(folder)

    def open(self, path: Path | str, flags: int) -> int:
        """Give a descriptor that is valid until the next is opened."""
        if len(self._descriptors) >= _MOST_OPEN:
            self._close(sync=True)
        self._descriptors.append(file := os.open(path, flags, 0o666))
        self._all_shared &= self._may_share and self._shared.join(file, os.fstat(file).st_dev)
        return file

    def _close(self, sync: bool) -> None:
        descriptors, self._descriptors = self._descriptors, []
        try:
            for descriptor in descriptors if sync and not self._all_shared else ():
                sync_data(descriptor)
        finally:
            for descriptor in descriptors:
                os.close(descriptor)


def write_at(descriptor: int, data: bytes, offset: int) -> None:
    """A nearly full disk takes only part of a write, and reports the error on the next."""
    done = 0
    while done < len(data):
        done += os.pwrite(descriptor, data[done:], offset + done)


def sync_folder(path: Path | str) -> None:
    with opened(path, os.O_RDONLY) as descriptor:
        os.fsync(descriptor)


def make_folder(path: Path) -> None:
    """Create the folder and its parents, durably."""
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(exist_ok=True)
        sync_folder(path.parent)


def replace_file(path: Path, data: bytes, scratch: Path | None = None) -> None:
    """Readers see the old bytes or the new. `scratch` is the file's name until it is whole."""
    scratch = scratch or path.with_name(f".{path.name}.partial")
    try:
        with opened(scratch, os.O_WRONLY | os.O_CREAT | os.O_TRUNC) as descriptor:
            write_at(descriptor, data, 0)
            sync_data(descriptor)
        os.replace(scratch, path)
    except OSError:
        scratch.unlink(missing_ok=True)
        raise
    sync_folder(path.parent)


def read_file(path: Path | str) -> bytes | None:
    """Give None if the file is not there, or if the disk cannot read it."""
    try:
        with open(path, "rb", buffering=0) as file:
            return file.read()
    except OSError as error:
        if error.errno in _LOST:
            return None
        raise


def read_at(path: str, offset: int, size: int) -> bytes | None:
    """Read a part of a file, which may come out short. None means what it does in `read_file`."""
    try:
        with opened(path, os.O_RDONLY) as descriptor:
            return os.pread(descriptor, size, offset)
    except OSError as error:
        if error.errno in _LOST:
            return None
        raise


def file_version(path: Path) -> tuple[int, int] | None:
    """Numbers that change whenever the file is written or replaced, or None if it is not there."""
    try:
        status = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_ino, status.st_mtime_ns


def place_aside(path: Path, side: Path) -> Path:
    """An unused name for a damaged file or folder, in a group's side folder."""
    make_folder(side / ASIDE)
    name = "-".join(path.relative_to(side.parent).parts)
    places = (side / ASIDE / f"{name}.{number}" for number in count(1))
    return next(place for place in places if not place.exists())


def set_aside(path: Path, side: Path) -> None:
    """Keep the bytes of a file that is about to be replaced. A readable file also stays."""
    if (data := read_file(path)) is not None:
        replace_file(place_aside(path, side), data)
    elif path.exists():
        # The disk may be able to read it another day.
        path.rename(place_aside(path, side))


def set_folder_aside(folder: Path, side: Path) -> None:
    """Move an array's folder out of the way, if it holds any chunks or checksums."""
    if folder.is_dir() and any(folder.glob("[c0-9]*")):
        folder.rename(place_aside(folder, side))
