"""Periodic work: update the status, publish monitors' states, and keep disk space free."""

import asyncio
import logging
import time
from contextlib import suppress

from streampsd.daemon import resources
from streampsd.daemon.context import DaemonContext
from streampsd.daemon.ingest import disk_room
from streampsd.daemon.monitors.registry import MonitorRegistry, entry_of
from streampsd.web.freshness import standing_alarms, state_of
from streampsd.web.status import MonitorStatus

log = logging.getLogger(__name__)

TICK_SECONDS = 0.5
_BATCHING_TICK_SECONDS = 2.0
"""Each tick visits every monitor. With many, the shorter period would add a tenth to the load."""
_TIDY_SECONDS = 15.0
_TRIM_LOG_SECONDS = 600.0
FAILED_SECONDS = 300.0
"""A monitor's samples are given up only once it has been failing for this long. A shorter failure,
such as a few lost workers, must cost nothing even if the disk fills meanwhile."""


class Upkeep:
    def __init__(self, context: DaemonContext, registry: MonitorRegistry) -> None:
        self._context = context
        self._registry = registry
        self._states: dict[str, tuple[str, bool, tuple[str, ...]]] = {}
        self._trim_logged: dict[str, float] = {}
        self._failed_since: dict[str, float] = {}

    async def run(self) -> None:
        """Runs until it is cancelled."""
        context, tidied = self._context, time.monotonic()
        while True:
            journals = [monitor.journal for monitor in self._registry.owners.values()]
            context.status.journal_bytes = sum(journal.end - journal.start for journal in journals)
            context.status.worker_restarts = context.pool.restarts
            self._registry.tick()
            self._publish_states()
            await self._trim_failed_journals()
            if time.monotonic() - tidied > _TIDY_SECONDS:
                tidied = time.monotonic()
                context.faults.drop_old_rejections()
                await asyncio.to_thread(resources.release_memory)
            await asyncio.sleep(_BATCHING_TICK_SECONDS if context.batching else TICK_SECONDS)

    def _publish_states(self) -> None:
        context, now = self._context, time.time()
        for name in self._states.keys() - context.status.monitors.keys():
            del self._states[name]
            context.outbox.clear_state(name)
            context.notifier.forget(name)
        for name, monitor in context.status.monitors.items():
            state, cause = state_of(monitor, now), cause_of_no_rows(monitor)
            context.notifier.note_state(monitor, state, cause)
            alarms = tuple(each.id for each in standing_alarms(monitor)) if monitor.alarms else ()
            # A cause's text may hold a changing count or time, so compare only its presence.
            if self._states.get(name) == (state, bool(cause), alarms):
                continue
            self._states[name] = state, bool(cause), alarms
            if entry := entry_of(context.config, name, monitor.channel):
                context.outbox.send_state(entry.feed, name, state, cause, alarms)

    async def _trim_failed_journals(self) -> None:
        now, before = time.monotonic(), self._failed_since
        stuck = {name: each for name, each in self._registry.owners.items() if each.stuck}
        self._failed_since = since = {name: before.get(name, now) for name in stuck}
        failed = {n: each.journal for n, each in stuck.items() if now - since[n] >= FAILED_SECONDS}
        if not failed:
            return
        with suppress(OSError):
            for name, count in (await self._context.on_disk(disk_room.trim_failed, failed)).items():
                if time.monotonic() >= self._trim_logged.get(name, 0.0):
                    self._trim_logged[name] = time.monotonic() + _TRIM_LOG_SECONDS
                    log.error(
                        "a failed monitor's oldest samples were deleted to free disk space",
                        extra={"monitor": name, "bytes": count},
                    )


def cause_of_no_rows(monitor: MonitorStatus) -> str | None:
    if monitor.error or not (rejection := monitor.rejection):
        return monitor.error or monitor.no_rows
    return "; ".join(filter(None, [f"its input is skipped: {rejection.cause}", rejection.cure]))
