"""Where a node with no diagonal of its own can be eliminated."""

import numpy as np

from ciflow.compiled.arrays import Indices, Ints
from ciflow.compiled.jit import kernel
from ciflow.sparse.pattern import Pattern


def with_joining_nodes(pattern: Pattern, order: Indices, nodes: Ints) -> Indices:
    """The `order`, with each of these nodes right after those that join its neighbours.

    Only then does it have a pivot: what it moves reaches what it holds. That is at their lowest
    common ancestor in the elimination tree, and so soon for neighbours that are close.
    """
    after = _meeting_places(pattern.indptr, pattern.indices, order, nodes)
    return np.insert(order, np.minimum(after + 1, len(order)), nodes.astype(np.uint32))


@kernel
def _meeting_places(indptr: Indices, indices: Indices, order: Indices, nodes: Ints) -> Ints:
    size, position = len(order), np.full(len(indptr) - 1, -1)
    for k in range(size):
        position[order[k]] = k
    parent, ancestor = np.full(size, size), np.full(size, size)
    for k in range(size):
        for p in range(indptr[order[k]], indptr[order[k] + 1]):
            i = position[indices[p]]
            while 0 <= i < k:
                above, ancestor[i] = ancestor[i], k
                if above == size:
                    parent[i] = k
                i = above
    places = np.full(len(nodes), -1)
    for n in range(len(nodes)):
        for p in range(indptr[nodes[n]], indptr[nodes[n] + 1]):
            i = position[indices[p]]
            met = i if places[n] < 0 else places[n]
            while i >= 0 and i != met:
                i, met = (parent[i], met) if i < met else (i, parent[met])
            places[n] = met
    return places
