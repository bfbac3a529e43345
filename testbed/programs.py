"""Finding the real programs that tests run against."""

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


_ports_given = set()


def free_port():
    """Never the same one twice: the kernel may offer a port again until something binds it."""
    while True:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        if port not in _ports_given:
            _ports_given.add(port)
            return port
