"""A small disk that can be filled."""

import errno
import subprocess
from contextlib import contextmanager

import psutil


@contextmanager
def small_disk(folder, megabytes):
    """Makes the folder, and gives a block in which a daemon cannot write to it.

    Without the right to mount a real disk there, the daemon's files are limited in size instead.
    """
    folder.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", f"size={megabytes}m", "tmpfs", folder]
    if subprocess.run(mount, capture_output=True).returncode:
        yield _no_large_files
        return

    @contextmanager
    def full(_):
        with open(folder / "filler", "wb", buffering=0) as filler:
            try:
                while True:
                    filler.write(bytes(1 << 18))
            except OSError as error:
                if error.errno != errno.ENOSPC:
                    raise
        yield
        (folder / "filler").unlink()

    try:
        yield full
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


@contextmanager
def _no_large_files(daemon):
    process = psutil.Process(daemon.process.pid)
    before = process.rlimit(psutil.RLIMIT_FSIZE)
    process.rlimit(psutil.RLIMIT_FSIZE, (8192, before[1]))
    yield
    if daemon.process.pid == process.pid:
        process.rlimit(psutil.RLIMIT_FSIZE, before)
