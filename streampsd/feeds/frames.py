"""The `frames` feed, which reads GWF frame files as they appear in a directory."""

import asyncio
import logging
import os
import re
import time
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Literal

from pydantic import Field

from streampsd.core.errors import InputError
from streampsd.core.samples import Chunk
from streampsd.feeds.protocol import Feed, FeedSettings, Sink
from streampsd.readers import gating
from streampsd.readers.formats import gwf
from streampsd.settings.selection import Selection

log = logging.getLogger(__name__)

_NAME = re.compile(r"(.*)-(\d+)-(\d+)\.gwf")
_BATCH_SAMPLES = 2**20
_ENDS_KEPT = 1024
_QUIET_SECONDS = 600
_CURE = "check what writes and removes the frames, or raise the feed's patience if it is slow"


class FramesSettings(FeedSettings):
    kind: Literal["frames"]
    path: Path
    files: str = Field("*.gwf", min_length=1)
    poll_interval: float = Field(0.2, gt=0)
    patience: float = Field(5.0, ge=0)

    def check(self, selection: Selection) -> None:
        super().check(selection)
        gwf.library()
        if self.path.is_file():
            raise InputError(f"{self.path} is a file; a frames feed follows a directory")

    def create(self, selections: Sequence[Selection], identity: str) -> Feed:
        gating.check_gates(selections)
        return FramesFeed(self, selections)


@dataclass
class _File:
    name: str
    stream: str
    """The observatory and frame type from the file's name. A directory may hold several."""
    start: int
    end: int
    """`start` and `end` are GPS seconds from the file's name, or 0 if it has none."""
    found_at: float
    from_before: bool
    """Whether it was there at start-up, and so may have been delivered already."""
    failed_as: tuple[int, int] | None = None
    """The file's size and change time when it last failed to read."""
    cause: str = ""
    given_up: bool = False


class FramesFeed(Feed):
    def __init__(self, settings: FramesSettings, selections: Sequence[Selection]) -> None:
        self._settings, self._selections = settings, selections
        self._known: set[str] | None = None
        self._pending: dict[str, _File] = {}
        self._ends: dict[str, deque[int]] = {}
        self._wanted: dict[str, list[str]] = {}
        self._quiet_until: dict[str, float] = {}
        self._longest_seconds = 0
        self._named = sorted({each.channel for each in selections if each.channel})

    async def run(self, sink: Sink) -> None:
        while True:
            try:
                await self._scan(sink)
            except OSError as error:
                sink.set_ready(False)
                self._complain("cannot list the frame directory", str(error))
            else:
                sink.set_ready(True)
                await self._deliver_due(sink)
            await asyncio.sleep(self._settings.poll_interval)

    async def _scan(self, sink: Sink) -> None:
        """Queues new files, and forgets those that have left the directory."""
        names = set(await asyncio.to_thread(os.listdir, self._settings.path))
        for name in names - (self._known or set()):
            if fnmatchcase(name, self._settings.files) and not name.startswith("."):
                parts = _NAME.fullmatch(name)
                stream, start, length = parts.groups() if parts else ("", "0", "0")
                span = int(start), int(start) + int(length)
                self._pending[name] = _File(
                    name, stream, *span, time.monotonic(), self._known is None
                )
        for name in self._pending.keys() - names:
            self._give_up(self._pending.pop(name), sink, "it was deleted before it could be read")
        self._known = names

    async def _deliver_due(self, sink: Sink) -> None:
        """Delivers files in time order, waiting up to `patience` for a missing or partial one."""
        held: set[str] = set()
        now = time.monotonic()
        for file in sorted(self._pending.values(), key=lambda file: (file.start, file.name)):
            ends = self._ends.setdefault(file.stream, deque(maxlen=_ENDS_KEPT))
            recent = now - file.found_at < self._settings.patience
            after_hole = bool(file.end and ends) and file.start not in ends
            if recent and (file.stream in held or after_hole):
                held.add(file.stream)
            elif await self._attempt(file, sink):
                del self._pending[file.name]
                ends.append(file.end)
                self._longest_seconds = max(self._longest_seconds, file.end - file.start)
                sink.set_pace(self._longest_seconds + self._settings.poll_interval)
            elif recent:
                held.add(file.stream)
            elif not file.given_up:
                self._give_up(file, sink, file.cause)
                ends.append(file.end)

    def _give_up(self, file: _File, sink: Sink, cause: str) -> None:
        """Reports a file as damaged. It will still be read if it is repaired later."""
        if not file.given_up:
            detail = cause if file.name in cause else f"{file.name}: {cause}"
            wanted = self._wanted.get(file.stream) or self._named
            # One file is one rejection, so it names a channel only if it held no other.
            channel = wanted[0] if len(wanted) == 1 else ""
            sink.reject("damaged", detail, channel=channel, cure=_CURE)
        file.given_up = True

    async def _attempt(self, file: _File, sink: Sink) -> bool:
        if self._was_delivered(file, sink):
            return True
        path = self._settings.path / file.name
        try:
            status = await asyncio.to_thread(path.stat)
            version = status.st_size, status.st_ctime_ns
            # Change times are coarse and can hide a last write, so a new file is always retried.
            if version == file.failed_as and file.given_up:
                return False
            file.failed_as = version
            names = await asyncio.to_thread(_channels, path)
            wanted = self._wanted[file.stream] = self._choose(names, sink)
            batches = self._batches(path, wanted)
            while batch := await asyncio.to_thread(next, batches, None):
                await asyncio.gather(*[sink.put(c) for c in batch if self._is_new(file, c, sink)])
        except (InputError, OSError) as error:
            file.cause = str(error)
            return False
        return True

    def _was_delivered(self, file: _File, sink: Sink) -> bool:
        """Whether its name shows that it was delivered before a restart."""
        if not (file.from_before and file.end and file.stream in self._wanted):
            return False
        ends = (sink.resume_gps(channel) for channel in self._wanted[file.stream])
        return all(end is not None and file.end <= end + 1e-6 for end in ends)

    def _is_new(self, file: _File, chunk: Chunk, sink: Sink) -> bool:
        safe = sink.resume_gps(chunk.channel) if file.from_before else None
        last = chunk.gps_start + (len(chunk.samples) - 1) / chunk.sample_rate
        return safe is None or last > safe - 0.5 / chunk.sample_rate

    def _choose(self, names: list[str], sink: Sink) -> list[str]:
        """Returns the wanted channels among `names`. Patterns never match state vectors."""
        wanted = list(filter(sink.wants, gating.data_channels(self._selections, names)))
        if not wanted and not any(self._wanted.values()):
            what, cause = "no wanted channel is in the frames", f"they hold {names[:20]}"
            if self._complain(what, cause):
                for channel in self._named or [""]:
                    cure = "check the channel's name, and the feed's path and files"
                    sink.reject("channel", f"{what}: {cause}", channel=channel, cure=cure)
        for gate in filter(None, (gating.gate_for(self._selections, name) for name in wanted)):
            if gate.channel not in names:
                self._complain("frames lack a gate's channel: not observing", gate.channel)
        return wanted

    def _batches(self, path: Path, channels: list[str]) -> Iterator[list[Chunk]]:
        batch: list[Chunk] = []
        samples = 0
        for chunk in self._chunks(path, channels):
            batch.append(chunk)
            samples += len(chunk.samples)
            if samples >= _BATCH_SAMPLES:
                yield batch
                batch, samples = [], 0
        yield batch

    def _chunks(self, path: Path, channels: list[str]) -> Iterator[Chunk]:
        spans = {}
        with gwf.opened(path) as file:
            for channel in channels:
                gate = gating.gate_for(self._selections, channel)
                if gate and gate not in spans:
                    spans[gate] = gating.observing_spans(file.chunks(gate.channel), gate.bits)
                for chunk in file.chunks(channel):
                    yield from gating.gated(chunk, spans[gate]) if gate else [chunk]

    def _complain(self, what: str, cause: str) -> bool:
        """Logs a lasting fault at a limited rate. Returns whether it was logged this time."""
        if due := time.monotonic() >= self._quiet_until.get(what, 0.0):
            self._quiet_until[what] = time.monotonic() + _QUIET_SECONDS
            log.warning(what, extra={"path": str(self._settings.path), "cause": cause})
        return due


def _channels(path: Path) -> list[str]:
    gwf.verify(path)
    with gwf.opened(path) as file:
        return file.names()
