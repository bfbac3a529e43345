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


def wait_for_file(started, gate):
    started.write_text(str(os.getpid()))
    while not gate.exists():
        time.sleep(0.05)
    return os.getpid()
