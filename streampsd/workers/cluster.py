"""Calls on an existing Dask cluster."""

import logging
import os
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import cache, partial
from threading import Lock
from typing import Any, TypeVar

from distributed import Client, KilledWorker
from distributed.client import ClosedClientError, FutureCancelledError
from threadpoolctl import threadpool_limits

from streampsd import __version__
from streampsd.core.errors import StreampsdError
from streampsd.workers.pool import WorkerLost, WorkerPool
from streampsd.workers.worker import ONE_THREAD

T = TypeVar("T")

log = logging.getLogger(__name__)

_CONNECT_SECONDS = 3
_LONGEST_PAUSE = 30.0


class ClusterPool(WorkerPool):
    """Dask moves a dead worker's calls to another. A lost scheduler is waited for here."""

    def __init__(self, address: str, slots: int) -> None:
        super().__init__(threads=slots, slots=slots)
        self._address = address
        self._lock = Lock()
        self._client: Client | None = None

    def _call(self, fn: Callable[..., T], args: tuple[Any, ...], kwargs: dict[str, Any]) -> T:
        # Bound here, so that Dask does not search the arguments for keys of its own.
        call = partial(_run, __version__, partial(fn, *args, **kwargs))
        while True:
            client = self._connect()
            try:
                value, error = client.submit(call, pure=False).result()
            except KilledWorker as killed:
                deaths = killed.allowed_failures + 1
                raise WorkerLost(f"a step killed {deaths} of the cluster's workers") from None
            except (FutureCancelledError, ClosedClientError, CancelledError, OSError):
                self._closed.wait(1.0)
                continue
            if error is not None:
                raise error
            return value

    def _connect(self) -> Client:
        pause = 0.5
        with self._lock:
            while not self._closed.is_set():
                if self._client is not None and self._client.status == "running":
                    return self._client
                self._disconnect()
                try:
                    self._client = Client(
                        self._address, timeout=_CONNECT_SECONDS, set_as_default=False
                    )
                except OSError as error:
                    self._report(error)
                    self._closed.wait(pause)
                    pause = min(2 * pause, _LONGEST_PAUSE)
                else:
                    self.error = None
        raise CancelledError

    def _report(self, error: OSError) -> None:
        if self.error is None:
            fields = {"address": self._address, "error": str(error)}
            log.warning("waiting for the Dask scheduler", extra=fields)
        self.error = f"no Dask scheduler answers at {self._address}"

    def _disconnect(self) -> None:
        if self._client is not None:
            with suppress(OSError):
                self._client.close(timeout=_CONNECT_SECONDS)
            self._client = None

    def _release(self) -> None:
        with self._lock:
            self._disconnect()


def _run(version: str, call: Callable[[], Any]) -> tuple[Any, Exception | None]:
    """The call's own error is returned, to keep it apart from the cluster's."""
    if version != __version__:
        return None, StreampsdError(f"a Dask worker has streampsd {__version__}, not {version}")
    _use_one_thread()
    try:
        return call(), None
    except Exception as error:
        return None, error


@cache
def _use_one_thread() -> None:
    """The environment rules libraries yet to be loaded, and threadpoolctl the others."""
    os.environ.update(ONE_THREAD)
    threadpool_limits(1)
