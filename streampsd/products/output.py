"""Write the file that a user asked for, with a clear error if that is impossible."""

import os
from pathlib import Path

from streampsd.core.errors import InputError

_PICTURE_KINDS = ("png", "pdf", "svg")


def picture_kind(path: Path) -> str:
    """The format that a picture's name asks for. Raises InputError for any that is not drawn."""
    kind = path.suffix.lower().removeprefix(".") or "png"
    if kind not in _PICTURE_KINDS:
        raise InputError(f"{path}: the name must end in one of .{', .'.join(_PICTURE_KINDS)}")
    return kind


def check_output(path: Path) -> None:
    """Raise InputError if the file plainly cannot be written, before any work is spent on it."""
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: Permission denied")


def write_output(path: Path, data: bytes) -> None:
    check_output(path)
    path.write_bytes(data)
