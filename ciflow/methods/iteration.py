"""The one stopping rule, and the loop that runs a method step by step."""

from dataclasses import dataclass, field
from math import inf, isfinite
from typing import NamedTuple, Protocol

from ciflow.compiled.arrays import Complexes
from ciflow.compiled.jit import shared

# No iteration returns from a mismatch this many times its first.
_DIVERGED = 1e9


class StoppingRule(NamedTuple):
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


class Iterate(Protocol):
    @property
    def voltage(self) -> Complexes: ...

    def evaluate(self, tolerance: float) -> tuple[float, bool]:
        """Refresh the mismatch; return the largest, and whether all is met."""


class Method(Protocol):
    def step(self) -> bool:
        """Improve the point, whose mismatch is up to date. False if there is no way on."""

    def is_met(self, tolerance: float) -> bool:
        """Whether the equations that the method adds to those of the buses hold."""


# The lowest mismatch so far, the iteration that had it, and the mismatch that means divergence.
Progress = tuple[float, int, float]
NO_PROGRESS: Progress = inf, 0, inf


@shared
def note_iterate(
    progress: Progress, count: int, worst: float, stopping: StoppingRule
) -> tuple[Progress, bool]:
    """Take in an iterate that is no solution. Returns the new course, and whether to go on."""
    lowest, lowest_at, ceiling = progress
    if count == 0:
        ceiling = _DIVERGED * max(worst, 1.0)
    elif worst < lowest:
        lowest, lowest_at = worst, count
    hopeless = not isfinite(worst) or worst > ceiling or count - lowest_at > stopping.patience
    return (lowest, lowest_at, ceiling), not hopeless and count < stopping.max_iterations


def iterate(point: Iterate, method: Method, stopping: StoppingRule, record: Record) -> bool:
    """Step until all equations hold (True), or until the limits or the method say stop."""
    progress = NO_PROGRESS
    for count in range(stopping.max_iterations + 1):
        worst, balanced = point.evaluate(stopping.tolerance)
        record.mismatches.append(worst)
        if record.iterates is not None:
            record.iterates.append(point.voltage.copy())
        if balanced and method.is_met(stopping.tolerance):
            return True
        progress, goes_on = note_iterate(progress, count, worst, stopping)
        if not goes_on or not method.step():
            break
        record.iterations += 1
    return False
