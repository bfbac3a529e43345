"""The feeder: it forwards any feed to an MQTT broker, and resumes where the broker left off."""

import asyncio
import fcntl
import json
import logging
import os
import secrets
import signal
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from streampsd import __version__
from streampsd.config import FeederConfig
from streampsd.core.errors import InputError
from streampsd.core.samples import Chunk
from streampsd.feeds.protocol import Feed
from streampsd.feeds.supervision import keep_feeding
from streampsd.mqtt.broker import keep_connected
from streampsd.mqtt.message import Rejected
from streampsd.mqtt.uplink import Uplink
from streampsd.settings.selection import Selection
from streampsd.store.disk import make_folder, opened, replace_file

VERSION = 1

_SAVE_SECONDS = 1.0

log = logging.getLogger(__name__)


def run(config: FeederConfig) -> None:
    """Until SIGTERM or SIGINT, or until every feed has ended and the broker has it all."""
    config.broker.check_access()
    with _claimed(config.feeder.state) as progress:
        asyncio.run(_run(config, progress))


class _Progress:
    """How far each channel has reached the broker. If it lags, the daemon drops the repeats."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._saved = b""
        self.identity = secrets.token_hex(16)
        self.ends: dict[str, dict[str, float]] = {}
        """GPS seconds, by feed and channel."""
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
    """The sink of one feed."""

    def __init__(
        self, feed: str, wanted: Sequence[Selection], uplink: Uplink, ends: dict[str, float]
    ) -> None:
        self._feed, self._wanted, self._uplink, self._ends = feed, wanted, uplink, ends
        self._rejected: dict[str, int] = {}
        self.newest: asyncio.Future[None] | None = None

    def wants(self, channel: str) -> bool:
        return any(selection.matches(channel) for selection in self._wanted)

    def resume_gps(self, channel: str) -> float | None:
        return self._ends.get(channel)

    def put(self, chunk: Chunk) -> asyncio.Future[None]:
        try:
            delivered = self.newest = self._uplink.put(chunk)
        except Rejected as error:
            self.reject(error.reason, f"{chunk.channel!r}: {error}")
            delivered = asyncio.get_running_loop().create_future()
            delivered.set_result(None)
            return delivered
        channel, end = chunk.channel, chunk.gps_start + len(chunk.samples) / chunk.sample_rate

        def note(_: object) -> None:
            # The latest and not the greatest, so that one wild time stamp hides no later data.
            if not delivered.cancelled():
                self._ends[channel] = end

        delivered.add_done_callback(note)
        return delivered

    def reject(self, reason: str, detail: str) -> None:
        count = self._rejected[reason] = self._rejected.get(reason, 0) + 1
        # The 1st, 2nd, 4th and so on: a lasting fault cannot fill the log.
        if count.bit_count() == 1:
            fields = {"feed": self._feed, "reason": reason, "error": detail, "count": count}
            log.warning("input skipped", extra=fields)

    def set_ready(self, ready: bool) -> None:
        """The feeds log their own faults, and a feeder has no page."""


async def _run(config: FeederConfig, progress: _Progress) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    uplink = Uplink(config.broker)
    routes = []
    for name, table in config.feeds.items():
        if wanted := [entry for entry in config.forward.values() if entry.feed == name]:
            sink = _Forwarder(name, wanted, uplink, progress.ends.setdefault(name, {}))
            routes.append((name, table.create(wanted, f"{progress.identity}\n{name}"), sink))
    log.info("started", extra={"version": __version__, "broker": config.broker.url})
    async with asyncio.TaskGroup() as tasks:
        link = tasks.create_task(keep_connected(config.broker.url, "samples out", uplink.session))
        forwarding = tasks.create_task(_forward_all(routes))
        forwarding.add_done_callback(lambda _: stop.set())
        saving = tasks.create_task(_keep_saving(progress))
        await stop.wait()
        for task in (forwarding, link, saving):
            task.cancel()
    log.info("stopped")


async def _forward_all(routes: list[tuple[str, Feed, _Forwarder]]) -> None:
    async with asyncio.TaskGroup() as tasks:
        for name, feed, sink in routes:
            tasks.create_task(keep_feeding(name, feed, sink))
    if last := [sink.newest for _, _, sink in routes if sink.newest is not None]:
        await asyncio.wait(last)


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
