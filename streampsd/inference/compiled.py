"""The decorator for kernels that call kernels of other modules."""

import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

from numba import njit

from streampsd.inference.whittle import VECTOR_MATH

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "cache": True,
    "fastmath": VECTOR_MATH,
    "error_model": "numpy",
    "nogil": True,
    "_nrt": False,
}


def kernel(function: Function) -> Function:
    """Compiles a function that allocates no array, and caches the result on disk.

    Counting references to arrays is off, since it would double the cost of short kernels.
    """
    compiled: Any = njit(**_OPTIONS)(function)
    # Numba watches only the function's own file, so an upgrade could leave old callees in use.
    # With NUMBA_DISABLE_JIT there is no cache.
    if compiled is not function:
        compiled._cache._cache_file._source_stamp = _source_digest(function.__module__)
    return compiled


@cache
def _source_digest(name: str) -> bytes:
    """Of a module, and of all that it imports from its own package."""
    module, package = sys.modules[name], name.partition(".")[0]
    origins = {
        value.__name__ if isinstance(value, ModuleType) else str(getattr(value, "__module__", ""))
        for value in vars(module).values()
    }
    digest = hashlib.sha256(Path(str(module.__file__)).read_bytes())
    for origin in sorted(origins - {name}):
        if origin.startswith(f"{package}."):
            digest.update(_source_digest(origin))
    return digest.digest()
