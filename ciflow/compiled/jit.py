"""The one set of options that every kernel is compiled with, and the cache of their code."""

import gc
from collections.abc import Callable
from functools import cache
from hashlib import sha256
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, NullCache
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.extending import register_jitable

from ciflow.compiled.clock import paused, tell_of_compiling

Function = TypeVar("Function", bound=Callable[..., Any])

# The no-NaN and no-Inf flags stay off: divergence and bad pivots are detected through both.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "arcp", "nsz"},
    "no_cfunc_wrapper": True,
}
KERNELS: list[Any] = []


@cache
def _source_digest(package: str) -> str:
    """Of the engine, and of the package that a kernel outside it is in."""
    folders = Path(__file__).parent.parent, Path(import_module(package).__path__[0])
    files = [path for folder in folders for path in sorted(folder.rglob("*.py"))]
    return sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


class _Cache(FunctionCache):  # type: ignore[misc]
    def load_overload(self, signature: Any, context: Any) -> Any:
        """Skip loading numba's whole compiler, which takes longer than the rest of a start."""
        # Loading makes enough objects to set off a full collection, which takes longer than it.
        collects = gc.isenabled()
        gc.disable()
        try:
            rtsys.initialize(context)
            code = self._load_overload(signature, context)
        except (AttributeError, TypeError, OSError):
            code = super().load_overload(signature, context)
        finally:
            if collects:
                gc.enable()
        if code is None:
            tell_of_compiling()
        return code

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        """numba watches only a kernel's own file, and would keep stale code from the others."""
        parts = self._py_func.__module__.split(".")
        package = ".".join(parts[:3]) if parts[:2] == ["ciflow", "adapters"] else "ciflow.compiled"
        # As text, since an index that names a class which has gone could not be unpickled.
        return super()._index_key(str(signature), codegen), _source_digest(package)


class _Kernel(CPUDispatcher):  # type: ignore[misc]
    def _compile_for_args(self, *arguments: Any, **keywords: Any) -> Any:
        """numba calls this for the first call with each set of argument types."""
        with paused:
            return super()._compile_for_args(*arguments, **keywords)


class _NoCache(NullCache):  # type: ignore[misc]
    def load_overload(self, signature: Any, context: Any) -> None:
        tell_of_compiling()


def _refuse(*_: object) -> None:
    raise NotImplementedError(
        "NUMBA_DISABLE_JIT is set, and ciflow's kernels exist only as compiled code: unset it"
    )


def kernel(function: Function) -> Function:
    """Compile a function on its first call, and keep the machine code on disk."""
    if numba.config.DISABLE_JIT:
        return cast(Function, _refuse)
    compiled = _Kernel(function, locals={}, targetoptions={**_OPTIONS, "nopython": True})
    try:
        compiled._cache = _Cache(function)
    except RuntimeError:  # Neither the install nor the user's cache folder can be written.
        compiled._cache = _NoCache()
    KERNELS.append(compiled)
    return cast(Function, compiled)


def inlined(function: Function) -> Function:
    """Compile a function that only kernels call, into the kernels that call it."""
    options = {**_OPTIONS, "no_cpython_wrapper": True, "forceinline": True}
    return cast(Function, numba.njit(**options)(function))


def merged(function: Function) -> Function:
    """For a part of one kernel that calls others: on its own, it would compile them once more."""
    return cast(Function, numba.njit(**_OPTIONS, inline="always")(function))


def shared(function: Function) -> Function:
    """Let kernels call a function that stays plain Python for all other callers."""
    return cast(Function, register_jitable(**_OPTIONS, inline="always")(function))
