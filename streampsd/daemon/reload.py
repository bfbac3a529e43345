"""Reading the settings file again while the daemon runs. A bad file changes nothing."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager
from operator import attrgetter
from pathlib import Path

from streampsd.conditioning.plan import plan_for
from streampsd.conditioning.snapshots import fitted_to_snapshot
from streampsd.config import Config, load
from streampsd.core import logs
from streampsd.core.errors import StreampsdError
from streampsd.daemon.context import DaemonContext
from streampsd.daemon.faults import error_text
from streampsd.daemon.ingest.running_feeds import RunningFeeds
from streampsd.daemon.ingest.sessions import FeedPlan
from streampsd.daemon.monitors.recovery import journal_folder
from streampsd.daemon.monitors.registry import MonitorRegistry, entry_of
from streampsd.daemon.monitors.worker_state import LEAST_LIMIT_SECONDS
from streampsd.daemon.notify.destination import Destination
from streampsd.daemon.notify.notifier import destinations
from streampsd.instruments.load import with_response
from streampsd.settings.validation import at, blaming
from streampsd.store.files.disk import writing
from streampsd.workers import steps
from streampsd.workers.executors import open_executor
from streampsd.workers.pool import TimeLimit, WorkerPool

log = logging.getLogger(__name__)

_FIXED_KEYS = (
    *("store.path", "http.listen", "http.allowed_hosts"),
    *("daemon.journal", "daemon.part", "daemon.parts"),
    *("executor.kind", "executor.workers", "executor.address"),
    *("executor.ca_file", "executor.cert_file", "executor.key_file"),
)
"""These settings are used only when the daemon starts, so a reload cannot change them."""


async def check(config: Config, pool: WorkerPool) -> list[Destination]:
    """Checks the engines, response files and secrets that the settings name.

    Returns the destinations of notifications, or raises InputError.
    """
    found = await asyncio.to_thread(destinations, config)
    await asyncio.to_thread(_check_responses, config)
    entries = {name: entry.analysis for name, entry in config.monitors.items()}
    limit = TimeLimit(config.executor.step_limit or LEAST_LIMIT_SECONDS, "")
    with ExitStack() as stack:
        # A cluster may have no worker yet.
        local = pool if config.executor.kind == "local" else stack.enter_context(open_executor(1))
        await asyncio.wrap_future(local.submit_within(limit, steps.check, entries))
    return found


def _check_responses(config: Config) -> None:
    for name, entry in config.own_entries.items():
        with blaming(["monitors", name]):
            with_response(entry.analysis, entry.channel)


@asynccontextmanager
async def on_request(
    asked: asyncio.Event,
    path: Path | None,
    context: DaemonContext,
    registry: MonitorRegistry,
    feeds: RunningFeeds,
) -> AsyncIterator[None]:
    """While the block runs, the file at `path` is reloaded whenever `asked` is set."""
    if path is None:
        yield
        return
    reloader = _Reloader(path, context, registry, feeds)
    async with asyncio.TaskGroup() as tasks:
        reloading = tasks.create_task(reloader.run(asked))
        yield
        async with reloader.applying:
            reloading.cancel()


class _Reloader:
    def __init__(
        self, path: Path, context: DaemonContext, registry: MonitorRegistry, feeds: RunningFeeds
    ) -> None:
        self.applying = asyncio.Lock()
        """Held while a reload is being applied, so that a shutdown cannot interrupt it."""
        self._path = path
        self._context = context
        self._registry = registry
        self._feeds = feeds

    async def run(self, asked: asyncio.Event) -> None:
        """Reloads whenever `asked` is set, until it is cancelled."""
        status = self._context.status
        while await asked.wait():
            asked.clear()
            try:
                config, notified = await self._checked()
                plan = self._feeds.sessions.plan(config)
                self._record(config, plan)
            except Exception as error:
                status.settings_error = error_text(error)
                log.error(
                    "the settings were not reloaded, and nothing has changed",
                    extra={"error": status.settings_error},
                    exc_info=None if isinstance(error, StreampsdError | OSError) else error,
                )
                continue
            async with self.applying:
                await self._apply(config, plan, notified)
            status.settings_error = None
            log.info("reloaded", extra={"monitors": len(self._registry.monitors)})

    async def _checked(self) -> tuple[Config, list[Destination]]:
        context = self._context
        config = await context.on_disk(load, self._path)
        for key in _FIXED_KEYS:
            if attrgetter(key)(config) != attrgetter(key)(context.config):
                raise at(key.split("."), "a change needs a restart")
        for name, monitor in context.status.monitors.items():
            entry = entry_of(config, name, monitor.channel)
            if entry and monitor.plan:
                # Settings that do not suit the channel's sample rate would reject every message.
                with blaming(["monitors", name]):
                    samples, rate = monitor.plan.segment_samples, monitor.plan.sample_rate
                    plan_for(fitted_to_snapshot(entry.analysis, samples, rate), rate)
        return config, await check(config, context.pool)

    def _record(self, config: Config, plan: FeedPlan) -> None:
        """Writes to disk before anything else changes, since a full disk may refuse the write."""
        with writing(journal_folder(config)):
            self._context.identity.note(config)
            self._feeds.sessions.adopt(plan)

    async def _apply(self, config: Config, plan: FeedPlan, notified: list[Destination]) -> None:
        context = self._context
        await self._feeds.stop_outdated(config, plan)
        async with self._registry.lock:
            before, context.config = context.config, config
            if config.log != before.log:
                logs.configure(config.log.level, config.log.format)
            context.outbox.apply_settings(config.feeds)
            context.notifier.apply_settings(notified)
            self._feeds.start(plan)
            await self._registry.apply_settings(before)
