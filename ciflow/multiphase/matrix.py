"""The admittance matrix of a feeder: its pattern, its values, and its order of elimination."""

from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Bools, Complexes, Floats, Indices, Ints
from ciflow.compiled.jit import kernel
from ciflow.compiled.simd import prefetch
from ciflow.multiphase.model.feeder import Feeder
from ciflow.sparse.ordering import minimum_degree
from ciflow.sparse.pattern import Pattern
from ciflow.sparse.symbolic import Structure, analyse

# A node's conductors are scattered over memory, and are asked for so many ahead.
_AHEAD = 16


class Layout(NamedTuple):
    """The nodes of one element are all neighbours, so that a delta load has its entries too.

    Node i has the conductors at[ptr[i]] to at[ptr[i + 1]].
    """

    pattern: Pattern
    structure: Structure
    ptr: Indices
    at: Indices


def lay_out(feeder: Feeder) -> Layout:
    first, node, size = feeder.primitives.first, feeder.primitives.node, feeder.size
    ptr, at = by_node = _by_node(node, size)
    if feeder.inverters:  # For the pattern, each pair of nodes that one couples is an element.
        pairs = feeder.couplings.T.ravel()
        first = np.append(first, len(node) + np.arange(2, len(pairs) + 1, 2))
        by_node = _by_node(node := np.append(node, pairs), size)
    indptr = np.zeros(size + 1, np.uint32)
    indices, rows = _find_entries(first, node, by_node[0], by_node[1], indptr)
    pattern = Pattern(indptr=indptr, indices=indices[: indptr[-1]], rows=rows[: indptr[-1]])
    order = minimum_degree(pattern)
    if len(held := feeder.holders.nodes):
        # A holder's own pivot is 0 until its three phases are eliminated.
        rank = np.empty(len(order))
        rank[order] = np.arange(len(order))
        rank[held[:, 3]] = rank[held[:, :3]].max(axis=1) + 0.5
        order = np.argsort(rank, kind="stable").astype(np.uint32)
    return Layout(pattern=pattern, structure=analyse(pattern, order), ptr=ptr, at=at)


def _by_node(node: Ints, size: int) -> tuple[Indices, Indices]:
    ptr, at = np.zeros(size + 3, np.uint32), np.empty(len(node), np.uint32)
    _sort_by_node(node, ptr, at)
    return ptr, at


def stamp(
    feeder: Feeder, layout: Layout, rows: Bools, y: Complexes, values: Complexes, norms: Floats
) -> None:
    """Fill these rows of the matrix's `values`, which have a spare at their end, and their sums."""
    terms, regularisation = feeder.terms, feeder.regularisation
    _stamp(
        indptr=layout.pattern.indptr,
        indices=layout.pattern.indices,
        ptr=layout.ptr,
        at=layout.at,
        plus=terms.plus,
        minus=terms.minus,
        begin=terms.begin,
        end=terms.end,
        rows=rows,
        y=y,
        values=values,
        norms=norms,
    )
    if len(regularisation.row):
        values[entries_of(layout.pattern, regularisation.row, regularisation.column)] += (
            regularisation.value * rows[regularisation.row]
        )


def entries_of(pattern: Pattern, rows: Ints, columns: Ints) -> Indices:
    """The number of entries stands for one at the ground."""
    return _entries(pattern.indptr, pattern.indices, rows.ravel(), columns.ravel())


@kernel
def _sort_by_node(node: Ints, ptr: Indices, at: Indices) -> None:
    for i in node:
        ptr[i + 2] += 1
    for i in range(len(ptr) - 1):
        ptr[i + 1] += ptr[i]
    for c, i in enumerate(node):
        at[ptr[i + 1]] = c
        ptr[i + 1] += 1


@kernel
def _find_entries(first: Ints, node: Ints, ptr: Indices, at: Indices, indptr: Indices) -> Indices:
    """Fill `indptr`. Returns the entries' columns and their rows, with room to spare."""
    size = len(indptr) - 1
    span, room = np.empty((len(node), 2), np.uint32), size + 1
    for e in range(len(first) - 1):
        room += (first[e + 1] - first[e]) ** 2
        for c in range(first[e], first[e + 1]):
            span[c, 0], span[c, 1] = first[e], first[e + 1]
    entries, seen_in = np.empty((2, room), np.uint32), np.full(size + 1, size, np.uint32)
    indices, rows, count = entries[0], entries[1], np.uint64(0)
    for i in range(size):
        indices[count] = rows[count] = seen_in[i] = seen_in[size] = i
        count += np.uint64(1)
        for p in range(ptr[i], ptr[i + 1]):
            for c in range(span[at[p], 0], span[at[p], 1]):
                j = np.uint64(node[c])
                indices[count], rows[count] = j, i
                count += np.uint64(seen_in[j] != i)
                seen_in[j] = i
        indptr[i + 1] = count
    return entries


@kernel
def _stamp(
    indptr: Indices,
    indices: Indices,
    ptr: Indices,
    at: Indices,
    plus: Indices,
    minus: Indices,
    begin: Ints,
    end: Ints,
    rows: Bools,
    y: Complexes,
    values: Complexes,
    norms: Floats,
) -> None:
    entry_of = np.full(len(indptr), len(indices), np.uint32)
    for i in range(len(indptr) - 1):
        if not rows[i]:
            continue
        for p in range(indptr[i], indptr[i + 1]):
            entry_of[indices[p]], values[p] = p, 0
        norm, grounded = 0.0, np.uint32(len(indptr) - 1)
        for p in range(ptr[i], ptr[i + 1]):
            if p + 2 * _AHEAD < len(at):
                far, near = at[p + 2 * _AHEAD], begin[at[p + _AHEAD]]
                prefetch(begin, far)
                prefetch(end, far)
                prefetch(plus, near)
                prefetch(minus, near)
                prefetch(y, near)
            for t in range(np.uint64(begin[at[p]]), np.uint64(end[at[p]])):
                values[entry_of[plus[t]]] += y[t]
                values[entry_of[minus[t]]] -= y[t]
                norm += (abs(y[t].real) + abs(y[t].imag)) * (1 + (minus[t] != grounded))
        norms[i] = norm


@kernel
def _entries(indptr: Indices, indices: Indices, rows: Ints, columns: Ints) -> Indices:
    entries = np.full(len(rows), len(indices), np.uint32)
    for k in range(len(rows)):
        if max(rows[k], columns[k]) < len(indptr) - 1:
            entries[k] = indptr[rows[k]]
            while indices[entries[k]] != columns[k]:
                entries[k] += 1
    return entries
