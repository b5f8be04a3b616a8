"""What may go into a kernel, and what may come out. A kernel itself checks no index.

An array's annotation gives its dtype. In a record it also names the axes, which must have one
length throughout the record and the records in it:

    voltage: Annotated[Complexes, "node"]
    indptr: Annotated[Indices, "node+1"]
    zip_load: Annotated[Complexes, "node? 2"]  # It may have no rows.
    log: Annotated[Floats, "_"]  # Any length.
"""

from collections.abc import Iterator, Sequence
from typing import Annotated, Any, NamedTuple, get_args, get_origin, get_type_hints

import numpy as np
from numba import types
from numba.np.numpy_support import as_dtype, from_dtype
from numpy.typing import NDArray

_SCALARS = np.bool_, np.int8, np.uint8, np.uint32, np.int64, np.float64, np.complex128
_DTYPES = {NDArray[scalar]: np.dtype(scalar) for scalar in _SCALARS}  # type: ignore[valid-type]
_NUMBERS = {int: types.int64, float: types.float64, bool: types.boolean}


class ArrayField(NamedTuple):
    """`path` leads to it from the outermost record, as "pattern.indptr"."""

    path: str
    dtype: np.dtype[Any]
    axes: list[str]


def array_fields(record: type, prefix: str = "") -> Iterator[ArrayField]:
    for name, hint in get_type_hints(record, include_extras=True).items():
        if hasattr(hint, "_fields"):
            yield from array_fields(hint, f"{prefix}{name}.")
        elif get_origin(hint) is Annotated:
            array, axes = get_args(hint)
            yield ArrayField(path=prefix + name, dtype=_DTYPES[array], axes=axes.split())
        elif hint not in _NUMBERS:
            raise TypeError(f"{record.__name__}.{name} names no dtype and axes")


def record_type(record: type) -> Any:
    """numba's type for it, from its annotations alone, and so the same in every process."""
    members = []
    for hint in get_type_hints(record, include_extras=True).values():
        if hasattr(hint, "_fields"):
            members.append(record_type(hint))
        elif get_origin(hint) is Annotated:
            array, axes = get_args(hint)
            dtype: Any = _DTYPES[array]
            members.append(types.Array(from_dtype(dtype), len(axes.split()), "C"))
        else:
            members.append(_NUMBERS[hint])
    return types.BaseTuple.from_types(members, record)


def check_arrays(record: Any, fields: Sequence[ArrayField], arrays: Sequence[Any]) -> None:
    lengths: dict[str, int] = {}
    for field, array in zip(fields, arrays, strict=True):
        place = f"{type(record).__name__}.{field.path}"
        if array.dtype != field.dtype:
            raise TypeError(f"{place} is of {array.dtype}, not {field.dtype}")
        pairs = zip(field.axes, array.shape, strict=False)
        if array.ndim != len(field.axes) or not all(_fits(*pair, lengths) for pair in pairs):
            raise TypeError(f"{place} has shape {array.shape}, not {field.axes} with {lengths}")


def _fits(axis: str, length: int, lengths: dict[str, int]) -> bool:
    if axis == "_" or (axis.endswith("?") and not length):
        return True
    name, _, more = axis.removesuffix("?").partition("+")
    if name.isdecimal():
        return length == int(name)
    length -= int(more or 0)
    return lengths.setdefault(name, length) == length


def require_shape(name: str, array: NDArray[Any], shape: tuple[int, ...]) -> None:
    """For an array that goes into a kernel beside a record, or beside another array."""
    if array.shape != shape:
        raise TypeError(f"{name} has shape {array.shape}, not {shape}")


def check_signature(function: Any, signature: Any) -> None:
    """Asked once for each set of types that Python calls a kernel with."""
    names = function.__code__.co_varnames
    for name, kind in zip(names, signature.args, strict=False):
        wanted = _DTYPES.get(function.__annotations__.get(name))
        if wanted and not (isinstance(kind, types.Array) and as_dtype(kind.dtype) == wanted):
            raise TypeError(f"{function.__name__} takes {name} as {wanted}, not as {kind}")
    # numba runs Python to return an array. In a tuple, Ctrl-C there becomes a SystemError.
    returned = signature.return_type
    if isinstance(returned, types.BaseTuple) and any(isinstance(x, types.Array) for x in returned):
        raise TypeError(f"{function.__name__} returns arrays in a tuple; let it fill them instead")
