"""Writes one monitor's results to the store, and saves its state only after them."""

import asyncio
import logging
import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from streampsd.core import logs
from streampsd.core.events import Event
from streampsd.core.rows import Flag
from streampsd.daemon.context import DaemonContext
from streampsd.daemon.faults import RETRY_SECONDS, is_disk_full
from streampsd.daemon.monitors.recovery import Files
from streampsd.store.files.disk import Replaced
from streampsd.store.rows.packed import Packed
from streampsd.store.state.checkpoint import Checkpoint
from streampsd.web.status import MonitorStatus

log = logging.getLogger(__name__)

_MOST_ROWS = 32
"""The most rows that wait in memory for the end of the flush interval."""


class ResultWriter:
    """Writes once per flush interval, or sooner if an event, a state or many rows are waiting."""

    def __init__(
        self, context: DaemonContext, feed: str, status: MonitorStatus, files: Files
    ) -> None:
        self.error: str | None = None
        self.failing = False
        """Whether the store refuses the results for another reason than a full disk."""
        self.replaced: Replaced | None = None
        """This is set if `run` ended because the store is no longer the one that was opened."""
        self._context = context
        self._feed = feed
        self._status = status
        self._files = files
        self._results: list[Packed] = []
        self._events: list[Event] = []
        self._state: Checkpoint | None = None
        self._flushed = -math.inf
        self._closing = self._writing = False
        self._wake = asyncio.Event()
        self._room = asyncio.Event()
        self._room.set()
        self._receipts: list[asyncio.Future[bool]] = []

    def add(self, results: Sequence[Packed], gaps: Sequence[Event]) -> None:
        timer_is_set = bool(self._results)
        self._results += results
        self._events += [*gaps, *(event for result in results for event in result.events)]
        if self._writing or self._full:
            self._room.clear()
        if not timer_is_set or self._urgent or self._pause <= 0:
            self._wake.set()

    async def store(self, events: Sequence[Event]) -> bool:
        """Adds events from another source, and returns whether the next write has stored them."""
        if self._closing or self.replaced:
            return False
        receipt = asyncio.get_running_loop().create_future()
        self._receipts.append(receipt)
        self.add([], [event for event in events if event not in self._events])
        self._wake.set()
        return await receipt

    def save(self, state: Checkpoint) -> None:
        """Queues the state, which is written after everything that was added before it."""
        self._state = state
        self._wake.set()

    async def room(self) -> None:
        """Waits while the store fails or lags, so that the backlog stays on disk."""
        await self._room.wait()

    def close(self) -> None:
        """Makes `run` end after one more write. If that fails, the journal still has the data."""
        self._closing = True
        self._wake.set()

    async def run(self) -> None:
        try:
            await self._keep_writing()
        finally:
            self._context.faults.can_write(self)
            self._answer(len(self._receipts), stored=False)

    async def _keep_writing(self) -> None:
        while True:
            await self._until_due()
            last, self._writing, asked = self._closing, True, len(self._receipts)
            try:
                await self._flush()
            except Replaced as error:
                self.replaced = error
                return
            except Exception as error:
                self._failed(error)
                self._answer(asked, stored=False)
                if not last:
                    await asyncio.sleep(RETRY_SECONDS)
            else:
                self._succeeded()
                self._answer(asked, stored=True)
            if last:
                return

    def _answer(self, count: int, stored: bool) -> None:
        for receipt in self._receipts[:count]:
            if not receipt.done():
                receipt.set_result(stored)
        del self._receipts[:count]

    @property
    def _full(self) -> bool:
        return len(self._results) >= _MOST_ROWS

    @property
    def _urgent(self) -> bool:
        waiting = self._events or self._receipts or self._state
        return bool(self._closing or waiting or not self._room.is_set())

    @property
    def _pause(self) -> float:
        return self._flushed + self._context.config.store.flush_interval - time.monotonic()

    async def _until_due(self) -> None:
        while not self._urgent:
            pause = self._pause
            if self._results and pause <= 0:
                return
            self._wake.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(pause if self._results else None):
                    await self._wake.wait()

    async def _flush(self) -> None:
        results, events, state = self._results[:], self._events[:], self._state
        if results or events:
            self._flushed = time.monotonic()
            await self._append(results, events)
            del self._results[: len(results)], self._events[: len(events)]
        # Once a state is saved, no replay can bring back an alarm that was not delivered.
        await self._context.notifier.save()
        if state is not None:
            await self._context.on_disk(self._files.save, state)
            if self._state is state:
                self._state = None

    async def _append(self, results: list[Packed], events: list[Event]) -> None:
        bare = [replace(result, events=()) if result.events else result for result in results]
        appended = await self._context.on_disk(self._files.append, bare, events)
        self._count(results[len(results) - appended.rows :], appended.events)
        # Events recomputed after a restart are published too: the last run may have died first.
        self._context.outbox.send(self._feed, self._status.name, events)
        self._context.notifier.add(events)

    def _count(self, results: Sequence[Packed], events: Sequence[Event]) -> None:
        status = self._status
        status.segments += len(results)
        status.unobserved_segments += sum(Flag.NOT_OBSERVING in each.row.flags for each in results)
        status.unconverged += sum(Flag.UNCONVERGED in result.row.flags for result in results)
        status.record(events)
        for event in events:
            level = logging.INFO if event.alarm or event.is_return else logging.DEBUG
            log.log(level, "event", extra=logs.as_extra(event.to_json(), event.kind))

    def _succeeded(self) -> None:
        if self._status.error == self.error:
            self._status.error = None
        self.error, self._writing, self.failing = None, False, False
        self._context.faults.can_write(self)
        if not self._full:
            self._room.set()

    def _failed(self, error: Exception) -> None:
        if isinstance(error, OSError):
            self._context.faults.cannot_write(self, error)
        elif self.error is None:
            log.error("cannot store", extra={"monitor": self._status.name}, exc_info=error)
        self.error = self._status.error = str(error)
        self.failing = not is_disk_full(error)
        self._room.clear()
