"""Errors and warnings that reach the user as one line, with no traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class StreampsdError(Exception):
    """The base of every failure that streampsd expects, such as a full disk or an absent broker.

    A command prints it as one line, and exits with status 1.

    Example:
        >>> import streampsd
        >>> issubclass(streampsd.InputError, streampsd.StreampsdError)
        True
    """


class InputError(StreampsdError, ValueError):
    """The data or the settings are bad. The message names the file or key, and the cause.

    It is also a ValueError. A command prints it as one line, and exits with status 2.

    Example:
        >>> import streampsd
        >>> try:
        ...     streampsd.estimate([1.0, 2.0, 3.0])
        ... except streampsd.InputError as error:
        ...     print(error)
        the series has 3 samples; it needs at least 16
    """


class ConvergenceWarning(UserWarning):
    """A chain spent its budget short of its target ESS, or its two halves disagree.

    Example:
        >>> import warnings, numpy as np, streampsd
        >>> noise = np.random.default_rng(0).standard_normal(256)
        >>> with warnings.catch_warnings(record=True, action="always") as met:
        ...     posterior = streampsd.estimate(noise, max_sweeps=50)
        >>> met[0].category is streampsd.ConvergenceWarning, posterior.diagnostics.converged
        (True, False)
    """


def first_line(error: BaseException) -> str:
    """What a library's exception says, in one line."""
    return str(error).strip().partition("\n")[0] or type(error).__name__


def suggestion(word: str, known: Iterable[str]) -> str:
    """Ends a message about an unknown name, with the nearest known one or with all of them."""
    names = sorted(known)
    close = get_close_matches(word.lower(), names, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(names)}"
