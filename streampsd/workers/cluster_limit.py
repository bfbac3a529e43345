"""A call's time limit on a Dask cluster."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from distributed import Client, Future

from streampsd.workers.pool import ATTEMPTS, BUSY_FACTOR, TimeLimit, WorkerLost

log = logging.getLogger(__name__)

_RESTART_SECONDS = 30


def result_within(
    client: Client, call: Callable[[], Any], limit: TimeLimit | None, hung: set[str]
) -> Any:
    """Runs the call, and again on another worker if one hangs.

    `hung` collects the addresses of such workers. They get no more calls while there are others.
    """
    for _ in range(ATTEMPTS):
        others = sorted(client.nthreads().keys() - hung) if hung else None
        future = client.submit(
            call, pure=False, workers=others or None, allow_other_workers=bool(others)
        )
        if limit is None or (address := _hung_worker(client, future, limit)) is None:
            return future.result()
        hung.add(address)
        future.cancel()
        log.warning(
            "a worker hung and is replaced", extra={"worker": address, "monitor": limit.monitor}
        )
        # Only a worker that has a nanny can be restarted. Any other is just avoided.
        with suppress(ValueError, OSError):
            client.restart_workers([address], _RESTART_SECONDS, raise_for_error=False)
        limit = replace(limit, seconds=2 * limit.seconds)
    raise WorkerLost(f"a step hung {ATTEMPTS} workers; if it is only slow, set step_limit")


def _hung_worker(client: Client, future: Future[Any], limit: TimeLimit) -> str | None:
    """Waits for the call to end, or names the worker that has held it for too long.

    A worker that still sends heartbeats may be compiling, or have other calls to do first.
    """
    holder, since = None, 0.0
    heard: float | None = None
    while True:
        with suppress(TimeoutError):
            future.exception(limit.seconds)
            return None
        held = (address for address, keys in client.processing().items() if future.key in keys)
        address = next(held, None)
        workers = client.scheduler_info(n_workers=-1)["workers"]
        before, heard = heard, workers.get(address, {}).get("last_seen")
        if address is None or address != holder:
            holder, since = address, time.monotonic()
        elif heard == before or time.monotonic() - since >= BUSY_FACTOR * limit.seconds:
            return address
