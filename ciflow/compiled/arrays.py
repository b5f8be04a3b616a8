"""Names for the array types, and the few array helpers that the whole engine uses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ciflow.compiled.jit import inlined

Bools = NDArray[np.bool_]
Complexes = NDArray[np.complex128]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bytes = NDArray[np.uint8]  # Kinds of bus, statuses and marks.
Sides = NDArray[np.int8]  # +1 or -1 at an upper or lower limit, else 0.
# Unsigned, so that numba compiles no check for negative indices into the inner loops.
Indices = NDArray[np.uint32]
# In a kernel, an integer of whichever width and sign is fastest.
Index = Any
Array = NDArray[Any]


def sum_at(index: Ints | Indices, values: Array, size: int) -> Array:
    """Sum real or complex values that share an index."""
    if values.dtype.kind != "c":
        return np.bincount(index, values, size).astype(np.float64, copy=False)
    total = np.zeros(size, np.complex128)
    np.add.at(total, index, values)
    return total


def sum_by_row(index: Ints, values: Array, size: int) -> Array:
    """`sum_at` for each row of `values`."""
    places = index + size * np.arange(len(values))[:, None]
    return sum_at(places.ravel(), values.ravel(), len(values) * size).reshape(len(values), size)


def ranges(starts: Array, ends: Array) -> tuple[Ints, Ints]:
    """All members of the ranges starts[k]:ends[k], and the k of each."""
    counts = (ends - starts).astype(np.int64)
    owner = np.repeat(np.arange(len(starts)), counts)
    return np.arange(len(owner)) + (starts - np.cumsum(counts) + counts)[owner], owner


def frozen(array: Array) -> Array:
    """Make an array read-only, and return it."""
    array.setflags(write=False)
    return array


def filled(shape: int | tuple[int, ...], value: complex, dtype: Any = np.float64) -> Array:
    """Like np.full, in a third of its time for small arrays."""
    array = np.empty(shape, dtype)
    array.fill(value)
    return array


@inlined
def copy_into(target: Array, source: Array) -> None:
    """numba's own `target[:] = source` is slow to compile, and slower to run."""
    for i in range(len(source)):
        target[i] = source[i]
