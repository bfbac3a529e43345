"""What a live feed does, and what it may ask of the process that it feeds."""

from abc import abstractmethod
from collections.abc import Awaitable, Sequence
from fnmatch import fnmatchcase
from typing import Protocol, Self

from pydantic import Field, model_validator

from streampsd.samples import Chunk
from streampsd.settings import Table


class Sink(Protocol):
    def wants(self, channel: str) -> bool: ...

    def resume_gps(self, channel: str) -> float | None:
        """The end of the channel's samples that are already safe, if there are any."""

    def put(self, chunk: Chunk) -> Awaitable[None]:
        """Take a chunk, in call order. The result is done once the chunk cannot be lost."""

    def reject(self, reason: str, detail: str) -> None:
        """Count input that was skipped. `reason` is a metric label, from a small fixed set."""

    def set_ready(self, ready: bool) -> None: ...


class Feed(Protocol):
    async def run(self, sink: Sink) -> None:
        """Deliver until cancelled, or until a finite source ends. Retries its own faults."""


class Gate(Table):
    """A state vector or data-quality mask. Time is observing while all of `bits` are set."""

    channel: str = Field(min_length=1)
    bits: int = Field(ge=1, lt=2**63)


class Selection(Table):
    """What is wanted of a feed: one channel, or all that match a shell-style pattern."""

    channel: str | None = Field(default=None, min_length=1)
    pattern: str | None = Field(default=None, min_length=1)
    gate: Gate | None = None

    @model_validator(mode="after")
    def _names_one(self) -> Self:
        if self.channel is None and self.pattern is None:
            raise ValueError("needs a channel, or a pattern to match many")
        if self.channel is not None and self.pattern is not None:
            raise ValueError("takes a channel or a pattern, not both")
        if "*" in (self.channel or ""):
            raise ValueError("to match many channels, use pattern in place of channel")
        return self

    def matches(self, channel: str) -> bool:
        if self.pattern is None:
            return channel == self.channel
        return fnmatchcase(channel, self.pattern)


class FeedSettings(Table):
    """A `[feeds.NAME]` table. A field of type Path is relative to the settings file."""

    kind: str

    def check(self, selection: Selection) -> None:
        """Raise InputError if this feed cannot deliver `selection`. Uses no network."""

    @abstractmethod
    def create(self, selections: Sequence[Selection], identity: str) -> Feed:
        """`identity` is the same after a restart, and no other process has it.

        It uses no network and writes nothing, so `streampsd check` calls it too.
        """
