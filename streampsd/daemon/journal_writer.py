"""Takes the feeds' chunks to the journals, and tells the feeds when they are safe."""

import asyncio
import errno
import os
from collections import deque
from collections.abc import Awaitable
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path

from streampsd.core.samples import Chunk
from streampsd.daemon.context import DaemonContext
from streampsd.daemon.faults import RETRY_SECONDS
from streampsd.daemon.recovery import journal_folder
from streampsd.daemon.registry import MonitorRegistry
from streampsd.daemon.runner import MonitorRunner
from streampsd.store.disk import writing

_RESERVE_BYTES = 64 << 20
_RESERVE_SHARE = 0.2
_CHECK_BYTES = 256 << 10


class JournalWriter:
    """Whatever arrives during one commit goes into the next, with one sync for each monitor."""

    def __init__(self, context: DaemonContext, registry: MonitorRegistry, thread: Executor) -> None:
        self._context = context
        self._registry = registry
        self._thread = thread
        self._folder = journal_folder(context.config)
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
        unwritten: dict[MonitorRunner, list[Chunk]] = {}
        while unrouted or unwritten:
            try:
                while unrouted:
                    feed, chunk = unrouted[0]
                    for runner in await self._registry.route(feed, chunk.channel):
                        unwritten.setdefault(runner, []).append(chunk)
                    unrouted.popleft()
                await self._write(unwritten)
            except OSError as error:
                self._context.faults.cannot_write(self, error)
                if self._closing:
                    return False
                await asyncio.sleep(RETRY_SECONDS)
        self._context.faults.can_write(self)
        return True

    async def _write(self, unwritten: dict[MonitorRunner, list[Chunk]]) -> None:
        before = {runner: (len(chunks), chunks[-1]) for runner, chunks in unwritten.items()}
        try:
            loop = asyncio.get_running_loop()
            await loop.run_in_executor(self._thread, _append, self._folder, unwritten)
        finally:
            for runner, (count, last) in before.items():
                if len(unwritten.get(runner, ())) < count:
                    runner.received(last.sample_rate)


def _append(folder: Path, unwritten: dict[MonitorRunner, list[Chunk]]) -> None:
    """Takes out of `unwritten` what it has made safe."""
    unchecked = _CHECK_BYTES
    with writing(folder):
        for runner, chunks in list(unwritten.items()):
            while chunks:
                if unchecked >= _CHECK_BYTES:
                    _leave_room(folder)
                    unchecked = 0
                count = runner.files.journal.append(chunks)
                unchecked += sum(chunk.samples.nbytes for chunk in chunks[:count])
                del chunks[:count]
            del unwritten[runner]


def _leave_room(folder: Path) -> None:
    """A backlog that took the last byte could never be stored, and so never be trimmed."""
    disk = os.statvfs(folder)
    reserve = min(_RESERVE_BYTES, _RESERVE_SHARE * disk.f_blocks * disk.f_frsize)
    if disk.f_bavail * disk.f_frsize < reserve:
        cause = f"{os.strerror(errno.ENOSPC)}: the disk is full but for {reserve / 1e6:.3g} MB"
        raise OSError(errno.ENOSPC, cause)


@dataclass(frozen=True)
class FeedSink:
    """The daemon as one feed sees it."""

    feed: str
    context: DaemonContext
    registry: MonitorRegistry
    journal_writer: JournalWriter

    def wants(self, channel: str) -> bool:
        return self.registry.wants(self.feed, channel)

    def resume_gps(self, channel: str) -> float | None:
        return self.registry.resume_gps(self.feed, channel)

    def put(self, chunk: Chunk) -> Awaitable[None]:
        return self.journal_writer.put(self.feed, chunk)

    def reject(self, reason: str, detail: str, channel: str = "", cure: str = "") -> None:
        self.context.faults.reject(reason, f"{channel!r}: {detail}" if channel else detail)

    def set_pace(self, seconds: float) -> None:
        for name, monitor in self.context.status.monitors.items():
            if name in self.context.config.monitors_for(self.feed, monitor.channel):
                monitor.batch_seconds = seconds

    def set_ready(self, ready: bool) -> None:
        self.context.status.feeds_ready[self.feed] = ready
