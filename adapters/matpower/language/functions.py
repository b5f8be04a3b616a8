"""The MATLAB functions that a case file may call."""

import math
import sys
from collections.abc import Callable
from functools import partial

import numpy as np

from ciflow.adapters.matpower.language.indexing import nonzero
from ciflow.adapters.matpower.language.operators import broadcast, check_real
from ciflow.adapters.matpower.language.statements import RESAVE_HINT
from ciflow.adapters.matpower.limits import Budget
from ciflow.adapters.matpower.values import (
    Array,
    Value,
    as_floats,
    as_matrix,
    as_number,
    describe,
    is_cell,
    scalar,
)
from ciflow.errors import CaseError

NON_FINITE = {"Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan}
_FILLS = NON_FINITE | {"zeros": 0.0, "ones": 1.0, "pi": math.pi, "true": True, "false": False}
_MAY_TURN_COMPLEX = ("sqrt", "log", "log10", "asin", "acos")
_ELEMENTWISE: dict[str, Callable[[Array], Array]] = {
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "floor": np.floor,
    "ceil": np.ceil,
    # Halves go away from zero, where NumPy takes them to the even neighbour.
    "round": lambda x: np.trunc(x) + np.sign(x) * (np.abs(x - np.trunc(x)) >= 0.5),
    "isinf": np.isinf,
    "isnan": np.isnan,
}


def call(name: str, arguments: list[Value], budget: Budget) -> Value:
    """Call the function `name`."""
    if name not in _FUNCTIONS:
        raise CaseError(
            f"'{name}' is neither a variable nor a supported function: define it, or {RESAVE_HINT}"
        )
    function, counts = _FUNCTIONS[name]
    if len(arguments) not in counts:
        raise CaseError(f"{name} with {len(arguments)} arguments is not supported")
    budget.spend(sum(argument.size for argument in arguments if isinstance(argument, np.ndarray)))
    return function(budget, *arguments)


def _elementwise(name: str, _: Budget, value: Value) -> Array:
    matrix = as_floats(value)
    result = _ELEMENTWISE[name](matrix)
    return check_real(name, result, matrix) if name in _MAY_TURN_COMPLEX else result


def _count(value: Value) -> int:
    number = as_number(value)
    if not number.is_integer():
        raise CaseError(f"expected a whole number, found {number}")
    return max(int(number), 0)


def _filled(fill: float, budget: Budget, *sizes: Value) -> Array:
    if len(sizes) == 1 and as_matrix(sizes[0]).shape == (1, 2):
        sizes = tuple(np.hsplit(as_matrix(sizes[0]), 2))
    shape = (_count(sizes[0]), _count(sizes[-1])) if sizes else (1, 1)
    budget.allocate(*shape)
    return np.full(shape, fill)


def _shape(value: Value) -> tuple[int, ...]:
    if isinstance(value, np.ndarray):
        return value.shape
    return (min(len(value), 1), len(value)) if isinstance(value, str) else (1, 1)


def _size(_: Budget, value: Value, dimension: Value | None = None) -> Array:
    if dimension is None:
        return np.array([_shape(value)], dtype=np.float64)
    if _count(dimension) not in (1, 2):
        raise CaseError("the dimension must be 1 or 2")
    return scalar(_shape(value)[_count(dimension) - 1])


def _reduce(function: np.ufunc, budget: Budget, value: Value, other: Value | None = None) -> Array:
    matrix = as_floats(value)
    if other is not None:
        return broadcast(function, matrix, as_floats(other), budget)
    if len(matrix) == 1 or matrix.shape == (0, 0):
        matrix = matrix.reshape(-1, 1)
    if not len(matrix) and function.identity is None:
        return np.empty((0, 0))
    budget.allocate(1, matrix.shape[1])
    reduced: Array = function.reduce(matrix, axis=0, keepdims=True)
    return reduced


def _char(_: Budget, value: Value) -> str:
    code = _count(value)
    if code > sys.maxunicode:
        raise CaseError(f"there is no character {code}")
    return chr(code)


def _struct(_: Budget, *arguments: Value) -> Value:
    fields = {}
    for name, value in zip(arguments[::2], arguments[1::2], strict=True):
        if not isinstance(name, str):
            raise CaseError(f"expected a field name, found {describe(name)}")
        if isinstance(value, np.ndarray) and is_cell(value):
            if value.size != 1:
                raise CaseError("arrays of structs are not supported")
            value = value[0, 0]
        fields[name] = value
    return fields


def _sparse(budget: Budget, *arguments: Value) -> Array:
    """What savecase writes for user constraints. The result is dense."""
    matrix = _filled(0.0, budget, *arguments[-2:])
    if len(arguments) == 5:
        rows, columns, entries = (as_floats(part).ravel(order="F") for part in arguments[:3])
        try:
            at = (rows.astype(np.intp) - 1, columns.astype(np.intp) - 1)
            np.add.at(matrix.reshape(-1), np.ravel_multi_index(at, matrix.shape), entries)
        except ValueError:
            raise CaseError(f"the entries of sparse do not fit {describe(matrix)}") from None
    return matrix


# Each function with the numbers of arguments that it takes.
_FUNCTIONS: dict[str, tuple[Callable[..., Value], tuple[int, ...] | range]] = {
    **{name: (partial(_elementwise, name), (1,)) for name in _ELEMENTWISE},
    **{name: (partial(_filled, fill), (0, 1, 2)) for name, fill in _FILLS.items()},
    "size": (_size, (1, 2)),
    "numel": (lambda _, value: scalar(math.prod(_shape(value))), (1,)),
    "length": (lambda _, value: scalar(min(_shape(value)) and max(_shape(value))), (1,)),
    "isempty": (lambda _, value: np.array([[0 in _shape(value)]]), (1,)),
    "find": (lambda _, value: nonzero(as_matrix(value)) + 1.0, (1,)),
    "sum": (partial(_reduce, np.add), (1,)),
    "min": (partial(_reduce, np.fmin), (1, 2)),
    "max": (partial(_reduce, np.fmax), (1, 2)),
    "char": (_char, (1,)),
    "struct": (_struct, range(0, sys.maxsize, 2)),
    "sparse": (_sparse, (2, 5)),
}
