"""The `kernel` decorator: Numba compilation that is quick, with a cache that follows imports.

Plain `njit` falls short in two ways. Its disk cache is not refreshed when a called function in
another module changes. And it makes machine code and a Python wrapper for every function, even one
that only other compiled functions call, which doubles the time to compile.

Mending these needs Numba's private attributes, and only this module uses them. Each is looked up
before use, so a Numba release that renames one makes kernels slower or uncached, but never wrong.
"""

import gc
import hashlib
import sys
import warnings
from collections.abc import Callable
from functools import cache, cached_property, partial, reduce, update_wrapper
from numbers import Number
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

from llvmlite import binding as llvm
from numba import njit, types
from numba.core.compiler import Compiler
from numba.extending import typeof_impl

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    # Sums may be reordered, so that loops vectorise. NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,
}
_LLVM_WITH_HOISTING = range(20, 23)
"""The versions known to have the option. LLVM ends the process on one that it does not know."""


def kernel(function: Function) -> Function:
    """Compiles a function that allocates no array, and caches the result on disk.

    Python may call it, and so may other kernels, into which it is then inlined.
    """
    compiled = _jit(function, cache=True, pipeline_class=_Compiler)
    if compiled is function:  # NUMBA_DISABLE_JIT is set.
        return function
    index = _nested_attribute(compiled, "_cache", "_cache_file")
    if hasattr(index, "_source_stamp"):
        index._source_stamp = _source_digest(function.__module__)
    else:
        _warn_of_no_cache()
        compiled = _jit(function, pipeline_class=_Compiler)
    return cast(Function, update_wrapper(_Kernel(compiled), function))


def _jit(function: Callable[..., Any], **options: Any) -> Any:
    return njit(**_OPTIONS, **_no_refcount_option(), **options)(function)


class _Kernel(partial[Any]):
    """Passes a call from Python to the cached code. Other kernels see `inlined` in its place."""

    @property
    def py_func(self) -> Callable[..., Any]:
        return vars(self)["__wrapped__"]

    @cached_property
    def inlined(self) -> Any:
        compiled = _jit(
            self.py_func, no_cpython_wrapper=True, forceinline=True, pipeline_class=_InlinedCompiler
        )
        if template := getattr(compiled, "get_call_template", None):
            # Numba would compile once more for each constant that a caller passes.
            compiled.get_call_template = lambda args, keywords: template(
                tuple(map(types.unliteral, args)), keywords
            )
        return compiled


@typeof_impl.register(_Kernel)
def _type_of_kernel(value: _Kernel, _context: Any) -> Any:
    return types.Dispatcher(value.inlined)


class _Compiler(Compiler):
    """Compiles a kernel that Python calls."""

    def compile_extra(self, func: Any) -> Any:
        collecting = gc.isenabled()
        gc.disable()  # It would take a tenth of the time.
        _hoist_overlap_checks(False)
        try:
            return super().compile_extra(func)
        finally:
            _hoist_overlap_checks(True)
            if collecting:
                gc.enable()


def _hoist_overlap_checks(hoist: bool) -> None:
    """Sets whether LLVM tests for overlapping arrays once for a whole nest of loops.

    It does by default. Rows of one array then seem to overlap, and their loops run without vectors.
    """
    if llvm.llvm_version_info[0] in _LLVM_WITH_HOISTING:
        llvm.set_option("streampsd", f"-hoist-runtime-checks={str(hoist).lower()}")


class _InlinedCompiler(Compiler):
    """Stops at LLVM's intermediate code. The caller inlines that, and optimises it in place."""

    def compile_extra(self, func: Any) -> Any:
        library = self.state.targetctx.codegen().create_library(func.__qualname__)
        if module := getattr(library, "_final_module", None):
            library._optimize_final_module = partial(_keep_for_inlining_only, module)
        self.state.library = library
        return super().compile_extra(func)


def _keep_for_inlining_only(module: Any) -> None:
    for function in module.functions:
        if not function.is_declaration and function.linkage.name == "external":
            function.linkage = "available_externally"


@cache
def _no_refcount_option() -> dict[str, Any]:
    """The Numba option that turns off reference counting of arrays, if this version has it.

    Reference counting would double the cost of short kernels.
    """
    known = _nested_attribute(njit(lambda: None), "targetdescr", "options")
    return {"_nrt": False} if hasattr(known, "_nrt") else {}


def _nested_attribute(root: Any, *names: str) -> Any:
    """Follows a chain of attributes, and gives None if one is missing."""
    return reduce(lambda owner, name: getattr(owner, name, None), names, root)


@cache
def _warn_of_no_cache() -> None:
    warnings.warn(
        "streampsd cannot cache its compiled code with this version of Numba, so it compiles at "
        "each start; install the version in its constraints.txt",
        RuntimeWarning,
        stacklevel=1,
    )


@cache
def _source_digest(name: str) -> bytes:
    """A hash of a module's source, and of all that it imports from its own package."""
    module, package = sys.modules[name], name.partition(".")[0]
    origins = {
        value.__name__ if isinstance(value, ModuleType) else str(getattr(value, "__module__", ""))
        for value in vars(module).values()
    }
    digest = hashlib.sha256(Path(str(module.__file__)).read_bytes())
    # An imported constant is compiled in too, and does not say which module it came from.
    digest.update(repr([value for value in vars(module).values() if _is_constant(value)]).encode())
    for origin in sorted(origins - {name}):
        if origin.startswith(f"{package}."):
            digest.update(_source_digest(origin))
    return digest.digest()


def _is_constant(value: Any) -> bool:
    return isinstance(value, Number) or (isinstance(value, tuple) and all(map(_is_constant, value)))
