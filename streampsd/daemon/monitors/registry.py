"""The monitors that a daemon runs: those named in the settings, and those matched by a pattern."""

import asyncio
import time
from operator import attrgetter
from typing import Literal

from streampsd.config import Config, MonitorSettings
from streampsd.core.errors import InputError
from streampsd.daemon.budgets.registry import BudgetRegistry
from streampsd.daemon.context import DaemonContext
from streampsd.daemon.monitors.recovery import journalled_channels
from streampsd.daemon.monitors.supervisor import MonitorSupervisor, Supervisor
from streampsd.store.layout import group_name
from streampsd.web.status import MonitorStatus

JournalKey = tuple[Literal["monitor", "budget"], str]
"""Which kind of analysis owns a journal, and the name of the monitor."""

_REFUSAL_SECONDS = 30.0
"""A monitor that another writer has open is tried again after this long."""
_HANDOVER_SECONDS = 10.0
"""A monitor whose name is needed for another channel gets this long for its backlog."""
_READ_AT_OPENING = attrgetter("store.retain_days", "store.retain_gb", "daemon.shed_after")
"""A monitor reads these settings only when it opens the store."""


class MonitorRegistry:
    def __init__(self, context: DaemonContext, tasks: asyncio.TaskGroup) -> None:
        self.monitors: dict[str, MonitorSupervisor] = {}
        """The monitors that take samples, by name."""
        self.budgets = BudgetRegistry(context, tasks)
        self.lock = asyncio.Lock()
        """While this is held, no reload adds or removes a monitor."""
        self._context = context
        self._tasks = tasks
        self._running: dict[str, tuple[MonitorSupervisor, asyncio.Task[None]]] = {}
        """This includes removed monitors that are still analysing their backlog."""
        self._routes: dict[tuple[str, str], list[str]] = {}
        self._matched: set[str] = set()
        self._refused: dict[str, tuple[float, str]] = {}

    async def resume(self) -> None:
        """Opens every monitor known so far, and starts none unless all can be opened."""
        for name, (channel, entry) in (await self._known()).items():
            if self._admit(name, channel, entry):
                await self._open(name, channel, entry)
        for monitor in self.monitors.values():
            self._start(monitor)
        await self.budgets.open_expected()

    async def apply_settings(self, before: Config) -> None:
        """Adds, restarts and removes monitors after a reload. The caller must hold the lock."""
        config = self._context.config
        self._routes, self._matched = {}, set()
        for name in self._refused.keys() - self.monitors.keys():
            self._context.status.monitors.pop(name, None)
        self._refused = {}
        all_restart = _READ_AT_OPENING(before) != _READ_AT_OPENING(config)
        for name, monitor in list(self.monitors.items()):
            channel = monitor.status.channel
            old, entry = (entry_of(each, name, channel) for each in (before, config))
            if entry is None or not self._admit(name, channel, entry):
                await self.budgets.follow(monitor, None)
                self.monitors.pop(name).retire()
            # A response file may have changed while its name has not.
            elif all_restart or entry.response or old != entry:
                monitor.restart(entry.feed, entry.analysis)
                await self.budgets.follow(monitor, entry)
        for name, (channel, entry) in (await self._known()).items():
            if name not in self.monitors and self._admit(name, channel, entry):
                try:
                    await self._add(name, channel, entry)
                except OSError as error:
                    # The channel's first message tries again, and waits until it can be written.
                    self._show_refusal(name, channel, entry, str(error), pause=0.0)
        await self.budgets.open_expected()

    def wants(self, feed: str, channel: str) -> bool:
        known = (feed, channel) in self._routes or self.budgets.wants(feed, channel)
        return known or bool(self._context.config.monitors_for(feed, channel))

    def of_channel(self, feed: str, channel: str) -> list[MonitorSupervisor]:
        names = self._context.config.monitors_for(feed, channel)
        return [self.monitors[name] for name in names if name in self.monitors]

    def owner(self, key: JournalKey) -> Supervisor | None:
        return (self.monitors if key[0] == "monitor" else self.budgets.running).get(key[1])

    @property
    def owners(self) -> dict[str, Supervisor]:
        """The owner of every journal, by a name for the log."""
        budgets = {f"{name} (budget)": each for name, each in self.budgets.running.items()}
        return {**self.monitors, **budgets}

    async def route(self, feed: str, channel: str) -> list[JournalKey]:
        """Returns the journals that take a channel, opening any new ones. Raises OSError."""
        keys: list[JournalKey] = [("monitor", name) for name in await self._route(feed, channel)]
        return keys + [("budget", name) for name in await self.budgets.route(feed, channel)]

    async def _route(self, feed: str, channel: str) -> list[str]:
        if (known := self._routes.get((feed, channel))) is not None:
            return known
        entries = self._context.config.monitors_for(feed, channel)
        for name, entry in entries.items():
            if name in self.monitors or not self._admit(name, channel, entry):
                continue
            if not await self._add(name, channel, entry):
                shown = [self._context.status.monitors[name]]
                self._context.faults.reject("refused", self._refused[name][1], channel, "", shown)
        names = [name for name in entries if name in self.monitors]
        if entries and len(names) == len(entries):
            self._routes[feed, channel] = names
        return names

    def tick(self) -> None:
        for monitor, _ in self._running.values():
            monitor.tick()
        for budget in self.budgets.running.values():
            budget.tick()

    async def finish(self) -> None:
        """Analyses all that is in the journals."""
        # Budgets end first, since the monitors store their events.
        await self.budgets.finish()
        for monitor in self.monitors.values():
            monitor.finish()
        await self._until_all_end()

    async def stop(self) -> None:
        await self.budgets.stop()
        for monitor, _ in self._running.values():
            monitor.stop()
        await self._until_all_end()

    def close(self) -> None:
        """Releases any store locks still held after an error. No write may be in progress."""
        for monitor in (*self.owners.values(), *(each for each, _ in self._running.values())):
            monitor.close()

    async def _until_all_end(self) -> None:
        if tasks := [task for _, task in self._running.values()]:
            await asyncio.wait(tasks)

    async def _known(self) -> dict[str, tuple[str, MonitorSettings]]:
        """The channel and settings of each named monitor, and of earlier matches of patterns."""
        config = self._context.config
        known = {
            name: (entry.channel, entry)
            for name, entry in config.own_entries.items()
            if entry.channel is not None
        }
        for folder, channel in (await self._context.on_disk(journalled_channels, config)).items():
            for feed in config.feeds:
                for name, entry in config.monitors_for(feed, channel).items():
                    if entry.pattern and group_name(name) == folder:
                        known[name] = channel, entry
        return known

    def _admit(self, name: str, channel: str, entry: MonitorSettings) -> bool:
        if entry.pattern is None:
            return True
        most = self._context.config.daemon.max_channels
        if name not in self._matched and len(self._matched) >= most:
            cause = f"patterns already match daemon.max_channels = {most}"
            self._context.faults.reject("channel_limit", cause, channel)
            return False
        self._matched.add(name)
        return True

    async def _add(self, name: str, channel: str, entry: MonitorSettings) -> bool:
        if time.monotonic() < self._refused.get(name, (0.0, ""))[0]:
            return False
        if name in self._running:
            leaving, task = self._running[name]
            if leaving.status.channel != channel:
                await asyncio.wait([task], timeout=_HANDOVER_SECONDS)
            leaving.stop()
            await asyncio.wait([task])
        try:
            self._start(await self._open(name, channel, entry))
        except InputError as error:
            self._show_refusal(name, channel, entry, str(error), _REFUSAL_SECONDS)
            return False
        return True

    def _show_refusal(
        self, name: str, channel: str, entry: MonitorSettings, cause: str, pause: float
    ) -> None:
        self._refused[name] = time.monotonic() + pause, cause
        shown = MonitorStatus(name, channel, entry.analysis, error=cause)
        self._context.status.monitors[name] = shown

    async def _open(self, name: str, channel: str, entry: MonitorSettings) -> MonitorSupervisor:
        status = self._context.status
        shown = MonitorStatus(name, channel, entry.analysis)
        monitor = MonitorSupervisor(self._context, entry.feed, shown)
        await monitor.open()
        self.monitors[name], status.monitors[name] = monitor, shown
        self.budgets.expect(monitor, entry)
        status.rejections = tuple(each for each in status.rejections if each.channel != channel)
        return monitor

    def _start(self, monitor: MonitorSupervisor) -> None:
        self._running[monitor.status.name] = monitor, self._tasks.create_task(self._run(monitor))

    async def _run(self, monitor: MonitorSupervisor) -> None:
        await monitor.run()
        name = monitor.status.name
        del self._running[name]
        if name not in self.monitors:
            del self._context.status.monitors[name]
            self._context.faults.forget(name)


def entry_of(config: Config, name: str, channel: str) -> MonitorSettings | None:
    """Finds the entry that gives this channel a monitor of this name, if there is one."""
    entry = config.monitors.get(name) or config.monitors.get(name.removesuffix(f".{channel}"))
    return entry if entry and name in config.monitors_for(entry.feed, channel) else None
