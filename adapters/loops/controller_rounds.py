"""pandapower's `run_control` without the net: rounds of a compiled solve and a control step."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pandapower.control.controller.DERController import DERController

from ciflow.adapters.loops.cells import ControlledCells, NetValues
from ciflow.adapters.loops.der_controls import DerControls
from ciflow.adapters.loops.discrete_controls import DiscreteControls
from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.profiles.steps import Steps
from ciflow.compiled.arrays import Complexes, Floats, Ints
from ciflow.errors import CaseError
from ciflow.grid.network import Network
from ciflow.solving.search import StartSearch
from ciflow.statuses import SOLVED
from ciflow.studies.batches.batch import Batch
from ciflow.studies.repeat import Repeater, can_repeat
from ciflow.studies.rows.description import P, Q
from ciflow.studies.scenarios import GridChanges
from ciflow.studies.study import Study
from ciflow.studies.voltage_bands import CONVERGED, MOVED, TOO_CLOSE_TO_TELL, control_step

# Solvers are cached until their grids have about this many buses in all.
_KEPT_BUSES = 100_000


class _ControllerLevel(NamedTuple):
    """The controllers of one `level`. They act once the lower levels have converged."""

    discrete: DiscreteControls
    ders: DerControls | None


class _VariantSolver(NamedTuple):
    """Solves the grid at one set of positions. By level, it has the regulated buses, or -1."""

    grid: Network
    search: StartSearch
    repeater: Repeater
    band_buses: list[Ints]
    der_buses: list[Ints]


class _StepState(NamedTuple):
    """One time step. The controllers change its injections (`values`) and `positions` in place."""

    steps: Steps
    values: Floats
    changes: GridChanges | None  # Of this step alone.
    positions: Floats
    columns: Ints  # Where in `values` each of the DERs' cells is.


class ControllerRounds:
    """A step's `final` array has the positions of the taps and shunts, then the DERs' P and Q."""

    def __init__(
        self, net: Net, levels: Sequence[Sequence[Any]], study: Study, max_iter: int
    ) -> None:
        assert isinstance(study.solver, Batch)
        self._batch, self._variants = study.solver, study.variants
        self._positions, self._powers = ControlledCells(net), ControlledCells(net)
        self._max_iter = max_iter
        self._shunts: dict[int, Any] = {}
        self._levels = [self._level(net, controllers) for controllers in levels if controllers]
        self._ders = [level.ders for level in self._levels if level.ders]
        self._reset = [cell for cell, each in self._shunts.items() if each.reset_at_init]
        self._solvers: dict[bytes, _VariantSolver] = {}
        self._last: _VariantSolver | None = None

    def _level(self, net: Net, controllers: Sequence[Any]) -> _ControllerLevel:
        ders = [each for each in controllers if type(each) is DERController]
        others = [each for each in controllers if type(each) is not DERController]
        return _ControllerLevel(
            discrete=DiscreteControls(net, others, self._positions, self._shunts),
            ders=DerControls(net, ders, self._powers) if ders else None,
        )

    def put_into_net(self, final: Floats) -> None:
        self._positions.write(final)
        self._powers.write(final[len(self._positions) :])
        for cell, control in self._shunts.items():
            control.step = final[cell]
        for ders in self._ders:
            ders.initialize_control()

    def cell_values(self, final: Floats) -> NetValues:
        """`final` [step, cell], sorted into the net's columns."""
        powers = final[:, len(self._positions) :]
        return self._positions.cell_values(final) | self._powers.cell_values(powers)

    def der_placeholders(self, count: int) -> NetValues:
        """Zeros for the DERs' P and Q, so that each has a column among the steps' injections."""
        return self._powers.cell_values(np.zeros((count, len(self._powers))))

    def run_steps(
        self, steps: Steps, span: slice, labels: Sequence[Any], profiled: NetValues
    ) -> Floats:
        """Each step's `final`, from the net's state up to the first that pandapower must run."""
        values, changes, columns = steps.values(span), steps.changes(span), self._columns(steps)
        positions, powers = self._positions.read(), self._powers.read()
        for ders in self._ders:
            powers[ders.cells[0]] = ders.last_p()
        is_kept = ~self._powers.are_among(profiled)
        final = np.empty((len(values), len(positions) + len(powers)))
        for row, label in enumerate(labels):
            if self._reset:
                positions[self._reset] = 0
            change = changes and changes.take(slice(row, row + 1))
            step = _StepState(
                steps=steps,
                values=values[row],
                changes=change,
                positions=positions,
                columns=columns,
            )
            if self._ders:
                step.values[columns[is_kept]] = powers[is_kept]
            if not self._run_control(step, label, powers):
                return final[:row]
            final[row, : len(positions)] = positions
            if self._ders:
                final[row, len(positions) :] = powers = step.values[columns]
        return final

    def _columns(self, steps: Steps) -> Ints:
        grid, columns = self._batch.grid, np.empty(len(self._powers), np.int64)
        inputs = steps.inputs_on(grid)
        keys = zip(
            inputs.is_gen.tolist(), inputs.element.tolist(), inputs.quantity.tolist(), strict=True
        )
        column_of = {key: column for column, key in enumerate(keys)}
        for ders in self._ders:
            assert grid.demands is not None
            rows = list(map(grid.demands.rows.row, ders.units))
            columns[ders.cells] = [[column_of[False, row, part] for row in rows] for part in (P, Q)]
        return columns

    def _run_control(self, step: _StepState, label: Any, last_powers: Floats) -> bool:
        try:
            for ders in self._ders:
                ders.time_step(label, last_powers[ders.cells[0]])
            solver = self._solved(step)
            for number in range(len(self._levels)):
                for _ in range(self._max_iter):
                    outcome = (
                        self._control_step(number, solver, step) if solver else TOO_CLOSE_TO_TELL
                    )
                    if outcome == TOO_CLOSE_TO_TELL:
                        return False
                    if outcome == CONVERGED:
                        break
                    solver = self._solved(step)
                else:
                    return False
        except (AssertionError, KeyError, ValueError):  # From a profile, Q model or PQV area.
            return False
        return True

    def _control_step(self, number: int, solver: _VariantSolver, step: _StepState) -> int:
        (discrete, ders), voltage = self._levels[number], solver.repeater.state.voltage
        outcome = control_step(discrete.bands, solver.band_buses[number], voltage, step.positions)
        if ders is None or outcome == TOO_CLOSE_TO_TELL:
            return outcome
        buses, columns = solver.der_buses[number], step.columns[ders.cells]
        powers = step.values[columns]
        if not ders.control_step(np.where(buses >= 0, np.abs(voltage[buses]), np.nan), powers):
            return outcome
        step.values[columns] = powers
        return MOVED

    def _solved(self, step: _StepState) -> _VariantSolver | None:
        key = step.positions.tobytes() + (step.changes.values.tobytes() if step.changes else b"")
        solver = self._solvers.get(key) or self._new_solver(key, step)
        is_solved = solver and solver.repeater.run(self._start(solver), step.values) == SOLVED
        self._last = solver if is_solved else None
        return self._last

    def _start(self, solver: _VariantSolver) -> Complexes:
        last = self._last
        if last is solver or (last and np.array_equal(last.grid.island, solver.grid.island)):
            return last.repeater.state.voltage
        return solver.search.start("estimate")[1]

    def _new_solver(self, key: bytes, step: _StepState) -> _VariantSolver | None:
        batch, changed = self._batch, step.changes.cells(0) if step.changes else ()
        try:
            grid = self._variants.with_cells((*changed, *self._positions.as_cells(step.positions)))
        except CaseError:
            return None
        search = StartSearch(grid, batch.algorithm, batch.on(grid).new_workspace())
        if not can_repeat(search, batch.options, inputs := step.steps.inputs_on(grid)):
            return None
        if len(self._solvers) > 4 + _KEPT_BUSES // (200 + batch.width):
            del self._solvers[next(iter(self._solvers))]
        self._solvers[key] = _VariantSolver(
            grid=grid,
            search=search,
            repeater=Repeater(search, batch.options, inputs),
            band_buses=[_nodes(grid, level.discrete.buses) for level in self._levels],
            der_buses=[
                _nodes(grid, level.ders.buses if level.ders else []) for level in self._levels
            ],
        )
        return self._solvers[key]


def _nodes(grid: Network, ids: Sequence[Any]) -> Ints:
    rows = grid.labels.bus
    bus = rows.position[np.array([rows.row(id_) for id_ in ids], np.int64)]
    return np.where((bus >= 0) & grid.supplied[bus], bus, -1)
