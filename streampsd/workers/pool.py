"""What every pool of workers offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from threading import Event
from typing import Any, TypeVar

from streampsd.core.errors import StreampsdError

T = TypeVar("T")

ATTEMPTS = 3
"""One dead worker may be bad luck. So many in a row point to the call."""
BUSY_FACTOR = 10
"""A worker that still computes may be compiling a sampler, so it gets this many limits."""


@dataclass(frozen=True)
class TimeLimit:
    """How long a worker may take over one call. Time spent waiting for a worker does not count."""

    seconds: float
    monitor: str
    """The log names the monitor whose call hung."""


class WorkerLost(StreampsdError):
    """A call killed or hung several workers, so it is probably at fault."""


class WorkerPool(Executor, ABC):
    """Runs pure, importable functions. A call whose worker dies runs again on another."""

    def __init__(self, threads: int, slots: int) -> None:
        self.slots = slots
        """How many calls in flight keep every worker busy."""
        self.restarts = 0
        """How many workers were found dead or hung."""
        self.error: str | None = None
        """Why no worker can be reached, if so."""
        self._closed = Event()
        self._threads = ThreadPoolExecutor(threads, "pool")

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        return self._threads.submit(self._call, fn, args, kwargs)

    def submit_within(self, limit: TimeLimit, fn: Callable[..., T], /, *args: Any) -> Future[T]:
        """Like `submit`, but a call whose worker hangs also runs again on another."""
        return self._threads.submit(self._call_within, limit, fn, args)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Abandons unfinished calls: they are pure, so nothing is left half done."""
        self._closed.set()
        self._threads.shutdown(wait=False, cancel_futures=True)
        self._release()
        self._threads.shutdown(wait=wait)

    @abstractmethod
    def _call(self, fn: Callable[..., T], args: tuple[Any, ...], kwargs: dict[str, Any]) -> T:
        """Blocks one of the pool's threads until the call has an outcome."""

    def _call_within(self, limit: TimeLimit, fn: Callable[..., T], args: tuple[Any, ...]) -> T:
        """A pool that can tell a hung worker overrides this."""
        return self._call(fn, args, {})

    @abstractmethod
    def _release(self) -> None:
        """Makes every blocked `_call` raise."""
