"""What ciflow raises and warns."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np

_HELD: ContextVar[list[str] | None] = ContextVar("held warnings", default=None)


class CaseError(ValueError):
    """The input is wrong. The message names the element, or the file and line, and the cause."""


class NoSlack(CaseError):
    """Internal: nothing supplies the grid. A row of a study has a status for that."""


# Tracebacks then show the name that users catch.
NoSlack.__name__ = "CaseError"


class ControlError(CaseError):
    """Internal: this `control` cannot work on the grid as it is."""

    control: object = None

    def of(self, control: object) -> "ControlError":
        self.control = control
        return self


class CaseWarning(UserWarning):
    """The input was solved, but not all of it, or not in the way that its author may expect."""


def warn(message: str) -> None:
    """Issue a CaseWarning at the line of the user's program that led to it."""
    if (held := _HELD.get()) is not None:
        held.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("ciflow", "pandapower")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CaseWarning, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect this thread's CaseWarnings instead of issuing them, and drop numpy's.

    `warnings.catch_warnings` would change the filters of all threads, and can leave them changed.
    """
    messages: list[str] = []
    token = _HELD.set(messages)
    try:
        with np.errstate(all="ignore"):
            yield messages
    finally:
        _HELD.reset(token)


class Infeasible(Exception):
    """Internal: a control has found that no solution lies within its limits."""


@dataclass(frozen=True)
class Diagnosis:
    """Why a solve failed; `str()` of it is the explanation.

    `cause` is "overload", "data", "iterations", "start", "controls" or "unknown". `elements`
    are the guilty elements or places, as the text names them. `max_scale` is the share of the
    loading up to which an overloaded grid solves. `remedy` has keywords of `solve` with which,
    in place of the caller's own, a solve did succeed; it is empty if none was found.
    """

    cause: str
    text: str
    elements: tuple[str, ...] = ()
    max_scale: float | None = None
    mismatch_history: tuple[float, ...] = ()
    remedy: dict[str, Any] = field(default_factory=dict, hash=False)

    def __str__(self) -> str:
        return self.text


class ConvergenceError(RuntimeError):
    """No solution was found. The reason is worked out when `diagnosis` or the text is read."""

    def __init__(self, diagnosis: Diagnosis | Callable[[], Diagnosis]) -> None:
        super().__init__()
        self._diagnosis = diagnosis

    @property
    def diagnosis(self) -> Diagnosis:
        if not isinstance(self._diagnosis, Diagnosis):
            self._diagnosis = self._diagnosis()
        return self._diagnosis

    def __str__(self) -> str:
        return self.diagnosis.text

    def __repr__(self) -> str:
        return f"ConvergenceError({self.diagnosis.text!r})"

    def __reduce__(self) -> tuple[type["ConvergenceError"], tuple[Diagnosis]]:
        return type(self), (self.diagnosis,)
