"""Elements as admittance matrices between their conductors, and as the terms of their currents."""

from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Bools, Complexes, Floats, Indices, Ints
from ciflow.compiled.jit import inlined, kernel

# Two entries of a row that cancel to this share are one series admittance.
_CANCELS = 1e-3
# Rounding of the voltages would make the current through a larger admittance mere noise.
_STIFFEST, _LEAST_IMPEDANCE = 2e9, 1e-9
_RESOLVED = 1e13


class Primitives(NamedTuple):
    """Element e has the conductors first[e] to first[e + 1], `width` of them at each terminal.

    `node` is each conductor's node, where the ground is the one after the last. `admittance` has
    each element's matrix by rows, one after another. At zero voltage a conductor gives its `source`
    current. `rating` is the current that it may carry, or NaN.
    """

    first: Ints
    width: Ints
    node: Ints
    admittance: Complexes
    source: Complexes
    rating: Floats

    def elements(self) -> Ints:
        """That of each conductor."""
        return np.repeat(np.arange(len(self.width)), np.diff(self.first))

    def terminals(self) -> Ints:
        """For each conductor, the first of its terminal."""
        first, width = (column[self.elements()] for column in (self.first, self.width))
        terminals: Ints = first + (np.arange(len(first)) - first) // width * width
        return terminals


class Terms(NamedTuple):
    """Each term takes y (V[plus] - V[minus]) out of the node `row`.

    Across a tiny impedance, y V_from - y V_to would lose the current in rounding. Conductor c has
    the terms begin[c] to end[c]. Those at the ground come last, from `live` on.
    """

    row: Indices
    plus: Indices
    minus: Indices
    y: Complexes
    begin: Ints
    end: Ints
    live: int

    def currents(self, y: Complexes, conductors: Ints, voltage: Complexes) -> Complexes:
        """Into these conductors with the values `y`, for each row of voltages, ground included."""
        currents = np.empty((len(voltage), len(conductors)), np.complex128)
        _add_up(self.plus, self.minus, y, self.begin, self.end, conductors, voltage, currents)
        return currents


def soften(primitives: Primitives) -> None:
    """Give each element of next to no impedance 1e-9 pu more, at its first terminal."""
    first, admittance = primitives.first, primitives.admittance
    edges = np.append(0, np.cumsum(np.diff(first) ** 2))
    stiff = np.flatnonzero(np.abs(admittance.view(float)) > _STIFFEST) // 2
    for element in np.unique(np.searchsorted(edges, stiff, "right") - 1).tolist():
        source, width = primitives.source[first[element] : first[element + 1]], primitives.width
        y = admittance[edges[element] : edges[element + 1]].reshape(len(source), -1)
        whole = np.column_stack((y, source)) * min(1.0, _RESOLVED / np.abs(y).max())
        near = slice(width[element])
        loop = np.eye(width[element]) + _LEAST_IMPEDANCE * whole[near, near]
        inner = np.linalg.solve(loop, whole[near])
        whole -= _LEAST_IMPEDANCE * whole[:, near] @ inner
        whole[near] = inner
        y[:], source[:] = whole[:, :-1], whole[:, -1]


def terms_of(primitives: Primitives, adjustable: Bools, ground: int) -> Terms:
    """An `adjustable` element has a term for each entry whose column is not at the ground."""
    node, admittance = primitives.node, primitives.admittance
    ends, y = np.empty((3, len(admittance)), np.uint32), np.empty_like(admittance)
    spans, count = np.empty((2, len(node)), np.int64), 0
    for at_ground in (False, True):
        live = count
        count = _fill_terms(
            first=primitives.first,
            width=primitives.width,
            node=node,
            admittance=admittance,
            adjustable=adjustable,
            ground=ground,
            at_ground=at_ground,
            count=count,
            ends=ends,
            y=y,
            spans=spans,
        )
    row, plus, minus = (each[:count].copy() for each in ends)
    return Terms(
        row=row, plus=plus, minus=minus, y=y[:count].copy(), begin=spans[0], end=spans[1], live=live
    )


@inlined
def _cancel(a: complex, b: complex) -> bool:
    return abs((a + b).real) + abs((a + b).imag) < _CANCELS * (abs(a.real) + abs(a.imag))


@kernel
def _fill_terms(
    first: Ints,
    width: Ints,
    node: Ints,
    admittance: Complexes,
    adjustable: Bools,
    ground: int,
    at_ground: bool,
    count: int,
    ends: Indices,
    y: Complexes,
    spans: Ints,
) -> int:
    start = 0
    for e in range(len(width)):
        size, half = first[e + 1] - first[e], width[e]
        is_series = size == 2 * half and not adjustable[e]
        for c in range(first[e], first[e + 1]):
            row, start = admittance[start : start + size], start + size
            if (node[c] == ground) != at_ground:
                continue
            spans[0, c] = count
            for j in range(size):
                value, plus, minus = row[j], node[first[e] + j], ground
                near = j % half + (c - first[e]) // half * half
                far = (near + half) % size
                if is_series and _cancel(row[near], row[far]):
                    plus = node[first[e] + near]
                    value = row[near] + row[far] if j == near else -row[far]
                    minus = ground if j == near else node[first[e] + far]
                if plus != minus and (value != 0 or adjustable[e]):
                    ends[0, count], ends[1, count], ends[2, count] = node[c], plus, minus
                    y[count], count = value, count + 1
            spans[1, c] = count
    return count


@kernel
def _add_up(
    plus: Indices,
    minus: Indices,
    y: Complexes,
    begin: Ints,
    end: Ints,
    conductors: Ints,
    voltage: Complexes,
    currents: Complexes,
) -> None:
    for step in range(len(voltage)):
        for k, c in enumerate(conductors):
            total = 0j
            for t in range(np.uint64(begin[c]), np.uint64(end[c])):
                total += y[t] * (voltage[step, plus[t]] - voltage[step, minus[t]])
            currents[step, k] = total
