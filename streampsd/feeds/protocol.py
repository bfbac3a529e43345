"""What a live feed does, and what it may ask of the process that it feeds."""

from abc import abstractmethod
from collections.abc import Awaitable, Sequence
from typing import Protocol

from streampsd.core.errors import InputError
from streampsd.core.samples import Chunk
from streampsd.settings.analysis import SettingsTable
from streampsd.settings.selection import Selection


class Sink(Protocol):
    def wants(self, channel: str) -> bool: ...

    def resume_gps(self, channel: str) -> float | None:
        """Gives the end of the channel's samples that are already safe, if there are any."""

    def put(self, chunk: Chunk) -> Awaitable[None]:
        """Take a chunk, in call order. The result is done once the chunk cannot be lost."""

    def reject(self, reason: str, detail: str, channel: str = "", cure: str = "") -> None:
        """Count input that was skipped. `reason` is a metric label, from a small fixed set.

        `detail` is the cause, and `cure` says what to do. `channel` is empty if none is known.
        """

    def set_ready(self, ready: bool) -> None: ...

    def set_pace(self, seconds: float) -> None:
        """Say how long the feed may pause between two batches while all is well."""


class Feed(Protocol):
    async def run(self, sink: Sink) -> None:
        """Deliver until cancelled, or until a finite source ends. Retries its own faults."""


class FeedSettings(SettingsTable):
    """A `[feeds.NAME]` table. A field of type Path is relative to the settings file."""

    kind: str

    def check(self, selection: Selection) -> None:
        """Raise InputError if this feed cannot deliver `selection`. Uses no network."""
        if selection.message is not None:
            raise InputError(f"a {self.kind} feed takes no `message`: that is for mqtt feeds")

    @abstractmethod
    def create(self, selections: Sequence[Selection], identity: str) -> Feed:
        """`identity` is the same after a restart, and no other process has it.

        It uses no network and writes nothing, so `streampsd check` calls it too.
        """
