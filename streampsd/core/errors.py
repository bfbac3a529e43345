"""Errors and warnings that reach the user as one line, with no traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class StreampsdError(Exception):
    """An expected failure that is not the input's fault, such as a full disk. Exit status 1."""


class InputError(StreampsdError, ValueError):
    """Bad data or settings. The message names the file or key, and the cause. Exit status 2."""


class ConvergenceWarning(UserWarning):
    """The chain spent its budget short of its target ESS, or its halves disagree."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or all of them."""
    names = sorted(known)
    close = get_close_matches(word.lower(), names, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(names)}"
