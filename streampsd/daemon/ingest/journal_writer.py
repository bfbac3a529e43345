"""Writes the feeds' chunks to the journals, and tells the feeds once they are on disk."""

import asyncio
from collections import deque
from contextlib import closing

from streampsd.core.samples import Chunk
from streampsd.daemon.context import DaemonContext
from streampsd.daemon.faults import RETRY_SECONDS
from streampsd.daemon.ingest import disk_room
from streampsd.daemon.monitors.registry import JournalKey, MonitorRegistry
from streampsd.daemon.monitors.supervisor import Supervisor
from streampsd.store.files.disk import Replaced, writing
from streampsd.store.files.shared_sync import SharedSync
from streampsd.store.state.journal import Written

_CHECK_BYTES = 256 << 10
"""The disk's free room is looked up again after this much has been written."""
_GATHER_SECONDS = 0.01
"""With many monitors, messages collect for this long, so that one commit serves many."""
_LEAST_SHARING = 4
"""With fewer journals than this, an fsync of each is faster than one sync of the file system."""


class JournalWriter:
    """Commits chunks in groups: whatever arrives during one commit goes into the next.

    A commit syncs each journal, or with many monitors the whole file system once.
    """

    def __init__(self, context: DaemonContext, registry: MonitorRegistry) -> None:
        self._context = context
        self._registry = registry
        self._queue: list[tuple[str, Chunk, asyncio.Future[None]]] = []
        self._closing = False
        self._wake = asyncio.Event()

    def put(self, feed: str, chunk: Chunk) -> asyncio.Future[None]:
        """Queues a chunk, and returns a future that is done once the chunk is on disk."""
        safe = asyncio.get_running_loop().create_future()
        self._queue.append((feed, chunk, safe))
        self._wake.set()
        return safe

    def close(self) -> None:
        """Makes `run` end once every queued chunk is on disk, or cannot be written."""
        self._closing = True
        self._wake.set()

    async def run(self) -> None:
        while self._queue or not self._closing:
            await self._wake.wait()
            if self._context.batching:
                await asyncio.sleep(_GATHER_SECONDS)
            self._wake.clear()
            group, self._queue = self._queue, []
            if not await self._commit(deque((feed, chunk) for feed, chunk, _ in group)):
                return
            for _, _, safe in group:
                if not safe.cancelled():
                    safe.set_result(None)

    async def _commit(self, unrouted: deque[tuple[str, Chunk]]) -> bool:
        """Retries until the chunks are on disk. Returns False if the daemon stops first."""
        unwritten: dict[JournalKey, list[Chunk]] = {}
        while unrouted or any(unwritten.values()):
            try:
                async with self._registry.lock:
                    while unrouted:
                        feed, chunk = unrouted[0]
                        for key in await self._registry.route(feed, chunk.channel):
                            unwritten.setdefault(key, []).append(chunk)
                        unrouted.popleft()
                    await self._write(unwritten)
            except OSError as error:
                self._context.faults.cannot_write(self, error)
                if self._closing:
                    return False
                await asyncio.sleep(RETRY_SECONDS)
        self._context.faults.can_write(self)
        return True

    async def _write(self, unwritten: dict[JournalKey, list[Chunk]]) -> None:
        """Writes each journal's chunks, and removes from its list those that are now on disk."""
        batches: dict[Supervisor, list[Chunk]] = {}
        for key, chunks in unwritten.items():
            # While the disk refused, a reload may have removed the monitor or changed its channel.
            monitor = self._registry.owner(key)
            chunks[:] = [c for c in chunks if monitor and monitor.takes(c.channel)]
            if monitor and chunks:
                batches[monitor] = chunks
        before = {monitor: (len(chunks), chunks[-1]) for monitor, chunks in batches.items()}
        share = self._context.batching and len(batches) >= _LEAST_SHARING
        try:
            lost = await self._context.on_journal_thread(_append, batches, share)
        finally:
            for monitor, (count, last) in before.items():
                if len(batches[monitor]) < count:
                    monitor.received(last)
        for monitor, cause in lost.items():
            await monitor.renew_journal(cause)


def _append(batches: dict[Supervisor, list[Chunk]], share: bool) -> dict[Supervisor, Replaced]:
    """Appends and syncs the chunks. Returns the monitors whose journals have disappeared."""
    lost: dict[Supervisor, Replaced] = {}
    # Each round writes up to the end of a journal file, which is synced before the next begins.
    while left := {each: chunks for each, chunks in batches.items() if chunks and each not in lost}:
        written: dict[Supervisor, Written] = {}
        with closing(SharedSync()) as shared:
            try:
                lost |= _write_each(left, shared if share else None, written)
            finally:
                # If one journal fails, what the others have written is still synced.
                _sync(shared, written)
                for monitor, each in written.items():
                    monitor.journal.accept(each)
                    del left[monitor][: each.count]
    return lost


def _write_each(
    batches: dict[Supervisor, list[Chunk]],
    shared: SharedSync | None,
    written: dict[Supervisor, Written],
) -> dict[Supervisor, Replaced]:
    lost, unchecked = {}, _CHECK_BYTES
    for monitor, chunks in batches.items():
        journal = monitor.journal
        try:
            with writing(journal.folder):
                if unchecked >= _CHECK_BYTES:
                    disk_room.leave_reserve(journal.folder)
                    unchecked = 0
                written[monitor] = journal.write(chunks, shared)
                unchecked += written[monitor].end - journal.end
        except Replaced as cause:
            lost[monitor] = cause
    return lost


def _sync(shared: SharedSync, written: dict[Supervisor, Written]) -> None:
    if not written:
        return
    with writing(next(iter(written)).journal.folder.parent):
        try:
            shared.sync()
        except OSError:
            for monitor, each in written.items():
                monitor.journal.take_back(each)
            raise
