"""The daemon: what it opens, the tasks that it runs, and the order in which they end."""

import asyncio
import logging
import signal
import time
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

from streampsd import __version__
from streampsd.config import Config
from streampsd.core.errors import StreampsdError
from streampsd.daemon import resources
from streampsd.daemon.context import DaemonContext
from streampsd.daemon.faults import Faults
from streampsd.daemon.identity import claim_identity
from streampsd.daemon.journal_writer import FeedSink, JournalWriter
from streampsd.daemon.outbox import Outbox
from streampsd.daemon.recovery import journal_folder
from streampsd.daemon.registry import MonitorRegistry
from streampsd.feeds.protocol import Feed
from streampsd.feeds.supervision import keep_feeding
from streampsd.store.disk import writing
from streampsd.store.layout import create_store
from streampsd.web.server import serve
from streampsd.web.status import Status
from streampsd.workers import steps
from streampsd.workers.executors import open_executor

log = logging.getLogger(__name__)

Companion = Callable[[Status, str], Coroutine[Any, Any, None]]
"""Given the status and the page's address. It runs beside the daemon until it is cancelled."""

_DISK_THREADS = 4
_TICK_SECONDS = 0.5
_TIDY_SECONDS = 15.0


def run(config: Config, companion: Companion | None = None) -> Status:
    """Until SIGTERM or SIGINT, or until every feed has ended and all its data are stored."""
    resources.prepare()
    try:
        return asyncio.run(_run(config, companion))
    except ExceptionGroup as group:
        if isinstance(first := group.exceptions[0], StreampsdError | OSError):
            raise first from None
        raise


async def _run(config: Config, companion: Companion | None) -> Status:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    with _context(config) as context, ThreadPoolExecutor(1, "journal") as thread:
        await _check_engines(context)
        with writing(config.store.path):
            create_store(config.store.path)
        with writing(journal_folder(config)):
            token = context.locks.enter_context(
                claim_identity(journal_folder(config) / "daemons", config)
            )
        feeds = {name: config.create_feed(name, token) for name in context.status.feeds_ready}
        async with asyncio.TaskGroup() as tasks:
            registry = MonitorRegistry(context, tasks)
            await registry.resume()
            async with serve(context.status, config.http.host, config.http.port) as address:
                fields = {"version": __version__, "monitors": len(registry.runners)}
                log.info("started", extra={**fields, "page": address.url})
                beside = [context.outbox.run(), _tick(context, registry), _tidy()]
                beside += [companion(context.status, address.url)] if companion else []
                others = [tasks.create_task(each) for each in beside]
                await _work(
                    context, registry, JournalWriter(context, registry, thread), feeds, tasks, stop
                )
                await context.outbox.drain()
                for task in others:
                    task.cancel()
    log.info("stopped")
    return context.status


async def _work(
    context: DaemonContext,
    registry: MonitorRegistry,
    journal_writer: JournalWriter,
    feeds: dict[str, Feed],
    tasks: asyncio.TaskGroup,
    stop: asyncio.Event,
) -> None:
    """Ends each stage before the one that it feeds."""
    recording = tasks.create_task(journal_writer.run())
    feeding = [
        tasks.create_task(
            keep_feeding(name, feed, FeedSink(name, context, registry, journal_writer))
        )
        for name, feed in feeds.items()
    ]

    async def run_dry() -> None:
        await asyncio.wait(feeding)
        journal_writer.close()
        await asyncio.wait([recording])
        await registry.finish()
        stop.set()

    drying = [tasks.create_task(run_dry())] if feeding else []
    await stop.wait()
    for task in (*drying, *feeding):
        task.cancel()
    journal_writer.close()
    await asyncio.wait([recording, *feeding])
    await registry.stop()


@contextmanager
def _context(config: Config) -> Iterator[DaemonContext]:
    status = Status(config.store.path, time.time())
    for entry in config.monitors.values():
        if entry.channel is None or config.daemon.owns(entry.channel):
            status.feeds_ready[entry.feed] = False
    with (
        ExitStack() as locks,
        ThreadPoolExecutor(_DISK_THREADS, "disk") as disk,
        open_executor(config.executor.workers, config.executor.address) as pool,
    ):
        slots = asyncio.Semaphore(pool.slots)
        yield DaemonContext(
            config, status, Faults(status), Outbox(config.feeds), pool, slots, disk, locks
        )


async def _check_engines(context: DaemonContext) -> None:
    """On a local worker, since a cluster may have none yet."""
    entries = {name: entry.analysis for name, entry in context.config.monitors.items()}
    with ExitStack() as stack:
        local = context.config.executor.kind == "local"
        pool = context.pool if local else stack.enter_context(open_executor(1))
        await asyncio.wrap_future(pool.submit(steps.check, entries))


async def _tick(context: DaemonContext, registry: MonitorRegistry) -> None:
    while True:
        journals = [runner.files.journal for runner in registry.runners.values()]
        context.status.journal_bytes = sum(journal.end - journal.start for journal in journals)
        context.status.worker_restarts = context.pool.restarts
        for runner in registry.runners.values():
            runner.tick()
        await asyncio.sleep(_TICK_SECONDS)


async def _tidy() -> None:
    while True:
        await asyncio.sleep(_TIDY_SECONDS)
        await asyncio.to_thread(resources.release_memory)
