"""A Solver's way with an unbalanced grid."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ciflow.adapters.profiles.phases import one_feeder_row
from ciflow.adapters.results.feeder_result import FeederResult
from ciflow.compiled.arrays import Complexes
from ciflow.errors import CaseError, ConvergenceError, warn
from ciflow.methods.table import find_algorithm
from ciflow.multiphase.diagnosis import diagnose_feeder, warn_of_dead_nodes, warn_of_doubts
from ciflow.multiphase.model.feeder import Feeder
from ciflow.multiphase.newton import FeederNewton
from ciflow.multiphase.solving import FeederOptions, Outcome, solve_feeder
from ciflow.solving.options import Options, warn_of_stored_options


def feeder_options(
    feeder: Feeder,
    tolerance: float,
    max_iterations: int | None,
    q_limits: bool | int,
    keep_iterates: bool,
    **balanced_only: Any,
) -> FeederOptions:
    Options(tolerance=tolerance, max_iterations=max_iterations)
    for name, value in balanced_only.items():
        if value is not False and np.any(value):
            raise NotImplementedError(f"{name} is for balanced grids; a three-phase flow has none")
    if q_limits not in (0, 1):
        raise ValueError(f"in three phases, q_limits must be False or True, not {q_limits!r}")
    warn_of_stored_options(feeder.stored_options, q_limits=q_limits)
    return FeederOptions(float(tolerance), max_iterations, bool(q_limits), keep_iterates)


class FeederSolver:
    def __init__(self, feeder: Feeder, algorithm: str) -> None:
        if find_algorithm(algorithm).name != "ci_nr":
            raise NotImplementedError(f"{algorithm} is for balanced grids; three phases take ci_nr")
        self.feeder, self._newton = feeder, FeederNewton(feeder)
        self._given, self._initial = self._newton.given, self._newton.stances
        self._last: Outcome | None = None
        warn_of_dead_nodes(feeder)

    def solve(
        self, start: str | ArrayLike, options: FeederOptions, profiles: Mapping[str, Any]
    ) -> FeederResult:
        """From "last", the controls go on from where they were too."""
        feeder, newton, stances, voltage = self.feeder, self._newton, self._initial, None
        if not isinstance(start, str):
            voltage = _engine_voltage(feeder, start)
        elif start not in ("auto", "estimate", "last"):
            raise ValueError(f"in three phases, the start is auto, estimate or last, not {start!r}")
        elif start == "last" and self._last:
            voltage = self._last.voltage
            stances = newton.panel.carried(self._last.stances) if newton.panel else ()
        if feeder.remark and not profiles:
            warn(feeder.remark)
        given = one_feeder_row(feeder, profiles, options.q_limits) if profiles else self._given
        outcome = solve_feeder(newton, options, given, stances, voltage)
        if not outcome.converged:
            raise ConvergenceError(partial(diagnose_feeder, outcome))
        if outcome.start == "given" and isinstance(start, str):
            outcome.start = "last"
        warn_of_doubts(outcome)
        self._last = self._last if outcome.low_voltage else outcome
        return FeederResult(outcome)


def _engine_voltage(feeder: Feeder, start: ArrayLike) -> Complexes:
    """A node that the source has no row for starts from 0."""
    given, position = np.array(start, np.complex128), feeder.nodes.position
    if given.shape != position.shape:
        raise CaseError(
            f"the voltages have shape {given.shape}; the grid has {len(position)} nodes"
        )
    voltage = np.zeros(feeder.size + 1, np.complex128)
    voltage[position] = np.nan_to_num(given)
    return voltage * feeder.live
