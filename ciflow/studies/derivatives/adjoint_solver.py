"""The transposed Jacobian of row after row, factorised and solved in one compiled loop."""

from typing import Annotated, NamedTuple

import numpy as np

from ciflow.border.protocol import NO_BANDS
from ciflow.compiled.arrays import Bytes, Complexes, Indices, Ints, copy_into
from ciflow.compiled.jit import inlined, kernel
from ciflow.compiled.ref import ref
from ciflow.formulations import polar
from ciflow.formulations.state import State, evaluate_point
from ciflow.grid.network import Network
from ciflow.methods.table import find_algorithm
from ciflow.solving.one_call import CallArguments, prepare_call
from ciflow.sparse.block_lu import factorise_in_order
from ciflow.sparse.pivoting import PivotingLU
from ciflow.sparse.symbolic import Structure
from ciflow.sparse.transposed import TransposedLU, transpose_each
from ciflow.sparse.workspace import Workspace
from ciflow.studies.derivatives.operating_point import OperatingPoint
from ciflow.studies.rows.description import Outages


class _AdjointRows(NamedTuple):
    voltage: Annotated[Complexes, "row node"]
    kind: Annotated[Bytes, "row node"]
    zip_load: Annotated[Complexes, "row node? 2"]
    outages: Outages
    vectors: Annotated[Complexes, "row node"]
    intact: Annotated[Complexes, "entry"]  # The admittances without an outage.
    entries: Annotated[Indices, "branch 4"]


class AdjointSolver:
    """For rows of one grid that have no border."""

    def __init__(self, grid: Network, structure: Structure) -> None:
        self._grid, state = grid, State(grid, np.empty(len(grid.island), np.complex128))
        state.admittance, state.zip_load = state.admittance.copy(), state.zip_load.copy()
        workspace = Workspace(state.pattern, structure)
        workspace.lu = self._lu = TransposedLU(structure)
        # The arrays of a Newton solve take one row after another. Nothing iterates on them.
        stopping = find_algorithm("polar_nr").stopping(0.0, None, False)
        self._call = prepare_call(state, workspace, polar.POLAR, stopping, NO_BANDS, timed=False)

    def solve_transposed(
        self, point: OperatingPoint, outages: Outages, rows: Ints, vectors: Complexes
    ) -> None:
        """Jᵀ λ = vector, in place for these rows."""
        block = _AdjointRows(
            voltage=point.voltage,
            kind=point.kind,
            zip_load=point.zip_load,
            outages=outages,
            vectors=vectors,
            intact=self._grid.equations.admittance,
            entries=self._grid.wiring.entries,
        )
        while (done := _solve(self._call, ref(block), rows)) < len(rows):
            pivoting, row = PivotingLU(self._lu.structure, self._lu.blocks), rows[done]
            vectors[row], rows = pivoting.solve(vectors[row]), rows[done + 1 :]


@inlined
def _set_outage(call: CallArguments, block: _AdjointRows, row: int, is_out: bool) -> None:
    outages, y = block.outages, call.admittance
    for k in outages.branches[outages.branch_ptr[row] : outages.branch_ptr[row + 1]]:
        for corner, p in enumerate(block.entries[k]):
            y[p] = y[p] - call.two_ports[k, corner] if is_out else block.intact[p]


@kernel
def _solve(call: CallArguments, block: _AdjointRows, rows: Ints) -> int:
    """Returns how many are done. The next matrix needs pivoting, and is left in the blocks."""
    if block.zip_load.shape[1] != len(call.zip_load) or block.kind.shape[1] != len(call.kind):
        raise TypeError("the rows are not of this grid")
    for done, row in enumerate(rows):
        copy_into(call.voltage, block.voltage[row])
        copy_into(call.kind, block.kind[row])
        copy_into(call.zip_load.ravel(), block.zip_load[row].ravel())
        _set_outage(call, block, row, True)
        evaluate_point(call, 0.0)  # type: ignore[arg-type]
        polar.assemble(call, call.tangents, call.factors.blocks, call.step, True)  # type: ignore[arg-type]
        _set_outage(call, block, row, False)
        transpose_each(call.factors.blocks)
        if not factorise_in_order(call.factors, block.vectors[row], call.step):
            return done
        copy_into(block.vectors[row], call.step)
    return len(rows)
