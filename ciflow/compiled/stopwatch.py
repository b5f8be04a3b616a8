"""The time, inside a kernel. Only Python has a clock on every system, so it is called back."""

import ctypes
from time import perf_counter
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ciflow.compiled.jit import inlined

_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_double)(perf_counter)
STOPWATCH = ctypes.cast(_CALLBACK, ctypes.c_void_p).value or 0


def _call(_: Any, address: Any) -> Any:
    def emit(__: Any, builder: Any, ___: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), []).as_pointer()
        return builder.call(builder.inttoptr(arguments[0], kind), [])

    return types.float64(address), emit


_called = intrinsic(_call)


@inlined
def read(stopwatch: int) -> float:
    """Seconds by STOPWATCH; with 0 in its place, no time is taken."""
    return float(_called(stopwatch)) if stopwatch else 0.0
