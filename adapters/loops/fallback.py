"""Falling back from a batch to pandapower's loop, for the whole run or for single rows."""

import logging
from collections.abc import Callable, Iterator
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
    methods = (each for each in vars(type(found)).values() if type(each) is FunctionType)
    return all(method.__module__.startswith("pandapower.") for method in methods)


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
