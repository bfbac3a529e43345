"""Finding the real programs that tests run against."""

import contextlib
import itertools
import os
import shutil
import socket

import pytest


def program(name):
    """Its full path. Skips the test if it is not installed."""
    path = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin:/sbin")
    if path is None:
        pytest.skip(f"{name} is not installed")
    return path


_worker = os.environ.get("PYTEST_XDIST_WORKER")
_first_port = 12000 + 1000 * (int(_worker[2:]) % 10 if _worker else 10 + os.getpid() % 10)
_ports = itertools.cycle(range(_first_port, _first_port + 1000))


def free_port():
    """A port that nothing else will take before a server binds it.

    The kernel gives ports from 32768 up to any connection, so ours lie below that. Each of pytest's
    processes has a block of its own, and gives out its ports in turn.
    """
    while True:
        port = next(_ports)
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
