"""The one set of options that every kernel is compiled with, and the cache of their code."""

import gc
import re
import sys
from collections.abc import Callable
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, NullCache
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.extending import register_jitable

from ciflow.compiled.checks import check_signature
from ciflow.compiled.clock import paused, tell_of_compiling

Function = TypeVar("Function", bound=Callable[..., Any])

# The no-NaN and no-Inf flags stay off: divergence and bad pivots are detected through both.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "arcp", "nsz"},
    "no_cfunc_wrapper": True,
}
KERNELS: list[Any] = []
_IMPORT = re.compile(r"^from (ciflow\.\S+) import (\([^)]*|.*)", re.MULTILINE)


@cache
def _source(module: str) -> tuple[bytes, list[str]]:
    """A module's text, and what it imports of ciflow: modules, or names in them."""
    path = getattr(sys.modules.get(module), "__file__", None)
    text = Path(path).read_bytes() if path else b""
    imported = []
    for owner, names in _IMPORT.findall(text.decode()):
        imported += [owner, *(f"{owner}.{name}" for name in re.findall(r"\w+", names))]
    return text, imported


@cache
def _source_digest(module: str) -> str:
    """Of a kernel's file, and of all that it imports, directly or not."""
    reached = [module, "ciflow.compiled.ref"]
    for name in reached:
        found = dict.fromkeys(_source(name)[1])
        reached += [each for each in found if each in sys.modules and each not in reached]
    return sha256(b"".join(_source(name)[0] for name in sorted(reached))).hexdigest()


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
        source = _source_digest(self._py_func.__module__), bool(numba.config.BOUNDSCHECK)
        # As text, since an index that names a class which has gone could not be unpickled.
        return super()._index_key(str(signature), codegen), source


class _Kernel(CPUDispatcher):  # type: ignore[misc]
    def _compile_for_args(self, *arguments: Any, **keywords: Any) -> Any:
        """numba calls this for the first call with each set of argument types."""
        with paused:
            entry = super()._compile_for_args(*arguments, **keywords)
        code = next(code for code in self.overloads.values() if code.entry_point is entry)
        try:
            check_signature(self.py_func, code.signature)
        except TypeError:
            self._reset_overloads()  # Or the next such call would pass.
            raise
        return entry


class _NoCache(NullCache):  # type: ignore[misc]
    def load_overload(self, signature: Any, context: Any) -> None:
        tell_of_compiling()


def _refuse(*_: object) -> None:
    raise NotImplementedError(
        "NUMBA_DISABLE_JIT is set, and ciflow's kernels exist only as compiled code: unset it"
    )


def kernel(function: Function) -> Function:
    """Compile a function on its first call, and keep the machine code on disk."""
    return _compiled(function, _OPTIONS)


def borrowing(function: Function) -> Function:
    """A kernel that makes no array, and counts no references to the many that it is given."""
    return _compiled(function, _OPTIONS | {"_nrt": False})


def _compiled(function: Function, options: dict[str, Any]) -> Function:
    if numba.config.DISABLE_JIT:
        return cast(Function, _refuse)
    compiled = _Kernel(function, locals={}, targetoptions={**options, "nopython": True})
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
