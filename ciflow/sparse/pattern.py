"""The pattern of a matrix with a row and a column for each node of a graph."""

from typing import Annotated, NamedTuple

import numpy as np

from ciflow.compiled.arrays import Array, Indices, Ints
from ciflow.compiled.jit import kernel


class Pattern(NamedTuple):
    """Compressed rows, structurally symmetric. Each row starts with its diagonal entry.

    `rows` is the row of each entry. With it a kernel runs one flat loop over the entries: rows are
    so short that the end of a loop over each would cost more than its work.
    """

    indptr: Annotated[Indices, "node+1"]
    indices: Annotated[Indices, "entry"]
    rows: Annotated[Indices, "entry"]

    def equals(self, other: "Pattern") -> bool:
        return self is other or (
            np.array_equal(self.indptr, other.indptr)
            and np.array_equal(self.indices, other.indices)
        )


def graph_pattern(size: int, tails: Ints, heads: Ints) -> tuple[Pattern, Indices]:
    """The pattern of a graph, and each edge's entries: (tail, head) in row 0, (head, tail) in 1.

    Parallel edges share their entries.
    """
    rows = np.concatenate((tails, heads)).astype(np.uint32)
    columns = np.concatenate((heads, tails)).astype(np.uint32)
    indptr = np.zeros(size + 1, np.uint32)
    indices = np.empty(size + len(rows), np.uint32)
    entries = np.empty(len(rows), np.uint32)
    first = np.full(size, -1, np.int32)
    _compress(rows, columns, first, np.empty(len(rows), np.int32), indptr, indices, entries)
    owners = np.repeat(np.arange(size, dtype=np.uint32), np.diff(indptr))
    return Pattern(indptr=indptr, indices=indices[: indptr[-1]], rows=owners), entries.reshape(
        2, -1
    )


@kernel
def _compress(
    rows: Indices,
    columns: Indices,
    first: Array,
    following: Array,
    indptr: Indices,
    indices: Indices,
    entries: Indices,
) -> None:
    for edge in range(len(rows)):
        following[edge] = first[rows[edge]]
        first[rows[edge]] = edge
    entry_of = np.zeros(len(first), np.uint32)
    count = 0
    for row in range(len(first)):
        start = count
        indices[count] = row
        entry_of[row] = count
        count += 1
        edge = first[row]
        while edge >= 0:
            column = columns[edge]
            if entry_of[column] < start or indices[entry_of[column]] != column:
                entry_of[column] = count
                indices[count] = column
                count += 1
            entries[edge] = entry_of[column]
            edge = following[edge]
        indptr[row + 1] = count
