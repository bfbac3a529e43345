"""How long to wait before trying again what has just failed."""


class Backoff:
    """The pause starts at `first_seconds`, and doubles after each failure up to `longest_seconds`.

    It only counts. The caller does the waiting, so it serves threads and event loops alike.
    """

    def __init__(self, first_seconds: float, longest_seconds: float) -> None:
        self._first, self._longest = min(first_seconds, longest_seconds), longest_seconds
        self._pause = self._first

    def next_pause(self) -> float:
        """Counts one more failure, and returns the seconds to wait after it."""
        pause, self._pause = self._pause, min(2 * self._pause, self._longest)
        return pause

    def reset(self) -> None:
        """Forgets the failures so far, so that the next pause is the first one again."""
        self._pause = self._first
