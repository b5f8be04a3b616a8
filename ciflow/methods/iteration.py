"""The one loop that every iterative method runs in, with the one stopping rule."""

from dataclasses import dataclass, field
from math import inf, isfinite
from typing import NamedTuple, Protocol

from ciflow.compiled.arrays import Complexes
from ciflow.formulations.state import Point

# No iteration returns from a mismatch this many times its first.
_DIVERGED = 1e9


class Limits(NamedTuple):
    """`patience` is how many iterations may pass without a new lowest mismatch."""

    tolerance: float
    max_iterations: int
    patience: float = inf


@dataclass
class Record:
    """The course of a solve from one start, through all rounds of the controls."""

    iterations: int = 0
    mismatches: list[float] = field(default_factory=list)
    iterates: list[Complexes] | None = None
    assembly_seconds: float = 0.0
    factorisation_seconds: float = 0.0


class Method(Protocol):
    def step(self) -> bool:
        """Improve the point, whose mismatch is up to date. False if there is no way on."""

    def is_met(self, tolerance: float) -> bool:
        """Whether the equations that the method adds to those of the buses hold."""


def iterate(point: Point, method: Method, limits: Limits, record: Record) -> bool:
    """Step until all equations hold (True), or until the limits or the method say stop."""
    lowest, lowest_at, ceiling = inf, 0, inf
    for count in range(limits.max_iterations + 1):
        worst, balanced = point.evaluate(limits.tolerance)
        record.mismatches.append(worst)
        if record.iterates is not None:
            record.iterates.append(point.voltage.copy())
        if balanced and method.is_met(limits.tolerance):
            return True
        if count == 0:
            ceiling = _DIVERGED * max(worst, 1.0)
        elif worst < lowest:
            lowest, lowest_at = worst, count
        hopeless = not isfinite(worst) or worst > ceiling or count - lowest_at > limits.patience
        if hopeless or count == limits.max_iterations or not method.step():
            break
        record.iterations += 1
    return False
