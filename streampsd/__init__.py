"""Bayesian noise spectra and change points of a streaming sensor."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Loaded on first use, so that the command line answers without importing NumPy.
_HOMES = {
    "ConvergenceWarning": "streampsd.core.errors",
    "InputError": "streampsd.core.errors",
    "Monitor": "streampsd.monitor.stream",
    "estimate": "streampsd.series.estimate",
    "find_changes": "streampsd.series.changepoints.find",
    "publish": "streampsd.mqtt.publish",
    "read_psd": "streampsd.products.export",
}

__all__ = [
    "ConvergenceWarning",
    "InputError",
    "Monitor",
    "estimate",
    "find_changes",
    "publish",
    "read_psd",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'streampsd' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
