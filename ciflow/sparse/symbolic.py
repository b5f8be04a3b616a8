"""Where the factors have entries, for a given order of elimination."""

from typing import Annotated, NamedTuple

import numpy as np

from ciflow.compiled.arrays import Indices
from ciflow.compiled.checks import require_shape
from ciflow.compiled.jit import kernel
from ciflow.sparse.pattern import Pattern


class Structure(NamedTuple):
    """The matrix and its factors by rows, all numbered by position in `order`.

    `a_block` is where the caller keeps each entry of the matrix. L and U leave out the diagonal,
    and their rows are sorted.
    """

    order: Annotated[Indices, "node"]
    a_ptr: Annotated[Indices, "node+1"]
    a_column: Annotated[Indices, "entry"]
    a_block: Annotated[Indices, "entry"]
    l_ptr: Annotated[Indices, "node+1"]
    l_column: Annotated[Indices, "fill"]
    u_ptr: Annotated[Indices, "node+1"]
    u_column: Annotated[Indices, "fill"]


def analyse(pattern: Pattern, order: Indices, blocks: Indices | None = None) -> Structure:
    """Analyse a pattern whose entry p is kept in block `blocks[p]`, by default block p."""
    size, count = len(pattern.indptr) - 1, len(pattern.indices)
    require_shape("the order", order, (size,))
    a_ptr, l_ptr = np.zeros(size + 1, np.uint32), np.zeros(size + 1, np.uint32)
    a_column, a_block = np.empty(count, np.uint32), np.empty(count, np.uint32)
    _permute(pattern.indptr, pattern.indices, order, a_ptr, a_column, a_block)
    l_column = np.empty(2 * count, np.uint32)
    while not _find_fill(a_ptr, a_column, l_ptr, l_column):
        l_column = np.empty(4 * len(l_column), np.uint32)
    l_column = l_column[: l_ptr[size]]
    u_ptr, u_column = np.zeros(size + 1, np.uint32), np.empty(len(l_column), np.uint32)
    _transpose(l_ptr, l_column, u_ptr, u_column)
    _transpose(u_ptr, u_column, l_ptr, l_column)  # Transposing twice sorts the rows.
    return Structure(
        order=order,
        a_ptr=a_ptr,
        a_column=a_column,
        a_block=a_block if blocks is None else blocks[a_block],
        l_ptr=l_ptr,
        l_column=l_column,
        u_ptr=u_ptr,
        u_column=u_column,
    )


@kernel
def _permute(
    indptr: Indices,
    indices: Indices,
    order: Indices,
    a_ptr: Indices,
    a_column: Indices,
    a_entry: Indices,
) -> None:
    position, count = np.empty(len(order), np.uint32), np.uint64(0)
    for i in range(len(order)):
        position[order[i]] = i
    for i in range(len(order)):
        for p in range(indptr[order[i]], indptr[order[i] + np.uint32(1)]):
            a_column[count] = position[indices[p]]
            a_entry[count] = p
            count += np.uint64(1)
        a_ptr[i + 1] = count


@kernel
def _find_fill(a_ptr: Indices, a_column: Indices, l_ptr: Indices, l_column: Indices) -> bool:
    """Row i of L is all that lies between its entries and i in the elimination tree."""
    size = len(a_ptr) - 1
    parent = np.zeros(size, np.uint32)
    seen_in = np.zeros(size, np.uint32)
    count = 0
    for i in range(size):
        if count + i > len(l_column):
            return False
        parent[i] = size
        seen_in[i] = i
        for p in range(a_ptr[i], a_ptr[i + 1]):
            k = a_column[p]
            while k < i and seen_in[k] != i:
                seen_in[k] = i
                l_column[np.uint64(count)] = k
                count += 1
                parent[k] = min(parent[k], np.uint32(i))
                k = parent[k]
        l_ptr[i + 1] = count
    return True


@kernel
def _transpose(ptr: Indices, column: Indices, new_ptr: Indices, new_column: Indices) -> None:
    size = len(ptr) - 1
    place = np.zeros(size, np.uint32)
    for p in range(len(column)):
        place[column[p]] += 1
    for i in range(size):
        new_ptr[i + 1] = new_ptr[i] + place[i]
        place[i] = new_ptr[i]
    for i in range(size):
        for p in range(ptr[i], ptr[i + 1]):
            new_column[place[column[p]]] = i
            place[column[p]] += 1
