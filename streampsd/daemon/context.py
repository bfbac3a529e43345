"""What all the monitors of a daemon share."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, TypeVar

from streampsd.config import Config
from streampsd.daemon.faults import Faults
from streampsd.daemon.outbox import Outbox
from streampsd.web.status import Status
from streampsd.workers.pool import WorkerPool

T = TypeVar("T")


@dataclass(frozen=True)
class DaemonContext:
    config: Config
    status: Status
    faults: Faults
    outbox: Outbox
    pool: WorkerPool
    slots: asyncio.Semaphore
    """Held while a batch of segments is in memory. Monitors take turns in order of asking."""
    disk: Executor
    """Threads for reading journals and writing the store."""
    locks: ExitStack
    """Released once `disk` has done its last write."""

    async def on_disk(self, fn: Callable[..., T], *args: Any) -> T:
        return await asyncio.get_running_loop().run_in_executor(self.disk, fn, *args)
