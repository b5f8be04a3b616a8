"""Falling back from a batch to pandapower's loop, for the whole run or for single rows."""

import logging
from collections.abc import Callable, Iterator
from functools import partialmethod
from types import FunctionType

import numpy as np

from ciflow.compiled.arrays import Bools

logger = logging.getLogger("ciflow")


class NoBatch(Exception):
    """Says what keeps a loop from being solved as a batch."""


def is_unmodified(found: object, *kinds: type) -> bool:
    """Whether it is exactly of one of these pandapower classes, with no method replaced."""
    if type(found) not in kinds or any(map(callable, vars(found).values())):
        return False
    bases = (base for base in type(found).__mro__ if base.__module__.startswith("pandapower."))
    return not any(_is_foreign(each) for base in bases for each in vars(base).values())


def _is_foreign(attribute: object) -> bool:
    """Whether this attribute of a class is code from outside pandapower."""
    if type(attribute) is FunctionType:  # functools.wraps copies __module__, but not the globals.
        return not attribute.__globals__.get("__name__", "").startswith("pandapower.")
    if isinstance(attribute, staticmethod | classmethod):
        return _is_foreign(attribute.__func__)
    if isinstance(attribute, property):
        return _is_foreign(attribute.fget) or _is_foreign(attribute.fset)
    return callable(attribute) or isinstance(attribute, partialmethod)


def describe(controller: object) -> str:
    return f"controller {getattr(controller, 'index', '?')} ({type(controller).__name__})"


def save_or_fall_back(is_decided: Bools, save: Callable[[slice], int]) -> Iterator[int]:
    """In order, `save` each run of decided rows, and yield every other row for pandapower to solve.

    `save` returns how many of its rows it has saved. The row at which it stops is yielded too.
    """
    at, count = 0, len(is_decided)
    for stop in (*np.flatnonzero(~is_decided).tolist(), count):
        while at <= stop:
            if at < stop:
                at += save(slice(at, stop))
            if at < count:
                yield at
            at += 1
