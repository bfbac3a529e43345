"""Workers on an existing Dask cluster.

A worker's memory is the result of a Dask task. Every call takes it as an argument and is pinned to
the process that has it, so it never travels. Dask frees it when the daemon disconnects.
"""

import logging
import os
import time
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from threading import Lock
from typing import Any

from distributed import Client, Future, KilledWorker
from distributed.client import ClosedClientError, FutureCancelledError
from threadpoolctl import threadpool_limits

from streampsd import __version__
from streampsd.core.backoff import Backoff
from streampsd.core.errors import StreampsdError
from streampsd.workers.cluster_security import TLS, security
from streampsd.workers.pool import BUSY_FACTOR, TimeLimit, Worker, WorkerLost, WorkerPool
from streampsd.workers.worker import ONE_THREAD, Memory, Reply, Task, run_tasks

log = logging.getLogger(__name__)

_CONNECT_SECONDS = 3
_RESTART_SECONDS = 30
_LONGEST_PAUSE = 30.0
_LOOK_SECONDS = 0.5
"""The scheduler is asked for its list of workers at most this often."""


class ClusterPool(WorkerPool):
    """Has a worker for each thread of the cluster, up to `slots`. It waits for a lost scheduler."""

    def __init__(self, address: str, slots: int, **certificates: Path | None) -> None:
        self._security = security(address, **certificates)
        super().__init__(most=slots, slots=slots)
        self.size = 1
        self.hung: set[str] = set()
        """The addresses of workers that have hung. They get no calls while there are others."""
        self.addresses: dict[Worker, str] = {}
        """The address of the Dask worker that each of our workers uses."""
        self._address = address
        self._lock, self._placing = Lock(), Lock()
        self._client: Client | None = None
        self._threads: dict[str, int] = {}
        self._look_again = 0.0

    def threads(self, client: Client) -> dict[str, int]:
        """The number of threads of each Dask worker, by its address."""
        if time.monotonic() >= self._look_again:
            self._threads, self._look_again = client.nthreads(), time.monotonic() + _LOOK_SECONDS
            self.size = max(min(sum(self._threads.values()), self.slots), 1)
        return self._threads

    def place(self, worker: Worker, client: Client) -> str | None:
        """Gives the address that a worker should use, or None if the cluster is empty.

        It keeps its last one, unless it shares a thread there while another thread is unused.
        """
        threads = self.threads(client)
        usable = sorted(threads.keys() - self.hung or threads)
        with self._placing:
            last = self.addresses.pop(worker, None)
            if not usable:
                return None
            users = Counter(list(self.addresses.values()))
            share = {address: users[address] / threads[address] for address in usable}
            best = min(usable, key=share.__getitem__)
            if last in share and (share[last] < 1 or share[best] >= 1):
                best = last
            self.addresses[worker] = best
        return best

    def connect(self) -> Client:
        backoff = Backoff(0.5, _LONGEST_PAUSE)
        with self._lock:
            while not self.closed.is_set():
                if self._client is not None and self._client.status == "running":
                    return self._client
                self._disconnect()
                try:
                    self._client = Client(
                        self._address,
                        timeout=_CONNECT_SECONDS,
                        set_as_default=False,
                        security=self._security,
                    )
                except OSError as error:
                    self._report(error)
                    self.closed.wait(backoff.next_pause())
                else:
                    self.error = None
        raise CancelledError

    def _report(self, error: OSError) -> None:
        if self.error is None:
            fields = {"address": self._address, "error": str(error.__cause__ or error)}
            log.warning("waiting for the Dask scheduler", extra=fields)
        self.error = f"no Dask scheduler answers at {self._address}"
        if self._address.startswith(TLS):
            self.error += ", or it and we do not trust each other's certificates"

    def _disconnect(self) -> None:
        if self._client is not None:
            with suppress(OSError):
                self._client.close(timeout=_CONNECT_SECONDS)
            self._client = None

    def _new_worker(self) -> Worker:
        return _DaskWorker(self)

    def _interrupt(self) -> None:
        with self._lock:
            self._disconnect()


class _DaskWorker(Worker):
    def __init__(self, pool: ClusterPool) -> None:
        super().__init__()
        self._pool = pool
        self._memories: dict[tuple[Client, str], Future[Memory]] = {}
        """It has at most one entry, which is valid for that connection and that address."""

    def run(self, tasks: Sequence[Task], limit: TimeLimit | None) -> list[Reply]:
        # The tasks are bound here, so that Dask does not search them for its own keys.
        call = partial(_run, __version__, tasks)
        while True:
            client = self._pool.connect()
            # After a lost connection the call is repeated, with an empty memory.
            with suppress(FutureCancelledError, ClosedClientError, CancelledError, OSError):
                if address := self._pool.place(self, client):
                    memory = self._memory(client, address)
                    future = client.submit(call, memory, pure=False, workers=[address])
                    return self._result(client, address, future, limit)
            self._memories = {}
            self._pool.closed.wait(_LOOK_SECONDS)

    def end(self) -> None:
        self._memories = {}
        self._pool.addresses.pop(self, None)

    def _memory(self, client: Client, address: str) -> Future[Memory]:
        if (client, address) not in self._memories:
            self._memories = {(client, address): client.submit(dict, pure=False, workers=[address])}
        return self._memories[client, address]

    def _result(
        self, client: Client, address: str, future: Future[list[Reply]], limit: TimeLimit | None
    ) -> list[Reply]:
        """Waits for the call, and watches its worker meanwhile. Raises WorkerLost."""
        began = checked = time.monotonic()
        heard = None
        while address in self._pool.threads(client):
            try:
                future.exception(_LOOK_SECONDS)
            except TimeoutError:
                pass
            else:
                with suppress(KilledWorker):
                    replies: list[Reply] = future.result()
                    return replies
                break
            if limit and (now := time.monotonic()) - checked >= limit.seconds:
                # A worker that still sends heartbeats may be compiling, or have other work first.
                workers = client.scheduler_info(n_workers=-1)["workers"]
                before, heard, checked = heard, workers.get(address, {}).get("last_seen"), now
                if before and (heard == before or now - began >= BUSY_FACTOR * limit.seconds):
                    self._abandon(future)
                    self._replace_hung(client, address, limit)
                    raise WorkerLost(f"{address} hung", hung=True)
        self._abandon(future)
        log.warning("a worker died and is replaced", extra={"worker": address})
        raise WorkerLost(f"the last was {address}")

    def _abandon(self, future: Future[Any]) -> None:
        future.cancel()
        self.end()
        self._pool.restarts += 1

    def _replace_hung(self, client: Client, address: str, limit: TimeLimit) -> None:
        self._pool.hung.add(address)
        fields = {"worker": address, "monitor": limit.monitor}
        log.warning("a worker hung and is replaced", extra=fields)
        # Only a worker that has a nanny can be restarted. Any other is just avoided.
        with suppress(ValueError, OSError):
            client.restart_workers([address], _RESTART_SECONDS, raise_for_error=False)


def _run(version: str, tasks: Sequence[Task], memory: Memory) -> list[Reply]:
    """Runs on a Dask worker."""
    if version != __version__:
        raise StreampsdError(f"a Dask worker has streampsd {__version__}, not {version}")
    _use_one_thread()
    return run_tasks(tasks, memory)


@cache
def _use_one_thread() -> None:
    """The environment limits libraries loaded later, and threadpoolctl those already loaded."""
    os.environ.update(ONE_THREAD)
    threadpool_limits(1)
