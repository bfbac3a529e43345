"""The engines, by name. An engine is a prior on the PSD together with its MCMC sampler.

In the formulas of this package, S is the PSD, x is frequency scaled to [0, 1], and a cell is a
group of neighbouring frequency bins (see `inference.protocol.Ordinates`). Each engine's module is
imported when it is first used.
"""

from dataclasses import fields
from functools import cache, lru_cache
from importlib import import_module
from typing import Any, get_type_hints

import numpy as np
from pydantic import ConfigDict, TypeAdapter, ValidationError

from streampsd.core.errors import InputError, suggestion
from streampsd.inference.protocol import Engine

_ENGINES = {
    "logspline": "logspline.LogSpline",
    "bspline": "bspline.BSpline",
    "pspline": "pspline.PSpline",
    "bernstein": "bernstein.Bernstein",
    "smoothing-spline": "smoothing_spline.SmoothingSpline",
    "gp": "gp.GaussianProcess",
}
NAMES = tuple(_ENGINES)


def create(name: str, /, *, stream: bool = False, **options: Any) -> Engine:
    """Makes the named engine, with the defaults for a whole series or for a `stream`.

    An unknown name, or an unknown or bad option, raises InputError.
    """
    if name not in NAMES:
        raise InputError(f"unknown engine {name!r}; {suggestion(str(name), NAMES)}")
    checked = [(option, _check(name, option, value)) for option, value in options.items()]
    return _engine(name, stream, *checked)


@lru_cache
def _engine(name: str, stream: bool, *options: tuple[str, Any]) -> Engine:
    """It is cached because each step of a monitor asks for it."""
    kind = _load(name)
    return kind(**(kind.STREAM if stream else {}) | dict(options))


@cache
def _load(name: str) -> type[Engine]:
    module, _, kind = _ENGINES[name].rpartition(".")
    return getattr(import_module(f"{__name__}.{module}"), kind)


@cache
def _validators(name: str) -> dict[str, TypeAdapter[Any]]:
    kind = _load(name)
    hints = get_type_hints(kind, include_extras=True)
    rules = ConfigDict(strict=True, allow_inf_nan=False)
    return {field.name: TypeAdapter(hints[field.name], config=rules) for field in fields(kind)}


def _check(name: str, option: str, value: Any) -> Any:
    validators = _validators(name)
    if option not in validators:
        raise InputError(
            f"engine {name!r} has no option {option!r}; {suggestion(option, validators)}"
        )
    try:
        return validators[option].validate_python(_plain(value))
    except ValidationError as error:
        wanted = " or ".join(e["msg"].removeprefix("Input should be ") for e in error.errors())
        raise InputError(
            f"option {option!r} of engine {name!r} must be {wanted}, not {value!r}"
        ) from None


def _plain(value: Any) -> Any:
    """NumPy scalars count as numbers, and the lists of a settings file as tuples."""
    if isinstance(value, np.generic):
        return value.item()
    return tuple(value) if isinstance(value, list) else value
