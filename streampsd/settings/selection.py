"""Which channels are wanted of a source, and when they count as observing."""

from fnmatch import fnmatchcase
from typing import Self

from pydantic import Field, model_validator

from streampsd.settings.analysis import SettingsTable


class Gate(SettingsTable):
    """A state vector or data-quality mask. Time is observing while all of `bits` are set."""

    channel: str = Field(min_length=1)
    bits: int = Field(ge=1, lt=2**63)


class Selection(SettingsTable):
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
