"""Programs import these names from here too. They live in `streampsd.core.errors`."""

from streampsd.core.errors import ConvergenceWarning, InputError, StreampsdError

__all__ = ["ConvergenceWarning", "InputError", "StreampsdError"]
