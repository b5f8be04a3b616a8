"""The engine of unbalanced grids."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ciflow.adapters.profiles.given import Given, gather
from ciflow.adapters.profiles.phases import PhaseInjections
from ciflow.adapters.profiles.steps import Steps
from ciflow.adapters.results.batch_result import BatchResult
from ciflow.adapters.results.feeder_batch_result import FeederBatchResult
from ciflow.adapters.results.feeder_result import FeederResult
from ciflow.compiled.arrays import Complexes, Floats, Ints
from ciflow.controls.inverter_loop import CurveControl
from ciflow.errors import CaseError, ConvergenceError, warn
from ciflow.methods.table import find_algorithm
from ciflow.multiphase.diagnosis import diagnose_feeder, warn_of_dead_nodes, warn_of_doubts
from ciflow.multiphase.given_curves import curves_among, with_curves
from ciflow.multiphase.model.feeder import Feeder
from ciflow.multiphase.new_units import with_new_feeder_units
from ciflow.multiphase.newton import FeederNewton
from ciflow.multiphase.series import FeederBatch
from ciflow.multiphase.solving import Outcome, solve_feeder
from ciflow.solving.options import Options, warn_of_stored_options
from ciflow.studies.limits import NORMAL
from ciflow.studies.options import StudyOptions
from ciflow.studies.rows.variants import Variants
from ciflow.studies.study import Study


class PhaseEngine:
    batch_result: type[BatchResult] = FeederBatchResult

    def __init__(self, feeder: Feeder, algorithm: str, new_units: Ints | None = None) -> None:
        if find_algorithm(algorithm).name != "ci_nr":
            raise NotImplementedError(f"{algorithm} is for balanced grids; three phases take ci_nr")
        self._bare, self._new_units = feeder, new_units
        self._last: Outcome | None = None
        self._fit(())
        warn_of_dead_nodes(feeder)

    def _fit(self, curves: tuple[CurveControl, ...]) -> None:
        self._variants = Variants(self._bare, fitted=partial(_fitted, self._new_units, curves))
        self._curves, self._feeder = curves, self._variants.grid
        self._newton = FeederNewton(self._feeder)
        self._given, self._initial = self._newton.given, self._newton.control_states

    def study(self, options: StudyOptions) -> Study:
        self._prepare(options)
        batch = FeederBatch(
            self._feeder, options, self._newton.layout, apart=not options.carries_taps
        )
        return Study(self._variants, batch, options)

    def injections(self, options: StudyOptions) -> PhaseInjections:
        return PhaseInjections(self._feeder, bool(options.q_limits))

    def own_steps(self) -> Any:
        return self._feeder.shapes and self._feeder.shapes(self._feeder)

    def solve(
        self, options: StudyOptions, profiles: Mapping[str, Any], outage: Any
    ) -> FeederResult:
        """From "last", the controls go on from where they were too."""
        self._prepare(options)
        start, newton, given = options.start, self._newton, self._given
        if outage is not None:
            raise _for_balanced_grids("outage")
        if isinstance(start, str) and start not in ("auto", "estimate", "last"):
            raise ValueError(f"in three phases, the start is auto, estimate or last, not {start!r}")
        if values := gather(profiles):
            newton, given = self._row(values, options)
        elif self._feeder.remark:
            warn(self._feeder.remark)
        control_states, voltage, last = self._initial, None, self._last
        if not isinstance(start, str):
            voltage = _engine_voltage(newton.feeder, start)
        elif start == "last" and last and len(last.voltage) == len(newton.voltage):
            voltage = last.voltage
            control_states = newton.queue.carried(last.control_states) if newton.queue else ()
        outcome = solve_feeder(newton, options, given, control_states, voltage)
        if not outcome.converged:
            raise ConvergenceError(partial(diagnose_feeder, outcome))
        if outcome.start == "given" and isinstance(start, str):
            outcome.start = "last"
        warn_of_doubts(outcome)
        self._last = last if outcome.low_voltage else outcome
        return FeederResult(outcome)

    def _row(self, values: list[Given], options: StudyOptions) -> tuple[FeederNewton, Floats]:
        steps = Steps(self.injections(options), self._variants, values, one_step=True)
        steps.check()
        feeder = self._variants.with_cells(steps.cells(0))
        newton = self._newton if feeder is self._feeder else FeederNewton(feeder)
        return newton, steps.inputs_on(feeder).given(steps.values(slice(0, 1)))[0]

    def _prepare(self, options: StudyOptions) -> None:
        """Refuse what a feeder cannot do, and fit it with the curves that are asked for."""
        controls = tuple(options.controls)
        Options(
            tolerance=options.tolerance, max_iterations=options.max_iterations, controls=controls
        )
        if (curves := curves_among(controls)) != self._curves:
            self._fit(curves)
        shared = options.distributed_slack
        for name, is_asked in (
            ("release_q_limits", options.release_q_limits),
            ("distributed_slack", shared is not False and np.any(shared)),
            ("new_slack", options.new_slack),
            ("ratings", options.ratings not in (None, "auto", NORMAL)),
            ("acceleration", options.acceleration != 1),
        ):
            if is_asked:
                raise _for_balanced_grids(name)
        if options.q_limits not in (0, 1):
            raise ValueError(
                f"in three phases, q_limits must be False or True, not {options.q_limits!r}"
            )
        warn_of_stored_options(
            self._feeder.stored_options, q_limits=options.q_limits, controls=curves
        )


def _fitted(new_units: Ints | None, curves: tuple[CurveControl, ...], feeder: Feeder) -> Feeder:
    return with_curves(
        feeder if new_units is None else with_new_feeder_units(feeder, new_units), curves
    )


def _for_balanced_grids(name: str) -> NotImplementedError:
    return NotImplementedError(f"{name} is for balanced grids; a three-phase flow has none")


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
