"""The units of a spectrum, in words."""

_UNNAMED = "input units"


def psd_unit(unit: str) -> str:
    return f"({unit or _UNNAMED})^2/Hz"


def asd_unit(unit: str, root: str = "sqrt(Hz)") -> str:
    """A unit that is itself a ratio goes in brackets."""
    return f"({unit})/{root}" if "/" in unit else f"{unit or _UNNAMED}/{root}"
