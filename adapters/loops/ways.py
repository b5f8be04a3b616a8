"""What tells the fast way of a loop from the slower ones."""

import logging
from types import FunctionType

logger = logging.getLogger("ciflow")


class NoBatch(Exception):
    """Says what keeps a loop from being solved as a batch."""


def is_stock(found: object, kind: type) -> bool:
    """Whether it is of this class of pandapower's, with no method replaced."""
    if type(found) is not kind or any(map(callable, vars(found).values())):
        return False
    methods = (each for each in vars(kind).values() if type(each) is FunctionType)
    return all(method.__module__.startswith("pandapower.") for method in methods)


def describe(controller: object) -> str:
    return f"controller {getattr(controller, 'index', '?')} ({type(controller).__name__})"
