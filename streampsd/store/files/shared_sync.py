"""One `syncfs` in place of an `fsync` for each of many files, at about a tenth of the cost.

It also waits for what other programs have written to that file system, so it pays only when there
are many files, or little else is waiting to be written.
"""

import ctypes
import os
import re
import sys
from functools import cache

_FILE_SYSTEMS = frozenset({"ext4", "xfs", "tmpfs"})
"""On others, such as those of FUSE, `syncfs` may promise less than `fsync` or cost far more."""
_FIRST_KERNEL = (5, 8)
"""Before this release of Linux, `syncfs` did not report a write that had failed."""
_LITTLE_UNWRITTEN_KB = 32_000
"""A disk writes this much in a fraction of a second."""

_libc = ctypes.CDLL(None, use_errno=True)


class SharedSync:
    """Makes durable all that is written to the files that have joined it."""

    def __init__(self) -> None:
        self._descriptors: dict[int, int] = {}

    def join(self, descriptor: int, device: int) -> bool:
        """Returns whether `sync` will cover this open file, and the name of a new one.

        Call it before writing, since only later failures of the disk are sure to be reported.
        """
        if device not in self._descriptors and syncs_as_a_whole(device):
            self._descriptors[device] = os.dup(descriptor)
        return device in self._descriptors

    def sync(self) -> None:
        """Raises OSError if any write may have failed."""
        for descriptor in self._descriptors.values():
            _sync_file_system(descriptor)
            # Before Linux 5.17, only this reports a failure of the file system's own log.
            os.fsync(descriptor)

    def close(self) -> None:
        while self._descriptors:
            os.close(self._descriptors.popitem()[1])


def little_is_unwritten() -> bool:
    """Whether the machine has so few dirty pages that a `syncfs` cannot take long."""
    try:
        with open("/proc/meminfo", "rb", buffering=0) as file:
            kilobytes = re.findall(rb"\n(?:Dirty|Writeback): +(\d+)", file.read(4096))
    except OSError:
        return False
    return bool(kilobytes) and sum(map(int, kilobytes)) < _LITTLE_UNWRITTEN_KB


@cache
def syncs_as_a_whole(device: int) -> bool:
    """Whether one `syncfs` is as safe as an `fsync` of each file on this device."""
    release = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
    if sys.platform != "linux" or release < _FIRST_KERNEL:
        return False
    try:
        with open("/proc/self/mountinfo", errors="replace") as file:
            mounts = [line.split() for line in file]
    except OSError:
        return False
    number = f"{os.major(device)}:{os.minor(device)}"
    return any(each[2] == number and each[each.index("-") + 1] in _FILE_SYSTEMS for each in mounts)


def _sync_file_system(descriptor: int) -> None:
    if _libc.syncfs(descriptor):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
