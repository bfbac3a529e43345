"""What a process that runs for months asks of the operating system."""

import ctypes
import resource
from contextlib import suppress

_M_ARENA_MAX = -8
_libc = ctypes.CDLL(None)


def prepare() -> None:
    """Before any thread starts."""
    # Each monitor holds a lock file open, and the usual soft limit is 1024.
    with suppress(ValueError, OSError):
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    # glibc would give each thread a heap, and each heap would stay at its own peak.
    if hasattr(_libc, "mallopt"):
        _libc.mallopt(_M_ARENA_MAX, 1)


def release_memory() -> None:
    """Gives back what a backlog took."""
    if hasattr(_libc, "malloc_trim"):
        _libc.malloc_trim(0)
