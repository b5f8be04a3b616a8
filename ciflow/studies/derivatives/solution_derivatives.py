"""Derivatives at one solution, with all its controls at work."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ciflow.border.border import Border
from ciflow.border.protocol import Loop, Probe
from ciflow.compiled.arrays import Complexes, Floats, Ints
from ciflow.controls.moving_limits import moving_units
from ciflow.errors import warn
from ciflow.formulations.polar import WHOLE_POLAR
from ciflow.grid.elements import SLACK
from ciflow.grid.labels import listing
from ciflow.methods.linear import linear_flow
from ciflow.solving.attempt import StartAttempt
from ciflow.sparse.transposed import TransposedLU
from ciflow.sparse.workspace import Workspace
from ciflow.studies.derivatives.input_partials import by_schedule
from ciflow.studies.derivatives.linear_model import LinearModel, Solve, border_partials
from ciflow.studies.derivatives.operating_point import OperatingPoint
from ciflow.studies.derivatives.output_partials import bus_balance
from ciflow.studies.derivatives.partials import SparsePartials, summed

# So many numbers are solved for at a time, which then stay in the processor's cache.
_BLOCK_SIZE = 1 << 15


class InputSet(NamedTuple):
    size: int
    partials: Callable[[OperatingPoint], SparsePartials]


def _warn_of_moving_limits(solved: StartAttempt) -> None:
    state, network = solved.state, solved.state.network
    is_held = (state.at_limit[network.gens.bus] | state.unit_at_limit) != 0
    if units := np.flatnonzero(is_held & moving_units(network.gens) & network.live_gens).tolist():
        warn(
            f"{listing(map(network.describe_gen, units), len(units), 3)}: at a Q limit that moves "
            "with P or |V|. The derivatives take that limit as fixed"
        )


class SolutionDerivatives:
    """`workspace` is for this alone, or for a solve that has ended.

    Some powers v that the solve takes as given depend on the inputs u: what a slack keeps at a Q
    limit, or the imbalances that a DC flow shares out. They count as more inputs, with dv/du known.
    """

    def __init__(
        self,
        solved: StartAttempt,
        workspace: Workspace,
        inputs: InputSet,
        transfers: "_SlackTransfers | None" = None,
    ) -> None:
        if transfers is None and solved.follower:
            _warn_of_moving_limits(solved)
        transfers = transfers or _SlackTransfers(solved, workspace, inputs)
        self._solved, self._workspace = solved, workspace
        self.point = point = OperatingPoint.of(solved)
        self._border = solved.border and Border(solved.border.loops, workspace)
        p_by_u, units, self._v_by_u = inputs.partials(point), transfers.units, transfers.gradients
        p_by_v = by_schedule(point, np.arange(len(units)), units, np.ones(len(units)))
        if point.is_dc and self._border:
            # Without losses, an island's imbalance is the sum of its buses' balances.
            p_by_v, of_slacks = border_partials(point.parameters, self._border)
            island = point.network.island
            in_island = (island == island[of_slacks.complex_index, None]).astype(np.complex128)
            self._border, self._v_by_u = None, np.zeros((len(in_island), inputs.size))
            p_by_u.between(0, len(island)).add_transposed_product(in_island, self._v_by_u)
        self.inputs = summed(p_by_u, p_by_v.shifted(inputs.size))

    def matrix(self, outputs: SparsePartials, count: int) -> Floats:
        """dy/du as [output, input], forward or by the adjoint, whichever takes fewer solves."""
        inputs = self._v_by_u.shape[1]
        is_forward, vectors = inputs <= count, min(inputs, count)
        model, solve = self._linearise(outputs, is_adjoint=not is_forward)
        found = np.zeros((vectors, max(inputs, count)))
        height = max(1, _BLOCK_SIZE // self.point.parameters.buses)
        for first in range(0, vectors, height):
            block = found[first : first + height]
            identity = np.eye(len(block), vectors, first)
            if is_forward:
                model.forward(np.hstack((identity, identity @ self._v_by_u.T)), solve, block)
            else:
                block[:] = self._adjoint(model, solve, identity)
        return found.T if is_forward else found

    def gradient(self, outputs: SparsePartials, weights: Floats) -> Floats:
        """d(wᵀy)/du for each vector of weights."""
        model, solve = self._linearise(outputs, is_adjoint=True)
        return self._adjoint(model, solve, weights)

    def _adjoint(self, model: LinearModel, solve: Solve, weights: Floats) -> Floats:
        dependent, inputs = self._v_by_u.shape
        model.adjoint(weights, solve, gradient := np.zeros((len(weights), inputs + dependent)))
        return gradient[:, :inputs] + gradient[:, inputs:] @ self._v_by_u

    def _linearise(self, outputs: SparsePartials, is_adjoint: bool) -> tuple[LinearModel, Solve]:
        state, border, workspace = self._solved.state, self._border, self._workspace
        rhs = np.zeros(len(state.voltage) + (border.nodes if border else 0), np.complex128)
        jacobian = workspace.lu
        if self.point.is_dc:
            linear_flow(state.network, workspace, improved=False, state=state)
        else:
            state.evaluate()
            if border:
                jacobian = border.assemble(WHOLE_POLAR, rhs)
            else:
                WHOLE_POLAR.assemble(state, workspace.tangents, jacobian.blocks, rhs)
        lu = TransposedLU(jacobian.structure) if is_adjoint else jacobian
        lu.blocks[:] = jacobian.blocks
        lu.factorise(np.zeros_like(rhs))

        def solve(vectors: Complexes) -> None:
            for vector in vectors:
                vector[:] = lu.solve(vector)

        return LinearModel(self.point, outputs, self.inputs, border), solve


class _SlackTransfers(Loop):
    """A case's slack that meets a Q limit keeps the P of that round, and hands on its role.

    That P depends on the inputs too. To find how, the solve is run again, and this loop takes the
    gradient at each transfer: that of what it has added to the schedule of one of the `units`.
    """

    def __init__(self, solved: StartAttempt, workspace: Workspace, inputs: InputSet) -> None:
        self._workspace, self._inputs = workspace, inputs
        self.units: Ints = np.empty(0, np.int64)
        self.gradients: Floats = np.empty((0, inputs.size))
        self._pending: dict[int, Floats] = {}
        limits, state = solved.q_limits, solved.state
        if limits is None or not (limits.limit_state.was_slack & (state.kind != SLACK)).any():
            return
        options = replace(solved.options, keep_iterates=True)  # Then Python sees each round.
        second = Workspace(workspace.pattern, workspace.lu.structure)
        self._attempt = again = StartAttempt(
            state.network, solved.algorithm, second, options, solved.origin
        )
        super().__init__(again.state)
        again.loops.insert(0, self)
        if not again.run().converged or (again.state.kind != state.kind).any():
            raise NotImplementedError(
                "no derivatives at a solution that only a continuation reaches, and whose slack "
                "has handed its role on at a Q limit; give the slack wider limits"
            )

    def check(self, probe: Probe) -> bool:
        network, kind, limits = self.state.network, self.state.kind, self._attempt.q_limits
        assert limits is not None
        for bus, gradient in self._pending.items():
            if kind[bus] != SLACK:
                unit = np.argmax(network.live_gens & (network.gens.bus == bus))
                self.units = np.append(self.units, unit)
                self.gradients = np.vstack((self.gradients, gradient))
        self._pending = {}
        if len(slacks := np.flatnonzero((kind == SLACK) & (limits.next_limits() != 0))):
            solution = SolutionDerivatives(self._attempt, self._workspace, self._inputs, self)
            outputs = bus_balance(solution.point, slacks, np.ones(len(slacks)))
            gradients = solution.gradient(outputs, np.eye(len(slacks)))
            self._pending = dict(zip(slacks.tolist(), gradients, strict=True))
        return False
