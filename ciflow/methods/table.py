"""The algorithms by name."""

from collections.abc import Callable
from math import inf
from sys import maxsize
from typing import NamedTuple

from ciflow.formulations.common import Formulation
from ciflow.formulations.current_injection import CALCULATED, SCHEDULED
from ciflow.formulations.polar import POLAR
from ciflow.formulations.rectangular import RECTANGULAR
from ciflow.formulations.state import State
from ciflow.methods.fast_decoupled import FastDecoupled
from ciflow.methods.gauss_seidel import GaussSeidel
from ciflow.methods.iteration import Method, Record, StoppingRule
from ciflow.sparse.workspace import Workspace

_FOR_KINKS = 4
# The last two are the tolerance and the acceleration.
MethodFactory = Callable[[State, Workspace, Record, float, float], Method]


class Algorithm(NamedTuple):
    """Newton's method on a `formulation`, another `method`, or with neither the DC flow."""

    name: str
    max_iterations: int
    patience: float = inf
    formulation: Formulation | None = None
    method: MethodFactory | None = None

    @property
    def is_linear(self) -> bool:
        return self.formulation is None and self.method is None

    def stopping(
        self, tolerance: float, max_iterations: int | None, has_kinks: bool = False
    ) -> StoppingRule:
        """A limit that the user sets is run out; without one, a stalled solve is given up."""
        if max_iterations is None:
            times = _FOR_KINKS if has_kinks else 1
            return StoppingRule(
                tolerance=float(tolerance),
                max_iterations=times * self.max_iterations,
                patience=float(times * self.patience),
            )
        return StoppingRule(float(tolerance), min(int(max_iterations), maxsize - 1))


def _fast_decoupled(xb: bool) -> MethodFactory:
    return lambda state, workspace, record, tolerance, _: FastDecoupled(
        state, workspace, record, tolerance, xb
    )


def _gauss_seidel(
    state: State, _: Workspace, __: Record, ___: float, acceleration: float
) -> Method:
    return GaussSeidel(state, acceleration)


ALGORITHMS = {
    algorithm.name: algorithm
    for algorithm in (
        Algorithm(name="ci_nr", max_iterations=30, patience=6, formulation=CALCULATED),
        Algorithm(name="rect_nr", max_iterations=30, patience=6, formulation=RECTANGULAR),
        Algorithm(name="ci_nr_scheduled", max_iterations=30, patience=6, formulation=SCHEDULED),
        Algorithm(name="polar_nr", max_iterations=30, patience=6, formulation=POLAR),
        Algorithm(name="fd_xb", max_iterations=200, patience=20, method=_fast_decoupled(xb=True)),
        Algorithm(name="fd_bx", max_iterations=200, patience=20, method=_fast_decoupled(xb=False)),
        Algorithm("gauss_seidel", 20_000, method=_gauss_seidel),
        Algorithm("dc", 1),
    )
}


def find_algorithm(name: str) -> Algorithm:
    if name not in ALGORITHMS:
        raise ValueError(f"unknown algorithm {name!r}; choose from {', '.join(ALGORITHMS)}")
    return ALGORITHMS[name]
