"""Which nodes a source supplies, and which of those have no path to the ground."""

from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Bools, Complexes, Floats, Ints, sum_at
from ciflow.grid.topology import roots_of
from ciflow.multiphase.model.primitives import Primitives, Terms

# The factorisation cannot tell an admittance to ground from rounding below this share of the rest.
_UNRESOLVED = 1e-13


class Regularisation(NamedTuple):
    """Entries that only the Jacobian has, for the voltages that no equation fixes."""

    row: Ints
    column: Ints
    value: Floats


def supplied_nodes(size: int, terms: Terms, also_joined: Ints, sources: Ints) -> Bools:
    """Those that any admittance couples to one of the `sources`; last is the ground, with False."""
    columns = (terms.row, terms.row, also_joined[0]), (terms.plus, terms.minus, also_joined[1])
    pairs = np.empty((2, 2 * len(terms.row) + also_joined.shape[1]), np.int64)
    for pair, parts in zip(pairs, columns, strict=True):
        np.concatenate(parts, out=pair)
    root = roots_of(size + 1, pairs[0], pairs[1], (pairs[0] < size) & (pairs[1] < size))
    is_source = np.zeros(size + 1, bool)
    is_source[root[sources[sources < size]]] = True
    return is_source[root]


def floating_sections(links: Ints, live: Bools) -> Ints:
    """For each node, the first of those that metal joins it to; -1 if the ground is among them."""
    root = roots_of(len(live), links[0], links[1], np.ones(links.shape[1], bool))
    return np.where(live & (root != root[-1]), root, -1)


def regularisation_of(
    primitives: Primitives, terms: Terms, section: Ints, live: Bools, load_nodes: Ints
) -> Regularisation:
    """A dead node stays at 0. So does the mean of one terminal in a section that nothing ties."""
    dead = np.flatnonzero(~live[:-1])
    parts = [(dead, dead, np.ones(len(dead)))]
    if (section >= 0).any():
        tie, whole = _ties(terms, section)
        loaded = section[load_nodes[:, section[load_nodes[0]] != section[load_nodes[1]]]]
        loose = np.setdiff1d(section[(np.abs(tie) <= _UNRESOLVED * whole)[section]], loaded)
        terminal = primitives.terminals()
        for root in loose[loose >= 0].tolist():
            own = np.flatnonzero(section[primitives.node] == root)
            widest = np.bincount(terminal[own]).argmax()
            nodes = np.unique(primitives.node[own[terminal[own] == widest]])
            value = np.full(len(nodes) ** 2, max(whole[root] / len(own), 1.0))
            parts.append((np.repeat(nodes, len(nodes)), np.tile(nodes, len(nodes)), value))
    row, column, value = map(np.concatenate, zip(*parts, strict=True))
    return Regularisation(row=row, column=column, value=value)


def _ties(terms: Terms, section: Ints) -> tuple[Complexes, Floats]:
    """For each section, the current that raising all of it by 1 takes, and the sum of its |y|."""
    own = section[terms.row]
    moved = 1 * (section[terms.plus] == own) - (section[terms.minus] == own)
    chosen, size = own >= 0, len(section)
    tie = sum_at(own[chosen], (terms.y * moved)[chosen], size)
    return tie, sum_at(own[chosen], np.abs(terms.y[chosen]), size)
