"""The ordering and the room for factors that all solves on one pattern share."""

import numpy as np

from ciflow.compiled.arrays import Array, Bools, Complexes, Indices, Ints
from ciflow.compiled.clock import clock
from ciflow.compiled.jit import kernel
from ciflow.compiled.simd import load_quad, quad, store
from ciflow.sparse.block_lu import BlockLU
from ciflow.sparse.ordering import minimum_degree
from ciflow.sparse.pattern import Pattern
from ciflow.sparse.symbolic import Structure, analyse

_MOST_ORDERINGS = 32


class Workspace:
    """Serves one solve at a time. Another's `structure` saves ordering the same pattern again."""

    def __init__(self, pattern: Pattern, structure: Structure | None = None) -> None:
        started = clock()
        self.pattern = pattern
        self.lu = BlockLU(structure or analyse(pattern, minimum_degree(pattern)))
        self.tangents: Complexes = np.empty((len(pattern.indptr) - 1, 2), np.complex128)
        # The last border's key, the places of its numbers, and its structure.
        self.bordered: tuple[object, Ints, Structure] | None = None
        self.ordering_seconds = clock() - started

    def __reduce__(self) -> tuple[type["Workspace"], tuple[Pattern, Structure]]:
        return Workspace, (self.pattern, self.lu.structure)

    def solve_two(self, values: Complexes, first: Bools, second: Bools, rhs: Complexes) -> Array:
        """Factorise and solve two real systems at once: the real parts, and the imaginary parts.

        Outside `first` and `second` their rows are those of the identity.
        """
        indptr, rows = self.pattern.indptr, self.pattern.rows
        _fill_diagonal_blocks(indptr, rows, values, first, second, self.lu.blocks)
        return self.lu.factorise(rhs)


class Orderings:
    """The structures of the last few patterns, for any number of workspaces and threads."""

    def __init__(self, first: Workspace) -> None:
        self._first = first.pattern, first.lu.structure
        self._others: list[tuple[Pattern, Structure]] = []

    def new_workspace(self, pattern: Pattern) -> Workspace:
        for known, structure in (self._first, *self._others):
            if known.equals(pattern):
                return Workspace(pattern, structure)
        workspace = Workspace(pattern)
        self._others = [(pattern, workspace.lu.structure), *self._others[: _MOST_ORDERINGS - 1]]
        return workspace


@kernel
def _fill_diagonal_blocks(
    indptr: Indices,
    rows: Indices,
    values: Complexes,
    first: Bools,
    second: Bools,
    blocks: Complexes,
) -> None:
    for p in range(len(rows)):
        diagonal = values[p].real * first[rows[p]], values[p].imag * second[rows[p]]
        store(blocks, p, quad(diagonal[0], 0.0, 0.0, diagonal[1]))
    for i in range(len(first)):
        held = quad(1.0 - first[i], 0.0, 0.0, 1.0 - second[i])
        store(blocks, indptr[i], load_quad(blocks, indptr[i]) + held)
