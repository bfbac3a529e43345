"""Running several monitors or budgets batch by batch, in this process or on a pool of workers."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, closing
from typing import Any, Protocol

from streampsd.core.errors import StreampsdError
from streampsd.workers.pool import WorkerPool
from streampsd.workers.stepper import Stepper, run_and_save

CLUSTER_WAIT_SECONDS = 15
"""How long a run waits for a result before it checks whether the cluster is reachable."""

Progress = Callable[[float], object]
"""It is called with the seconds of data that each batch has analysed."""


class Work(Protocol):
    """One monitor or budget under way. It reads only as far ahead as one batch."""

    @property
    def stepper(self) -> Stepper[Any]: ...

    def next_batch(self) -> Sequence[Any]:
        """Gives the segments that are due. If there are none, it finishes and closes."""

    def store(self, outcome: Any) -> float:
        """Takes a batch's outcome, and gives the seconds of data that were analysed."""

    def close(self) -> None: ...


def run_all(works: Iterator[Work], pool: WorkerPool | None, progress: Progress) -> None:
    """Takes each of `works` only when a worker is free for it, and closes them all."""
    running: dict[Future[tuple[Any, bytes | None]], Work] = {}

    def advance(work: Work) -> None:
        while segments := work.next_batch():
            if pool:
                running[pool.submit(run_and_save, work.stepper, segments)] = work
                return
            progress(work.store(work.stepper.run(segments)))

    with ExitStack() as stack:
        while True:
            while (not pool or len(running) < pool.slots) and (work := next(works, None)):
                advance(stack.enter_context(closing(work)))
            if not running:
                return
            done = wait(running, CLUSTER_WAIT_SECONDS, FIRST_COMPLETED).done
            if not done and pool and pool.error:
                # Unlike the daemon, a run gives up if the cluster cannot be reached.
                raise StreampsdError(pool.error)
            for future in done:
                work, (outcome, state) = running.pop(future), future.result()
                if state is not None:
                    work.stepper.starting_from(state)
                progress(work.store(outcome))
                advance(work)
