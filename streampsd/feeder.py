"""The feeder: it forwards any feed to an MQTT broker, and resumes where the broker left off."""

import asyncio
import fcntl
import json
import logging
import os
import secrets
import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import aiomqtt

from streampsd import __version__
from streampsd.config import FeederConfig
from streampsd.core import logs
from streampsd.core.errors import InputError
from streampsd.core.samples import Chunk
from streampsd.feeds.protocol import BrokerSession, Feed, FeedSettings
from streampsd.feeds.supervision import keep_feeding
from streampsd.mqtt.broker import cause, end_session, keep_connected
from streampsd.mqtt.message import Rejected
from streampsd.mqtt.uplink import Refused, Uplink
from streampsd.settings.selection import Selection
from streampsd.store.files.disk import make_folder, opened, replace_file

VERSION = 1

_SAVE_SECONDS = 1.0
_MOST_COUNTS = 1000
"""Past this many channels, rejections are counted by their reason alone."""

log = logging.getLogger(__name__)


def run(config: FeederConfig, load: Callable[[], FeederConfig] | None = None) -> None:
    """Runs until SIGTERM or SIGINT, or until every feed has ended and the broker has it all.

    On SIGHUP it goes on with the settings that `load` gives.
    """
    config.broker.check_access()
    with _claimed(config.feeder.state) as progress:
        try:
            asyncio.run(_run(config, progress, load or (lambda: config)))
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None


class _Progress:
    """The saved time up to which the broker has each channel. The daemon drops any repeats."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._saved = b""
        self.identity = secrets.token_hex(16)
        self.ends: dict[str, dict[str, float]] = {}
        """The end of the delivered samples in GPS seconds, by feed and channel."""
        if path.exists():
            self._load()

    def _load(self) -> None:
        try:
            fields = json.loads(self._path.read_bytes())
            newer = fields["version"] > VERSION
            if not newer:
                self.identity = str(fields["identity"])
                self.ends = {
                    feed: {channel: float(gps) for channel, gps in ends.items()}
                    for feed, ends in fields["ends"].items()
                }
        except (ValueError, TypeError, KeyError, AttributeError):
            raise InputError(f"{self._path} is not a feeder's state: move it away") from None
        if newer:
            raise InputError(f"{self._path} is from a newer streampsd: upgrade this one")

    def encoded(self) -> bytes:
        fields = {"version": VERSION, "identity": self.identity, "ends": self.ends}
        return json.dumps(fields).encode()

    def save(self, encoded: bytes) -> None:
        if encoded != self._saved:
            replace_file(self._path, encoded)
            self._saved = encoded


@contextmanager
def _claimed(path: Path) -> Iterator[_Progress]:
    make_folder(path.parent)
    with opened(path.with_name(f"{path.name}.lock"), os.O_RDWR | os.O_CREAT) as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{path}: another feeder is using it") from None
        progress = _Progress(path)
        progress.save(progress.encoded())
        try:
            yield progress
        finally:
            progress.save(progress.encoded())


class _Forwarder:
    """The feeder's implementation of `Sink`, for one feed."""

    def __init__(
        self, feed: str, wanted: Sequence[Selection], uplink: Uplink, ends: dict[str, float]
    ) -> None:
        self.wanted = wanted
        self._feed, self._uplink, self._ends = feed, uplink, ends
        self._rejected: dict[tuple[str, str], int] = {}
        self.newest: asyncio.Future[None] | None = None

    def wants(self, channel: str) -> bool:
        return any(selection.matches(channel) for selection in self.wanted)

    def known_channels(self) -> list[str]:
        return list(filter(self.wants, self._ends))

    def resume_gps(self, channel: str) -> float | None:
        return self._ends.get(channel)

    def put(self, chunk: Chunk) -> asyncio.Future[None]:
        settled = asyncio.get_running_loop().create_future()
        channel, end = chunk.channel, chunk.gps_end
        try:
            delivered = self.newest = self._uplink.put(chunk)
        except Rejected as error:
            self.reject(error.reason, str(error), channel, error.cure)
            settled.set_result(None)
            return settled

        def note(_: object) -> None:
            # One channel that the broker refuses must not hold up the others.
            if (error := delivered.exception()) is not None:
                self.reject("refused", str(error), channel, Refused.cure)
            else:
                # Keep the latest end, not the largest, so that one wrong stamp hides no later data.
                self._ends[channel] = end
            if not settled.done():
                settled.set_result(None)

        delivered.add_done_callback(note)
        return settled

    def reject(self, reason: str, detail: str, channel: str = "", cure: str = "") -> None:
        key = reason, channel
        if key not in self._rejected and len(self._rejected) >= _MOST_COUNTS:
            key = reason, ""
        count = self._rejected[key] = self._rejected.get(key, 0) + 1
        # Log the 1st, 2nd, 4th, 8th and so on, so that a lasting fault cannot fill the log.
        if count.bit_count() == 1:
            fields = {"feed": self._feed, "channel": channel, "reason": reason, "error": detail}
            log.warning("input skipped", extra={**fields, "cure": cure, "count": count})

    def set_ready(self, ready: bool) -> None:
        """The feeds log their own faults, and a feeder has no page."""

    def set_pace(self, seconds: float) -> None:
        """A feeder does not judge whether a channel is silent."""


@dataclass
class _Running:
    table: FeedSettings
    feed: Feed
    sink: _Forwarder
    task: asyncio.Task[None]


class _Forwarding:
    """Keeps the feeds and the broker connection in line with the settings."""

    def __init__(self, config: FeederConfig, progress: _Progress, tasks: asyncio.TaskGroup) -> None:
        self._config, self._progress, self._tasks = config, progress, tasks
        self._uplink = Uplink(config.broker)
        self._link = self._connect()
        self._running: dict[str, _Running] = {}
        self.changed = asyncio.Event()

    @property
    def done(self) -> bool:
        """Whether every feed has ended, and the broker has all that they gave."""
        return all(each.task.done() for each in self._running.values())

    async def apply(self, config: FeederConfig) -> None:
        """Applies new settings. If it raises InputError, nothing has changed."""
        if config.feeder != self._config.feeder:
            raise InputError("feeder.state: a change needs a restart")
        config.broker.check_access()
        plans = {
            name: (wanted, table.create(wanted, f"{self._progress.identity}\n{name}"))
            for name, table in config.feeds.items()
            if (wanted := [entry for entry in config.forward.values() if entry.feed == name])
        }
        if config.broker != self._config.broker:
            await _cancel(self._link)
            self._uplink.set_broker(config.broker)
            self._link = self._connect()
        self._config = config
        sessions = {feed.session.key for _, feed in plans.values() if feed.session}
        for name, old in list(self._running.items()):
            wanted, feed = plans.get(name, ([], None))
            same = feed is not None and old.table == config.feeds[name]
            if feed and same and (old.feed.can_change_channels or old.sink.wanted == wanted):
                old.sink.wanted = wanted
                old.feed.change_channels(feed)
            else:
                await _cancel(self._running.pop(name).task)
                if (session := old.feed.session) and session.key not in sessions:
                    self._tasks.create_task(_end_abandoned(session))
        for name in plans.keys() - self._running.keys():
            self._start(name, *plans[name])

    def cancel(self) -> None:
        for task in (self._link, *(each.task for each in self._running.values())):
            task.cancel()

    def _connect(self) -> asyncio.Task[None]:
        url = self._uplink.broker.url
        return self._tasks.create_task(keep_connected(url, "samples out", self._uplink.session))

    def _start(self, name: str, wanted: Sequence[Selection], feed: Feed) -> None:
        sink = _Forwarder(name, wanted, self._uplink, self._progress.ends.setdefault(name, {}))
        task = self._tasks.create_task(_forward(name, feed, sink))
        task.add_done_callback(lambda _: self.changed.set())
        self._running[name] = _Running(self._config.feeds[name], feed, sink, task)


async def _run(config: FeederConfig, progress: _Progress, load: Callable[[], FeederConfig]) -> None:
    async with asyncio.TaskGroup() as tasks:
        forwarding = _Forwarding(config, progress, tasks)
        signalled: set[int] = set()

        def note(number: int) -> None:
            signalled.add(number)
            forwarding.changed.set()

        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, note, number)
        await forwarding.apply(config)
        log.info("started", extra={"version": __version__, "broker": config.broker.url})
        saving = tasks.create_task(_keep_saving(progress))
        while not (forwarding.done or signalled - {signal.SIGHUP}):
            await forwarding.changed.wait()
            forwarding.changed.clear()
            if signalled == {signal.SIGHUP}:
                signalled.clear()
                await _reload(forwarding, load)
        forwarding.cancel()
        saving.cancel()
    log.info("stopped")


async def _reload(forwarding: _Forwarding, load: Callable[[], FeederConfig]) -> None:
    try:
        config = await asyncio.to_thread(load)
        await forwarding.apply(config)
    except InputError as error:
        log.error("the new settings are refused, and the old stay", extra={"error": str(error)})
    else:
        logs.configure(config.log.level, config.log.format)
        log.info("reloaded")


async def _forward(name: str, feed: Feed, sink: _Forwarder) -> None:
    await keep_feeding(name, feed, sink)
    if sink.newest is not None:
        await asyncio.wait([sink.newest])


async def _cancel(task: asyncio.Task[None]) -> None:
    task.cancel()
    await asyncio.wait([task])


async def _end_abandoned(session: BrokerSession) -> None:
    """Ends a session that no feed uses, so that the broker stops queueing messages for it."""
    try:
        await end_session(session.broker, session.client_id)
    except (aiomqtt.MqttError, OSError, InputError) as error:
        fields = {"broker": session.broker.url, "client_id": session.client_id}
        log.warning("cannot end an old broker session", extra=fields | {"error": cause(error)})


async def _keep_saving(progress: _Progress) -> None:
    failing = False
    while True:
        await asyncio.sleep(_SAVE_SECONDS)
        try:
            await asyncio.to_thread(progress.save, progress.encoded())
            failing = False
        except OSError as error:
            if not failing:
                log.error("cannot save the feeder's state", extra={"error": str(error)})
            failing = True
