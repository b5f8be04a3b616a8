"""SuperLU with row pivoting, for the matrices that a fixed order cannot factorise safely."""

from typing import Any

import numpy as np

from ciflow.compiled.arrays import Complexes, Indices
from ciflow.sparse.symbolic import Structure


def to_scipy(indptr: Indices, indices: Indices, blocks: Complexes) -> Any:
    """Blocks in compressed rows as a real matrix: node i has rows and columns 2i and 2i + 1."""
    from scipy.sparse import bsr_matrix

    size = 2 * (len(indptr) - 1)
    data = blocks.view(np.float64).reshape(-1, 2, 2).transpose(0, 2, 1)
    layout = indices.astype(np.int32), indptr.astype(np.int32)
    return bsr_matrix((data, *layout), (size, size)).tocsr().sorted_indices()


class PivotingLU:
    """Factors whose solutions are NaN if the matrix is singular or not finite."""

    def __init__(self, structure: Structure, blocks: Complexes) -> None:
        self._order, self._factors = structure.order, None
        if not np.isfinite(blocks).all():
            return
        from scipy.sparse.linalg import splu

        matrix = to_scipy(structure.a_ptr, structure.a_column, blocks[structure.a_block])
        try:
            self._factors = splu(matrix.tocsc())
        except RuntimeError:  # SuperLU's way of saying "exactly singular".
            return

    def solve(self, rhs: Complexes) -> Complexes:
        solution = np.full_like(rhs, np.nan)
        if self._factors is not None:
            numbers = self._factors.solve(rhs[self._order].view(np.float64))
            solution[self._order] = numbers.view(np.complex128)
        return solution
