"""The gradient of a weighted sum of outputs, for each row of a study: one adjoint solve a row."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ciflow.compiled.arrays import Bools, Bytes, Complexes, Floats
from ciflow.controls.moving_limits import moving_units
from ciflow.controls.q_limits import QLimits, limits_among, under_q_limits
from ciflow.grid.elements import ISOLATED, SLACK
from ciflow.grid.network import Network
from ciflow.solving.options import Options
from ciflow.solving.search import StartSearch
from ciflow.sparse.workspace import Workspace
from ciflow.statuses import SOLVED
from ciflow.studies.batches.chunk import Chunk
from ciflow.studies.batches.row_states import RowStates, row_states
from ciflow.studies.derivatives.adjoint_solver import AdjointSolver
from ciflow.studies.derivatives.grid_partials import GridPartials
from ciflow.studies.derivatives.input_partials import by_injections
from ciflow.studies.derivatives.linear_model import LinearModel
from ciflow.studies.derivatives.operating_point import OperatingPoint
from ciflow.studies.derivatives.partials import NO_PARTIALS, SparsePartials, summed
from ciflow.studies.derivatives.solution_derivatives import InputSet, SolutionDerivatives
from ciflow.studies.rows.applying import Applier
from ciflow.studies.rows.description import Inputs, RowSet
from ciflow.studies.rows.input_map import InputMap, demands_of, map_inputs, moves_on_curves
from ciflow.studies.rows.outages import solve_with_what_is_left

_SAME_SOLUTION = 1e-5


class RowGradients:
    """By the columns of the rows' values, and then by the cells of each of the `of_grid`."""

    def __init__(
        self,
        grid: Network,
        rows: RowSet[Inputs],
        options: Options,
        workspace: Workspace,
        of_grid: Sequence[GridPartials],
    ) -> None:
        self._grid, self._rows, self._options, self._of_grid = grid, rows, options, of_grid
        self._workspace, self._q_limited = workspace, limits_among(options.controls) is not None
        self._is_differentiable = np.concatenate(
            [np.ones(rows.inputs.width, bool), *(x.is_differentiable for x in of_grid)]
        )

    def find(
        self,
        chunk: Chunk,
        outputs_at: Callable[[OperatingPoint], SparsePartials],
        weights_of: Callable[[slice], Floats],
        gradient: Floats,
    ) -> None:
        """Fill `gradient`, which has zeros. A row that failed gets NaN."""
        is_solved = chunk.status == SOLVED
        is_unbordered = is_solved & self._is_unbordered(chunk)
        mapping = self._mapping_of(self._grid)
        blocks = row_states(self._grid, self._rows, chunk, self._q_limited)
        inputs, is_uniform = NO_PARTIALS, self._rows.outages is None and is_unbordered.all()
        for span, states in blocks if is_unbordered.any() else ():
            point = OperatingPoint(states, self._kinds(states), self._zip_loads(states))
            # Partials of one row that served a whole block depend on no row's values or voltages.
            if not (span.start and len(inputs.value) == 1 and is_uniform):
                inputs = self._input_partials(mapping, self._rows.values[span], point)
            rows = np.flatnonzero(is_unbordered[span])
            solve = partial(self._adjoint_solver.solve_transposed, point, states.outages, rows)
            model = LinearModel(point, outputs_at(point), inputs)
            model.adjoint(weights_of(span), solve, gradient[span])
        for row in np.flatnonzero(is_solved & ~is_unbordered).tolist():
            found, weights = self._solution_of(chunk, row), weights_of(slice(row, row + 1))
            gradient[row] = found.gradient(outputs_at(found.point), weights)[0] if found else np.nan
        gradient[~is_solved], gradient[:, np.flatnonzero(~self._is_differentiable)] = np.nan, np.nan

    def _is_unbordered(self, chunk: Chunk) -> Bools:
        """Whether a row's equations follow from its voltages and the kinds of its buses."""
        assert chunk.dispatch is not None
        grid = self._grid
        has_border = not all(isinstance(each, QLimits) for each in self._options.controls)
        has_moving_limits = self._q_limited and moves_on_curves(grid, self._rows.inputs)
        if has_border or grid.devices or has_moving_limits:
            return np.zeros(len(chunk.status), bool)
        slacks = np.flatnonzero(grid.equations.kind[grid.gens.bus] == SLACK)
        at_moving_limit = chunk.dispatch.at_limit[:, moving_units(grid.gens)].any(axis=1)
        return np.asarray((chunk.dispatch.kind[:, slacks] == SLACK).all(axis=1) & ~at_moving_limit)

    def _mapping_of(self, grid: Network) -> InputMap:
        grid = under_q_limits(grid) if self._q_limited else grid
        return map_inputs(grid, self._rows.inputs, self._q_limited)

    def _input_partials(
        self, mapping: InputMap, values: Floats, point: OperatingPoint
    ) -> SparsePartials:
        parts = [by_injections(point, mapping, values, all_set_points=False)]
        first = values.shape[1]
        for each in self._of_grid:
            parts.append(each.partials(point).shifted(first))
            first += len(each.is_differentiable)
        return summed(*parts)

    def _kinds(self, states: RowStates) -> Bytes:
        kind = np.repeat(self._grid.equations.kind[None], len(states), axis=0)
        kind[:, self._grid.gens.bus] = states.dispatch.kind
        kind[~states.supplied] = ISOLATED
        return kind

    def _zip_loads(self, states: RowStates) -> Complexes:
        if not (size := len(self._grid.equations.zip_load)):
            return np.empty((len(states), 0, 2), np.complex128)
        demands = demands_of(self._grid)
        unscaled = replace(demands, factor=np.ones(len(demands.bus)))
        return np.array([unscaled.at_buses(power, size)[1] for power in states.demand_power()])

    @cached_property
    def _adjoint_solver(self) -> AdjointSolver:
        return AdjointSolver(self._grid, self._workspace.lu.structure)

    @cached_property
    def _applier(self) -> Applier:
        return Applier(self._grid, self._rows.inputs)

    def _solution_of(self, chunk: Chunk, row: int) -> SolutionDerivatives | None:
        """The controls' state is not kept, so they are set to work again at the row's voltages."""
        values, voltage = self._rows.values[row], chunk.voltage[row]
        network = self._applier.network_at(values, self._rows.outage(row))
        carried = chunk.controlled[row].carried if row in chunk.controlled else None
        options = replace(self._options, start=np.nan_to_num(voltage, nan=1.0), carried=carried)
        solved = solve_with_what_is_left(StartSearch(network, "ci_nr", self._workspace), options)
        if not solved.converged or (np.abs(solved.state.voltage - voltage) > _SAME_SOLUTION).any():
            return None
        inputs = partial(self._input_partials, self._mapping_of(network), values[None])
        return SolutionDerivatives(
            solved, self._workspace, InputSet(len(self._is_differentiable), inputs)
        )
