"""Programs import these names from here too. They live in `streampsd.core.rows`."""

from streampsd.core.rows import QUANTILES, Flag, Result, Row

__all__ = ["QUANTILES", "Flag", "Result", "Row"]
