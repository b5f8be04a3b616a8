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
from ciflow.studies.derivatives.operating import Operating
from ciflow.studies.rows.description import Outages


class _Room(NamedTuple):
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


class _Block(NamedTuple):
    voltage: Annotated[Complexes, "row node"]
    kind: Annotated[Bytes, "row node"]
    zip_load: Annotated[Complexes, "row node? 2"]
    outages: Outages
    vectors: Annotated[Complexes, "row node"]


class PlainRows:
    """For rows of one grid that have no border."""

    def __init__(self, grid: Network, structure: Structure) -> None:
        equations, size, self._lu = grid.equations, len(grid.island), TransposedLU(structure)
        voltage, power, mismatch, solution = np.empty((4, size), np.complex128)
        room = _Room(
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
        self._room = ref(room)

    def solve_transposed(
        self, at: Operating, outages: Outages, rows: Ints, vectors: Complexes
    ) -> None:
        """In place, for these rows."""
        block = ref(
            _Block(
                voltage=at.voltage,
                kind=at.kind,
                zip_load=at.zip_load,
                outages=outages,
                vectors=vectors,
            )
        )
        while (done := _solve(self._room, block, rows)) < len(rows):
            pivoting, row = PivotingLU(self._lu.structure, self._lu.blocks), rows[done]
            vectors[row], rows = pivoting.solve(vectors[row]), rows[done + 1 :]


@inlined
def _switch(room: _Room, outages: Outages, row: int, is_out: bool) -> None:
    for k in outages.branches[outages.branch_ptr[row] : outages.branch_ptr[row + 1]]:
        for corner, p in enumerate(room.entries[k]):
            room.admittance[p] = (
                room.admittance[p] - room.two_ports[k, corner] if is_out else room.intact[p]
            )


@kernel
def _solve(room: _Room, block: _Block, rows: Ints) -> int:
    """Returns how many are done. The next matrix needs pivoting, and is left in the blocks."""
    if block.zip_load.shape[1] != len(room.zip_load) or block.kind.shape[1] != len(room.kind):
        raise TypeError("the rows are not of this grid")
    for done, row in enumerate(rows):
        copy_into(room.voltage, block.voltage[row])
        copy_into(room.kind, block.kind[row])
        copy_into(room.zip_load.ravel(), block.zip_load[row].ravel())
        _switch(room, block.outages, row, True)
        evaluate_point(room, 0.0)  # type: ignore[arg-type]
        polar.assemble(room, room.tangents, room.factors.blocks, room.solution, True)  # type: ignore[arg-type]
        _switch(room, block.outages, row, False)
        transpose_each(room.factors.blocks)
        if not factorise_in_order(room.factors, block.vectors[row], room.solution):
            return done
        copy_into(block.vectors[row], room.solution)
    return len(rows)
