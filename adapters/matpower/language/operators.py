"""MATLAB's operators on real matrices."""

import math
import sys
from collections.abc import Callable

import numpy as np

from ciflow.adapters.matpower.limits import Budget
from ciflow.adapters.matpower.values import (
    Array,
    Value,
    as_booleans,
    as_floats,
    as_number,
    describe,
)
from ciflow.errors import CaseError


def check_real(name: str, result: Array, *arguments: Array) -> Array:
    """Refuse a result that MATLAB would make complex, and NumPy makes NaN."""
    undefined = np.isnan(result)
    for argument in arguments:
        undefined &= ~np.isnan(argument)
    if undefined.any():
        raise CaseError(f"{name} gives a complex number here")
    return result


_ELEMENTWISE: dict[str, Callable[[Array, Array], Array]] = {
    "+": np.add,
    "-": np.subtract,
    ".*": np.multiply,
    "./": np.divide,
    ".^": lambda base, exponent: check_real("the power", base**exponent, base, exponent),
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "~=": np.not_equal,
    "!=": np.not_equal,
    "&": lambda left, right: as_booleans(left) & as_booleans(right),
    "|": lambda left, right: as_booleans(left) | as_booleans(right),
}


def apply_prefix(operator: str, operand: Value, budget: Budget) -> Array:
    """Apply a sign or a negation."""
    matrix = as_floats(operand)
    budget.allocate(*matrix.shape)
    if operator in ("~", "!"):
        return ~as_booleans(matrix)
    return -matrix if operator == "-" else matrix


def apply_operator(operator: str, left: Value, others: list[Value], budget: Budget) -> Array:
    """Apply a transpose (no other operand), a binary operator, or a range (one or two)."""
    if not others:
        if not isinstance(left, np.ndarray):
            raise CaseError(f"cannot transpose {describe(left)}")
        return left.T
    if operator == ":":
        step = as_number(others[0]) if len(others) == 2 else 1.0
        return _range(as_number(left), step, as_number(others[-1]), budget)
    a, b = as_floats(left), as_floats(others[0])
    if operator == "*" and a.size != 1 and b.size != 1:
        return _product(a, b, budget)
    if operator in ("/", "^") and (b.size != 1 or (operator == "^" and a.size != 1)):
        raise CaseError(f"matrix '{operator}' is not supported; '.{operator}' works by element")
    return broadcast(_ELEMENTWISE.get(operator) or _ELEMENTWISE["." + operator], a, b, budget)


def broadcast(
    function: Callable[[Array, Array], Array], left: Array, right: Array, budget: Budget
) -> Array:
    """Apply `function` element by element, repeating a single row or column as needed."""
    try:
        shape = np.broadcast_shapes(left.shape, right.shape)
    except ValueError:
        raise CaseError(f"the sizes of {describe(left)} and {describe(right)} differ") from None
    budget.allocate(*shape)
    return function(left, right)


def _product(left: Array, right: Array, budget: Budget) -> Array:
    if left.shape[1] != len(right):
        raise CaseError(f"cannot multiply {describe(left)} by {describe(right)}")
    budget.allocate(len(left), right.shape[1])
    budget.spend(left.size * right.shape[1])
    product: Array = left @ right
    return product


def _range(start: float, step: float, stop: float, budget: Budget) -> Array:
    if step == 0 or (stop < start if step > 0 else stop > start):
        return np.empty((1, 0))
    # The slack keeps the last element of 0:0.1:0.3, which rounding would lose.
    slack = 2 * sys.float_info.epsilon * max(abs(start), abs(stop))
    steps = (stop - start) / step + min(slack / abs(step), 0.5)
    if not (math.isfinite(steps) and math.isfinite(step)):
        raise CaseError("a range must be finite")
    count = math.floor(steps) + 1
    budget.allocate(1, count)
    numbers: Array = np.clip(start + step * np.arange(count), min(start, stop), max(start, stop))
    return numbers.reshape(1, -1)
