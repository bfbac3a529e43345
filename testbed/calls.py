"""Functions for workers to import."""

import os
import signal
import time


def nap(seconds):
    time.sleep(seconds)
    return os.getpid()


def die_once(marker):
    if not marker.exists():
        marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return "survived"


def hang_once(marker, spinning=False):
    if not marker.exists():
        marker.write_text(str(os.getpid()))
        (compute if spinning else time.sleep)(600)
    return os.getpid()


def compute(seconds):
    until = time.monotonic() + seconds
    while time.monotonic() < until:
        pass
    return os.getpid()


def blas_threads():
    import numpy  # noqa: F401
    from threadpoolctl import threadpool_info

    return {library["num_threads"] for library in threadpool_info()}


def advance_unless_cursed(name, *arguments):
    """In place of the daemon's step. A monitor is cursed while $CURSES holds a file of its name."""
    from streampsd.workers import steps

    if os.path.exists(os.path.join(os.environ["CURSES"], name)):
        if name == "fatal":
            os.kill(os.getpid(), signal.SIGKILL)
        raise ZeroDivisionError("cursed")
    return steps.advance(name, *arguments)


def wait_for_file(started, gate):
    started.write_text(str(os.getpid()))
    while not gate.exists():
        time.sleep(0.05)
    return os.getpid()
