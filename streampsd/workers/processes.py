"""A pool of local worker processes.

The standard library's pool fails every call in flight when one worker dies, and cannot tell which
call was at fault. Here each call has a worker to itself, so a death touches that call alone.
"""

import logging
import os
import pickle
import socket
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import CancelledError
from threading import Lock
from typing import Any, TypeVar

from streampsd.workers import worker
from streampsd.workers.pool import ATTEMPTS, WorkerLost, WorkerPool

T = TypeVar("T")

log = logging.getLogger(__name__)


class ProcessPool(WorkerPool):
    """A worker starts only when a call finds none idle, so one monitor costs one process."""

    def __init__(self, workers: int) -> None:
        super().__init__(threads=workers, slots=2 * workers + 1)
        self._lock = Lock()
        self._idle: list[_Process] = []
        self._all: set[_Process] = set()

    def _call(self, fn: Callable[..., T], args: tuple[Any, ...], kwargs: dict[str, Any]) -> T:
        request = pickle.dumps((fn, args, kwargs), pickle.HIGHEST_PROTOCOL)
        for _ in range(ATTEMPTS):
            process = self._take()
            try:
                reply = process.ask(request)
            except (EOFError, OSError):
                with self._lock:
                    status = self._bury(process)
                continue
            with self._lock:
                self._idle.append(process)
            value, error = pickle.loads(reply)
            if error is not None:
                raise error
            return value
        raise WorkerLost(f"a step killed {ATTEMPTS} workers, the last with exit status {status}")

    def _take(self) -> "_Process":
        with self._lock:
            if self._closed.is_set():
                raise CancelledError
            while self._idle:
                process = self._idle.pop()
                if process.alive:
                    return process
                self._bury(process)
            process = _Process()
            self._all.add(process)
            return process

    def _bury(self, process: "_Process") -> int:
        status = process.end()
        self._all.discard(process)
        if self._closed.is_set():
            raise CancelledError
        self.restarts += 1
        log.warning("a worker died and is replaced", extra={"exit_status": status})
        return status

    def _release(self) -> None:
        with self._lock:
            for process in self._all:
                process.kill()

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        super().shutdown()
        while self._all:
            self._all.pop().end()


class _Process:
    def __init__(self) -> None:
        self._socket, theirs = socket.socketpair()
        with theirs:
            for end in (self._socket, theirs):
                end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 << 20)
            self._child = subprocess.Popen(
                [sys.executable, "-P", "-m", worker.__name__, str(theirs.fileno())],
                stdin=subprocess.PIPE,
                pass_fds=[theirs.fileno()],
                env=_environment(),
                # Ctrl-C is for the parent, which ends its workers itself.
                start_new_session=True,
            )

    @property
    def alive(self) -> bool:
        return self._child.poll() is None

    def ask(self, request: bytes) -> bytes:
        worker.send(self._socket, request)
        return worker.receive(self._socket)

    def kill(self) -> None:
        self._child.kill()

    def end(self) -> int:
        with self._child:
            self._child.kill()
            self._socket.close()
        return self._child.returncode


def _environment() -> dict[str, str]:
    return {
        # Without these, glibc returns each step's buffers to the kernel and faults them in again.
        "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
        "MALLOC_TRIM_THRESHOLD_": str(64 << 20),
        **os.environ,
        **worker.ONE_THREAD,
        "PYTHONPATH": os.pathsep.join(os.path.abspath(entry) for entry in sys.path),
    }
