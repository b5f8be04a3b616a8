"""MATLAB's values in Python, and how they are joined and copied.

A matrix is a 2-D array of floats or booleans, a cell array a 2-D array of objects, a row of
characters a str, and a struct a dict.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ciflow.adapters.matpower.limits import OBJECT_COST, Budget, check_nesting
from ciflow.errors import CaseError

Array: TypeAlias = NDArray[Any]
Value: TypeAlias = Array | str | dict[str, Any]


@dataclass(frozen=True)
class Unknown:
    """Stands in a variable or field whose value could not be worked out, and says why."""

    position: int
    cause: str


def scalar(number: float) -> Array:
    """A 1x1 matrix."""
    return np.array([[number]], dtype=np.float64)


def cell_column(items: Sequence[Any]) -> Array:
    """A cell array with one item in each row."""
    return np.fromiter(items, dtype=object, count=len(items)).reshape(-1, 1)


def is_cell(value: object) -> bool:
    """Whether `value` is a cell array."""
    return isinstance(value, np.ndarray) and value.dtype == object


def describe(value: Value) -> str:
    """Name the kind and shape of a value for a message."""
    if isinstance(value, np.ndarray):
        return f"a {len(value)}x{value.shape[1]} {'cell array' if is_cell(value) else 'matrix'}"
    return "text" if isinstance(value, str) else "a struct"


def as_matrix(value: Value) -> Array:
    """Return `value`, which must hold numbers or booleans."""
    if not isinstance(value, np.ndarray) or is_cell(value):
        raise CaseError(f"expected numbers, found {describe(value)}")
    return value


def as_floats(value: Value) -> Array:
    """Return a matrix with booleans turned into 0 and 1."""
    return as_matrix(value).astype(np.float64, copy=False)


def as_booleans(value: Value) -> Array:
    """Return where a matrix is not zero."""
    matrix = as_matrix(value)
    if np.isnan(matrix).any():
        raise CaseError("NaN is neither true nor false")
    return matrix.astype(bool)


def as_number(value: Value) -> float:
    """Return the only element of a matrix."""
    matrix = as_matrix(value)
    if matrix.size != 1:
        raise CaseError(f"expected one number, found {describe(value)}")
    return float(matrix[0, 0])


def concatenate(parts: Sequence[Value], axis: int, budget: Budget) -> Value:
    """Join values below each other (axis 0) or side by side (axis 1). Empty ones drop out."""
    if len(parts) == 1:
        return parts[0]
    texts = [part for part in parts if isinstance(part, str)]
    if texts and len(texts) == len(parts):
        if axis == 0:
            return cell_column([text.rstrip() for text in texts])
        budget.allocate(1, sum(map(len, texts)))
        return "".join(texts)
    arrays = _of_one_kind(parts)
    arrays = [array for array in arrays if array.size] or arrays[:1] or [np.empty((0, 0))]
    across = arrays[0].shape[1 - axis]
    for array in arrays:
        if array.shape[1 - axis] != across:
            raise CaseError(f"cannot join {describe(arrays[0])} and {describe(array)}")
    budget.allocate(across, sum(array.shape[axis] for array in arrays))
    return np.concatenate(arrays, axis=axis)


def _of_one_kind(parts: Sequence[Value]) -> list[Array]:
    if not any(map(is_cell, parts)):
        return [as_matrix(part) for part in parts]
    return [
        part
        if isinstance(part, np.ndarray) and (is_cell(part) or not part.size)
        else cell_column([part])
        for part in parts
    ]


def copy_value(value: Value, budget: Budget, depth: int = 0) -> Value:
    """Copy to the bottom. Each variable owns its data, which can then be changed in place."""
    check_nesting(depth)
    if isinstance(value, str | Unknown):
        return value
    if isinstance(value, dict):
        budget.spend(OBJECT_COST * (len(value) + 1))
        return {name: copy_value(field, budget, depth + 1) for name, field in value.items()}
    if is_cell(value):
        budget.spend(OBJECT_COST * (value.size + 1))
        items = [copy_value(item, budget, depth + 1) for item in value.flat]
        return cell_column(items).reshape(value.shape)
    budget.allocate(*value.shape)
    return value.copy()
