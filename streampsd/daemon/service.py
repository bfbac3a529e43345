"""The daemon: what it opens, the tasks that it runs, and the order in which they end."""

import asyncio
import logging
import signal
import time
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from streampsd import __version__
from streampsd.config import Config
from streampsd.core.errors import StreampsdError
from streampsd.daemon import reload, resources
from streampsd.daemon.context import DaemonContext
from streampsd.daemon.dispatch import Dispatcher
from streampsd.daemon.faults import Faults
from streampsd.daemon.ingest.identity import Identity
from streampsd.daemon.ingest.journal_writer import JournalWriter
from streampsd.daemon.ingest.running_feeds import RunningFeeds
from streampsd.daemon.monitors.recovery import journal_folder
from streampsd.daemon.monitors.registry import MonitorRegistry
from streampsd.daemon.notify.notifier import Notifier
from streampsd.daemon.notify.outbox import Outbox
from streampsd.daemon.upkeep import Upkeep
from streampsd.store.files.disk import writing
from streampsd.store.layout import create_store
from streampsd.web.server import serve
from streampsd.web.status import Status
from streampsd.workers.executors import open_executor

log = logging.getLogger(__name__)

Companion = Callable[[Status, str], Coroutine[Any, Any, None]]
"""A task that runs beside the daemon until cancelled. It receives the status and the page's URL."""

_DISK_THREADS = 4


def run(config: Config, companion: Companion | None = None, path: Path | None = None) -> Status:
    """Runs until SIGTERM or SIGINT, or until every feed has ended and all its data are stored.

    `path` is the file that `config` came from. With it, SIGHUP reloads the settings.
    """
    resources.prepare()
    try:
        return asyncio.run(_run(config, companion, path))
    except ExceptionGroup as group:
        if isinstance(first := group.exceptions[0], StreampsdError | OSError):
            raise first from None
        raise


async def _run(config: Config, companion: Companion | None, path: Path | None) -> Status:
    stop, hang_up = asyncio.Event(), asyncio.Event()
    loop = asyncio.get_running_loop()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)
    if path:
        loop.add_signal_handler(signal.SIGHUP, hang_up.set)
    # The locks are released only after the threads have done their last write.
    with ExitStack() as locks, ExitStack() as threads:
        context = await _context(config, path, locks, threads)
        async with asyncio.TaskGroup() as tasks:
            registry = MonitorRegistry(context, tasks)
            locks.callback(registry.close)
            journal_writer = JournalWriter(context, registry)
            feeds = RunningFeeds(context, registry, journal_writer, tasks)
            plan = feeds.sessions.plan(config)
            context.status.feeds_ready = dict.fromkeys(plan.feeds, False)
            await registry.resume()
            http = config.http
            async with serve(context.status, http.host, http.port, http.allowed_hosts) as address:
                with writing(journal_folder(config)):
                    feeds.sessions.adopt(plan)
                fields = {"version": __version__, "monitors": len(registry.monitors)}
                log.info("started", extra={**fields, "page": address.url})
                beside = [context.outbox.run(), context.notifier.run()]
                beside += [Upkeep(context, registry).run()]
                beside += [companion(context.status, address.url)] if companion else []
                others = [tasks.create_task(each) for each in beside]
                recording = tasks.create_task(journal_writer.run())
                feeds.start(plan)
                async with reload.on_request(hang_up, path, context, registry, feeds):
                    await _first_of(stop.wait(), feeds.all_ended.wait())

                # Stop the stages from upstream to downstream, so that no data are left between.
                await feeds.stop()
                journal_writer.close()
                await asyncio.wait([recording])
                if not stop.is_set():
                    await _first_of(stop.wait(), registry.finish())
                await registry.stop()
                await asyncio.gather(context.outbox.drain(), context.notifier.drain())
                for task in others:
                    task.cancel()
        with suppress(OSError):
            context.identity.restore()
    log.info("stopped")
    return context.status


async def _context(
    config: Config, path: Path | None, locks: ExitStack, threads: ExitStack
) -> DaemonContext:
    disk = threads.enter_context(ThreadPoolExecutor(_DISK_THREADS, "disk"))
    journal_thread = threads.enter_context(ThreadPoolExecutor(1, "journal"))
    executor = config.executor
    pool = threads.enter_context(
        open_executor(executor.workers, executor.address, **executor.certificates)
    )
    destinations = await reload.check(config, pool)
    with writing(config.store.path):
        create_store(config.store.path)
    with writing(journal_folder(config)):
        identity = locks.enter_context(Identity(journal_folder(config) / "daemons", config, path))
    status = Status(config.store.path, time.time())
    return DaemonContext(
        config=config,
        identity=identity,
        status=status,
        faults=Faults(status),
        outbox=Outbox(config.feeds, identity.token),
        notifier=Notifier(destinations, status, identity),
        pool=pool,
        dispatcher=Dispatcher(pool),
        disk=disk,
        journal_thread=journal_thread,
    )


async def _first_of(*waits: Coroutine[Any, Any, Any]) -> None:
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(each) for each in waits]
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in tasks:
            task.cancel()
