"""Derivatives at one solution, with all its controls at work."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ciflow.border.border import Border
from ciflow.border.protocol import Loop, Probe
from ciflow.compiled.arrays import Complexes, Floats, Ints
from ciflow.formulations.polar import WHOLE_POLAR
from ciflow.grid.elements import SLACK
from ciflow.methods.linear import linear_flow
from ciflow.solving.attempt import StartAttempt
from ciflow.sparse.block_lu import BlockLU
from ciflow.sparse.transposed import TransposedLU
from ciflow.sparse.workspace import Workspace
from ciflow.studies.derivatives.input_partials import by_schedule
from ciflow.studies.derivatives.linear_model import LinearModel, Solve
from ciflow.studies.derivatives.operating_point import OperatingPoint
from ciflow.studies.derivatives.output_partials import OutputPartials, unscheduled_power
from ciflow.studies.derivatives.partials import SparsePartials, sum_partials

# So many numbers are solved for at a time, which then stay in the processor's cache.
_BLOCK_SIZE = 1 << 15


class InputSet(NamedTuple):
    size: int
    point: Callable[[OperatingPoint], SparsePartials]


class SolutionDerivatives:
    """`workspace` is for this alone, or for a solve that has ended."""

    def __init__(self, solved: StartAttempt, workspace: Workspace, inputs: InputSet) -> None:
        self._solved, self._workspace, self._inputs = solved, workspace, inputs
        self._transfers = _SlackTransfers(solved, workspace, inputs)
        self.point = OperatingPoint.of(solved)

    def matrix(self, outputs: OutputPartials, count: int) -> Floats:
        """[reading, cause], forward or by the adjoint, whichever takes fewer solves."""
        is_forward = self._inputs.size <= count
        model = _FactorisedModel(
            self._solved, self._workspace, outputs, self._transfers, not is_forward
        )
        vectors, size = min(self._inputs.size, count), max(self._inputs.size, count)
        found = np.empty((vectors, size))
        for span, units in _unit_vectors(
            vectors, max(1, _BLOCK_SIZE // self.point.parameters.buses)
        ):
            found[span] = model.forward(units, count) if is_forward else model.adjoint(units)
        return found.T if is_forward else found

    def gradient(self, outputs: OutputPartials, weights: Floats) -> Floats:
        model = _FactorisedModel(self._solved, self._workspace, outputs, self._transfers, True)
        return model.adjoint(weights)


def _unit_vectors(size: int, height: int) -> Iterator[tuple[slice, Floats]]:
    for first in range(0, size, height):
        yield slice(first, first + height), np.eye(min(height, size - first), size, first)


class _FactorisedModel:
    """The linearisation of an attempt as it stands, factorised for one of the two ways."""

    def __init__(
        self,
        attempt: StartAttempt,
        workspace: Workspace,
        outputs: OutputPartials,
        transfers: "_SlackTransfers",
        is_adjoint: bool,
    ) -> None:
        point, self._by_causes = OperatingPoint.of(attempt), transfers.gradients
        border = attempt.border and Border(attempt.border.loops, workspace)
        self._solve = _factorised(_jacobian(attempt, border, workspace), is_adjoint)
        self._linear = LinearModel(point, outputs, transfers.input_partials(point), border)

    def forward(self, moves: Floats, count: int) -> Floats:
        outputs = np.zeros((len(moves), count))
        self._linear.forward(np.hstack((moves, moves @ self._by_causes.T)), self._solve, outputs)
        return outputs

    def adjoint(self, weights: Floats) -> Floats:
        handed, count = self._by_causes.shape
        gradient = np.zeros((len(weights), count + handed))
        self._linear.adjoint(weights, self._solve, gradient)
        return gradient[:, :count] + gradient[:, count:] @ self._by_causes


def _jacobian(attempt: StartAttempt, border: Border | None, workspace: Workspace) -> BlockLU:
    state = attempt.state
    rhs = np.zeros(len(state.voltage) + (border.nodes if border else 0), np.complex128)
    if attempt.algorithm.is_linear:
        linear_flow(state.network, workspace, improved=False)
        return workspace.lu
    state.evaluate()
    if border:
        return border.assemble(WHOLE_POLAR, rhs)
    WHOLE_POLAR.assemble(state, workspace.tangents, workspace.lu.blocks, rhs)
    return workspace.lu


def _factorised(matrix: BlockLU, is_transposed: bool) -> Solve:
    lu = TransposedLU(matrix.structure) if is_transposed else matrix
    lu.blocks[:] = matrix.blocks
    lu.factorise(np.zeros(len(lu.structure.order), np.complex128))

    def solve(vectors: Complexes) -> None:
        for vector in vectors:
            vector[:] = lu.solve(vector)

    return solve


class _SlackTransfers(Loop):
    """A case's slack that meets a Q limit keeps the P of that round, and hands on its role.

    That P depends on the causes too. To find how, the solve is run again with this loop looking
    on. Each of the `gradients` is of what a handover has added to the schedule of one unit.
    """

    def __init__(self, solved: StartAttempt, workspace: Workspace, inputs: InputSet) -> None:
        self._workspace, self._inputs = workspace, inputs
        self._units: Ints = np.empty(0, np.int64)
        self.gradients: Floats = np.empty((0, inputs.size))
        self._pending: dict[int, Floats] = {}
        limits, state = solved.q_limits, solved.state
        if limits is None or not (limits.limit_state.was_slack & (state.kind != SLACK)).any():
            return
        options = replace(solved.options, keep_iterates=True)  # Then Python sees each round.
        own = Workspace(workspace.pattern, workspace.lu.structure)
        again = StartAttempt(
            state.network, solved.algorithm, own, options, solved.origin, solved.damped
        )
        super().__init__(again.state)
        self._attempt = again
        again.loops.insert(0, self)
        again.run()

    def input_partials(self, point: OperatingPoint) -> SparsePartials:
        own = self._inputs.size + np.arange(len(self._units))
        return sum_partials(
            [self._inputs.point(point), by_schedule(point, own, self._units, np.ones(len(own)))]
        )

    def check(self, probe: Probe) -> bool:
        network, kind, limits = self.state.network, self.state.kind, self._attempt.q_limits
        assert limits is not None
        for bus, gradient in self._pending.items():
            if kind[bus] != SLACK:
                unit = np.argmax(network.live_gens & (network.gens.bus == bus))
                self._units = np.append(self._units, unit)
                self.gradients = np.vstack((self.gradients, gradient))
        self._pending = {}
        if len(slacks := np.flatnonzero((kind == SLACK) & (limits.wanted() != 0))):
            outputs = unscheduled_power(
                OperatingPoint.of(self._attempt), slacks, np.ones(len(slacks))
            )
            model = _FactorisedModel(self._attempt, self._workspace, outputs, self, is_adjoint=True)
            self._pending = dict(
                zip(slacks.tolist(), model.adjoint(np.eye(len(slacks))), strict=True)
            )
        return False
