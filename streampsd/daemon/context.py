"""What all the monitors of a daemon share."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, TypeVar

from streampsd.config import Config
from streampsd.daemon.dispatch import Dispatcher
from streampsd.daemon.faults import Faults
from streampsd.daemon.ingest.identity import Identity
from streampsd.daemon.notify.notifier import Notifier
from streampsd.daemon.notify.outbox import Outbox
from streampsd.web.status import Status
from streampsd.workers.pool import WorkerPool

T = TypeVar("T")

BATCHING_MONITORS = 32
"""Messages are batched from this many monitors up. With fewer, it saves under 5% of a core."""


@dataclass
class DaemonContext:
    config: Config
    """A reload replaces this object, so do not keep a reference to it."""
    identity: Identity
    status: Status
    faults: Faults
    outbox: Outbox
    notifier: Notifier
    pool: WorkerPool
    dispatcher: Dispatcher
    disk: Executor
    """These threads read the journals and write the store."""
    journal_thread: Executor
    """This one thread appends to the journals."""
    pace_seconds: dict[str, float] = field(default_factory=dict)
    """The longest normal pause between two deliveries, for each feed."""

    @property
    def batching(self) -> bool:
        """Whether there are so many monitors that messages are better handled in batches."""
        return len(self.status.monitors) >= BATCHING_MONITORS

    async def on_disk(self, fn: Callable[..., T], *args: Any) -> T:
        return await asyncio.get_running_loop().run_in_executor(self.disk, fn, *args)

    async def on_journal_thread(self, fn: Callable[..., T], *args: Any) -> T:
        return await asyncio.get_running_loop().run_in_executor(self.journal_thread, fn, *args)
