"""Solving with the transpose of a block matrix, in the same order and the same pattern."""

import numpy as np

from ciflow.compiled.arrays import Complexes
from ciflow.compiled.jit import kernel
from ciflow.compiled.simd import load_quad, picker, store
from ciflow.sparse.block_lu import BlockLU
from ciflow.sparse.symbolic import Structure

_transposed = picker(0, 2, 1, 3)


class TransposedLU(BlockLU):
    """Write the matrix itself into `blocks`. Factorising changes them."""

    def __init__(self, structure: Structure) -> None:
        size, column = len(structure.order), structure.a_column.astype(np.int64)
        row = np.repeat(np.arange(size), np.diff(structure.a_ptr))
        mirrored = np.empty_like(structure.a_block)
        mirrored[np.argsort(column * size + row)] = structure.a_block[
            np.argsort(row * size + column)
        ]
        super().__init__(structure._replace(a_block=mirrored))

    def factorise(self, rhs: Complexes) -> Complexes:
        transpose_each(self.blocks)
        return super().factorise(rhs)


@kernel
def transpose_each(blocks: Complexes) -> None:
    for p in range(len(blocks)):
        store(blocks, p, _transposed(load_quad(blocks, p)))
