"""The `eval_function`s that are known to see no more of a step than the values they are given."""

from functools import partial
from numbers import Number

import numpy as np

_REDUCTIONS = "max min sum prod mean median std var argmax argmin percentile quantile"
_KNOWN = (
    *(max, min, sum, len, any, all),
    *(np.amax, np.amin, np.ptp, np.average, np.count_nonzero, np.any, np.all, np.linalg.norm),
    *(getattr(np, prefix + name) for name in _REDUCTIONS.split() for prefix in ("", "nan")),
)


def is_known_reduction(function: object) -> bool:
    """Whether it is one of Python's or numpy's, with at most numbers and words bound to it."""
    if type(function) is partial:
        bound = (*function.args, *function.keywords.values())
        is_plain = all(isinstance(each, Number | str) for each in bound)
        return is_plain and is_known_reduction(function.func)
    return any(function is known for known in _KNOWN)
