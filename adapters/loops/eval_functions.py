"""Whether a writer's `eval_function` can see more of a step than the values that it is given."""

from collections.abc import Iterator
from functools import partial
from numbers import Number
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_LIBRARIES = "builtins", "math", "numpy", "operator", "_operator", "scipy", "statistics"


def cannot_reach_the_net(found: Any, seen: set[int] | None = None) -> bool:
    """True only if all that it refers to is plain data, or of a numerical library."""
    seen = set() if seen is None else seen
    if id(found) in seen or found is None or isinstance(found, Number | str | range):
        return True
    seen.add(id(found))
    if isinstance(found, np.ndarray):
        return bool(found.dtype != object)
    if isinstance(found, ModuleType):
        return _is_of_a_library(found.__name__)
    if isinstance(found, BuiltinFunctionType):
        return cannot_reach_the_net(found.__self__, seen)
    if type(found) is partial:
        members = [found.func, found.args, found.keywords]
    elif type(found) in (list, tuple, set, dict):
        members = list(found.values() if type(found) is dict else found)
    elif isinstance(found, np.ufunc) or _is_of_a_library(getattr(found, "__module__", None)):
        return callable(found) and not isinstance(found, np.vectorize)
    elif type(found) is FunctionType:
        members = _referred_to(found)
    else:
        return False
    return all(cannot_reach_the_net(member, seen) for member in members)


def _is_of_a_library(module: str | None) -> bool:
    return module is not None and module.partition(".")[0] in _LIBRARIES


def _referred_to(function: FunctionType) -> list[Any]:
    names = set(_names(function.__code__)) & function.__globals__.keys()
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    defaults = [function.__defaults__, function.__kwdefaults__]
    return [function.__globals__[name] for name in names] + enclosed + defaults


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)
