"""A pool of local worker processes.

The standard library's pool fails every call in flight when one worker dies, and cannot tell which
call was at fault. Nor can it send a call to the worker that holds a monitor's state.
"""

import logging
import os
import pickle
import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from concurrent.futures import CancelledError
from pathlib import Path
from threading import Lock, Thread

from streampsd.workers import worker
from streampsd.workers.pool import BUSY_FACTOR, TimeLimit, Worker, WorkerLost, WorkerPool
from streampsd.workers.worker import Reply, Task

log = logging.getLogger(__name__)

_LOOK_SECONDS = 0.1
"""The watchdog's period, which is ten ticks of the kernel's CPU clock."""


class ProcessPool(WorkerPool):
    def __init__(self, workers: int) -> None:
        super().__init__(most=workers, slots=2 * workers + 1)
        self._lock = Lock()
        self._processes: set[_Process] = set()
        Thread(target=self._kill_hung_workers, name="watchdog", daemon=True).start()

    def start_process(self) -> "_Process":
        with self._lock:
            if self.closed.is_set():
                raise CancelledError
            self._processes.add(process := _Process())
        return process

    def end_process(self, process: "_Process") -> int:
        with self._lock:
            self._processes.discard(process)
        return process.end()

    def _new_worker(self) -> Worker:
        return _LocalWorker(self)

    def _kill_hung_workers(self) -> None:
        while not self.closed.wait(_LOOK_SECONDS):
            with self._lock:
                for process in self._processes:
                    process.kill_if_hung()

    def _interrupt(self) -> None:
        with self._lock:
            for process in self._processes:
                process.kill()


class _LocalWorker(Worker):
    def __init__(self, pool: ProcessPool) -> None:
        super().__init__()
        self._pool = pool
        self._process: _Process | None = None

    def run(self, tasks: Sequence[Task], limit: TimeLimit | None) -> list[Reply]:
        request = pickle.dumps(tasks, pickle.HIGHEST_PROTOCOL)
        if self._process and (self._process.hung or not self._process.alive):
            # It was lost between two calls, so these tasks are not to blame.
            self._lost(self._process)
        process = self._process = self._process or self._pool.start_process()
        try:
            answer = process.ask(request, limit)
        except (EOFError, OSError):
            raise self._lost(process) from None
        replies: list[Reply] | Exception = pickle.loads(answer)
        if isinstance(replies, Exception):
            raise replies
        return replies

    def end(self) -> None:
        if self._process:
            self._pool.end_process(self._process)
        self._process = None

    def _lost(self, process: "_Process") -> WorkerLost:
        status, self._process = self._pool.end_process(process), None
        if self._pool.closed.is_set():
            raise CancelledError
        self._pool.restarts += 1
        if not process.hung:
            log.warning("a worker died and is replaced", extra={"exit_status": status})
        return WorkerLost(f"the last ended with exit status {status}", process.hung)


class _Process:
    def __init__(self) -> None:
        self.hung = False
        self._call: tuple[TimeLimit, float] | None = None
        """The limit of the call under way, and when that call began."""
        self._ticks: int | None = None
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

    def ask(self, request: bytes, limit: TimeLimit | None) -> bytes:
        self._ticks, self._call = None, (limit, time.monotonic()) if limit else None
        try:
            worker.send(self._socket, request)
            return worker.receive(self._socket)
        finally:
            self._call = None

    def kill_if_hung(self) -> None:
        """Kills a worker seen past its limit twice, so that a suspend and resume kills none."""
        if (call := self._call) is None or self.hung:
            return
        limit, began = call
        if (seconds := time.monotonic() - began) < limit.seconds:
            return
        before, (running, self._ticks) = self._ticks, _cpu_use(self._child.pid)
        busy = running or self._ticks != before
        if before is None or (busy and seconds < BUSY_FACTOR * limit.seconds):
            return
        self.hung = True
        self.kill()
        fields = {"pid": self._child.pid, "monitor": limit.monitor, "seconds": round(seconds, 1)}
        log.warning("a worker hung and is replaced", extra=fields)

    def kill(self) -> None:
        self._child.kill()

    def end(self) -> int:
        with self._child:
            self._child.kill()
            self._socket.close()
        return self._child.returncode


def _cpu_use(pid: int) -> tuple[bool, int]:
    """Returns whether a process is runnable now, and its CPU time in clock ticks."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        # Without /proc the state is unknown, so assume that it is busy.
        return True, 0
    return fields[0] == "R", int(fields[11]) + int(fields[12])


def _environment() -> dict[str, str]:
    return {
        # Without these, glibc returns each step's buffers to the kernel and faults them in again.
        "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
        "MALLOC_TRIM_THRESHOLD_": str(64 << 20),
        **os.environ,
        **worker.ONE_THREAD,
        "PYTHONPATH": os.pathsep.join(os.path.abspath(entry) for entry in sys.path),
    }
