"""The tasks by which the daemon keeps a stepper in a worker's memory."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from streampsd.store.operator_input import OperatorInput
from streampsd.workers.stepper import Outcome, Stepper
from streampsd.workers.worker import Memory


class Version(NamedTuple):
    """Names the state that a task expects, so that it cannot use a stale or a repeated one."""

    key: int
    batches: int
    """How many batches the stepper has run since it was sent to the worker."""


class StateLost(Exception):
    """The worker does not hold the expected state, since it was replaced or a step failed."""


def start(key: int, stepper: Stepper[Any], segments: Sequence[Any], memory: Memory) -> Outcome:
    memory[key] = 0, stepper
    return advance(Version(key, 0), None, segments, memory)


def advance(
    version: Version, operator: OperatorInput | None, segments: Sequence[Any], memory: Memory
) -> Outcome:
    """`operator` is None if it is the same as for the last batch."""
    stepper = _held(version, memory)
    # An error leaves the state half advanced, so it is put back only after success.
    del memory[version.key]
    stepper.operator = operator or stepper.operator
    outcome: Outcome = stepper.run(segments)
    memory[version.key] = version.batches + 1, stepper
    return outcome


def saved(version: Version, memory: Memory) -> bytes | None:
    return _held(version, memory).saved()


def forget(key: int, memory: Memory) -> None:
    memory.pop(key, None)


def _held(version: Version, memory: Memory) -> Stepper[Any]:
    batches, stepper = memory.get(version.key, (None, None))
    if batches != version.batches or not isinstance(stepper, Stepper):
        raise StateLost
    return stepper
