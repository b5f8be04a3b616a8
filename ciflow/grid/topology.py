"""Which buses hang together, and which of them a slack supplies."""

from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Array, Bools, Bytes, Floats, Ints, frozen
from ciflow.compiled.jit import inlined, kernel
from ciflow.grid.elements import ISOLATED, PQ, SLACK, Branches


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


def roots_of(size: int, from_bus: Array, to_bus: Array, live: Bools) -> Ints:
    """`find_roots` for callers in Python, who then all run the same machine code."""
    root = np.empty(size, np.int64)
    first, second = frozen(np.array((from_bus, to_bus), np.int64))
    find_roots(first, second, live, root)
    return root


class Supply(NamedTuple):
    """`island` is -1 at a de-energised bus, and `kind` is what each bus is solved as."""

    island: Ints
    kind: Bytes
    live_branches: Bools
    live_gens: Bools


def find_supply(kind: Ints, branches: Branches, gen_bus: Ints, gen_on: Bools) -> Supply:
    supply = Supply(
        island=np.empty(len(kind), np.int64),
        kind=np.empty(len(kind), np.uint8),
        live_branches=branches.in_service.copy(),
        live_gens=gen_on.copy(),
    )
    energise(
        stated=kind,
        from_bus=branches.from_bus,
        to_bus=branches.to_bus,
        gen_bus=gen_bus,
        live_branches=supply.live_branches,
        live_gens=supply.live_gens,
        island=supply.island,
        kind=supply.kind,
    )
    return supply


@kernel
def energise(
    stated: Ints,
    from_bus: Ints,
    to_bus: Ints,
    gen_bus: Ints,
    live_branches: Bools,
    live_gens: Bools,
    island: Ints,
    kind: Bytes,
) -> None:
    """Fill the arrays of a Supply. The live elements come in as those in service."""
    kind.fill(PQ)
    for k in range(len(gen_bus)):
        if live_gens[k]:
            kind[gen_bus[k]] = stated[gen_bus[k]]
    for k in range(len(live_branches)):
        live_branches[k] &= stated[from_bus[k]] != ISOLATED and stated[to_bus[k]] != ISOLATED
    find_roots(from_bus, to_bus, live_branches, island)
    _number_islands(island, kind)
    for k in range(len(live_branches)):
        live_branches[k] &= island[from_bus[k]] >= 0
    for k in range(len(live_gens)):
        live_gens[k] &= island[gen_bus[k]] >= 0


@inlined
def _number_islands(root: Ints, kind: Array) -> None:
    """In place: islands that hold a slack count from 0; the others get -1, and are ISOLATED."""
    number, count = np.full(len(root), -1), 0
    for bus in range(len(root)):
        if kind[bus] == SLACK:
            number[root[bus]] = 0
    for bus in range(len(root)):
        if root[bus] == bus and number[bus] == 0:
            number[bus], count = count, count + 1
        root[bus] = number[root[bus]]
        if root[bus] < 0:
            kind[bus] = ISOLATED


@kernel
def unwound(
    size: int, from_bus: Ints, to_bus: Ints, shift: Floats, live: Bools, wanted: bool
) -> Floats:
    """Add whole turns to the shifts, so that they sum to less than half a turn round each loop.

    A winding of 330° beside one of -30° drives no current, but would in a linear model.
    """
    shift, is_needed = shift.copy(), False
    for k in range(len(shift) if wanted else 0):
        is_needed |= abs(shift[k]) > 1
    # Union-find in which `lead` is a bus's no-load angle ahead of its parent's.
    parent, lead = np.arange(size if is_needed else 0), np.zeros(size if is_needed else 0)
    for k in range(len(shift) if is_needed else 0):
        first, second, gap = from_bus[k], to_bus[k], shift[k]
        while live[k] and (parent[first] != first or parent[second] != second):
            for bus in (first, second):
                lead[bus] += lead[parent[bus]]
                parent[bus] = parent[parent[bus]]
            gap += lead[second] - lead[first]
            first, second = parent[first], parent[second]
        if live[k] and first == second:
            shift[k] -= 2 * np.pi * np.rint(gap / (2 * np.pi))
        elif live[k]:
            parent[first], lead[first] = second, gap
    return shift


@kernel
def find_bridges(size: int, from_bus: Ints, to_bus: Ints, live: Bools) -> Bools:
    """The branches that are in no loop. By a chance of 2^-64, another counts as one too.

    Each branch outside a spanning forest marks its two ends with a random number. Past a bridge,
    all marks come in pairs.
    """
    root, mark = np.arange(size), np.zeros(size, np.uint64)
    degree, tree_branch = np.zeros(size, np.int64), np.zeros(size, np.int64)
    number = np.uint64(88172645463325252)
    for k in range(len(live)):
        first, second = _root_of(root, from_bus[k]), _root_of(root, to_bus[k])
        number ^= number << np.uint64(13)
        number = (number ^ number >> np.uint64(7)) * np.uint64(2685821657736338717)
        for bus in (from_bus[k], to_bus[k]):
            if live[k] and first == second:
                mark[bus] ^= number
            elif live[k]:
                degree[bus], tree_branch[bus] = degree[bus] + 1, tree_branch[bus] ^ k
                root[max(first, second)] = min(first, second)
    is_bridge = np.zeros(len(live), np.bool_)
    for leaf in range(size):
        while degree[leaf] == 1:
            k = tree_branch[leaf]
            stem, is_bridge[k], degree[leaf] = from_bus[k] + to_bus[k] - leaf, mark[leaf] == 0, 0
            degree[stem], tree_branch[stem] = degree[stem] - 1, tree_branch[stem] ^ k
            mark[stem] ^= mark[leaf]
            leaf = stem
    return is_bridge
