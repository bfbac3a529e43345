"""Keeps our processes from leaving a named semaphore behind."""

import multiprocessing


def avoid_named_semaphores() -> None:
    """Call this at the start of a process of our own that may be killed.

    Blosc makes a `multiprocessing.Lock`. Under the start method that is the default from Python
    3.14 on, that is a named semaphore, and a helper process prints a warning if we end without
    removing it. We start no process through `multiprocessing`, so nothing else changes.
    """
    if "fork" in multiprocessing.get_all_start_methods():
        multiprocessing.set_start_method("fork", force=True)
