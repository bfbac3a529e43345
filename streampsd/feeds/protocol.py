"""What a live feed does, and what it may ask of the process that it feeds."""

from collections.abc import Awaitable
from typing import Protocol

from streampsd.samples import Chunk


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
