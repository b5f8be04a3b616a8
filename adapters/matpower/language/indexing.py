"""MATLAB's subscripts: counted from 1, down the columns, and growing an array on assignment."""

from collections.abc import Sequence

import numpy as np

from ciflow.adapters.matpower.limits import MAX_ARRAY_ELEMENTS, Budget
from ciflow.adapters.matpower.values import Array, Value, as_matrix, describe, is_cell
from ciflow.errors import CaseError


def extents(array: Array, count: int) -> tuple[int, ...]:
    """What `end` means in each of `count` subscripts."""
    if count not in (1, 2):
        raise CaseError(f"expected one or two subscripts, found {count}")
    return array.shape if count == 2 else (array.size,)


def nonzero(matrix: Array) -> Array:
    """The offsets of the nonzero elements: a row for a row, otherwise a column."""
    offsets = np.flatnonzero(matrix.ravel(order="F"))
    if not offsets.size and matrix.shape in ((0, 0), (1, 1)):
        return offsets.reshape(0, 0)
    return offsets.reshape((1, -1) if len(matrix) == 1 else (-1, 1))


def select(array: Array, subscripts: Sequence[Value], budget: Budget) -> Array:
    """`array(subscripts)`."""
    offsets = _existing_offsets(array, subscripts, budget)
    if len(offsets) == 2:
        rows, columns = (offset.ravel(order="F") for offset in offsets)
        budget.allocate(rows.size, columns.size)
        block: Array = array[np.ix_(rows, columns)]
        return block
    (linear,) = offsets
    height = max(len(array), 1)
    picked: Array = array[linear % height, linear // height]
    is_vector = 1 in array.shape and array.size != 1
    if is_vector and 1 in linear.shape and not _is_colon(subscripts[0]):
        return picked.reshape((1, -1) if len(array) == 1 else (-1, 1))
    return picked


def assign(array: Array, subscripts: Sequence[Value], value: Value, budget: Budget) -> Array:
    """`array(subscripts) = value`, in place unless the array has to grow or change its type."""
    if not isinstance(value, np.ndarray) or (array.size and is_cell(array) != is_cell(value)):
        raise CaseError(f"cannot store {describe(value)} in {describe(array)}")
    if not array.size or (array.dtype == bool and value.dtype != bool):
        budget.allocate(*array.shape)
        array = array.astype(value.dtype)
    sizes = extents(array, len(subscripts))
    if array.shape == (0, 0) and len(sizes) == 2:
        # In a new array, a colon takes its length from the value.
        sizes = value.shape if all(map(_is_colon, subscripts)) else (value.size, value.size)
    offsets = [
        _offsets(subscript, size, budget).ravel(order="F")
        for subscript, size in zip(subscripts, sizes, strict=True)
    ]
    if len(offsets) == 1:
        return _assign_linear(array, offsets[0], value, budget)
    rows, columns = offsets
    shape = (rows.size, columns.size)
    budget.allocate(*shape)
    if value.size != 1:
        if [n for n in shape if n != 1] != [n for n in value.shape if n != 1]:
            raise CaseError(f"cannot store {describe(value)} in {shape[0]}x{shape[1]} places")
        value = value.reshape(shape)
    array = _grown(array, _reach(rows), _reach(columns), budget)
    array[np.ix_(rows, columns)] = value
    return array


def delete(array: Array, subscripts: Sequence[Value], budget: Budget) -> Array:
    """`array(subscripts) = []`."""
    offsets = [offset.ravel() for offset in _existing_offsets(array, subscripts, budget)]
    budget.allocate(*array.shape)
    if len(offsets) == 1 and 1 in array.shape:
        return np.delete(array, offsets[0], axis=1 if len(array) == 1 else 0)
    for axis in (0, 1):
        if len(offsets) == 2 and _is_colon(subscripts[1 - axis]):
            return np.delete(array, offsets[axis], axis=axis)
    raise CaseError("only whole rows or columns can be deleted: use ':' for the other subscript")


def _assign_linear(array: Array, offsets: Array, value: Array, budget: Budget) -> Array:
    if value.size not in (1, offsets.size):
        raise CaseError(f"cannot store {describe(value)} in {offsets.size} places")
    if (reach := _reach(offsets)) > array.size:
        if len(array) <= 1:
            array = _grown(array, 1, reach, budget)
        elif array.shape[1] == 1:
            array = _grown(array, reach, 1, budget)
        else:
            raise CaseError(f"index {reach} is beyond {describe(array)}")
    height = max(len(array), 1)
    array[offsets % height, offsets // height] = value.ravel(order="F")
    return array


def _grown(array: Array, rows: int, columns: int, budget: Budget) -> Array:
    shape = (max(rows, len(array)), max(columns, array.shape[1]))
    if shape == array.shape:
        return array
    budget.allocate(*shape)
    grown = np.full(shape, "" if is_cell(array) else 0, dtype=array.dtype)
    grown[: len(array), : array.shape[1]] = array
    return grown


def _existing_offsets(array: Array, subscripts: Sequence[Value], budget: Budget) -> list[Array]:
    found = []
    for subscript, size in zip(subscripts, extents(array, len(subscripts)), strict=True):
        offsets = _offsets(subscript, size, budget)
        if _reach(offsets) > size:
            raise CaseError(f"index {_reach(offsets)} is beyond {describe(array)}")
        found.append(offsets)
    return found


def _offsets(subscript: Value, size: int, budget: Budget) -> Array:
    if _is_colon(subscript):
        budget.spend(size)
        return np.arange(size).reshape(-1, 1)
    index = as_matrix(subscript)
    budget.spend(index.size)
    if index.dtype == bool:
        return nonzero(index)
    valid = (index >= 1) & (index <= MAX_ARRAY_ELEMENTS) & (index == np.floor(index))
    if not valid.all():
        raise CaseError(
            f"index {index[~valid][0]:.15g} is not a whole number "
            f"from 1 to the limit of {MAX_ARRAY_ELEMENTS:,}"
        )
    return index.astype(np.intp) - 1


def _reach(offsets: Array) -> int:
    return int(offsets.max(initial=-1)) + 1


def _is_colon(subscript: Value) -> bool:
    return isinstance(subscript, str) and subscript == ":"
