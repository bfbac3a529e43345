"""Which monitors a daemon runs: those it names, and those that its patterns have matched."""

import asyncio
import logging
import time
from contextlib import ExitStack

from streampsd.core.errors import InputError
from streampsd.daemon.context import DaemonContext
from streampsd.daemon.recovery import journalled_channels, recover
from streampsd.daemon.runner import MonitorRunner
from streampsd.settings.analysis import Analysis
from streampsd.store.layout import group_name
from streampsd.web.status import MonitorStatus

log = logging.getLogger(__name__)

_GRACE_SECONDS = 5.0
"""For the steps under way when the daemon stops. Those that take longer run again later."""
_REFUSAL_SECONDS = 30.0


class MonitorRegistry:
    def __init__(self, context: DaemonContext, tasks: asyncio.TaskGroup) -> None:
        self.runners: dict[str, MonitorRunner] = {}
        self._context = context
        self._tasks = tasks
        self._routes: dict[tuple[str, str], list[MonitorRunner]] = {}
        self._matched: set[str] = set()
        self._refused: dict[str, tuple[float, str]] = {}
        self._analysing: list[asyncio.Task[None]] = []
        self._keeping: list[asyncio.Task[None]] = []

    async def resume(self) -> None:
        """Opens every monitor known so far, and starts none unless all can be opened."""
        config = self._context.config
        for name, entry in config.monitors.items():
            if entry.channel is not None and config.daemon.owns(entry.channel):
                await self._open(name, entry.feed, entry.channel, entry.analysis)
        for folder, channel in (await self._context.on_disk(journalled_channels, config)).items():
            for feed in config.feeds:
                for name, entry in config.monitors_for(feed, channel).items():
                    if entry.pattern and group_name(name) == folder and self._admit(name):
                        await self._open(name, feed, channel, entry.analysis)
        for runner in self.runners.values():
            self._start(runner)

    def wants(self, feed: str, channel: str) -> bool:
        known = (feed, channel) in self._routes
        return known or bool(self._context.config.monitors_for(feed, channel))

    def resume_gps(self, feed: str, channel: str) -> float | None:
        names = self._context.config.monitors_for(feed, channel)
        ends = [self.runners[name].resume_gps for name in names if name in self.runners]
        return min((end for end in ends if end is not None), default=None)

    async def route(self, feed: str, channel: str) -> list[MonitorRunner]:
        """The monitors for one message. Raises OSError if a new one cannot be written."""
        if (known := self._routes.get((feed, channel))) is not None:
            return known
        entries = self._context.config.monitors_for(feed, channel)
        for name, entry in entries.items():
            if name not in self.runners and self._admit(name):
                await self._add(name, feed, channel, entry.analysis)
        runners = [self.runners[name] for name in entries if name in self.runners]
        if entries and len(runners) == len(entries):
            self._routes[feed, channel] = runners
        return runners

    async def finish(self) -> None:
        """Analyses all that is in the journals."""
        for runner in self.runners.values():
            runner.finish()
        if self._analysing:
            await asyncio.wait(self._analysing)

    async def stop(self) -> None:
        if not self._analysing:
            return
        for runner in self.runners.values():
            runner.stop()
        await asyncio.wait(self._analysing, timeout=_GRACE_SECONDS)
        for task in self._analysing:
            task.cancel()
        for runner in self.runners.values():
            runner.result_writer.close()
        await asyncio.wait(self._keeping)

    def _admit(self, name: str) -> bool:
        most = self._context.config.daemon.max_channels
        if name not in self._matched and len(self._matched) >= most:
            cause = f"{name}: patterns already match daemon.max_channels = {most}"
            self._context.faults.reject("channel_limit", cause)
            return False
        self._matched.add(name)
        return True

    async def _add(self, name: str, feed: str, channel: str, settings: Analysis) -> None:
        until, cause = self._refused.get(name, (0.0, ""))
        if time.monotonic() >= until:
            try:
                self._start(await self._open(name, feed, channel, settings))
                return
            except InputError as error:
                cause = str(error)
                self._refused[name] = time.monotonic() + _REFUSAL_SECONDS, cause
                self._context.status.monitors[name] = MonitorStatus(
                    name, channel, settings, error=cause
                )
        self._context.faults.reject("refused", cause)

    async def _open(self, name: str, feed: str, channel: str, settings: Analysis) -> MonitorRunner:
        context, status = self._context, MonitorStatus(name, channel, settings)

        def open_files() -> MonitorRunner:
            files, saved = recover(context.config, name, channel, settings)
            with ExitStack() as opened:
                opened.enter_context(files.writer)
                runner = MonitorRunner(context, feed, status, files, saved)
                context.locks.push(opened.pop_all())
            return runner

        runner = self.runners[name] = await context.on_disk(open_files)
        context.status.monitors[name] = status
        return runner

    def _start(self, runner: MonitorRunner) -> None:
        self._analysing.append(self._tasks.create_task(runner.run()))
        self._keeping.append(self._tasks.create_task(runner.result_writer.run()))
