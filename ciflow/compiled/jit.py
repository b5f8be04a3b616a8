"""The one set of options that every kernel is compiled with, and how Python calls one."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.extending import register_jitable

from ciflow.compiled.checks import check_signature
from ciflow.compiled.clock import paused
from ciflow.compiled.store import Store

Function = TypeVar("Function", bound=Callable[..., Any])

# The no-NaN and no-Inf flags stay off: divergence and bad pivots are detected through both.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "arcp", "nsz"},
    "no_cfunc_wrapper": True,
}
KERNELS: list["Kernel"] = []


def _writable(kind: Any) -> Any:
    if isinstance(kind, types.Array):
        return kind.copy(readonly=False)
    if isinstance(kind, types.BaseTuple):
        members = [_writable(member) for member in kind]
        return types.BaseTuple.from_types(members, getattr(kind, "instance_class", None))
    return kind


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """Read-only and writable arrays share their code: pandas gives either, by its version."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, locals={}, targetoptions={**options, "nopython": True})
        self._cache = Store(function)
        self._dispatched: set[tuple[int, ...]] = set()
        self.called_with: list[tuple[Any, ...]] = []  # The types that Python has asked for.

    def entry_for(self, kinds: tuple[Any, ...]) -> Any:
        """The code for arguments of these types, loaded or compiled."""
        with paused, global_compiler_lock:
            entry = self.compile(kinds)
            try:
                check_signature(self.py_func, self.overloads[kinds].signature)
            except TypeError:  # The next such call must not pass either.
                self._reset_overloads()
                self._dispatched.clear()
                raise
            self.called_with.append(kinds)
        return entry

    def stored_file(self, kinds: tuple[Any, ...]) -> Path | None:
        return next((file for file, _ in self._cache.find(kinds, self.targetctx)), None)

    def _compile_for_args(self, *arguments: Any) -> Any:
        """numba calls this for the first call with each set of argument types."""
        given = [self.typeof_pyval(argument) for argument in arguments]
        entry = self.entry_for(tuple(map(_writable, given)))
        with global_compiler_lock:
            self._insert([kind._code for kind in given], entry, False)
        return entry

    def _insert(self, type_codes: list[int], entry: Any, is_python: bool) -> None:
        """A second entry for the same types would make the call ambiguous."""
        if tuple(type_codes) not in self._dispatched:
            self._dispatched.add(tuple(type_codes))
            super()._insert(type_codes, entry, is_python)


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
    compiled = Kernel(function, options)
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
