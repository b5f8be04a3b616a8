"""The transposed Jacobian of row after row, factorised and solved in one compiled loop."""

from typing import Annotated, NamedTuple

import numpy as np

from ciflow.compiled.arrays import Bytes, Complexes, Floats, Indices, Ints, copy_into
from ciflow.compiled.jit import inlined, kernel
from ciflow.compiled.ref import ref
from ciflow.formulations import polar
from ciflow.formulations.state import evaluate_point
from ciflow.grid.network import Network
from ciflow.sparse.block_lu import Factors, factorise_in_order
from ciflow.sparse.pattern import Pattern
from ciflow.sparse.pivoting import PivotingLU
from ciflow.sparse.symbolic import Structure
from ciflow.sparse.transposed import TransposedLU, transpose_each
from ciflow.studies.derivatives.operating_point import OperatingPoint
from ciflow.studies.rows.description import Outages


class _AdjointWork(NamedTuple):
    """A `Point` that takes one row after another, and its factors."""

    pattern: Pattern
    admittance: Annotated[Complexes, "entry"]
    row_norm: Annotated[Floats, "node"]
    kind: Annotated[Bytes, "node"]
    v_set: Annotated[Floats, "node"]
    scheduled: Annotated[Complexes, "node"]
    zip_load: Annotated[Complexes, "node? 2"]
    voltage: Annotated[Complexes, "node"]
    power: Annotated[Complexes, "node"]
    mismatch: Annotated[Complexes, "node"]
    tangents: Annotated[Complexes, "node 2"]
    solution: Annotated[Complexes, "node"]
    factors: Factors
    # Of the grid without an outage.
    intact: Annotated[Complexes, "entry"]
    entries: Annotated[Indices, "branch 4"]
    two_ports: Annotated[Complexes, "branch 4"]


class _AdjointRows(NamedTuple):
    voltage: Annotated[Complexes, "row node"]
    kind: Annotated[Bytes, "row node"]
    zip_load: Annotated[Complexes, "row node? 2"]
    outages: Outages
    vectors: Annotated[Complexes, "row node"]


class AdjointSolver:
    """For rows of one grid that have no border."""

    def __init__(self, grid: Network, structure: Structure) -> None:
        equations, size, self._lu = grid.equations, len(grid.island), TransposedLU(structure)
        voltage, power, mismatch, solution = np.empty((4, size), np.complex128)
        work = _AdjointWork(
            pattern=equations.pattern,
            admittance=equations.admittance.copy(),
            row_norm=equations.row_norm,
            kind=equations.kind.copy(),
            v_set=equations.v_set,
            scheduled=equations.scheduled,
            zip_load=equations.zip_load.copy(),
            voltage=voltage,
            power=power,
            mismatch=mismatch,
            tangents=np.empty((size, 2), np.complex128),
            solution=solution,
            factors=self._lu.factors,
            intact=equations.admittance,
            entries=grid.wiring.entries,
            two_ports=grid.two_ports,
        )
        self._work = ref(work)

    def solve_transposed(
        self, point: OperatingPoint, outages: Outages, rows: Ints, vectors: Complexes
    ) -> None:
        """In place, for these rows."""
        block = ref(
            _AdjointRows(
                voltage=point.voltage,
                kind=point.kind,
                zip_load=point.zip_load,
                outages=outages,
                vectors=vectors,
            )
        )
        while (done := _solve(self._work, block, rows)) < len(rows):
            pivoting, row = PivotingLU(self._lu.structure, self._lu.blocks), rows[done]
            vectors[row], rows = pivoting.solve(vectors[row]), rows[done + 1 :]


@inlined
def _set_outage(work: _AdjointWork, outages: Outages, row: int, is_out: bool) -> None:
    for k in outages.branches[outages.branch_ptr[row] : outages.branch_ptr[row + 1]]:
        for corner, p in enumerate(work.entries[k]):
            work.admittance[p] = (
                work.admittance[p] - work.two_ports[k, corner] if is_out else work.intact[p]
            )


@kernel
def _solve(work: _AdjointWork, block: _AdjointRows, rows: Ints) -> int:
    """Returns how many are done. The next matrix needs pivoting, and is left in the blocks."""
    if block.zip_load.shape[1] != len(work.zip_load) or block.kind.shape[1] != len(work.kind):
        raise TypeError("the rows are not of this grid")
    for done, row in enumerate(rows):
        copy_into(work.voltage, block.voltage[row])
        copy_into(work.kind, block.kind[row])
        copy_into(work.zip_load.ravel(), block.zip_load[row].ravel())
        _set_outage(work, block.outages, row, True)
        evaluate_point(work, 0.0)  # type: ignore[arg-type]
        polar.assemble(work, work.tangents, work.factors.blocks, work.solution, True)  # type: ignore[arg-type]
        _set_outage(work, block.outages, row, False)
        transpose_each(work.factors.blocks)
        if not factorise_in_order(work.factors, block.vectors[row], work.solution):
            return done
        copy_into(block.vectors[row], work.solution)
    return len(rows)
