"""Takes the feeds' chunks to the journals, and tells the feeds when they are safe."""

import asyncio
from collections import deque

from streampsd.core.samples import Chunk
from streampsd.daemon import disk_room
from streampsd.daemon.context import DaemonContext
from streampsd.daemon.faults import RETRY_SECONDS
from streampsd.daemon.registry import MonitorRegistry
from streampsd.daemon.supervisor import MonitorSupervisor
from streampsd.store.disk import Replaced, writing

_CHECK_BYTES = 256 << 10
"""The disk's free room is looked up again after this much has been written."""


class JournalWriter:
    """Whatever arrives during one commit goes into the next, with one sync for each monitor."""

    def __init__(self, context: DaemonContext, registry: MonitorRegistry) -> None:
        self._context = context
        self._registry = registry
        self._queue: list[tuple[str, Chunk, asyncio.Future[None]]] = []
        self._closing = False
        self._wake = asyncio.Event()

    def put(self, feed: str, chunk: Chunk) -> asyncio.Future[None]:
        safe = asyncio.get_running_loop().create_future()
        self._queue.append((feed, chunk, safe))
        self._wake.set()
        return safe

    def close(self) -> None:
        """`run` ends once all that was put is safe, or cannot be written."""
        self._closing = True
        self._wake.set()

    async def run(self) -> None:
        while self._queue or not self._closing:
            await self._wake.wait()
            self._wake.clear()
            group, self._queue = self._queue, []
            if not await self._commit(deque((feed, chunk) for feed, chunk, _ in group)):
                return
            for _, _, safe in group:
                if not safe.cancelled():
                    safe.set_result(None)

    async def _commit(self, unrouted: deque[tuple[str, Chunk]]) -> bool:
        """Tries until the chunks are safe, or the daemon stops."""
        unwritten: dict[str, list[Chunk]] = {}
        while unrouted or any(unwritten.values()):
            try:
                async with self._registry.unchanging:
                    while unrouted:
                        feed, chunk = unrouted[0]
                        for name in await self._registry.route(feed, chunk.channel):
                            unwritten.setdefault(name, []).append(chunk)
                        unrouted.popleft()
                    await self._write(unwritten)
            except OSError as error:
                self._context.faults.cannot_write(self, error)
                if self._closing:
                    return False
                await asyncio.sleep(RETRY_SECONDS)
        self._context.faults.can_write(self)
        return True

    async def _write(self, unwritten: dict[str, list[Chunk]]) -> None:
        """Takes out of the lists what it has made safe."""
        batches: dict[MonitorSupervisor, list[Chunk]] = {}
        for name, chunks in unwritten.items():
            # While the disk refused, a reload may have removed the monitor or changed its channel.
            monitor = self._registry.monitors.get(name)
            chunks[:] = [c for c in chunks if monitor and c.channel == monitor.status.channel]
            if monitor and chunks:
                batches[monitor] = chunks
        before = {monitor: (len(chunks), chunks[-1]) for monitor, chunks in batches.items()}
        try:
            lost = await self._context.on_journal_thread(_append, batches)
        finally:
            for monitor, (count, last) in before.items():
                if len(batches[monitor]) < count:
                    monitor.received(last)
        for monitor, cause in lost.items():
            await monitor.renew_journal(cause)


def _append(batches: dict[MonitorSupervisor, list[Chunk]]) -> dict[MonitorSupervisor, Replaced]:
    """Returns the monitors whose journals are no longer there to be written."""
    lost, unchecked = {}, _CHECK_BYTES
    for monitor, chunks in batches.items():
        journal = monitor.journal
        try:
            with writing(journal.folder):
                while chunks:
                    if unchecked >= _CHECK_BYTES:
                        disk_room.leave_reserve(journal.folder)
                        unchecked = 0
                    count = journal.append(chunks)
                    unchecked += sum(chunk.samples.nbytes for chunk in chunks[:count])
                    del chunks[:count]
        except Replaced as cause:
            lost[monitor] = cause
    return lost
