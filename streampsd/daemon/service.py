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
from streampsd.daemon import resources, steps
from streampsd.daemon.executors import open_executor
from streampsd.daemon.faults import Faults
from streampsd.daemon.identity import claim_identity
from streampsd.daemon.plant import Plant
from streampsd.daemon.recorder import FeedSink, Recorder
from streampsd.daemon.recovery import journal_folder
from streampsd.daemon.roster import Roster
from streampsd.errors import StreampsdError
from streampsd.feeds.outbox import Outbox
from streampsd.feeds.protocol import Feed
from streampsd.feeds.supervision import keep_feeding
from streampsd.status import Status
from streampsd.store.disk import writing
from streampsd.store.layout import create_store
from streampsd.web.server import serve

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
    with _plant(config) as plant, ThreadPoolExecutor(1, "journal") as thread:
        await _check_engines(plant)
        with writing(config.store.path):
            create_store(config.store.path)
        with writing(journal_folder(config)):
            token = plant.locks.enter_context(
                claim_identity(journal_folder(config) / "daemons", config)
            )
        feeds = {name: config.create_feed(name, token) for name in plant.status.feeds_ready}
        async with asyncio.TaskGroup() as tasks:
            roster = Roster(plant, tasks)
            await roster.resume()
            async with serve(plant.status, config.http.host, config.http.port) as address:
                fields = {"version": __version__, "monitors": len(roster.watches)}
                log.info("started", extra={**fields, "page": address.url})
                beside = [plant.outbox.run(), _tick(plant, roster), _tidy()]
                beside += [companion(plant.status, address.url)] if companion else []
                others = [tasks.create_task(each) for each in beside]
                await _work(plant, roster, Recorder(plant, roster, thread), feeds, tasks, stop)
                await plant.outbox.drain()
                for task in others:
                    task.cancel()
    log.info("stopped")
    return plant.status


async def _work(
    plant: Plant,
    roster: Roster,
    recorder: Recorder,
    feeds: dict[str, Feed],
    tasks: asyncio.TaskGroup,
    stop: asyncio.Event,
) -> None:
    """Ends each stage before the one that it feeds."""
    recording = tasks.create_task(recorder.run())
    feeding = [
        tasks.create_task(keep_feeding(name, feed, FeedSink(name, plant, roster, recorder)))
        for name, feed in feeds.items()
    ]

    async def run_dry() -> None:
        await asyncio.wait(feeding)
        recorder.close()
        await asyncio.wait([recording])
        await roster.finish()
        stop.set()

    drying = [tasks.create_task(run_dry())] if feeding else []
    await stop.wait()
    for task in (*drying, *feeding):
        task.cancel()
    recorder.close()
    await asyncio.wait([recording, *feeding])
    await roster.stop()


@contextmanager
def _plant(config: Config) -> Iterator[Plant]:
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
        yield Plant(config, status, Faults(status), Outbox(config.feeds), pool, slots, disk, locks)


async def _check_engines(plant: Plant) -> None:
    """On a local worker, since a cluster may have none yet."""
    entries = {name: entry.analysis for name, entry in plant.config.monitors.items()}
    with ExitStack() as stack:
        local = plant.config.executor.kind == "local"
        pool = plant.pool if local else stack.enter_context(open_executor(1))
        await asyncio.wrap_future(pool.submit(steps.check, entries))


async def _tick(plant: Plant, roster: Roster) -> None:
    while True:
        journals = [watch.files.journal for watch in roster.watches.values()]
        plant.status.journal_bytes = sum(journal.end - journal.start for journal in journals)
        plant.status.worker_restarts = plant.pool.restarts
        for watch in roster.watches.values():
            watch.tick()
        await asyncio.sleep(_TICK_SECONDS)


async def _tidy() -> None:
    while True:
        await asyncio.sleep(_TIDY_SECONDS)
        await asyncio.to_thread(resources.release_memory)
