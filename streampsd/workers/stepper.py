"""Carries the state of a monitor or a budget from one batch of segments to the next."""

import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, Self, TypeVar

from streampsd.core.errors import InputError
from streampsd.settings.analysis import Analysis
from streampsd.store.operator_input import OperatorInput

BATCH_SECONDS = 0.5
"""A batch stops after this long, so that rows are stored promptly and others get a turn."""
NO_INPUT = OperatorInput()

# These errors say nothing against a saved state, so they never cause a cold start.
_NOT_THE_STATES_FAULT = (InputError, MemoryError, OSError)


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What came of a batch of segments."""

    segments: int
    """How many of the first segments were analysed: at least one, and perhaps not all."""
    cpu_seconds: float = 0.0
    cold_cause: str | None = None
    """Why the saved state could not be used, if the analysis started afresh for that reason."""


T = TypeVar("T", bound=Outcome)


class Stepper(ABC, Generic[T]):
    """It decodes no state until its first batch, so a new one can be sent to a worker.

    After an error its state is undefined.
    """

    def __init__(self, name: str, settings: Analysis, operator: OperatorInput = NO_INPUT) -> None:
        self.operator = operator
        self._name, self._settings = name, settings
        self._state: Any = None
        self._saved: bytes | None = None
        self._is_untried = False

    def starting_from(self, saved: bytes | None, is_untried: bool = False) -> Self:
        """Sets the encoded state to go on from. One that was read from disk `is_untried`."""
        self._state, self._saved = None, saved
        self._is_untried = is_untried and saved is not None
        return self

    def saved(self) -> bytes | None:
        """The state as bytes, or None if there is none yet."""
        return self._saved if self._state is None else self._encode()

    def run(self, segments: Sequence[Any]) -> T:
        """Analyses the first segments, for about `BATCH_SECONDS` at most."""
        began, cause = time.thread_time(), None
        if self._saved is not None:
            try:
                self._state = self._decode(self._saved)
            except ValueError as error:
                cause = f"its saved state cannot be decoded: {error}"
            self._saved = None
        if self._is_untried and cause is None:
            outcome, cause = self._try_state(segments[:1])
        else:
            outcome = self._analyse(segments)
        self._is_untried = False
        return replace(outcome, cpu_seconds=time.thread_time() - began, cold_cause=cause)

    def _try_state(self, first: Sequence[Any]) -> tuple[T, str | None]:
        """Starts afresh, and says why, if the state decodes and yet makes the step fail."""
        try:
            return self._analyse(first), None
        except _NOT_THE_STATES_FAULT:
            raise
        except Exception as error:
            cause = f"its saved state cannot be used: {type(error).__name__}: {error}"
        # If this fails too, the state was not at fault, and the caller keeps it.
        self._state = None
        return self._analyse(first), cause

    @abstractmethod
    def _analyse(self, segments: Sequence[Any]) -> T: ...

    @abstractmethod
    def _decode(self, saved: bytes) -> Any:
        """Raises ValueError for bytes that are no such state."""

    @abstractmethod
    def _encode(self) -> bytes: ...


def run_and_save(stepper: Stepper[T], segments: Sequence[Any]) -> tuple[T, bytes | None]:
    """A pure task for a worker that keeps nothing: it returns the encoded state too."""
    return stepper.run(segments), stepper.saved()
