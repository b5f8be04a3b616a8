"""Minimum-degree ordering (Tinney's scheme 2) on the explicit elimination graph.

Power grids are so sparse that merging neighbour lists outright beats a quotient graph. The dense
end of the elimination stays cheap because nodes with the same neighbours leave together.
"""

import numpy as np

from ciflow.compiled.arrays import Index, Indices
from ciflow.compiled.jit import inlined, kernel
from ciflow.sparse.pattern import Pattern

# Columns of the node table. A node's neighbours are pool[START : START + DEGREE].
_START, _DEGREE, _ROOM, _MARK, _NEXT, _PREVIOUS = range(6)
_ONE = np.uint32(1)
FITS_IN_CACHE = 20_000


def minimum_degree(pattern: Pattern) -> Indices:
    """The nodes in an order of elimination that keeps the fill small."""
    size = len(pattern.indptr) - 1
    order = np.empty(size, np.uint32)
    room = 8 * len(pattern.indices)
    # Rows past the nodes head one circular list for each degree.
    nodes = np.empty((2 * size + 1, 6), np.uint32)
    while not _eliminate_all(
        pattern.indptr, pattern.indices, nodes, np.empty(room, np.uint32), order
    ):
        room *= 4
    return _postorder(pattern.indptr, pattern.indices, order) if size > FITS_IN_CACHE else order


@kernel
def _postorder(indptr: Indices, indices: Indices, order: Indices) -> Indices:
    """The same fill, with each subtree of the elimination tree in one stretch of memory."""
    size = len(order)
    position, parent, ancestor = np.zeros((3, size + 1), np.uint32)
    count, end = np.zeros((2, size + 1), np.uint32)
    for i in range(size):
        position[order[i]] = i
    for i in range(size):
        parent[i] = ancestor[i] = size
        for p in range(indptr[order[i]], indptr[order[i] + _ONE]):
            k = position[indices[p]]
            while k < i:
                above, ancestor[k] = ancestor[k], i
                parent[k] = min(parent[k], i)
                k = above
    for i in range(size):
        count[i] += 1
        count[parent[i]] += count[i]
    end[size], result = size, np.empty(size, np.uint32)
    for i in range(size - 1, -1, -1):
        end[i] = end[parent[i]] - 1
        end[parent[i]] -= count[i]
        result[end[i]] = order[i]
    return result


@inlined
def _enlist(nodes: Indices, node: Index, size: int) -> None:
    head = np.uint32(size + nodes[node, _DEGREE])
    last = nodes[head, _PREVIOUS]
    nodes[node, _NEXT], nodes[node, _PREVIOUS] = head, last
    nodes[last, _NEXT] = node
    nodes[head, _PREVIOUS] = node


@inlined
def _delist(nodes: Indices, node: int) -> None:
    after, before = nodes[node, _NEXT], nodes[node, _PREVIOUS]
    nodes[before, _NEXT] = after
    nodes[after, _PREVIOUS] = before


@inlined
def _drop_marked(nodes: Indices, pool: Indices, node: int, mark: int) -> None:
    start = nodes[node, _START]
    end = np.uint64(start)
    for p in range(start, start + nodes[node, _DEGREE]):
        neighbour = pool[p]
        pool[end] = neighbour
        end += np.uint64(nodes[neighbour, _MARK] != mark)
    nodes[node, _DEGREE] = end - start


@inlined
def _join(nodes: Indices, pool: Indices, node: int, first: Index, last: Index, free: int) -> int:
    """Add the clique pool[first:last] to a node's neighbours; return the first free place."""
    start, degree = nodes[node, _START], nodes[node, _DEGREE]
    if degree + last - first > nodes[node, _ROOM]:
        for p in range(degree):
            pool[free + p] = pool[start + p]
        start = nodes[node, _START] = np.uint32(free)
        nodes[node, _ROOM] = 2 * (degree + last - first)
        free += nodes[node, _ROOM]
    end = np.uint64(start + degree)
    for p in range(first, last):
        pool[end] = pool[p]
        end += np.uint64(pool[p] != node)
    nodes[node, _DEGREE] = end - start
    return free


@inlined
def _lay_out(indptr: Indices, indices: Indices, nodes: Indices, pool: Indices) -> None:
    size = len(indptr) - 1
    for p in range(len(indices)):
        pool[p] = indices[p]
    for head in range(size, len(nodes)):
        nodes[head, _NEXT] = nodes[head, _PREVIOUS] = head
    for node in range(size):
        nodes[node, _START] = indptr[node] + _ONE
        nodes[node, _DEGREE] = nodes[node, _ROOM] = indptr[node + 1] - indptr[node] - _ONE
        nodes[node, _MARK] = size
        _enlist(nodes, np.uint32(node), size)


@kernel
def _eliminate_all(
    indptr: Indices, indices: Indices, nodes: Indices, pool: Indices, order: Indices
) -> bool:
    """Fill `order`; False if the pool is too small."""
    size = len(order)
    _lay_out(indptr, indices, nodes, pool)
    free, done, degree = len(indices), 0, 0
    while done < size:
        while nodes[size + degree, _NEXT] >= size:
            degree += 1
        # Of equal degrees the one changed last: on most grids that saves a tenth of the work.
        pivot = nodes[size + degree, _PREVIOUS]
        _delist(nodes, pivot)
        order[done] = nodes[pivot, _MARK] = pivot
        done += 1
        first = last = np.uint64(nodes[pivot, _START])
        for p in range(first, first + np.uint64(degree)):
            nodes[pool[p], _MARK] = pivot
        for p in range(first, first + np.uint64(degree)):
            node = pool[p]
            _delist(nodes, node)
            _drop_marked(nodes, pool, node, pivot)
            if nodes[node, _DEGREE] == 0:  # No neighbour outside the clique: it causes no fill.
                order[done] = node
                done += 1
            else:
                pool[last] = node
                last += _ONE
        for p in range(first, last):
            node = pool[p]
            if free + 2 * (nodes[node, _DEGREE] + last - first) > len(pool):
                return False
            free = _join(nodes, pool, node, first, last, free)
            _enlist(nodes, node, size)
            degree = min(degree, int(nodes[node, _DEGREE]))
    return True
