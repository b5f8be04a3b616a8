"""Which buses hang together, and which of them a slack supplies."""

import numpy as np

from ciflow.compiled.arrays import Array, Bools, Floats, Ints
from ciflow.compiled.jit import inlined, kernel


def supplied_islands(size: int, from_bus: Ints, to_bus: Ints, live: Bools, slacks: Ints) -> Ints:
    """Number the islands that hold a slack from 0; buses outside them get -1."""
    root = np.empty(size, np.int64)
    find_roots(from_bus.copy(), to_bus.copy(), live.copy(), root)
    number = np.full(size, -1)
    supplied = np.unique(root[slacks])
    number[supplied] = np.arange(len(supplied))
    return number[root]


@inlined
def _root_of(parent: Array, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def find_roots(from_bus: Ints, to_bus: Ints, live: Bools, root: Ints) -> None:
    """Give each bus the lowest bus of its island, by union-find."""
    for bus in range(len(root)):
        root[bus] = bus
    for k in range(len(live)):
        if live[k]:
            first, second = _root_of(root, from_bus[k]), _root_of(root, to_bus[k])
            root[max(first, second)] = min(first, second)
    for bus in range(len(root)):
        root[bus] = root[root[bus]]


def unwound(size: int, from_bus: Ints, to_bus: Ints, shift: Floats) -> Floats:
    """Add whole turns to the shifts, so that they sum to less than half a turn round each loop.

    A winding of 330° beside one of -30° drives no current, but would in a linear model.
    """
    shift = shift.copy()
    _unwind(from_bus.copy(), to_bus.copy(), shift, np.arange(size), np.zeros(size))
    return shift


@kernel
def _unwind(from_bus: Ints, to_bus: Ints, shift: Floats, parent: Ints, lead: Floats) -> None:
    """Union-find in which `lead` is a bus's no-load angle ahead of its parent's."""
    for k in range(len(shift)):
        first, second, gap = from_bus[k], to_bus[k], shift[k]
        while parent[first] != first or parent[second] != second:
            for bus in (first, second):
                lead[bus] += lead[parent[bus]]
                parent[bus] = parent[parent[bus]]
            gap += lead[second] - lead[first]
            first, second = parent[first], parent[second]
        if first == second:
            shift[k] -= 2 * np.pi * np.rint(gap / (2 * np.pi))
        else:
            parent[first], lead[first] = second, gap
